"""What p2xn raises and warns with."""


class InputError(ValueError):
    """A file or an argument cannot be used. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The work goes on, but something about the data deserves a look."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged."""


class DeviceWarning(RuntimeWarning):
    """A GPU or one of its kernels cannot be used, and the work goes on without it."""

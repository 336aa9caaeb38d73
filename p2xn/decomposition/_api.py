"""The function and the estimator."""

from typing import Any

from tensorly.decomposition._base_decomposition import DecompositionMixin

from p2xn._errors import InputError
from p2xn._solver.settings import METHODS
from p2xn.decomposition._arguments.input import take
from p2xn.decomposition._arguments.request import Callback, Options
from p2xn.decomposition._model import Parafac2xNModel
from p2xn.decomposition._run import run


def parafac2xn(
    tensor: Any,
    rank: int | str = "auto",
    *,
    method: str = "default",
    spectral_mode: int | str = 1,
    sample_mode: int | str | None = -1,
    mask: Any = None,
    fixed_spectra: Any = None,
    init: Any = None,
    random_state: Any = None,
    callback: Callback | None = None,
    verbose: bool | int = False,
    device: Any = None,
    dtype: Any = None,
    max_memory: float | None = None,
    **settings: Any,
) -> Parafac2xNModel:
    r"""Decompose a region whose compounds drift in N modes.

    Each drifting mode u gives an unfolding into slabs X_s, and the solver minimises

    .. math::

        \sum_u \sum_s \|X_s - B_s D_s A_u^T\|^2 + \mu_s \|B_s - P_s B^*_u\|^2
        + \sum_{(u, v)} \mu_A \|A_u - A_v\|^2

    The default method adds a baseline, and refines the result with the shape of the peaks. The
    exact method has neither, and holds B_s = P_s B*_u and A_u = A as constraints. Use it for data
    that is no chromatogram.

    Parameters
    ----------
    tensor : array, torch tensor, DataArray, or a list of these with one for each sample
        (I, J, L) for one drifting mode, (I, J, K, L) for GC×GC, and so on. In a list, the
        drifting modes may differ in length. NaN means missing. It is never modified.
    rank : int or "auto"
        The number of compounds, without the baseline.
    method : "default", "published" or "exact"
        The best that we know for peaks; the paper's algorithm and settings; or the plain model.
    spectral_mode, sample_mode : int or str
        Those two axes. ``sample_mode=None`` means that the tensor is one sample.
    mask : array, optional
        True where a value was observed. Mask saturated values: the other ions recover them.
    fixed_spectra : array of shape (J, F) or a model, optional
        Known spectra to hold, while the other components stay free. `rank` counts them.
    init : "purest", "random", spectra of shape (J, R), or a model, optional
        The kind of starts, or the spectra of the only one. The model may be TensorLy's CP or
        PARAFAC2.
    random_state : int or Generator, optional
        Without one, the same input gives the same result.
    callback : callable, optional
        Called as ``callback(iteration, loss)`` every few iterations. Returning True stops the fit.
    verbose : bool
        Print the loss as often.
    device : str or torch.device, optional
        A torch tensor stays where it is. Anything else goes to a GPU only if it is large.
    dtype : float32 or float64, optional
        The input's precision by default.
    max_memory : float, optional
        Bytes for the maps and for copies of the data. A larger tensor, such as a memory map, is
        read in chunks. The maps are not: a `DataWarning` says if they may need more.

    Other Parameters
    ----------------
    n_iter_max, tol : default 200 and 1e-3, published 2000 and 2.5e-6, exact 1000 and 1e-8
        Stop when the relative change in an iteration is below `tol`, the paper's ε. The exact
        method stops sooner with constrained profiles: see docs/method.md.
    n_init, n_iter_init : default 4 and 3, published 10 and 80, exact 24 and 60
        The number of starts, and the iterations after which the best is chosen. The exact method
        stops sooner, once a start fits to the noise or three agree.
    coupling : CouplingGraph, or its edges
        All pairs of unfoldings by default.
    coupling_strength : default "noise", published "snr"
        μ_s from each slab's noise, from the paper's rule, or a number: a share of its mean d².
        As that grows, a fit without the refinement approaches the exact method's, "exact".
    omega : 3
        μ_A starts at 10^omega times the first residual.
    growth, n_iter_growth : 1.05; default 2, published 10
        The factor by which the μ grow, and the iterations during which they change.
    nn_modes, unimodal_modes : "all" and None; exact None and None
        Axes of the tensor whose factors are non-negative; drifting axes that are unimodal.
    baseline : default "linear", otherwise None
        "linear" or "flat" for each sample and channel, or None.
    refine, weighting : default True, otherwise False
        Refine with the peaks' shape; give noisy channels less weight.
    compression : True
        Iterate on a few spectral directions in place of all channels.
    max_rank : default up to 64, otherwise 12
        The most that ``rank="auto"`` may choose.

    Returns
    -------
    Parafac2xNModel

    Examples
    --------
    >>> import p2xn
    >>> truth = p2xn.simulate.region(rank=2)
    >>> p2xn.parafac2xn(truth.tensor).areas.shape
    (6, 2)
    """
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be 'default', 'published' or 'exact', not {method!r}.")
    given = take(tensor, mask, spectral_mode, sample_mode)
    chosen = METHODS[method].changed(settings, len(given.layout.drifting_modes))
    arguments = init, fixed_spectra, random_state, callback, verbose, device, dtype, max_memory
    options = Options(*arguments, may_raise_rank=chosen.refine and "max_rank" not in settings)
    return Parafac2xNModel(**run(given, rank, chosen, options))


class Parafac2xN(DecompositionMixin):
    """`parafac2xn` as a TensorLy estimator. It takes the same options.

    Attributes
    ----------
    decomposition_ : Parafac2xNModel
        The model, once fitted.

    Examples
    --------
    scikit-learn wants the samples first, and a table of scores where this returns a model:

    >>> from operator import attrgetter
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import FunctionTransformer
    >>> pipeline = make_pipeline(
    ...     Parafac2xN(3, sample_mode=0, spectral_mode=2),
    ...     FunctionTransformer(attrgetter("areas")),
    ...     Ridge(),
    ... )
    """

    def __init__(self, rank: int | str = "auto", **options: Any) -> None:
        self.set_params(rank=rank, **options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The rank and the options that were set. Each is also an attribute."""
        return {name: value for name, value in vars(self).items() if name == name.strip("_")}

    def set_params(self, **options: Any) -> "Parafac2xN":
        """Change the rank or options, as scikit-learn's tools do."""
        self.__dict__.update(options)
        return self

    def fit(self, tensor: Any, y: Any = None, **options: Any) -> "Parafac2xN":
        """Fit, and return the estimator. `y`, which scikit-learn passes, is not used."""
        self.fit_transform(tensor, **options)
        return self

    def fit_transform(self, tensor: Any, y: Any = None, **options: Any) -> Parafac2xNModel:
        """Fit, and return the model. `options`, such as a mask, apply to this call."""
        self.decomposition_ = parafac2xn(tensor, **(self.get_params() | options))
        return self.decomposition_

    def transform(self, tensor: Any, **options: Any) -> Parafac2xNModel:
        """A model of new samples, with the fitted spectra held fixed."""
        if not hasattr(self, "decomposition_"):
            raise InputError("This Parafac2xN has not been fitted. Call fit(tensor) first.")
        names = ("device", "dtype", "max_memory")
        shared = {name: value for name, value in self.get_params().items() if name in names}
        return self.decomposition_.transform(tensor, **(shared | options))

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        inputs = InputTags(two_d_array=False, three_d_array=True, allow_nan=True)
        return Tags(None, TargetTags(required=False), TransformerTags(), input_tags=inputs)

"""A task is a function without arguments, which may be sent to another process."""

import errno
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from p2xn._errors import InputError

Task = Callable[[], Any]
OnDone = Callable[[int, Any], None]

ATTEMPTS = 2  # a worker may die through no fault of its task, but hardly twice
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Thread counts and warning filters belong to the process, so its threads take turns.
_ONE_AT_A_TIME = threading.RLock()


class Failure(NamedTuple):
    """The outcome of a task that did not finish."""

    reason: str


def attempt(task: Task) -> Any:
    """A task's result, or its `Failure`. A full disk is no task's fault, and is handed back."""
    with _ONE_AT_A_TIME:
        try:
            return task()
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                return error
            known = isinstance(error, InputError)
            return Failure(str(error) if known else f"{type(error).__name__}: {error}")

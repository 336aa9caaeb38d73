"""Using TensorLy on our arrays, whatever backend the caller has set."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import tensorly as tl
from tensorly.backend import BackendManager
from torch import Tensor


def backend_for(array: object) -> AbstractContextManager[None]:
    """`on_backend` for this kind of array."""
    return on_backend("pytorch" if isinstance(array, Tensor) else "numpy")


def in_callers_backend(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the caller's, which keeps the backend that is set now."""
    name = tl.get_backend()

    def call(*arguments: Any) -> Any:
        with on_backend(name):
            return function(*arguments)

    return call


@contextmanager
def on_backend(name: str) -> Iterator[None]:
    """Switch TensorLy's backend in this thread alone, and leave no trace.

    TensorLy's own `backend_context` resets the default of every thread when it ends.
    """
    state = vars(BackendManager._THREAD_LOCAL_DATA)
    before = dict(state)
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        state.clear()
        state.update(before)

"""Using TensorLy on our arrays whatever backend the caller has set, and exporting to it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import tensorly as tl
import torch
from tensorly.backend import BackendManager
from tensorly.parafac2_tensor import Parafac2Tensor
from torch import Tensor

from p2xn.kernels import normalise, polar_by_svd

_EXPORT_ROUNDS = 30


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


def nearest_parafac2(slabs: Tensor, spectra: Tensor, as_numpy: bool) -> Parafac2Tensor:
    """The P_s·B*·D_s closest to `slabs` (slabs, n, R), by alternating least squares."""
    dtype, slabs = slabs.dtype, slabs.double()
    weights = torch.linalg.vector_norm(slabs, dim=1)
    reference = torch.eye(slabs.shape[2], dtype=slabs.dtype, device=slabs.device)
    for _ in range(_EXPORT_ROUNDS):
        projections = polar_by_svd(slabs * weights[:, None] @ reference.T)
        turned = projections.mT @ slabs
        reference, _ = normalise((turned * weights[:, None]).sum(0), 0)
        weights = (turned * reference).sum(1).clamp_min(0)
    parts = [each.to(dtype) for each in (weights, reference, spectra, projections)]
    *factors, stacked = [each.numpy(force=True) for each in parts] if as_numpy else parts
    with backend_for(stacked):
        return Parafac2Tensor((None, factors, list(stacked)))

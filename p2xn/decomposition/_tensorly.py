"""Using TensorLy on our arrays whatever backend the caller has set, and exporting to it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import tensorly as tl
import torch
from tensorly.backend import BackendManager
from tensorly.parafac2_tensor import Parafac2Tensor
from torch import Tensor

from p2xn.decomposition._exact.signs import factored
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


def nearest_parafac2(
    slabs: Tensor, spectra: Tensor, lengths: list[int], is_signed: bool, as_numpy: bool
) -> Parafac2Tensor:
    """The P_s·B*·D_s closest to `slabs` (slabs, n, R), each of which ends at its length.

    It starts from their Gram matrices, which give it exactly if they follow PARAFAC2.
    """
    dtype, slabs = slabs.dtype, slabs.double()
    reference, weights = (each[0] for each in factored((slabs.mT @ slabs)[None], is_signed))
    reference, weights = reference[0], weights[:, 0]
    weights = torch.where(weights.sum(1, keepdim=True) < 0, -weights, weights)
    for _ in range(_EXPORT_ROUNDS):
        turned = polar_by_svd(slabs * weights[:, None] @ reference.T).mT @ slabs
        reference, _ = normalise((turned * weights[:, None]).sum(0), 0)
        weights = (turned * reference).sum(1)
        weights = weights if is_signed else weights.clamp_min(0)
    crossed = slabs * weights[:, None] @ reference.T
    projections = [polar_by_svd(each[:n]) for each, n in zip(crossed, lengths, strict=True)]
    parts = [each.to(dtype) for each in (weights, reference, spectra, *projections)]
    arrays = [each.numpy(force=True) for each in parts] if as_numpy else parts
    with backend_for(arrays[0]):
        return Parafac2Tensor((None, arrays[:3], arrays[3:]))

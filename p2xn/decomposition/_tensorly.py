"""Exporting a model to TensorLy."""

import torch
from tensorly.parafac2_tensor import Parafac2Tensor
from torch import Tensor

from p2xn._solver.backend import backend_for
from p2xn.decomposition._exact.signs import factored
from p2xn.kernels import normalise, polar_by_svd

_EXPORT_ROUNDS = 30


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

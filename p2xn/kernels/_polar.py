"""The orthogonal Procrustes step: the polar factor of M is ``M @ inverse_sqrt(MᵀM)``."""

from functools import cache

import torch
from torch import Tensor

from p2xn.kernels._dispatch import is_fused, run_fused
from p2xn.kernels._products import tiny

# Added to the eigenvalues, relative to their sum and safely above the Gram matrix's rounding.
# A direction that M lacks then drops out of the polar factor, where the SVD would invent one.
_DAMPING = {torch.float32: 1e-6, torch.float64: 1e-12}


def polar_by_svd(matrices: Tensor) -> Tensor:
    """The nearest matrices with orthonormal columns. The reference; CUDA runs it one by one."""
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    return left @ right


def inverse_sqrt(grams: Tensor) -> Tensor:
    """``(G + δ·trace(G)·I)^(−1/2)`` for semi-definite matrices G (…, R, R)."""
    size, damping = grams.shape[-1], _DAMPING[grams.dtype]
    batch = grams.reshape(-1, size, size).double()
    traces = batch.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    identity = torch.eye(size, dtype=batch.dtype, device=batch.device)
    scaled = batch / traces.clamp_min(tiny(grams)) + damping * identity
    if is_fused(grams):
        root = scaled.new_empty(scaled.shape)
        run_fused("inverse_sqrt", len(batch), 30 * size * batch.numel(), scaled, root)
    else:
        root = identity.expand_as(scaled)
        for gain in _newton_schulz_gains(damping):
            step = torch.baddbmm(identity, root, scaled, beta=1.5 * gain, alpha=-0.5 * gain**3)
            scaled, root = scaled @ step, step @ root
    root = root * torch.where(traces > tiny(grams), traces.rsqrt(), 0.0)
    return root.to(grams.dtype).view(grams.shape)


@cache
def _newton_schulz_gains(damping: float) -> list[float]:
    """Scalings that take every singular value from [√δ, 1] to 1 in the fewest steps."""
    gains, lowest = [], damping**0.5 / 2
    while lowest < 1 - 1e-15:
        bound = max(lowest, 0.05)  # a bolder gain would send the largest value too close to zero
        gains.append((3 / (1 + bound + bound**2)) ** 0.5)
        lowest = gains[-1] * lowest * (3 - (gains[-1] * lowest) ** 2) / 2
    return gains

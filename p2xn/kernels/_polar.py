"""The orthogonal Procrustes step: the polar factor of M is ``M @ inverse_sqrt(MᵀM)``."""

from functools import cache

import torch
from torch import Tensor

from p2xn.kernels._dispatch import is_fused, run_fused
from p2xn.kernels._products import tiny

# Eigenvalues below about this share of their sum count as zero; it is above float32's rounding.
# A direction that M lacks then drops out of the polar factor, where the SVD would invent one.
_CUT = 1e-6
_SHARPENINGS = 3


def polar_by_svd(matrices: Tensor) -> Tensor:
    """The nearest matrices with orthonormal columns. The reference; CUDA runs it one by one."""
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    return left @ right


def inverse_sqrt(grams: Tensor) -> Tensor:
    """G^(−1/2) on the range of each semi-definite G (…, R, R), and zero on its null space.

    The cut is smooth. With δ added to the eigenvalues, the polar factor's singular values x lie
    between 0 and 1, and x ← x³·(5 − 3x²)/2 drives each to the nearer end.
    """
    size = grams.shape[-1]
    batch = grams.reshape(-1, size, size).double()
    if is_fused(grams):
        roots = batch.new_empty(batch.shape)
        arguments = (batch, roots, _CUT, _SHARPENINGS, tiny(grams))
        run_fused("inverse_sqrt", len(batch), 30 * size * batch.numel(), *arguments)
        return roots.to(grams.dtype).view(grams.shape)

    traces = batch.diagonal(dim1=1, dim2=2).sum(1)[:, None, None].clamp_min(tiny(grams))
    identity = torch.eye(size, dtype=batch.dtype, device=batch.device)
    scaled = batch / traces
    damped, roots = scaled + _CUT * identity, identity.expand_as(scaled)
    for gain in _newton_schulz_gains(_CUT):
        step = torch.baddbmm(identity, roots, damped, beta=1.5 * gain, alpha=-0.5 * gain**3)
        damped, roots = damped @ step, step @ roots
    for _ in range(_SHARPENINGS):
        squares = roots.mT @ scaled @ roots
        roots = roots @ torch.baddbmm(squares, squares, squares, beta=2.5, alpha=-1.5)
    return (roots * traces.rsqrt()).to(grams.dtype).view(grams.shape)


@cache
def _newton_schulz_gains(damping: float) -> list[float]:
    """Scalings that take every singular value from [√δ, 1] to 1 in the fewest steps."""
    gains, lowest = [], damping**0.5 / 2
    while lowest < 1 - 1e-15:
        bound = max(lowest, 0.05)  # a bolder gain would send the largest value too close to zero
        gains.append((3 / (1 + bound + bound**2)) ** 0.5)
        lowest = gains[-1] * lowest * (3 - (gains[-1] * lowest) ** 2) / 2
    return gains

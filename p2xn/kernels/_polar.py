"""The orthogonal Procrustes step: the polar factor of M is ``M @ inverse_sqrt(MᵀM)``."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._products import tiny

# Eigenvalues below about this share of their sum count as zero; it is above float32's rounding.
# A direction that M lacks then drops out of the polar factor, where the SVD would invent one.
_CUT = 1e-6
_SHARPENINGS = 3
_LARGEST_BATCH = 30_000  # of eigenproblems that CUDA takes at once


def polar_by_svd(matrices: Tensor) -> Tensor:
    """The nearest matrices with orthonormal columns. The reference; CUDA runs it one by one."""
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    return left @ right


def eigenpairs(grams: Tensor) -> tuple[Tensor, Tensor]:
    """Of semi-definite matrices (…, R, R): ascending eigenvalues above zero, and the vectors."""
    parts = grams.nan_to_num(0, 0, 0).flatten(0, -3).split(_LARGEST_BATCH)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, parts), strict=True))
    values = values.maximum(_rounding(grams) * values[:, -1:] + tiny(grams))
    return values.view(grams.shape[:-1]), vectors.reshape(grams.shape)


def whole_inverse_sqrt(grams: Tensor) -> Tensor:
    """G^(−1/2) without the cut of `inverse_sqrt`, for where the weakest directions count too."""
    return _WHOLE(grams.reshape(-1, *grams.shape[-2:])).view(grams.shape)


def _whole_inverse_sqrt(grams: Tensor) -> Tensor:
    values, vectors = eigenpairs(grams)
    return vectors * values.rsqrt()[..., None, :] @ vectors.mT


def _fused_whole(launch: Launch, grams: Tensor) -> Tensor:
    return _fused(launch, grams, _rounding(grams), 0)


def _rounding(grams: Tensor) -> float:
    """The share of a Gram matrix's trace to which its eigenvalues are uncertain."""
    return 4 * torch.finfo(grams.dtype).eps


def polar(matrices: Tensor, n_passes: int = 2) -> Tensor:
    """The nearest matrices with orthonormal columns, from their small Gram matrices.

    Those square the condition number, so a second pass mends what rounding did to the first.
    """
    for _ in range(n_passes):
        matrices = matrices @ whole_inverse_sqrt(matrices.mT @ matrices)
    return matrices


def inverse_sqrt(grams: Tensor) -> Tensor:
    """G^(−1/2) on the range of each semi-definite G (…, R, R), and zero on its null space.

    The cut is smooth. With δ added to the eigenvalues, the polar factor's singular values x lie
    between 0 and 1, and x ← x³·(5 − 3x²)/2 drives each to the nearer end.
    """
    return INVERSE_SQRT(grams.reshape(-1, *grams.shape[-2:])).view(grams.shape)


def _inverse_sqrt(grams: Tensor) -> Tensor:
    batch, size = grams.double(), grams.shape[-1]
    traces = batch.diagonal(dim1=1, dim2=2).sum(1)[:, None, None].clamp_min(tiny(grams))
    identity = torch.eye(size, dtype=batch.dtype, device=batch.device)
    scaled = batch / traces
    damped, roots = scaled + _CUT * identity, identity.expand_as(scaled)
    for gain in newton_schulz_gains(_CUT):
        step = torch.baddbmm(identity, roots, damped, beta=1.5 * gain, alpha=-0.5 * gain**3)
        damped, roots = damped @ step, step @ roots
    for _ in range(_SHARPENINGS):
        squares = roots.mT @ scaled @ roots
        roots = roots @ torch.baddbmm(squares, squares, squares, beta=2.5, alpha=-1.5)
    return (roots * traces.rsqrt()).to(grams.dtype)


def _fused(
    launch: Launch, grams: Tensor, cut: float = _CUT, n_sharpenings: int = _SHARPENINGS
) -> Tensor:
    roots, work = grams.new_empty(grams.shape), 10 * grams.shape[-1] * grams.numel()
    launch(len(grams), work, grams.contiguous(), roots, cut, n_sharpenings, tiny(grams))
    return roots


def _example(size: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    slabs = rng.normal(0.3, size=(7 * count, 3 * size, size))
    return [slabs.swapaxes(1, 2) @ slabs]


@cache
def newton_schulz_gains(damping: float) -> list[float]:
    """Scalings that take every singular value from [√δ, 1] to 1 in the fewest steps."""
    gains, lowest = [], damping**0.5 / 2
    while lowest < 1 - 1e-15:
        bound = max(lowest, 0.05)  # a bolder gain would send the largest value too close to zero
        gains.append((3 / (1 + bound + bound**2)) ** 0.5)
        lowest = gains[-1] * lowest * (3 - (gains[-1] * lowest) ** 2) / 2
    return gains


INVERSE_SQRT = Kernel("inverse_sqrt", _inverse_sqrt, _fused, _example)
_WHOLE = Kernel("inverse_sqrt", _whole_inverse_sqrt, _fused_whole)

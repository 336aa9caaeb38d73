"""The update that touches every row of every slab, as one kernel so that a CPU can fuse it."""

from typing import NamedTuple

import torch
from torch import Tensor

from p2xn.kernels._dispatch import is_fused, run_fused
from p2xn.kernels._nnls import BLOCK_ROUNDS, n_rounds, nnls, zero_level
from p2xn.kernels._products import normalise, tiny

# The twin is compiled for each size, so that its small matrices live in registers. That pays for
# small matrices in large batches only.
_LARGEST_FUSED = 4
_FEWEST_FUSED = 30_000


class SlabFit(NamedTuple):
    """Solutions (S, slabs, R, n) as rows of unit norm, and the sums over them that are needed."""

    rows: Tensor
    grams: Tensor  # rows @ rowsᵀ
    distances: Tensor  # ‖rows − targets‖², for each slab
    overlaps: Tensor  # of each row with its products


def pulled_nnls(
    grams: Tensor, products: Tensor, scales: Tensor, pulls: Tensor, turns: Tensor, previous: Tensor
) -> SlabFit:
    """Non-negative least squares for each slab, pulled towards ``turns @ previous``.

    The normal equations are those of `pulled_system`.
    """
    n_starts, n_slabs, size, length = previous.shape
    n_problems = n_starts * n_slabs * length
    if not (is_fused(previous) and size <= _LARGEST_FUSED and n_problems >= _FEWEST_FUSED):
        targets = turns @ previous
        system, rhs = pulled_system(grams, products, scales, pulls, targets)
        return summed(nnls(system, rhs, previous), products, targets)

    rows = previous.new_empty((n_starts, size, n_slabs, length))
    sums = [
        torch.empty_like(each, memory_format=torch.contiguous_format)
        for each in (turns, pulls, scales)
    ]
    inputs = (grams, products.transpose(1, 2), scales, pulls, turns, previous.transpose(1, 2))
    limits = (zero_level(rows), tiny(rows), BLOCK_ROUNDS, n_rounds(rows, size))
    run_fused(
        "pulled_nnls",
        n_starts * n_slabs,
        10 * size * rows.numel(),
        (0,) * size,
        *inputs,
        rows,
        *sums,
        *limits,
    )
    return SlabFit(rows.transpose(1, 2), *sums)


def pulled_system(
    grams: Tensor, products: Tensor, scales: Tensor, pulls: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """``D·gram·D + pull·I`` and ``D·products + pull·targets``, where D = diag(scales).

    `grams` is (S, 1, R, R), `scales` (S, slabs, R), `pulls` (S, slabs), the rest (S, slabs, R, n).
    """
    system = grams * scales[..., None] * scales[..., None, :]
    system.diagonal(dim1=-2, dim2=-1).add_(pulls[..., None])
    return system, torch.addcmul(pulls[..., None, None] * targets, scales[..., None], products)


def summed(solutions: Tensor, products: Tensor, targets: Tensor) -> SlabFit:
    """Normalise solutions that were found in any way, and take their sums."""
    rows, _ = normalise(solutions, -1)
    distances = torch.linalg.vector_norm(rows - targets, dim=(-2, -1)).square()
    return SlabFit(rows, rows @ rows.mT, distances, (rows * products).sum(-1))

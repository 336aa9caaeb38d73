"""The update that touches every row of every slab, as one kernel so that it can be fused."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._nnls import BLOCK_ROUNDS, n_rounds, nnls, zero_level
from p2xn.kernels._products import normalise, tiny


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
    return PULLED_NNLS(grams, products, scales, pulls, turns, previous)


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


def _pulled_nnls(
    grams: Tensor, products: Tensor, scales: Tensor, pulls: Tensor, turns: Tensor, previous: Tensor
) -> SlabFit:
    targets = turns @ previous
    system, rhs = pulled_system(grams, products, scales, pulls, targets)
    return summed(nnls(system, rhs, previous), products, targets)


def _fused(launch: Launch, *arguments: Tensor) -> SlabFit:
    grams, products, scales, pulls, turns, previous = arguments
    n_starts, n_slabs, size, length = previous.shape
    slabs, square = (n_starts, n_slabs), (size, size)
    shapes = (n_starts, 1, *square), previous.shape, (*slabs, size), slabs, (*slabs, *square)
    if tuple(each.shape for each in arguments[:-1]) != shapes:  # a twin does not broadcast
        return _pulled_nnls(*arguments)
    given = grams, products.transpose(1, 2), scales, pulls, turns, previous.transpose(1, 2)
    rows = previous.new_empty((n_starts, size, n_slabs, length))
    sums = [rows.new_empty(each.shape) for each in (turns, pulls, scales)]
    limits = zero_level(rows), tiny(rows), BLOCK_ROUNDS, n_rounds(size)
    dense = (each.contiguous() for each in given)
    launch(n_starts * n_slabs, 10 * size * rows.numel(), *dense, rows, *sums, *limits)
    return SlabFit(rows.transpose(1, 2), *sums)


def _example(size: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    spectra = rng.normal(0.3, size=(2, 1, size, 3 * size))
    products, previous = rng.normal(0.3, size=(2, 2, count, size, 23))
    scales, pulls = rng.uniform(0.5, 2, (2, count, size)), rng.uniform(0.1, 1, (2, count))
    turns = rng.normal(size=(2, count, size, size)) / size
    return [spectra @ spectra.swapaxes(2, 3), products, scales, pulls, turns, previous.clip(0)]


PULLED_NNLS = Kernel("pulled_nnls", _pulled_nnls, _fused, _example)

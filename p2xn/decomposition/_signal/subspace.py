"""The spectral directions in which the data stands above its noise."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from p2xn._engine.instrument import ION_SCATTER
from p2xn.decomposition._signal.readings import Readings
from p2xn.kernels import gram_of, matmul, smoother, tiny

# The noise's top eigenvalue scatters, and its law is an estimate.
_MARGIN = 1.5
# This many directions down, there is only noise.
_BULK = 24


@dataclass(frozen=True)
class Subspace:
    """Orthonormal `directions` (K, J) of the readings times `weights` (J,).

    Attributes
    ----------
    scores : (K, L, …)
    strengths, edges : (K,), on the host
        Each direction's sum of squares, smoothed and without the baseline; and what noise could
        put there.
    n_known : int
        The first directions span the known spectra. The others follow from the strongest down.
    """

    weights: Tensor
    directions: Tensor
    scores: Tensor
    strengths: Tensor
    edges: Tensor
    n_known: int


def channel_weights(readings: Readings) -> Tensor:
    """1/σ for each channel, with the largest 1. Strong ions come out equal, whatever the noise."""
    response, variances = readings.response, readings.response.floors
    if not response.is_white:
        response = replace(response, flicker=max(response.flicker, ION_SCATTER))
        variances = torch.stack([response.variances(c.values).sum((0, 1)) for c in readings]).sum(0)
    return (variances.min() / variances).sqrt()


def find_subspace(
    readings: Readings, weights: Tensor, known: Tensor, size: int, widths: tuple[float, ...]
) -> Subspace:
    """The span of the `known` weighted spectra (F, J), and the `size` strongest others."""
    terms, grid, response = readings.terms.flatten(1), readings.grid, readings.response
    blur = smoother((*widths, 0), weights.expand(*grid, -1))
    stride = max(1, min(int(widths[-1]), grid[-1]))
    gram = weights.new_zeros((len(weights),) * 2, dtype=torch.float64)
    by_channel, by_position = torch.zeros_like(weights), []
    for chunk in readings:
        peaks = matmul(-terms.T, matmul(terms, chunk.values)).add_(chunk.values).unflatten(1, grid)
        gram.add_(gram_of(blur(peaks)[..., stride // 2 :: stride, :].flatten(0, -2)), alpha=stride)
        variances = (
            response.variances(chunk.values).view(-1, *chunk.values.shape[1:])
            if response.gain or response.flicker
            else response.floors[None, None]
        )
        by_channel += variances.mean((0, 1)) * prod(chunk.values.shape[:2])
        in_use = weights.square() * (chunk.values.amax(1) > chunk.values.amin(1))
        by_position.append((variances @ in_use[..., None]).expand(-1, prod(grid), 1))

    gram, known = (gram * torch.outer(weights, weights)).cpu(), known.cpu().double()
    directions, strengths, n_known = leading_directions(gram, known, size)
    # Whatever the noise's colour, its eigenvalues rise smoothly to their edge.
    bulk = strengths[n_known:][_BULK::_BULK][:2]
    n_rows = len(readings.samples) * prod(grid) // stride
    has_bulk = len(bulk) == 2 and size < _BULK < n_rows // 4
    least = float(4 * bulk[0] - 3 * bulk[1]) if has_bulk else 0.0
    directions, strengths = directions.to(weights), strengths[: len(directions)]
    scores = torch.cat([matmul(directions * weights, chunk.values.mT) for chunk in readings])
    scores = scores.transpose(0, 1).contiguous()
    peaks = (scores - scores @ terms.T @ terms).unflatten(2, grid)
    activity = smoother(widths, peaks)(peaks).flatten(1).square()
    # A matrix of noise has a largest singular value of about ‖a row‖ + ‖a column‖.
    row = activity @ torch.cat(by_position).flatten() / (activity.sum(1) + tiny(activity))
    column = (directions * weights).square() @ by_channel / blur.n_averaged
    edges = (
        (_MARGIN / readings.n_binned * (row.sqrt() + column.sqrt()).square())
        .cpu()
        .double()
        .clamp_min(least)
    )
    return Subspace(weights, directions, scores.unflatten(2, grid), strengths, edges, n_known)


def leading_directions(gram: Tensor, known: Tensor, size: int) -> tuple[Tensor, Tensor, int]:
    """Rows that span `known` (F, J), then `size` eigenvectors; all strengths; the span's size."""
    span, strengths, matrix = known.numpy(), np.empty(0), gram.numpy()
    if len(span):
        _, values, span = np.linalg.svd(span, full_matrices=False)
        span = span[values > 1e-10]
        strengths = (span @ matrix * span).sum(1)
    used = (matrix.diagonal() > 0) | span.any(0)  # real data has many empty channels
    used |= used.sum() < len(span) + max(size, 2 * _BULK + 1)
    matrix, part = matrix if used.all() else matrix[np.ix_(used, used)], span[:, used]
    if len(span):
        matrix = matrix - part.T @ (part @ matrix)
        matrix = matrix - (matrix @ part.T) @ part - (1 + matrix.trace()) * part.T @ part
    n_others = len(matrix) - len(span)
    others = np.zeros((min(size, n_others), len(used)))
    values, others[:, used] = _eigenpairs(matrix, len(others))
    strengths = np.concatenate([strengths, values[:n_others].clip(0)])
    return torch.from_numpy(np.vstack([span, others])), torch.from_numpy(strengths), len(span)


def _eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All eigenvalues from the largest down, and the first `count` eigenvectors as rows.

    LAPACK's drivers give as many of one as of the other, in twice the time.
    """
    size = len(matrix)
    if size > 2 * _BULK and 0 < count < size // 2:
        packed, main, beside, taus, _ = lapack.dsytrd(matrix.T, lower=1, lwork=16 * size)
        values, is_unsettled = lapack.dsterf(main, beside)
        one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
        vectors, n_missing = lapack.dstein(main, beside, values[-count:], *one_block)
        if not (is_unsettled or n_missing) and np.isfinite(vectors).all():
            room = 64 * (count + 65)
            vectors[1:] = lapack.dormqr("L", "N", packed[1:, :-1], taus, vectors[1:], room)[0]
            return values[::-1], vectors.T[::-1]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors.T[::-1][:count]

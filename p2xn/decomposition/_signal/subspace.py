"""The spectral directions in which the data stands above its noise."""

from dataclasses import dataclass, replace
from math import prod

import torch
from scipy import linalg
from torch import Tensor

from p2xn.decomposition._signal.instrument import ION_SCATTER
from p2xn.decomposition._signal.readings import Readings
from p2xn.kernels import Blur, tiny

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


def smoother(widths: tuple[float, ...], like: Tensor) -> Blur:
    """It calms the noise, and hardly merges two peaks."""
    return Blur([width / 2 for width in widths], like)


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
        peaks = (chunk.values - terms.T @ (terms @ chunk.values)).unflatten(1, grid)
        rows = blur(peaks)[..., stride // 2 :: stride, :].flatten(0, -2).double()
        gram.addmm_(rows.T, rows, alpha=stride)
        variances = (
            response.variances(chunk.values).view(-1, *chunk.values.shape[1:])
            if response.gain or response.flicker
            else response.floors[None, None]
        )
        by_channel += variances.mean((0, 1)) * prod(chunk.values.shape[:2])
        in_use = weights.square() * (chunk.values.amax(1) > chunk.values.amin(1))
        by_position.append((variances @ in_use[..., None]).expand(-1, prod(grid), 1))

    gram, known = (gram * torch.outer(weights, weights)).cpu(), known.cpu().double()
    directions, strengths, n_known = leading_directions(gram, known, max(size, 2 * _BULK + 1))
    # Whatever the noise's colour, its eigenvalues rise smoothly to their edge.
    bulk = strengths[n_known:][_BULK::_BULK][:2]
    n_rows = len(readings.samples) * prod(grid) // stride
    has_bulk = len(bulk) == 2 and size < _BULK < n_rows // 4
    least = float(4 * bulk[0] - 3 * bulk[1]) if has_bulk else 0.0
    directions, strengths = directions[: n_known + size].to(weights), strengths[: n_known + size]
    scores = torch.cat([chunk.values @ (directions * weights).T for chunk in readings])
    scores = scores.permute(2, 0, 1).contiguous()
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
    """Rows that span `known` (F, J), then `size` eigenvectors; strengths; the former's count."""
    _, values, known = torch.linalg.svd(known, full_matrices=False)
    known = known[values > 1e-10]
    strengths = (known @ gram * known).sum(1)
    used = (gram.diagonal() > 0) | (known != 0).any(0)  # real data has many empty channels
    used |= used.sum() < len(known) + size
    gram, part = gram if used.all() else gram[used][:, used], known[:, used]
    if len(known):
        gram = gram - part.T @ (part @ gram)
        gram = gram - (gram @ part.T) @ part - (1 + gram.trace()) * part.T @ part
    others = gram.new_zeros((min(size, len(gram) - len(known)), len(used)))
    if len(others):
        top = (len(gram) - len(others), len(gram) - 1)
        values, vectors = map(torch.from_numpy, linalg.eigh(gram.numpy(), subset_by_index=top))
        others[:, used] = vectors.T.flip(0)
        strengths = torch.cat([strengths, values.flip(0).clamp_min(0)])
    return torch.cat([known, others]), strengths, len(known)

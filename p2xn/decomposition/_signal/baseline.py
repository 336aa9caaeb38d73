"""The background: for each sample and channel a constant, and a slope along each drifting mode."""

from functools import lru_cache
from math import prod

import numpy as np
import torch
from torch import Tensor

from p2xn.decomposition._signal.data import Index
from p2xn.kernels import Blur, solve, tiny

# A shorter mode has no room for a peak beside a slope.
_SHORTEST_SLOPE = 6
_QUIET_ROUNDS = 4


def baseline_terms(kind: str | None, grid: tuple[int, ...], like: Tensor) -> Tensor:
    """Orthonormal terms (Q, …grid): the constant, then the slopes. Q is 0 for no `kind`."""
    return torch.from_numpy(_terms(kind, grid)).to(like, copy=True)


def n_terms(kind: str | None, grid: tuple[int, ...]) -> int:
    """How many terms `baseline_terms` gives."""
    return 1 + len(_sloping_axes(kind, grid)) if kind else 0


def baseline_moments(sums: Tensor, moments: Tensor, terms: Tensor) -> Tensor:
    """The least-squares coefficients (J, L, Q) on the terms, of data that is known by its traces.

    Along the scans each term is a constant or a ramp, so the `sums` and `moments` are enough.
    """
    slope = ramp(terms.shape[-1], terms)
    levels, slopes = terms.mean(-1, keepdim=True), (terms * slope).mean(-1, keepdim=True)
    return moments_of(sums, levels) + moments_of(moments, slopes)


def moments_of(maps: Tensor, terms: Tensor) -> Tensor:
    """The products (R, L, Q) of maps with the terms."""
    return maps.flatten(2) @ terms.flatten(1).T


def evaluate(coefficients: Tensor, terms: Tensor, index: Index | None = None) -> Tensor:
    """The background (R, L, …) with `coefficients` (R, L, Q), or the block of it at `index`."""
    if index is not None:
        coefficients, terms = coefficients[index[:2]], terms[(slice(None), *index[2:])]
    return (coefficients @ terms.flatten(1)).unflatten(-1, terms.shape[1:])


def weighted_fit(maps: Tensor, weights: Tensor, terms: Tensor) -> Tensor:
    """Coefficients (R, L, Q) by weighted least squares."""
    normal = moments_of(weights, (terms[:, None] * terms).flatten(0, 1))
    normal = normal.unflatten(-1, (len(terms), len(terms)))
    return solve(normal, moments_of(weights * maps, terms)[..., None])[..., 0]


def level_beneath(maps: Tensor, noise: Tensor, terms: Tensor, widths: tuple[float, ...]) -> Tensor:
    """The baseline (R, L, Q) that the maps rest on. Far values lose weight, most of all above."""
    level = moments_of(maps, terms)
    blur = Blur([width / 2 for width in widths], maps)
    smooth = blur.mean(maps - evaluate(level, terms))
    heights = smooth.abs().amax(tuple(range(2, maps.ndim)), keepdim=True)
    margins = 4 * blur.mean(noise) / blur.n_averaged + (heights / 100).square() + tiny(maps)
    smooth = smooth + evaluate(level, terms)
    for _ in range(2 * _QUIET_ROUNDS):
        misses = smooth - evaluate(level, terms)
        weights = 1 / (margins + misses.square())
        weights *= torch.where(misses > 0, margins * weights, 1)
        level = weighted_fit(
            smooth, weights / weights.amax(tuple(range(2, maps.ndim)), keepdim=True), terms
        )
    return level


def quiet_level(scores: Tensor, totals: Tensor, terms: Tensor, widths: tuple[float, ...]) -> Tensor:
    """`quiet_fit` by smoothed totals, so that the lowest are not just the most negative noise."""
    return quiet_fit(scores, Blur(widths, totals).mean(totals), terms)


def quiet_fit(scores: Tensor, totals: Tensor, terms: Tensor) -> Tensor:
    """A first background (C, L, Q), through the positions of each sample where nothing elutes.

    It starts from the lower half of the total signal, `totals` (L, …), and then trusts the
    positions that lie closest to the fit. Positions whose total is NaN are left out.
    """
    if not len(terms):
        return moments_of(scores, terms)
    totals = totals.flatten(1)
    weights = (totals <= totals.nanquantile(0.5, 1, keepdim=True, interpolation="lower")).to(
        scores.dtype
    )
    for _ in range(_QUIET_ROUNDS):
        coefficients = weighted_fit(scores, weights.view(1, *scores.shape[1:]), terms)
        distances = (scores - evaluate(coefficients, terms)).square().sum(0).flatten(1) + 0 * totals
        typical = distances.nanquantile(0.25, 1, keepdim=True, interpolation="lower")
        weights = ((1 + distances / (2 * typical + tiny(scores))) ** -2).nan_to_num(0)
    return coefficients


def _sloping_axes(kind: str | None, grid: tuple[int, ...]) -> list[int]:
    return [axis for axis, size in enumerate(grid) if kind == "linear" and size >= _SHORTEST_SLOPE]


def ramp(length: int, like: Tensor) -> Tensor:
    """A straight line with mean 0 and mean square 1."""
    return torch.from_numpy(_ramp(length)).to(like)


@lru_cache(maxsize=8)
def _terms(kind: str | None, grid: tuple[int, ...]) -> np.ndarray:
    terms = np.ones((n_terms(kind, grid), *grid))
    for term, axis in zip(terms[1:], _sloping_axes(kind, grid), strict=True):
        np.moveaxis(term, axis, -1)[:] = _ramp(grid[axis])
    return terms / prod(grid) ** 0.5


def _ramp(length: int) -> np.ndarray:
    return (np.arange(length) - (length - 1) / 2) / max((length**2 - 1) / 12, 1e-9) ** 0.5

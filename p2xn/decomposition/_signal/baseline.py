"""The background: for each sample and channel a constant, and a slope along each drifting mode."""

from functools import lru_cache
from math import prod
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from p2xn._solver.host import ROUNDING, TINY, put, to_host
from p2xn.kernels import Blur, ridge_solve

Values = TypeVar("Values", Tensor, np.ndarray)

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


def moments_of(maps: Values, terms: Values) -> Values:
    """The products (R, L, Q) of maps with the terms."""
    size = prod(terms.shape[1:])
    return maps.reshape(*maps.shape[:2], size) @ terms.reshape(len(terms), size).T


def evaluate(coefficients: Values, terms: Values, index: Any = None) -> Values:
    """The background (R, L, …) with `coefficients` (R, L, Q), or the block of it at `index`."""
    if index is not None:
        coefficients, terms = coefficients[index[:2]], terms[(slice(None), *index[2:])]
    values = coefficients @ terms.reshape(len(terms), prod(terms.shape[1:]))
    return values.reshape(*values.shape[:-1], *terms.shape[1:])


def level_beneath(maps: Tensor, noise: Tensor, terms: Tensor, widths: tuple[float, ...]) -> Tensor:
    """The baseline (R, L, Q) that the maps rest on. Far values lose weight, most of all above."""
    level, fit = moments_of(maps, terms), _WeightedFit(terms)
    blur = Blur([width / 2 for width in widths], maps)
    smooth = blur.mean(maps - evaluate(level, terms)).flatten(2)
    heights = smooth.abs().amax(2, keepdim=True)
    margins = 4 / blur.n_averaged * blur.mean(noise).flatten(2) + ((heights / 100) ** 2 + TINY)
    smooth += level @ fit.terms
    for _ in range(2 * _QUIET_ROUNDS):
        misses = smooth - level @ fit.terms
        spreads = margins.addcmul(misses, misses)
        above = misses.clamp_min_(0).square_().add_(margins)
        level = fit(smooth, margins / above.mul_(spreads))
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
    rows, sums = scores.flatten(2).cpu().double(), totals.flatten(1).cpu().double()
    fit, weights = _WeightedFit(terms.cpu().double()), (sums <= _lower_quantile(sums, 0.5)).double()
    for _ in range(_QUIET_ROUNDS):
        coefficients = fit(rows, weights[None])
        distances = (rows - coefficients @ fit.terms).square_().sum(0) + 0 * sums
        nearness = 1 / (1 + distances / (2 * _lower_quantile(distances, 0.25) + TINY))
        weights = nearness.nan_to_num_(0).square_()
    return coefficients.to(scores)


class _WeightedFit:
    """Gives coefficients (R, L, Q) of rows (R, L, P) on the terms, by weighted least squares."""

    def __init__(self, terms: Tensor) -> None:
        self.terms = terms.flatten(1)
        self._pairs = (self.terms[:, None] * self.terms).flatten(0, 1)

    def __call__(self, rows: Tensor, weights: Tensor) -> Tensor:
        normals = (weights @ self._pairs.T).unflatten(2, (len(self.terms), -1))
        return ridge_solve(normals, ((weights * rows) @ self.terms.T)[..., None], ROUNDING)[..., 0]


def _lower_quantile(rows: Tensor, share: float) -> Tensor:
    """Of each row's values that are not NaN, as a column."""
    values = to_host(rows)  # NumPy sorts ten times as fast
    ranks = (share * (values.shape[1] - np.isnan(values).sum(1) - 1)).astype(int)
    return put(np.sort(values)[np.arange(len(values)), ranks, None], rows)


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

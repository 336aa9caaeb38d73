"""Smooth curves along rt1, one for each run, bin and channel."""

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor
from torch.nn.functional import pad

from p2xn._engine.components import TINY
from p2xn._engine.plane import Floats
from p2xn.kernels import Links, ridge_solve

_DAMPING = 0.03  # of a knot's weight, which keeps a step short where peaks hide the curve
BORROWED = 0.01  # of a neighbouring knot's weight, for a knot that peaks cover


class Spline:
    """Cubic B-splines over rows of `n_bins` pixels, with knots about `spacing` rows apart.

    A curve has a coefficient at each knot, (l, knots, bins, J). Images are (l, T, J).

    Attributes
    ----------
    windows : list of slice
        The rows that lie nearest to each knot, a spacing of them.
    n_pixels : int
        In those rows.
    """

    def __init__(self, n_rows: int, n_bins: int, spacing: float, like: Tensor) -> None:
        n_pieces = round(n_rows / spacing)
        # A short stretch has no room for bends: its curve would follow the peaks.
        self._degree = degree = min(n_pieces, 3, n_rows - 1)
        n_pieces = max(min(n_pieces, n_rows - degree), 1)
        ends = np.pad(np.linspace(-0.5, n_rows - 0.5, n_pieces + 1), degree, mode="edge")
        basis = BSpline.design_matrix(np.arange(n_rows), ends, degree).toarray()
        self._basis, self._n_bins = like.new_tensor(basis), n_bins
        self._products, self._seats = map(like.new_tensor, _products(basis))
        length = -(-n_rows // n_pieces)
        self.n_pixels = length * n_bins
        firsts = (basis.argmax(axis=0) - length // 2).clip(0, n_rows - length)
        self.windows = [slice(first, first + length) for first in firsts.tolist()]

    def curves(self, knots: Tensor) -> Tensor:
        """As images."""
        return (self._basis @ knots.flatten(2)).view(len(knots), -1, knots.shape[-1])

    def add_to(self, images: Tensor, knots: Tensor) -> None:
        """Add the curves to the images."""
        basis = self._basis.expand(len(knots), -1, -1)
        images.view(*basis.shape[:2], -1).baddbmm_(basis, knots.flatten(2))

    def knots_of(self, pixels: Tensor) -> tuple[Links, Tensor]:
        """Links from pixels to their knots, and their weights. Both count through all runs."""
        (n_rows, n_knots), n_bins = self._basis.shape, self._n_bins
        runs, rows = pixels // (n_rows * n_bins), pixels // n_bins % n_rows
        weights, nearest = self._basis.topk(self._degree + 1)
        cells = (runs[:, None] * n_knots + nearest[rows]) * n_bins + (pixels % n_bins)[:, None]
        starts = torch.arange(len(pixels) + 1, device=pixels.device) * cells.shape[1]
        return Links(starts, cells.flatten()), weights[rows].flatten()

    def sums(self, images: Tensor) -> Tensor:
        """Of the images round each knot."""
        sums = self._basis.T @ images.view(len(images), len(self._basis), -1)
        return sums.unflatten(2, (self._n_bins, -1))

    def means(self, images: Tensor) -> Tensor:
        """Of the images round each knot."""
        return self.sums(images) / self._basis.sum(0)[:, None, None]

    def grams(self, weights: Tensor) -> Tensor:
        """The normal matrices (l, J, knots, knots) of the curves that all bins share."""
        by_row = weights.unflatten(1, (-1, self._n_bins)).sum(2) if self._n_bins > 1 else weights
        bands = self._products.T @ by_row
        return (bands.mT @ self._seats).unflatten(2, 2 * self._basis.shape[1:])


def fitted(start: Tensor, grams: Tensor, pulls: Tensor) -> Tensor:
    """Curves (l, knots, J), by a damped step of least squares from `start`. The `grams` are spent.

    The `pulls` are the weighted residual's sums round each knot.
    """
    totals = grams.sum(3) + TINY
    # A knot with far less weight than the next is tied to that.
    before, after = totals[..., :-1], totals[..., 1:]
    lent = BORROWED * before.maximum(after)
    ties = lent / (1 + before.minimum(after) / lent)
    grams.diagonal(0, 2, 3).add_(_DAMPING * totals + pad(ties, (1, 0)) + pad(ties, (0, 1)))
    grams.diagonal(1, 2, 3).sub_(ties)
    grams.diagonal(-1, 2, 3).sub_(ties)
    tensions = pad(ties * start.mT.diff(), (1, 1))
    return start + ridge_solve(grams, (pulls.mT + tensions.diff())[..., None])[..., 0].mT


def _products(basis: Floats) -> tuple[Floats, Floats]:
    """Of each two B-splines that overlap (rows, n); and their seats (n, knots²) in a matrix."""
    one, other = np.triu(basis.T @ basis).nonzero()
    seats, numbers = np.zeros((len(one), *2 * basis.shape[1:])), np.arange(len(one))
    seats[numbers, one, other] = seats[numbers, other, one] = 1
    return basis[:, one] * basis[:, other], seats.reshape(len(one), -1)

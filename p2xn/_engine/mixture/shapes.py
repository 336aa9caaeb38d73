"""The shape of each compound's peak in each sample, and the prior that ties the shapes together.

    peak = height · Π_modes curve((position − centre) / width) + an offset on the baseline's terms

Along the scans, the centre and the width also change linearly with the slower modes. A parameter
is the sum of four Gaussian effects: of the region, of the sample, of the compound, and its own.
So neighbours in a run share their shape, and a compound keeps its shape from run to run.
"""

from copy import copy
from math import inf, prod

import numpy as np
import torch
from torch import Tensor

from p2xn._engine.mixture.curves import N_DEPARTURES, curve_table
from p2xn._solver.host import TINY, put
from p2xn.kernels import Frame, peak_values, smoother

# The σ of the effects (region, sample, compound, own), and the largest step that is taken at once.
# Centres and slants are in units of the typical width, and widths are logarithms.
_EFFECTS = {
    "centre": (0, 0, 0, 2.0, 0.7),
    "width": (0.5, 0.1, 0.15, 0.02, 0.3),
    "departure": (0.7, 0.1, 0.3, 0.04, 1.0),
    "slant": (0.5, 0.05, 0.2, 0.05, 0.5),
    "broadening": (0.05, 0.01, 0.02, 0.01, 0.1),
    "height": (0, 0, 0, 1e3, 1e3),
    "offset": (0, 0, 0, 0.05, 1.0),
}
_PER_MODE = 2 + N_DEPARTURES
_TALLER = 2.0  # times, for a peak to leave its summit. Like ones would take turns


class Level:
    """The prior of R rows, each a `shared` Gaussian effect plus its `own`, by variances (n,).

    `stiffness` (n,) is at least the prior's curvature in any direction, so rows can step apart.
    """

    def __init__(self, own: Tensor, shared: Tensor, rank: int) -> None:
        self._own, self._shrinkage = own, shared / (own + rank * shared)
        self.stiffness = 1 / (own + shared * (rank == 1))

    def gradient(self, rows: Tensor) -> Tensor:
        """Of half the squared Mahalanobis distance, for `rows` (R, …, n)."""
        return (rows - rows.sum(0) * self._shrinkage) / self._own


class Shapes:
    """The peaks of maps (R, L, …), each started at its map's summit.

    Parameters are (R, L, n): for each mode a centre, a width and the departures; for each slow mode
    a slant and a broadening; the height; the offset. The last two are in units of `scales` (R, L).

    Attributes
    ----------
    start : (R, L, n)
    frame : Frame
    height : int
        The height's place among the parameters.
    own, compound : Level
        The prior among the compounds of a sample, and among the compounds' effects.
    spreads : (n,)
        Each parameter's variance under the prior.
    """

    def __init__(
        self, maps: Tensor, noise: Tensor, widths: tuple[float, ...], terms: Tensor
    ) -> None:
        self._widths, self._sizes = widths, tuple(maps.shape[2:])
        self.terms = terms.flatten(1) * prod(self._sizes) ** 0.5
        kinds = ["centre", "width", *["departure"] * N_DEPARTURES] * len(widths)
        kinds += ["slant", "broadening"] * (len(widths) - 1)
        self.height = len(kinds)
        kinds += ["height", *["offset"] * len(terms)]
        table = put(np.array([_EFFECTS[kind] for kind in kinds]), maps)
        region, sample, compound, own = variances = table[:, :4].T.clamp_min(1e-3) ** 2
        self.own, self.compound = Level(own, sample, len(maps)), Level(compound, region, len(maps))
        self.spreads, self.largest_steps = variances.sum(0), table[:, 4]

        self._table, self._blur = put(curve_table(), maps), smoother(widths, maps)
        self._summits, heights, errors = _summits_of(*self._smoothed(maps, noise))
        self.scales = heights + errors + TINY
        self.frame = self._frame(self._sizes[-1], 1)
        self.start = maps.new_zeros((*maps.shape[:2], len(kinds)))
        self.start[..., self.height] = heights / self.scales

    def following(
        self, maps: Tensor, noise: Tensor, parameters: Tensor, effects: Tensor, peaks: Tensor
    ) -> tuple["Shapes", Tensor]:
        """The shapes and their parameters for newer maps, whose summits may lie elsewhere.

        A peak may have started on a neighbour's share of its map, which the mixture has since taken
        away. No step leads from there to its own summit, so it starts again from its `effects`.
        """
        smooth, spread = self._smoothed(maps - self.offsets(parameters).view_as(maps), noise)
        summits, heights, errors = _summits_of(smooth, spread)
        at_apexes = smooth.gather(2, peaks.argmax(2, keepdim=True))[..., 0].clamp_min(0)
        is_lost = heights > _TALLER * (at_apexes + errors)

        moved = copy(self)
        moved._summits = summits.where(is_lost[..., None], self._summits)
        moved.scales = (heights + errors).where(is_lost, self.scales)
        moved.frame = moved._frame(self._sizes[-1], 1)
        again = parameters * (self.scales / moved.scales)[..., None]  # which keeps the offsets
        again[..., : self.height] = effects[:, None, : self.height]
        again[..., self.height] = heights / moved.scales
        return moved, again.where(is_lost[..., None], parameters)

    def unclipped(self) -> "Shapes":
        """With curves that may go below zero, for as long as the mixture is sought.

        Where a neighbour holds a peak's tail, a curve that is clipped there could not grow it back.
        """
        free = copy(self)
        free.frame = self.frame._replace(lowest=-inf)
        return free

    def offsets(self, parameters: Tensor) -> Tensor:
        """The offsets (R, L, P)."""
        return parameters[..., self.height + 1 :] * self.scales[..., None] @ self.terms

    def peaks(self, parameters: Tensor) -> Tensor:
        """The peaks (R, L, P) without their offsets."""
        return peak_values(parameters, self.frame)

    def unbinned(self, parameters: Tensor, n_scans: int, n_binned: int) -> Tensor:
        """The peaks (R, L, …) on `n_scans` scans, if the maps were means of `n_binned`."""
        parameters, width = parameters.clone(), _PER_MODE * (len(self._sizes) - 1) + 1
        binning = (1 - n_binned**-2) / (12 * self._widths[-1] ** 2)  # the variance that it added
        narrowing = (1 - binning * (-2 * parameters[..., width]).exp()).clamp_min(0.25).sqrt()
        parameters[..., width] += narrowing.log()
        parameters[..., self.height] /= narrowing
        peaks = peak_values(parameters, self._frame(n_scans, n_binned))
        return peaks.reshape(*peaks.shape[:2], *self._sizes[:-1], n_scans)

    def _smoothed(self, maps: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The maps (R, L, P) and their errors."""
        blur, noise = self._blur, noise * (noise < 1)  # a gap may well hold the summit
        return blur.mean(maps).flatten(2), (blur(noise).flatten(2) / blur.n_averaged).sqrt()

    def _frame(self, n_scans: int, n_binned: int) -> Frame:
        """Its places are distances from the start's summit, in typical widths."""
        sizes = (*self._sizes[:-1], n_scans)
        steps = [np.arange(size, dtype=float) for size in sizes]
        steps[-1] = (steps[-1] + 0.5) / n_binned - 0.5
        anchors = [
            self._summits // prod(self._sizes[n + 1 :]) % size for n, size in enumerate(self._sizes)
        ]
        places = [
            (put(each, self.scales) - anchor) / width
            for each, anchor, width in zip(steps, anchors, self._widths, strict=True)
        ]
        return Frame(self._table, torch.cat(places, 2), sizes, self.scales, 0.0)


def _summits_of(smooth: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each map's surest summit (R, L, 1), and the height there (R, L) with its error."""
    summits = (smooth - 2 * spread).argmax(2, keepdim=True)
    heights, errors = (each.gather(2, summits)[..., 0] for each in (smooth, spread))
    return summits, heights.clamp_min(0), errors

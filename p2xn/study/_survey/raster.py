"""A run as an image of (rows, bins, channels), whose pixels are about as large as a peak's σ.

A row is a modulation. A one-dimensional run has rows of a few scans and a single bin, so that all
that follows serves both kinds.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from p2xn._engine.plane import Floats, Integers
from p2xn.io import Fold, Folding, Run, nearest, scans_at, unfolded_clock

Cube = NDArray[np.float32]

_BLOCK_CELLS = 1 << 19  # read at a time: they stay in the cache until they are binned
_TICK_DIGITS = 2  # to which a row's start is known, in scans


class Raster(NamedTuple):
    """Which scans make up each row. Times are the run's own seconds."""

    scans: Integers  # (rows, scans), -1 where the run has no scan
    rt1: Floats  # (rows,)
    period: float  # from one row to the next
    interval: float  # from one scan to the next
    is_folded: bool
    series: Integers  # the scans of all rows in one series, where rows need not start on a scan
    offset: float  # the share of its first scan that lies before the first row

    def steps(self, n_bins: int) -> Floats:
        """The seconds of a pixel along (rt1, rt2)."""
        return np.array([self.period, self.period / n_bins])

    def places(self, pixels: Floats, n_bins: int) -> Floats:
        """The (rt1, rt2) of fractional (row, bin) positions."""
        row = pixels[..., 0].round().astype(int).clip(0, len(self.rt1) - 1)
        rt1 = self.rt1[row] + (pixels[..., 0] - row) * self.period
        rt2 = (pixels[..., 1] + 0.5) * self.steps(n_bins)[1] - self.interval / 2
        return np.stack([rt1, rt2 * self.is_folded], axis=-1)

    def pixels(self, places: Floats, n_bins: int) -> Floats:
        """The inverse of `places`."""
        inside = places[..., 0].clip(self.rt1[0], self.rt1[-1])
        row = np.interp(inside, self.rt1, np.arange(len(self.rt1)))
        row += (places[..., 0] - inside) / self.period
        column = (places[..., 1] + self.interval / 2) / self.steps(n_bins)[1] - 0.5
        return np.stack([row, column * self.is_folded], axis=-1)


def is_folded(folding: Folding) -> bool:
    """False for the folding of one-dimensional runs, which has neither a period nor a count."""
    return folding.period is not None or folding.scans_per_modulation is not None


def raster_of(
    run: Run, folding: Folding, span: tuple[float, float] | None = None, row_seconds: float = 0.0
) -> Raster:
    """The rows within `span`, or all. Unfolded, a row takes the whole scans in `row_seconds`."""
    start, stop = span or (run.times[0], run.times[-1])
    if is_folded(folding):
        fold = Fold(run, folding)
        clock, period = fold.clock, fold.period
        numbers = np.arange(math.floor(fold.number(start)), math.floor(fold.number(stop)) + 1)
        rt1 = fold.start(numbers)
        ticks = nearest(clock.tick(rt1))[:, None] + np.arange(round(period / clock.interval))
        origin = round(float(clock.tick(rt1[0])), _TICK_DIGITS)
    else:
        clock = unfolded_clock(run)
        n_scans = max(round(row_seconds / clock.interval), 1)
        first, last = nearest(clock.tick([start, stop]))
        ticks = np.arange(first, last + 1, n_scans)[:, None] + np.arange(n_scans)
        rt1, period = clock.time(ticks.mean(axis=1)), n_scans * clock.interval
        origin = float(first)
    end = origin + len(rt1) * period / clock.interval
    series = scans_at(run, clock, np.arange(math.floor(origin), math.ceil(end) + 1))
    scans = scans_at(run, clock, ticks)
    return Raster(scans, rt1, period, clock.interval, is_folded(folding), series, origin % 1)


def read_blocks(
    run: Run, index: Integers, masses: Integers, n_bins: int
) -> Iterator[tuple[slice, sparse.csr_array, Cube]]:
    """Yield rows, the matrix that averages their scans into pixels, and those scans."""
    n_scans = index.shape[1]
    at_once = min(max(_BLOCK_CELLS // (n_scans * len(masses)), 1), len(index))
    one_row = _averaging(np.linspace(0, n_scans, n_bins + 1))
    averaging = sparse.csr_array(sparse.kron(sparse.eye_array(at_once, dtype=np.float32), one_row))
    for start in range(0, len(index), at_once):
        block = index[start : start + at_once]
        if len(block) < at_once:
            averaging = averaging[: len(block) * n_bins, : block.size]
        yield slice(start, start + len(block)), averaging, _finite(run.scans(block.ravel(), masses))


def read_pixels(
    run: Run, raster: Raster, masses: Integers, n_bins: int
) -> Iterator[tuple[slice, sparse.csr_array, Cube, NDArray[np.bool_]]]:
    """Yield pixels, the matrix that averages scans into them, the scans, and which were made.

    A scan is shared by the pixels that it overlaps, so a period need not be whole scans.
    """
    n_pixels, length = len(raster.rt1) * n_bins, raster.period / raster.interval / n_bins
    at_once = max(int(_BLOCK_CELLS / (length * len(masses))), 1) if raster.is_folded else n_pixels
    for start in range(0, n_pixels, at_once):
        pixels = slice(start, min(start + at_once, n_pixels))
        edges = raster.offset + length * np.arange(pixels.start, pixels.stop + 1)
        edges = edges.round(_TICK_DIGITS + 2)
        index = raster.series[math.floor(edges[0]) : math.ceil(edges[-1])]
        scans = _finite(run.scans(index, masses))
        yield pixels, _averaging(edges - math.floor(edges[0])), scans, index >= 0


def _averaging(edges: Floats) -> sparse.csr_array:
    """The weight (pixels, scans) of each scan in the pixels between `edges`, counted in scans."""
    cuts = np.union1d(edges, np.arange(math.ceil(edges[0]), edges[-1]))
    pixels = np.searchsorted(edges, cuts[:-1], side="right") - 1
    weights = (np.diff(cuts) / np.diff(edges)[pixels]).astype(np.float32)
    return sparse.csr_array((weights, (pixels, cuts[:-1].astype(int))))


def _finite(scans: Cube) -> Cube:
    if not np.isfinite(scans.max() - scans.min()):
        np.nan_to_num(scans, copy=False, posinf=0, neginf=0)
    return scans

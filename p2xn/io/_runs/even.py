"""A run whose scan rate changes, as if it had been scanned at one rate.

An area is a sum over scans, so it means the same everywhere only if they are evenly spaced.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from p2xn.io._formats.source import Points, Source
from p2xn.io._limits import MAX_SCANS, require_within
from p2xn.io._runs.clock import GAP

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SPAN = 31  # steps over which the pace is taken
# A pace that strays by less is steady; so is one within the jitter of its steps, up to the second.
_STEADY = (0.01, 0.06)
# Of the scans. The slowest pace that so many have is the run's, since averaging the faster ones
# invents nothing. Gaps that are as frequent are the pace itself.
_NOTABLE = 0.1


@dataclass(eq=False, kw_only=True)
class Evened(Source):
    """Each scan is a weighted mean of the file's."""

    own: Source
    weights: "csr_array"  # (scans, the file's scans)

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        blocks = list(blocks)
        parts = [self.weights[block] for block in blocks]
        read = self.own.points(part.indices for part in parts)
        for block, part, (counts, mz, intensity) in zip(blocks, parts, read, strict=True):
            yield Points(self.counts[block], mz, intensity * np.repeat(part.data, counts))

    def nearest_own(self) -> np.ndarray:
        """The file's scan that counts most in each."""
        return np.ravel(self.weights.argmax(axis=1))


def evened(source: Source, lost: np.ndarray) -> Evened | None:
    """None if the scans are evenly spaced apart from gaps. `lost` ones were not measured."""
    from scipy import ndimage

    times = _increasing(source.times)
    steps = np.diff(times)
    typical = ndimage.median_filter(steps, _SPAN // 2, mode="mirror")
    is_gap = steps > GAP * typical
    is_erratic = np.mean(is_gap | (GAP * steps < typical)) > _NOTABLE
    if is_erratic:
        is_gap = steps > GAP * np.quantile(steps, 1 - _NOTABLE / 10)
    widths = np.where(is_gap, typical, steps)  # the time that a scan stands for
    pace = ndimage.uniform_filter1d(widths, _SPAN, mode="mirror")
    squares = np.sort(np.square(widths / typical - 1))
    jitter = np.sqrt(np.mean(squares[:-1] if len(squares) > 1 else 0))  # one odd step is no jitter
    tolerance = np.clip(3 * jitter, *_STEADY)
    if not is_erratic and np.abs(pace / np.median(pace) - 1).max() <= tolerance:
        return None

    slow = np.quantile(pace, 1 - _NOTABLE, method="higher")
    is_slow = np.abs(pace / slow - 1) <= tolerance
    interval = float(np.median(pace[is_slow]))
    ticks = _ticks(steps / interval, is_slow & ~is_gap & (not is_erratic))
    sizes = np.convolve(np.pad(widths * np.diff(ticks) / steps, 1, "edge"), [0.5, 0.5], "valid")
    what = f"{source.path}, at an even rate,"
    require_within(
        sizes.sum(), MAX_SCANS, what, "scans", "Its times may be damaged: export it again."
    )
    measured = np.setdiff1d(np.arange(len(times)), lost)
    kept, weights = _tents(ticks, sizes, measured)
    counts = np.add.reduceat(source.counts[weights.indices], weights.indptr[:-1])
    table = np.interp(kept, ticks, times), counts, lost[:0], source.stated_mz
    return Evened(source.path, *table, own=source, weights=weights)


def _increasing(times: np.ndarray) -> np.ndarray:
    """The times, with those that rounding has made equal spread out again."""
    times = np.maximum.accumulate(times)
    new = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
    scans = np.arange(len(times))
    beyond = (scans - new[-1]).clip(0) * np.ptp(times) / new[-1]
    return np.interp(scans, new, times[new]) + beyond


def _ticks(strides: np.ndarray, is_regular: np.ndarray) -> np.ndarray:
    """Each scan's place on the even grid. Those at its pace lie on it, and so stay unmixed."""
    stretches = np.cumsum(is_regular | np.append(False, is_regular[:-1]))
    lengths = np.bincount(stretches, strides)[stretches]
    whole = np.where(is_regular, 1, np.maximum(np.rint(lengths), 1))
    return np.append(0, np.cumsum(strides * whole / lengths)).round(6)


def _tents(
    ticks: np.ndarray, sizes: np.ndarray, measured: np.ndarray
) -> tuple[np.ndarray, "csr_array"]:
    """Spread each scan over the whole ticks around it. Gives those that are mostly covered."""
    from scipy import sparse

    reach = np.maximum(sizes, 1).round(6)
    first = np.floor(ticks - reach).astype(np.int64)[measured] + 1
    counts = np.ceil(ticks + reach).astype(np.int64)[measured] - first
    scans = np.repeat(measured, counts)
    targets = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    shares = (1 - np.abs(targets - ticks[scans]) / reach[scans]) * (sizes / reach)[scans]
    whole, rows = np.unique(targets, return_inverse=True)
    cover = np.bincount(rows, shares)
    weights = sparse.csr_array((shares / cover[rows], (rows, scans)), (len(whole), len(ticks)))
    kept = np.flatnonzero((cover >= 0.5) & (whole >= 0) & (whole <= ticks[-1]))
    return whole[kept], weights[kept]

"""A few ions of a run at given times, and its total, as they were recorded."""

from collections.abc import Iterable, Iterator

import numpy as np

from p2xn._files import PathLike
from p2xn.io._runs.binning import Binning
from p2xn.io._runs.folding import Folding, Grid, as_fitted, nearest, scans_at
from p2xn.io._runs.run import open_run

_CELLS = 1 << 22  # scans × masses at a time


def ions_at(
    path: PathLike,
    windows: Iterable[tuple[np.ndarray, np.ndarray]],
    folding: Folding,
    binning: Binning,
    scan_kind: str | None,
) -> Iterator[np.ndarray]:
    """For each (times, masses), the nearest scans as (masses, *times.shape); NaN where none is."""
    run = as_fitted(open_run(path, scan_kind), folding, binning)
    clock = run._clock(with_gaps=not folding.scans_per_modulation)
    for times, masses in windows:
        scans = scans_at(run, clock, nearest(clock.tick(times.ravel())))
        values = run.scans(scans, np.rint(masses / binning.step).astype(int)).astype(float)
        values[scans < 0] = np.nan
        yield values.T.reshape(-1, *times.shape)


def totals_of(
    path: PathLike, masses: np.ndarray, folding: Folding, binning: Binning, scan_kind: str | None
) -> tuple[np.ndarray, np.ndarray, Grid | None]:
    """The time of each scan, its sum over these masses, and the run's grid if it is folded."""
    run = as_fitted(open_run(path, scan_kind), folding, binning)
    channels, totals = np.rint(masses / binning.step).astype(int), np.empty(len(run))
    step = max(1, _CELLS // len(channels))
    for first in range(0, len(run), step):
        totals[first : first + step] = run.scans(slice(first, first + step), channels).sum(axis=1)
    clock = run._clock(with_gaps=not folding.scans_per_modulation)
    is_folded = folding.period or folding.scans_per_modulation
    times = clock.time(np.arange(len(run))) if clock.is_steady else clock.times
    return times, totals, folding.grid(run) if is_folded else None

"""A few ions of a run at given times, as they were recorded."""

from collections.abc import Iterable, Iterator

import numpy as np

from p2xn._files import PathLike
from p2xn.io._runs.binning import Binning
from p2xn.io._runs.folding import Folding, as_fitted, nearest, scans_at
from p2xn.io._runs.run import open_run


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

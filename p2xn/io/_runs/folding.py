"""Folding a run's scans into modulations."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn.io._runs.binning import Binning
from p2xn.io._runs.clock import Clock
from p2xn.io._runs.even import Evened
from p2xn.io._runs.run import Run

if TYPE_CHECKING:
    import xarray as xr

# Times that fall exactly on an edge must not change sides with the rounding of floats.
SLACK = 1e-3  # of a scan


@dataclass(frozen=True)
class Grid:
    """A folded run.

    Attributes
    ----------
    rt1 : (K,)
        The start of each modulation, in seconds.
    rt2 : (I,)
        Seconds into the modulation.
    period
        Seconds a modulation.
    index : (I, K)
        The scan nearest to each position, or -1 where there is none.
    """

    rt1: np.ndarray
    rt2: np.ndarray
    period: float
    index: np.ndarray


@dataclass(frozen=True)
class Folding:
    """How runs are cut into modulations: by time, or by count where the time axis is off.

    Attributes
    ----------
    period
        Seconds a modulation; it need not be a whole number of scans. Modulations start a whole
        number of periods after injection.
    scans_per_modulation
        Stands in for `period`. Modulations then start at the first scan.
    phase
        Seconds by which the start of every modulation is put later.
    """

    period: float | None = None
    scans_per_modulation: int | None = None
    phase: float = 0.0

    def __post_init__(self) -> None:
        period, count = self.period, self.scans_per_modulation
        if period is not None and count is not None:
            raise InputError("Give either the period or the scans per modulation, not both.")
        if period is not None and not (isinstance(period, Real) and 0 < period < math.inf):
            raise InputError(f"The period must be a positive number of seconds, not {period!r}.")
        if count is not None and not (isinstance(count, Real) and count >= 2 and count % 1 == 0):
            raise InputError(
                f"The scans per modulation must be a whole number of at least 2, not {count!r}. "
                "Give the period instead if it is not a whole number of scans."
            )
        if not (isinstance(self.phase, Real) and math.isfinite(self.phase)):
            raise InputError(f"The phase must be a number of seconds, not {self.phase!r}.")

    def grid(self, run: Run) -> Grid:
        """Fold a whole run, with its incomplete first and last modulations. No spectra are read."""
        even = as_fitted(run, self)
        grid = self._grid(even)
        if not isinstance(source := even._source, Evened) or even is run:
            return grid
        return replace(grid, index=np.where(grid.index < 0, -1, source.nearest_own()[grid.index]))

    def _grid(self, run: Run) -> Grid:
        fold = Fold(run, self)
        clock, rows = fold.clock, np.arange(round(fold.period / fold.clock.interval))
        first, last = fold.number(clock.times[0]), fold.number(clock.times[-1])
        what = f"Folding {run.path}, which spans {np.ptp(clock.times):g} s,"
        require_memory(32 * (last - first + 3) * len(rows), what, "Fold it by count instead.")
        starts = fold.start(np.arange(math.floor(first) - 1, math.ceil(last) + 1))
        index = scans_at(run, clock, nearest(clock.tick(starts)) + rows[:, None])
        used = np.flatnonzero((index >= 0).any(axis=0))
        kept = slice(used[0], used[-1] + 1)
        return Grid(starts[kept], rows * clock.interval, fold.period, index[:, kept])


def as_fitted(run: Run, folding: Folding, binning: Binning | None = None) -> Run:
    """The run with even scans and numbered channels. Folding by count distrusts the times."""
    run = run if folding.scans_per_modulation or len(run) < 2 else run._even
    return run._binned(binning) if binning else run


def unfolded_clock(run: Run) -> Clock:
    """The clock of a one-dimensional run, which counts the scans that are missing in gaps."""
    return run._clock(with_gaps=True)


class Fold:
    """A folding laid on one run: when each of its modulations starts."""

    def __init__(self, run: Run, folding: Folding) -> None:
        self._count = int(folding.scans_per_modulation or 0)
        if folding.period is None and not self._count:
            raise InputError("Folding needs the period or the scans per modulation. Give one.")
        self.clock = run._clock(with_gaps=not self._count)
        self.period = float(folding.period or self._count * self.clock.interval)
        self._phase = round(folding.phase / self.clock.interval) if self._count else folding.phase

        scans = self.period / self.clock.interval
        if not 1.5 <= scans <= self.clock.last + 1 + SLACK:
            raise InputError(
                f"A period of {self.period:g} s is {scans:.4g} scans of {run.path}, which has "
                f"{len(run):,} scans {self.clock.interval:.4g} s apart. Give the modulation "
                "period in seconds."
            )

    def start(self, number: np.ndarray) -> np.ndarray:
        """The time at which each numbered modulation starts."""
        if self._count:
            return self.clock.time(self._phase + number * self._count)
        return self._phase + number * self.period

    def number(self, time: float) -> float:
        """The fractional number of the modulation at a time."""
        if self._count:
            return float(self.clock.tick(time) - self._phase) / self._count
        return float(time - self._phase) / self.period


def nearest(ticks: np.ndarray) -> np.ndarray:
    """The nearest whole tick; the later one in a tie."""
    return np.floor(ticks + 0.5 + SLACK).astype(np.int64)


def scans_at(run: Run, clock: Clock, ticks: np.ndarray) -> np.ndarray:
    """The scan at each tick, or -1 where none was made or it was lost."""
    scans = clock.scan(ticks)
    scans[np.isin(scans, run._lost)] = -1
    return scans


def fold_tic(run: Run, folding: Folding) -> "xr.DataArray":
    """Fold a run's total ion current into a picture.

    Parameters
    ----------
    run
        The run. It needs no spectra.
    folding
        The period or the scans per modulation, and the phase.

    Returns
    -------
    DataArray, (rt2, rt1)
        NaN where there is no scan.
    """
    import xarray as xr

    run = as_fitted(run, folding)
    grid = folding.grid(run)
    return xr.DataArray(
        np.where(grid.index >= 0, run.tic[grid.index], np.nan),
        coords={
            "rt2": ("rt2", grid.rt2, {"units": "s"}),
            "rt1": ("rt1", grid.rt1, {"units": "s"}),
        },
        dims=("rt2", "rt1"),
        name="tic",
        attrs={"period": grid.period, "sample": run.name},
    )

"""The beat of a detector, recovered from scan times that may be rounded, jittery or broken."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_JITTER = 0.3  # of a scan: times this close to a straight line are that line plus rounding
GAP = 1.5  # of a scan: a longer step means that scans are missing
_ROUNDED_SHARE = 0.02  # of the steps: more gaps than this may be rounding, not missing scans


@dataclass(frozen=True)
class Clock:
    """A map between times and *ticks*: scan numbers that also count the scans missing in gaps."""

    ticks: np.ndarray  # those of the scans, or only of the first and last on a steady clock
    times: np.ndarray
    interval: float  # seconds a tick
    n_scans: int

    @classmethod
    def of(cls, times: np.ndarray, *, with_gaps: bool) -> "Clock":
        """The clock of two or more scan times.

        With gaps it serves folding by time, for which rounding is smoothed away. Without, ticks
        are plain scan numbers and times stay as the file gives them, as long as they increase.
        """
        n_scans = len(times)
        centred = np.arange(n_scans) - (n_scans - 1) / 2
        middle = times.mean()
        interval = float(centred @ (times - middle) / (centred @ centred))
        line = middle + interval * centred
        error, steps = np.abs(times - line).max(), np.diff(times)
        if error <= _JITTER * interval or _is_rounding(steps, error):
            exact = error <= 1e-9 * interval
            if not (exact or with_gaps) and steps.min() > 0:
                return cls(np.arange(n_scans, dtype=float), times, interval, n_scans)
            ends = times if exact else line
            interval = float(ends[-1] - ends[0]) / (n_scans - 1)
            return cls(np.array([0, n_scans - 1]), ends[[0, -1]], interval, n_scans)

        times = np.maximum.accumulate(times)
        steps, strides = np.diff(times), np.ones(n_scans - 1)
        if (typical := np.median(steps)) > 0:
            gaps = steps > GAP * typical
            interval = float(steps[~gaps].mean())
            if with_gaps:
                strides[gaps] = np.rint(np.minimum(steps[gaps] / interval, 2**31))
        return cls(np.append(0, np.cumsum(strides)), times, interval, n_scans)

    @property
    def is_steady(self) -> bool:
        """Of a clock with gaps: whether all scans lie on one straight line."""
        return len(self.ticks) == 2

    @property
    def last(self) -> int:
        """The tick of the last scan."""
        return int(self.ticks[-1])

    def tick(self, time: ArrayLike) -> np.ndarray:
        """The fractional tick at each time, also before and after the run."""
        inside = np.clip(time, self.times[0], self.times[-1])
        return np.interp(inside, self.times, self.ticks) + (time - inside) / self.interval

    def time(self, tick: ArrayLike) -> np.ndarray:
        """The time of each tick, also before and after the run."""
        inside = np.clip(tick, 0, self.last)
        return np.interp(inside, self.ticks, self.times) + (tick - inside) * self.interval

    def scan(self, tick: np.ndarray) -> np.ndarray:
        """The scan at each whole tick, or -1 where there is none."""
        if self.last == self.n_scans - 1:
            return np.where((tick >= 0) & (tick <= self.last), tick, -1)
        scan = np.searchsorted(self.ticks, tick).clip(max=self.n_scans - 1)
        return np.where(self.ticks[scan] == tick, scan, -1)


def _is_rounding(steps: np.ndarray, error: float) -> bool:
    """Whether times that stray by `error` from a line are that line, coarsely rounded."""
    forward = steps[steps > 0]
    if len(forward) == 0:
        return False
    unit = forward.min()
    uneven = np.mean((steps <= 0) | (steps > 1.1 * unit))
    return bool(uneven > _ROUNDED_SHARE and error <= 0.75 * unit)

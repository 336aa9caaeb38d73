"""Which scans of each run make up a region. No spectra are read here.

A window is a set of *columns* (modulations; a single one without folding), each a stretch of
evenly spaced *rows*. All runs share its shape, and each has its own place for it.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2xn._errors import DataWarning, InputError
from p2xn._memory import require_memory
from p2xn.io._runs.clock import Clock
from p2xn.io._runs.folding import SLACK, Fold, Folding, nearest, scans_at
from p2xn.io._runs.run import Run

Span = tuple[float, float]  # an open end is infinite

# Scan rates this close count as one: the areas differ by less than resampling would cost.
_SAME_RATE = 0.002
# A period typed with few digits may make a window of one period a little too long.
_PERIOD_ROUNDING = 1.02
_NOTABLE_LOSS = 0.1  # of a run's length


@dataclass(frozen=True)
class Placement:
    """A window in one run."""

    run: Run
    clock: Clock
    origins: np.ndarray  # (K,) the time from which each column's rows are measured
    first: np.ndarray  # (K,) the tick of each column's first row
    step: float  # ticks a row: exactly 1 unless the run is resampled
    n_rows: int

    @classmethod
    def of(
        cls, run: Run, clock: Clock, origins: np.ndarray, delay: float, n_rows: int, interval: float
    ) -> "Placement":
        """Place rows `interval` apart, starting `delay` after each origin."""
        step = interval / clock.interval
        if abs(step - 1) <= _SAME_RATE:
            return cls(run, clock, origins, nearest(clock.tick(origins + delay)), 1.0, n_rows)
        return cls(run, clock, origins, clock.tick(origins + delay), step, n_rows)

    def times(self) -> np.ndarray:
        """(K, I): when each position was measured."""
        return self.clock.time(self.first[:, None] + self.step * np.arange(self.n_rows))

    def edges(self) -> np.ndarray:
        """(K, I + 1): the borders of the rows, on a scale where scan t covers t to t + 1."""
        return self.first[:, None] + self.step * (np.arange(self.n_rows + 1) - 0.5) + 0.5

    def scans(self) -> np.ndarray:
        """(K, n): the scans that each column is made of, with -1 where there is none."""
        edges = self.edges()
        start = np.floor(edges[:, :1]).astype(np.int64)
        ticks = start + np.arange(math.ceil((edges[:, -1:] - start).max()))
        if self.step != 1:
            # A row that is centred inside the run may reach a little beyond its ends.
            inside = ticks.clip(0, self.clock.last)
            ticks = np.where(abs(ticks - inside) <= math.ceil(self.step / 2), inside, ticks)
        return scans_at(self.run, self.clock, ticks)

    def complete(self) -> np.ndarray:
        """(K,): whether each column lies wholly between the run's first scan and its last."""
        last = self.first + self.step * (self.n_rows - 1)
        return (self.first >= -0.5) & (last <= self.clock.last + 0.5)


@dataclass(frozen=True)
class Window:
    """A window's nominal axes, and its place in each run. Without folding `rt2` is None."""

    rt1: np.ndarray
    rt2: np.ndarray | None
    interval: float
    period: float | None
    placements: list[Placement]


def folded_window(
    runs: Sequence[Run],
    folding: Folding,
    rt1: Span,
    rt2: Span,
    shifts: np.ndarray,
    interval: float | None,
) -> Window:
    """Place the modulations that start within `rt1`, cut to `rt2`."""
    folds = [Fold(run, folding) for run in runs]
    lead, clocks = folds[0], [fold.clock for fold in folds]
    # Folding by count distrusts the time axes, so a row is a scan whatever they say.
    by_count = folding.period is None
    interval = clocks[0].interval if by_count else interval or _slowest(clocks)
    delays = _rows(rt2, lead.period, interval) * interval

    start, end = _reach(runs, clocks, shifts[:, 0], rt1, before=2 * lead.period)
    slack = SLACK * interval / lead.period
    low, high = math.ceil(lead.number(start) - slack), math.floor(lead.number(end) + slack)
    if high < low:
        raise _empty(runs, rt1, f"No modulation starts in it: they are {lead.period:g} s apart.")
    _require_room(len(delays) * (high - low + 1))
    nominal = lead.start(np.arange(low, high + 1))

    placements = []
    for run, fold, (shift1, shift2) in zip(runs, folds, shifts, strict=True):
        own = fold.clock.interval if by_count else interval
        origins = fold.start(round(fold.number(nominal[0] + shift1)) + np.arange(len(nominal)))
        delay = delays[0] * own / interval + shift2
        placements.append(Placement.of(run, fold.clock, origins, delay, len(delays), own))

    kept = _worth_keeping(np.array([placement.complete() for placement in placements]), rt1)
    placements = [replace(p, origins=p.origins[kept], first=p.first[kept]) for p in placements]
    return Window(nominal[kept], delays, interval, lead.period, placements)


def unfolded_window(
    runs: Sequence[Run], rt1: Span, shifts: np.ndarray, interval: float | None
) -> Window:
    """Place the scans within `rt1` of one-dimensional runs."""
    clocks = [_as_stated(run) for run in runs]
    interval = interval or _slowest(clocks)
    start, end = _reach(runs, clocks, shifts[:, 0], rt1)
    # The axis follows the scans of a run that needs no resampling, if there is one.
    lead = next((c for c in clocks if abs(interval / c.interval - 1) <= _SAME_RATE), None)
    lead = lead or Clock.of(start + np.array([0.0, interval]), with_gaps=False)
    low, high = math.ceil(lead.tick(start) - SLACK), math.floor(lead.tick(end) + SLACK)
    if high < low:
        raise _empty(runs, rt1, f"No scan falls in it: they are {interval:.4g} s apart.")
    _require_room(high - low + 1)
    nominal = lead.time(np.arange(low, high + 1))

    placements = [
        Placement.of(run, clock, np.zeros(1), nominal[0] + shift, len(nominal), interval)
        for run, clock, shift in zip(runs, clocks, shifts[:, 0], strict=True)
    ]
    if rt1[1] == math.inf:  # rates that nearly agree can still end a few scans apart
        room = min(math.floor((p.clock.last + 0.5 - p.first[0]) / p.step) + 1 for p in placements)
        nominal = nominal[: max(room, 1)]
        placements = [replace(placement, n_rows=len(nominal)) for placement in placements]
    return Window(nominal, None, interval, None, placements)


def _as_stated(run: Run) -> Clock:
    """A clock with the file's own times, and with its gaps if it has any."""
    clock = run._clock(with_gaps=True)
    return clock if clock.last >= len(run) else run._clock(with_gaps=False)


def _slowest(clocks: Sequence[Clock]) -> float:
    """The common scan interval: averaging a fast run keeps its noise independent between rows."""
    longest = max(clock.interval for clock in clocks)
    alike = [clock.interval for clock in clocks if longest / clock.interval - 1 <= _SAME_RATE]
    return alike[0]


def _rows(rt2: Span, period: float, interval: float) -> np.ndarray:
    """The numbers of the rows within `rt2`; past the last of a modulation if it wraps."""
    low, high = (0.0 if rt2[0] == -math.inf else rt2[0]), (period if rt2[1] == math.inf else rt2[1])
    if high < low:
        high += period
    if not (-period < low < period and 0 <= high - low <= _PERIOD_ROUNDING * period):
        raise InputError(
            f"The rt2 window {rt2[0]:g}:{rt2[1]:g} s does not fit a modulation of {period:g} s. "
            "Give times within the period; one that wraps round the fold ends before it starts."
        )
    per_period = round(period / interval)
    first, last = math.ceil(low / interval - SLACK), math.floor(high / interval + SLACK)
    last = min(last, first + per_period - 1, per_period - 1 if high <= period else last)
    if last < first:
        raise InputError(
            f"The rt2 window {low:g}:{high:g} s is empty: scans are {interval:.4g} s apart. "
            "Widen it."
        )
    _require_room(last - first + 1)
    return np.arange(first, last + 1)


def _reach(
    runs: Sequence[Run], clocks: Sequence[Clock], shifts: np.ndarray, rt1: Span, before: float = 0.0
) -> Span:
    """Cut `rt1` to what any run covers; an open end, to what all of them cover."""
    starts, ends = np.array([clock.times[[0, -1]] for clock in clocks]).T - shifts
    start = starts.max() if rt1[0] == -math.inf else max(rt1[0], starts.min())
    end = ends.min() if rt1[1] == math.inf else min(rt1[1], ends.max())
    if end < start:
        raise _empty(runs, rt1, "Choose times that all the runs cover.")
    wanted = min(rt1[1], ends.max()) - max(rt1[0], starts.min())
    if end - start < (1 - _NOTABLE_LOSS) * wanted:
        warnings.warn(
            f"The runs differ in length, and only {start:g}–{end:g} s, which all of them cover, is "
            "read. Give rt1 to read more.",
            DataWarning,
            stacklevel=4,
        )
    return max(rt1[0], start - before), min(rt1[1], end + before)


def _worth_keeping(complete: np.ndarray, rt1: Span) -> slice:
    """Drop the columns at the ends that no run has whole; at an open end, that any run lacks."""
    in_any, in_all = np.flatnonzero(complete.any(axis=0)), np.flatnonzero(complete.all(axis=0))
    if len(in_any) == 0:
        return slice(None)
    first, last = (in_all if math.isinf(end) and len(in_all) else in_any for end in rt1)
    return slice(first[0], last[-1] + 1)


def _require_room(n_positions: int) -> None:
    require_memory(64 * n_positions, "Placing the window", "Choose a smaller window.")


def _empty(runs: Sequence[Run], rt1: Span, remedy: str) -> InputError:
    spans = "; ".join(f"{run.name} covers {run.times[0]:g}–{run.times[-1]:g} s" for run in runs[:4])
    return InputError(f"The rt1 window {rt1[0]:g}:{rt1[1]:g} s is empty ({spans}). {remedy}")

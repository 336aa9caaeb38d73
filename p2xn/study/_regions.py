"""Cutting a study along rt1 into regions, each of which is fitted on its own."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from p2xn._engine.plane import Floats, step
from p2xn._errors import InputError
from p2xn.io import Target
from p2xn.study._survey.scale import Scale
from p2xn.study._survey.shifts import Shifts, first_filled, show_widths
from p2xn.study._survey.survey import TYPICAL_SHARE, Survey

# Lengths in σ, for folded runs and for the others, whose peaks tail for longer.
_CORE, _MARGIN = {True: 60.0, False: 250.0}, {True: 7.0, False: 40.0}
_PIXELS_A_SIGMA = {True: 1.3, False: 2.2}
_FEWEST_BINS = 8
_CLEAR = 15.0  # noise σ, from which a candidate tells its width
_WIDTH_FROM = 12  # candidates of each run

# The work in hand is a region in a group of runs.
_GROUP_RUNS, _GROUP_BYTES = 10, 1.5e9
_BYTES_A_CELL, _BYTES_A_RUNS_CELL = 70, 50  # the temporaries of one run, and what each run keeps
_MOST_CELLS = 1 << 22  # of one run


class Region(NamedTuple):
    """A stretch of the reference run, in its seconds."""

    name: str
    core: Floats  # (2,) the peaks whose apex lies here are this region's
    margin: float  # fitted on either side, so that those are whole and have their neighbours
    widths: Floats  # (2,) the typical σ here
    n_bins: int
    row_seconds: float
    rt2: Floats  # (2,) a target's window, which may reach across the fold
    target: str = ""
    rank: int = 0  # the most peaks to list; 0 for all
    start: float = -np.inf  # only the peaks from here to `stop` are listed
    stop: float = np.inf

    def depths(self, places: Floats, period: float) -> Floats:
        """By how many σ each place lies inside; negative outside."""
        if not np.isfinite(self.rt2).all():
            times = places.sum(axis=1)
            return np.minimum(times - self.core[0], self.core[1] - times) / self.widths[0]
        window = np.array([self.core, self.rt2])
        offsets = np.abs(step(window.mean(axis=1), places, period))
        return ((np.ptp(window, axis=1) / 2 - offsets) / self.widths).min(axis=1)

    def n_cells(self, scale: Scale) -> float:
        """The values of one run."""
        n_rows = (np.ptp(self.core) + 2 * self.margin) / self.row_seconds + 1
        return float(n_rows * self.n_bins * len(scale.masses))


def bytes_needed(n_cells: float, n_runs: int) -> float:
    """The memory that a fit of so many runs takes."""
    return n_cells * (_BYTES_A_CELL + _BYTES_A_RUNS_CELL * n_runs)


def group_size(region: Region, scale: Scale, max_memory: float | None) -> int:
    """How many runs of a region are fitted together."""
    n_cells = region.n_cells(scale)
    room = ((max_memory or _GROUP_BYTES) / n_cells - _BYTES_A_CELL) // _BYTES_A_RUNS_CELL
    if max_memory and room < 1:
        raise InputError(
            f"max_memory is {max_memory:.3g} bytes, and the smallest part of this study needs "
            f"{bytes_needed(n_cells, 1):.3g}. Allow more, or narrow the mass range."
        )
    return int(np.clip(room, 1, _GROUP_RUNS))


def draw_regions(
    surveys: Sequence[Survey],
    shifts: Shifts,
    scale: Scale,
    targets: Sequence[Target] | None,
    max_memory: float | None,
) -> list[Region]:
    """Regions that cover all the runs, or else the targets."""
    cutter = _Cutter(surveys, shifts, scale, max_memory)
    ends = [shifts.to_reference(n, np.c_[s.span, [0, 0]])[:, 0] for n, s in enumerate(surveys)]
    whole = np.min(ends) - scale.period, np.max(ends) + 2 * scale.period
    if targets is None:
        regions = list(cutter.cut(*whole))
    else:
        regions = []
        for target in targets:
            given = np.array(_closed(target.rt1, whole)), _rt2(target, scale)
            rt1, rt2 = _in_reference(*given, surveys, shifts)
            about: dict[str, Any] = {"rt2": rt2, "target": target.name, "rank": target.rank or 0}
            regions += [region._replace(**about) for region in cutter.cut(*rt1)]
    digits = len(str(len(regions)))
    return [region._replace(name=f"R{n:0{digits}d}") for n, region in enumerate(regions, 1)]


def within(
    regions: Sequence[Region], rt1: tuple[float, float], surveys: Sequence[Survey], shifts: Shifts
) -> list[Region]:
    """The regions that reach into a window of the first run. Each is still fitted whole."""
    (start, stop), _ = _in_reference(np.array(rt1), np.zeros(2), surveys, shifts)
    chosen = [
        region._replace(start=float(start), stop=float(stop))
        for region in regions
        if region.core[0] - region.margin < stop and region.core[1] + region.margin > start
    ]
    if not chosen:
        first, last = regions[0].core[0], regions[-1].core[1]
        raise InputError(
            f"rt1 is {rt1[0]:g}:{rt1[1]:g} s, but what is searched spans {max(first, 0):.0f}:"
            f"{last:.0f} s. Move the window."
        )
    return chosen


def _in_reference(
    rt1: Floats, rt2: Floats, surveys: Sequence[Survey], shifts: Shifts
) -> tuple[Floats, Floats]:
    """A window of the first run, moved to the reference run. An open end stays open."""
    across = rt2.mean() if np.isfinite(rt2).all() else 0.0
    ends = np.column_stack([rt1.clip(*shifts.checked_span), [across, across]])
    moves = shifts.to_reference(first_filled(surveys), ends) - ends
    return rt1 + moves[:, 0], rt2 + moves[:, 1].mean()


class _Cutter:
    """Knows where the candidates are, and how wide."""

    def __init__(
        self, surveys: Sequence[Survey], shifts: Shifts, scale: Scale, max_memory: float | None
    ) -> None:
        self._scale, self._n_runs = scale, len(surveys)
        self._most_cells = min(_MOST_CELLS, (max_memory or np.inf) / bytes_needed(1, 2))
        places = np.vstack([shifts.to_reference(n, s.places) for n, s in enumerate(surveys)])
        scores = np.concatenate([survey.scores for survey in surveys])
        counts = [len(survey.scores) for survey in surveys]
        clear = (scores >= _CLEAR) & np.repeat(show_widths(surveys), counts)
        self._times, self._scores = places[clear].sum(axis=1), scores[clear]
        self._spreads = np.vstack([survey.spreads for survey in surveys])[clear]

    def cut(self, start: float, stop: float) -> Iterator[Region]:
        """Regions from `start` to `stop`, cut where it is quietest."""
        is_folded = self._scale.is_folded
        while True:
            ahead = min(_CORE[is_folded] * self._scale.widths[0], stop - start)
            region = self._region(start, start + ahead)
            a_second = region.n_bins * len(self._scale.masses) / region.row_seconds
            length = min(
                _CORE[is_folded] * region.widths[0], self._most_cells / a_second - 2 * region.margin
            )
            length = max(length, region.margin)
            if stop - start <= length:
                yield region._replace(core=np.array([start, stop]))
                return
            length = (stop - start) / np.ceil((stop - start) / length)
            cuts = start + length * np.linspace(1, 0.8, 20)
            near = np.abs(self._times - cuts.mean()) < length
            gaps = (cuts[:, None] - self._times[near]) / region.widths[0]
            end = cuts[(np.sqrt(self._scores[near]) / (1 + gaps**2)).sum(axis=1).argmin()]
            yield region._replace(core=np.array([start, end]))
            start = end

    def _region(self, start: float, stop: float) -> Region:
        scale, is_folded = self._scale, self._scale.is_folded
        outside = np.maximum(start - self._times, self._times - stop).clip(0)
        nearest = np.lexsort([-self._scores, outside])[: _WIDTH_FROM * self._n_runs]
        spreads = self._spreads[nearest] if len(nearest) else [scale.widths]
        widths = np.quantile(spreads, TYPICAL_SHARE, axis=0, method="lower")
        pixel = widths / _PIXELS_A_SIGMA[is_folded]
        n_scans = round(scale.period / scale.interval)
        return Region(
            name="",
            core=np.array([start, stop]),
            margin=float(_MARGIN[is_folded] * widths[0] + 3 * scale.scatter[0]),
            widths=widths,
            n_bins=int(np.clip(scale.period / pixel[1], _FEWEST_BINS, n_scans)) if is_folded else 1,
            row_seconds=scale.period
            if is_folded
            else scale.interval * max(round(pixel[0] / scale.interval), 1),
            rt2=np.array([-np.inf, np.inf]),
        )


def _closed(
    limits: tuple[float | None, float | None] | None, ends: tuple[float, float]
) -> list[float]:
    given = zip(limits or (None, None), ends, strict=True)
    return [float(end if limit is None else limit) for limit, end in given]


def _rt2(target: Target, scale: Scale) -> Floats:
    if not scale.is_folded:
        if target.rt2 is not None:
            raise InputError(
                f"The target {target.name} has an rt2 window, but the runs are one-dimensional. "
                "Leave rt2 out, or give the modulation period."
            )
        return np.array([-np.inf, np.inf])
    low, high = _closed(target.rt2, (0, scale.period))
    return np.array([low, high + scale.period * (high < low)])

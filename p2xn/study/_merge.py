"""From the peaks of all regions to one list, in which each compound stands once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2xn.study._compounds import STREAK
from p2xn.study._found import ON_EDGE
from p2xn.study._plane import Floats, Neighbours, Scale, distance
from p2xn.study._regions import Region
from p2xn.study._table import Peak

_CLEAR = 8.0  # signal-to-noise in some sample; in a study's many maps, noise reaches 6
_DOUBTED = 2.0  # times that, for a peak that the survey did not see or the window cuts off
_WHOLE = 0.06  # of its height at an edge, up to which a window shows a peak well
_BORDER = 1.0  # σ by which a peak may be nearer to another region's compounds than to its own
_SAME_SPECTRUM = 0.85  # cosine; two windows' versions of a spectrum differ by their neighbours
_SAME_APEX = 1.0  # σ, in the typical sample
_SURELY_SAME = 0.95  # cosine, for peaks whose places do not agree
_STRAY = 1.5  # times the runs' drift along rt2: how much further a wrapped compound may drift
_FARTHEST_STRAY = 0.15  # of the period


def merge(peaks: Sequence[Peak], regions: Sequence[Region], scale: Scale) -> list[Peak]:
    """Drop what is no compound, and keep the best view of each that is, in order of elution."""
    seeds = np.vstack([np.empty((0, 2)), *(region.seeds for region in regions)])
    kept = [peak for peak in peaks if _is_compound(peak) and _is_at_home(peak, seeds, scale)]
    kept = _with_strays(_without_twins(kept, scale), scale)
    return sorted(kept, key=lambda peak: peak.place.sum())


def _is_compound(peak: Peak) -> bool:
    """False for noise, bleed, streaks and the flanks of peaks that lie outside the window."""
    rows = peak.rows
    needed = _CLEAR * (1 if peak.is_sighted and peak.edge < _WHOLE else _DOUBTED)
    stands_out = (rows["signal_to_noise"] >= needed) & (rows["area"] > rows["area_error"])
    is_clear = stands_out.any() or bool(peak.targets)
    # What the survey saw fall on both sides along rt2 is a broad peak there, not a streak.
    is_streak = peak.floors[0] >= STREAK or (peak.floors[1] >= STREAK and not peak.is_sighted)
    return is_clear and peak.edge < ON_EDGE and not is_streak


def _is_at_home(peak: Peak, seeds: Floats, scale: Scale) -> bool:
    """False for a peak at a window's rim, which is left to the region that was drawn for it."""
    if peak.targets or peak.is_sighted:
        return peak.is_sighted
    own, nearest = (
        distance(peak.place, places, scale.widths, scale.period).min()
        for places in (peak.region.seeds, seeds)
    )
    return bool(own <= nearest + _BORDER and peak.edge < _WHOLE)


def _without_twins(peaks: list[Peak], scale: Scale) -> list[Peak]:
    """Of a compound seen in several regions, keep the view that is cut off least."""
    peaks = sorted(peaks, key=lambda peak: peak.edge)
    likeness = {}
    for one, other in _pairs(peaks, 2 * scale.tolerance, scale.period):
        a, b = peaks[one], peaks[other]
        if a.region is not b.region and (both := a.rows["detected"] & b.rows["detected"]).any():
            apexes = a.rows["apex"][both], b.rows["apex"][both]
            gap = np.median(distance(*apexes, scale.widths, scale.period))
            if a.spectrum @ b.spectrum >= _SAME_SPECTRUM and gap <= _SAME_APEX:
                likeness[one, other] = a.spectrum @ b.spectrum - 0.1 * gap

    # Two peaks that one region tells apart stay apart.
    views = {number: {peak.region.name: number} for number, peak in enumerate(peaks)}
    for one, other in sorted(likeness, key=lambda pair: -likeness[pair]):
        if not views[one].keys() & views[other].keys():
            joint = views[one] | views[other]
            views.update(dict.fromkeys(joint.values(), joint))
    return [
        replace(peaks[best], targets=sum((peaks[n].targets for _, n in sorted(group.items())), ()))
        for best, group in views.items()
        if best == min(group.values())
    ]


def _with_strays(peaks: list[Peak], scale: Scale) -> list[Peak]:
    """Join peaks of one spectrum and rt1 that no sample has both of: one compound that drifted.

    A compound that wrapped round the fold drifts further along rt2 than its neighbours there.
    """
    peaks = sorted(peaks, key=lambda peak: -peak.rows["area"].sum())
    further = min(_STRAY * scale.drift[1], _FARTHEST_STRAY * scale.period)
    joined = dict(enumerate(peaks))
    for one, other in _pairs(peaks, scale.tolerance + np.array([0, further]), scale.period):
        if one not in joined or other not in joined:
            continue
        main, stray = joined[one], joined[other]
        taken = stray.rows["detected"]
        is_same = main.spectrum @ stray.spectrum >= _SURELY_SAME and main.targets == stray.targets
        if is_same and not (main.rows["detected"] & taken).any():
            joined[one] = main.with_rows_of(joined.pop(other), taken, "strayed")
    return list(joined.values())


def _pairs(peaks: Sequence[Peak], reach: Floats, period: float) -> list[list[int]]:
    places = np.reshape([peak.place for peak in peaks], (-1, 2))
    return Neighbours(places, reach, period).pairs(1.0).tolist()

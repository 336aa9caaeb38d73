"""From the sightings in all runs to windows of a workable rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2xn.io import Target
from p2xn.study._plane import Floats, Neighbours, Scale, distance, step, unwrap
from p2xn.study._shifts import Shifts, typical_widths
from p2xn.study._survey import Survey

_SURE = 7.5  # noise σ from which a sighting in one run alone is believed
_SAME_PLACE = 1.5  # σ within which sightings are one compound, before allowing for drift
_DRIFT = 3.5  # times the scatter about the smooth shift: as far as one compound strays
_ALIKE = 0.6  # cosine; low, since a faint sighting shows only its tallest ions
_WITNESS_IONS = 8
_PROBES = 20  # places at which the size of the shifts is taken
_SMALLEST = 3.2  # σ that a window reaches from an apex, at least
_WORKABLE = 8  # compounds in a window: beyond this a fit slows and starts to lose faint ones
_LARGEST = 24.0  # σ along each side, beyond which a window takes in no more neighbours
_SHARED = 0.8  # of two windows' summed areas: a larger joint one would fit slower than the two
_SHARED_BY_ISOMERS = 1.3  # whose tails only a common window can share out
_ISOMERIC = 0.95  # cosine
_NESTED = 1.15  # a merge that enlarges the larger window less than this costs nothing
_INTRUDING = 1.0  # σ outside a window from which a compound still needs a component in it


class Witness(NamedTuple):
    """The clearest sighting of a compound, by which a model can be checked."""

    run: int
    place: Floats  # in that run's seconds
    mz: Floats  # its tallest ions
    heights: Floats


class Region(NamedTuple):
    """A window in the reference run's seconds. Its rt2 may reach across the fold."""

    name: str
    rt1: tuple[float, float]
    rt2: tuple[float, float]
    seeds: Floats  # (n, 2) the places of the compounds that it was drawn for
    witnesses: tuple[Witness, ...] = ()
    target: str = ""
    rank: int | None = None


class Candidates(NamedTuple):
    """Likely compounds, in the reference run's seconds."""

    places: Floats  # (n, 2)
    boxes: Floats  # (n, 2, 2) from where to where each reaches in any run, relative to its place
    weights: Floats  # (n,) how much each counts towards a window's rank
    witnesses: Sequence[Witness]


def measure(surveys: Sequence[Survey], shifts: Shifts) -> Scale:
    """The study's scale."""
    widths, ranges = typical_widths(surveys), np.array([s.mz_range for s in surveys])
    landmarks = [np.zeros(2), *surveys[shifts.reference].places[:_PROBES]]
    moves = np.array([shifts.at(*place) for place in landmarks])
    return Scale(
        period=float(surveys[0].steps[0]),
        widths=widths,
        tolerance=np.hypot(_SAME_PLACE * widths, _DRIFT * shifts.scatter),
        drift=np.ptp(moves, axis=1).max(axis=0),
        mz_range=(int(ranges.min()), int(ranges.max())),
    )


def pool(surveys: Sequence[Survey], shifts: Shifts, scale: Scale) -> Candidates:
    """Let each sighting, clearest first, claim its likeness in every other run."""
    places = np.vstack([shifts.to_reference(run, s.places) for run, s in enumerate(surveys)])
    runs = np.repeat(np.arange(len(surveys)), [len(s.scores) for s in surveys])
    scores = np.concatenate([s.scores for s in surveys])
    extents = np.vstack([s.extents for s in surveys])
    period, widths, tolerance, _, mz_range = scale
    spectra = sparse.vstack([s.spectra(mz_range[1] + 1) for s in surveys], format="csr")
    neighbours = Neighbours(places, tolerance, period)

    free = np.ones(len(places), bool)
    centres, boxes, counts, witnesses = [], [], [], []
    for lead in np.argsort(-scores, kind="stable"):
        if not free[lead]:
            continue
        near = neighbours.within(places[lead], 1.0)
        near = near[free[near] & (runs[near] != runs[lead])]
        if len(near):
            cosines = spectra[near] @ spectra[[lead]].toarray()[0]
            near = near[np.argsort(-cosines, kind="stable")[: np.sum(cosines >= _ALIKE)]]
        members = np.append(lead, near[np.unique(runs[near], return_index=True)[1]])
        free[members] = False
        # The more runs, the more often noise repeats itself.
        if scores[lead] < _SURE and len(members) < 2 + len(surveys) // 10:
            continue
        offsets = step(places[lead], places[members], period)
        centre = np.median(offsets, axis=0)
        reach = np.quantile(extents[members], 0.75, axis=0, method="higher")
        reach = reach.clip(_SMALLEST * widths[:, None], _LARGEST * widths[:, None])
        # Where it was too faint to be sighted, it has drifted all the same.
        stray = shifts.scatter * (len(members) < len(surveys))
        first = np.minimum(offsets.min(axis=0) - centre, -stray) - reach[:, 0]
        last = np.maximum(offsets.max(axis=0) - centre, stray) + reach[:, 1]
        centres.append(places[lead] + centre)
        boxes.append(np.column_stack([first, last]))
        counts.append(len(members))
        run = int(runs[lead])
        witnesses.append(_witness(surveys[run], run, lead - np.searchsorted(runs, run)))
    places = unwrap(np.reshape(centres, (-1, 2)), period)
    # Many runs give many rare candidates that are only blends of their neighbours' ions.
    weights = np.sqrt(np.array(counts) / len(surveys))
    return Candidates(places, np.reshape(boxes, (-1, 2, 2)), weights, witnesses)


def _witness(survey: Survey, run: int, sighting: int) -> Witness:
    _, mz, heights = survey.ions[:, survey.ions[0] == sighting]
    tallest = np.argsort(-heights, kind="stable")[:_WITNESS_IONS]
    return Witness(run, survey.places[sighting], mz[tallest], heights[tallest])


def draw_regions(candidates: Candidates, scale: Scale) -> list[Region]:
    """Join candidates, closest first, for as long as their common window stays workable.

    A crowded area is thereby cut where its compounds are farthest apart. Every candidate lies
    whole inside its own region, so windows overlap.
    """
    (places, boxes, weights, witnesses), period, widths = candidates, scale.period, scale.widths
    neighbours = Neighbours(places, widths, period)
    pairs = neighbours.pairs(_LARGEST / 2)
    gaps = distance(places[pairs[:, 0]], places[pairs[:, 1]], widths, period)
    group = np.arange(len(places))
    windows = places[..., None] + boxes

    def crowd(window: Floats) -> float:
        half = np.ptp(window, axis=1) / 2 + _INTRUDING * widths
        near = neighbours.within(window.mean(axis=1), float(np.linalg.norm(half / widths)))
        inside = (np.abs(step(window.mean(axis=1), places[near], period)) <= half).all(axis=1)
        return float(weights[near[inside]].sum())

    refused = set()
    for pair in pairs[np.argsort(gaps, kind="stable")]:
        one, other = group[pair]
        if one == other or (one, other) in refused:
            continue
        own, added = windows[one], _beside(windows[one], windows[other], period)
        joint = np.column_stack([np.minimum(own, added)[:, 0], np.maximum(own, added)[:, 1]])
        size, own_size, added_size = (np.ptp(w, axis=1) for w in (joint, own, added))
        share = _SHARED_BY_ISOMERS if _are_isomers(*(witnesses[n] for n in pair)) else _SHARED
        if size[1] > period:
            worthwhile = False
        elif size.prod() <= _NESTED * max(own_size.prod(), added_size.prod()):
            worthwhile = crowd(joint) <= max(_WORKABLE, crowd(own), crowd(added))
        else:
            worthwhile = (
                size.prod() <= share * (own_size.prod() + added_size.prod())
                and (size <= _LARGEST * widths).all()
                and crowd(joint) <= _WORKABLE
            )
        if worthwhile:
            windows[one], group[group == other] = joint, one
        else:
            refused.add((one, other))

    leaders = np.unique(group)
    leaders = leaders[np.argsort(windows[leaders].mean(axis=2).sum(axis=1), kind="stable")]
    regions = []
    for name, leader in zip(_names(len(leaders)), leaders, strict=True):
        members = np.flatnonzero(group == leader).tolist()
        rt1, rt2 = _limits(windows[leader], period)
        regions.append(
            Region(name, rt1, rt2, places[members], tuple(witnesses[n] for n in members))
        )
    return regions


def target_regions(targets: Sequence[Target], span: Floats, period: float) -> list[Region]:
    """The user's windows as regions, with open ends closed at the run's `span` and the fold."""

    def closed(limits: tuple[float | None, float | None] | None, ends: Floats) -> list[float]:
        given = zip(limits or (None, None), ends, strict=True)
        return [float(end if limit is None else limit) for limit, end in given]

    regions, no_seeds = [], np.empty((0, 2))
    for name, target in zip(_names(len(targets)), targets, strict=True):
        (start, stop), (low, high) = closed(target.rt1, span), closed(target.rt2, np.r_[0, period])
        rt2 = (low, high + period * (high < low))
        regions.append(Region(name, (start, stop), rt2, no_seeds, (), target.name, target.rank))
    return regions


def _names(count: int) -> list[str]:
    return [f"R{number:0{len(str(count))}d}" for number in range(1, count + 1)]


def _are_isomers(one: Witness, other: Witness) -> bool:
    shared = one.heights @ (one.mz[:, None] == other.mz) @ other.heights
    return bool(shared > _ISOMERIC * np.linalg.norm(one.heights) * np.linalg.norm(other.heights))


def _beside(window: Floats, other: Floats, period: float) -> Floats:
    """`other`, on the side of the fold on which it is nearest to `window`."""
    start, end = window.mean(axis=1), other.mean(axis=1)
    return other + (start + step(start, end, period) - end)[:, None]


def _limits(window: Floats, period: float) -> tuple[tuple[float, float], tuple[float, float]]:
    rt1, rt2 = window
    excess = max(rt2[1] - rt2[0] - period, 0) / 2
    rt2 = rt2 + np.array([excess, -excess])
    # A modulation is in a window if it starts there; half a period more rounds to the nearest.
    rt1 = rt1 + np.array([-period, period]) / 2
    return (float(rt1[0]), float(rt1[1])), (float(rt2[0]), float(rt2[1]))

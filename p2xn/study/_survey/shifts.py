"""A coarse, smooth shift for each run, from compounds recognised by their spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from p2xn._engine.plane import Floats, Integers, distance, step
from p2xn.study._survey.curve import curve_basis, fit_curve, spread
from p2xn.study._survey.survey import Survey

_LANDMARKS, MOST_LANDMARKS = 250, 1000  # the clearest candidates of a run, and of a study
_MIN_LANDMARK = 8.0  # noise σ; fainter candidates show too few ions to be recognised
_BEYOND_RIPPLES = 100.0  # the same, which even noise that the instrument smoothed does not reach
_ALIKE = 0.8  # cosine between square roots of spectra, for a possible match
_CHOICES = 3  # possible matches kept for a landmark: isomers and homologues look the same
_FARTHEST = (40, 0.15)  # the largest shift: the more of so many periods and this share of the run
_STRETCH = 0.15  # the usual change of the rt1 shift, for each second of rt1
_SAG = 0.5  # the same of the rt2 shift, in periods over the whole run
_JUMP = 0.4  # in landmarks: what a steady shift pays for each factor e in the square of a jump
_RICHER = 1.6  # times the landmarks of a steady shift, for one that stretches to be believed
_AGREES = 4.0  # times the landmarks' spread about the shift, within which a pair is believed
_FEW = 3  # landmarks, below which a run that has many more deserves a warning


class _Pairs(NamedTuple):
    """Landmarks that may be one compound: a known one and one of the run at hand."""

    old: Integers
    new: Integers
    moves: Floats
    worth: Floats


class Landmarks(NamedTuple):
    """Clear compounds by which runs are aligned."""

    places: Floats  # (n, 2) in the reference run
    spectra: sparse.csr_array  # as from `Survey.spectra`
    period: float
    span: Floats  # (2,) of the reference run


@dataclass(frozen=True)
class Shifts:
    """How much later each run is than the reference run, all over the plane.

    Attributes
    ----------
    reference : int
        The run whose times the places are in: the first, unless it is nearly empty.
    landmarks : ndarray of shape (L,)
        How many matched compounds each run's shift rests on. With none, it is zero.
    scatter : ndarray of shape (2,)
        The σ in seconds, along rt1 and rt2, by which single compounds miss the smooth shift.
    """

    reference: int
    landmarks: Integers
    scatter: Floats
    _period: float
    checked_span: Floats
    _coefficients: Floats  # (L, basis functions, 2)

    def at(self, rt1: float | Sequence[float], rt2: float | Sequence[float]) -> Floats:
        """The shifts in seconds, (L, 2), at a place or in a window of the reference run."""
        place = np.array([[np.mean(rt1), np.mean(rt2)]])
        return (curve_basis(place, self.checked_span, self._period) @ self._coefficients)[:, 0]

    def to_reference(self, run: int, places: Floats) -> Floats:
        """Where places (n, 2) of the numbered run lie in the reference run."""
        return _undo(places, self._coefficients[run], self.checked_span, self._period)


def to_run(shifts: Shifts, run: int, places: Floats) -> Floats:
    """Where places (n, 2) of the reference run lie in the numbered run."""
    basis = curve_basis(places, shifts.checked_span, shifts._period)
    return places + basis @ shifts._coefficients[run]


def align(surveys: Sequence[Survey], reference: int) -> tuple[Shifts, Landmarks]:
    """The shifts from the numbered run, and the landmarks of all runs at their places there."""
    own, count = surveys[reference], _count_landmarks(surveys)[reference]
    spectra = own.spectra(own.mz_range[1] + 1)[:count]
    start = Landmarks(own.places[:count], spectra, float(own.steps[0]), own.span)
    return _aligned(surveys, start, reference, is_known=True)


def align_to(surveys: Sequence[Survey], landmarks: Landmarks) -> Shifts:
    """The shifts from a study's landmarks."""
    return _aligned(surveys, landmarks, richest_first(surveys)[0], is_known=False)[0]


def richest_first(surveys: Sequence[Survey]) -> list[int]:
    """An order of the runs that depends on their signals alone."""
    richness = [np.log(survey.scores / _MIN_LANDMARK).clip(0).sum() for survey in surveys]
    return sorted(range(len(surveys)), key=lambda run: (-richness[run], -surveys[run].top))


def first_filled(surveys: Sequence[Survey]) -> int:
    """The run in whose times a user gives a place: the first, unless it is nearly empty."""
    counts = _count_landmarks(surveys)
    return int(np.argmax(counts >= counts.max() / 3))


def _aligned(
    surveys: Sequence[Survey], landmarks: Landmarks, reference: int, is_known: bool
) -> tuple[Shifts, Landmarks]:
    """Match each run's landmarks to those before it. The reference's may be `is_known` already."""
    (known, known_spectra, period, span), counts = landmarks, _count_landmarks(surveys)
    n_masses = max(known_spectra.shape[1], *(survey.mz_range[1] + 1 for survey in surveys))
    widths, known_spectra = typical_widths(surveys), known_spectra.copy()
    known_spectra.resize((len(known), n_masses))

    coefficients = np.zeros((len(surveys), curve_basis(np.zeros((1, 2)), span, period).size, 2))
    matched, misses = np.zeros_like(counts), [np.empty((0, 2))]
    for run in richest_first(surveys):
        if counts[run] == 0 or (is_known and run == reference):
            matched[run] = counts[run]
            continue
        places = surveys[run].places[: counts[run]]
        spectra = surveys[run].spectra(n_masses)[: counts[run]]
        cosines = (known_spectra @ spectra.T).toarray()
        pairs = _look_alikes(known, places, cosines, span, period)
        if len(pairs.old):
            coefficients[run], missed = _follow(
                pairs, known, surveys[run].scores, widths, span, period
            )
            matched[run] = len(missed)
            misses.append(missed)
        # Compounds that the reference lacks may be all that a later run shares.
        placed = _undo(places, coefficients[run], span, period)
        is_fresh = (distance(placed[:, None], known, widths, period) > 3).all(axis=1)
        fresh = np.flatnonzero(is_fresh)[: max(MOST_LANDMARKS - len(known), 0)]
        known = np.vstack([known, placed[fresh]])
        known_spectra = sparse.vstack([known_spectra, spectra[fresh]], format="csr")

    missed = np.vstack(misses)
    scatter = spread(missed) if len(missed) else np.zeros(2)
    shifts = Shifts(reference, matched, scatter, period, span, coefficients)
    return shifts, Landmarks(known, known_spectra, period, span)


def is_lost(surveys: Sequence[Survey], shifts: Shifts) -> NDArray[np.bool_]:
    """For each run, whether it holds many compounds and yet hardly any were matched."""
    return (shifts.landmarks < _FEW) & (_count_landmarks(surveys) >= 4 * _FEW)


def typical_widths(surveys: Sequence[Survey]) -> Floats:
    """The σ of the study's peaks in seconds, (2,). Runs that are nearly empty have no say."""
    counts = np.array([len(survey.scores) for survey in surveys]) * show_widths(surveys)
    return np.median(np.array([s.widths for s in surveys])[counts >= counts.max() / 3], axis=0)


def show_widths(surveys: Sequence[Survey]) -> NDArray[np.bool_]:
    """Which runs show the peaks' width. In a blank, ripples may pass for many narrow peaks."""
    clearest = np.array([survey.scores.max(initial=0) for survey in surveys])
    return clearest >= min(clearest.max() / 3, _BEYOND_RIPPLES)


def _count_landmarks(surveys: Sequence[Survey]) -> Integers:
    return np.array([min(np.sum(s.scores >= _MIN_LANDMARK), _LANDMARKS) for s in surveys])


def _look_alikes(
    known: Floats, places: Floats, cosines: Floats, span: Floats, period: float
) -> _Pairs:
    """The possible matches of a run's landmarks, in order of elution."""
    farthest = max(_FARTHEST[0] * period, _FARTHEST[1] * (span[1] - span[0]))
    cosines = np.where(np.abs(known[:, :1] - places[:, 0]) <= farthest, cosines, 0)
    choice = np.argsort(np.argsort(-cosines, axis=0, kind="stable"), axis=0)
    old, new = np.nonzero((cosines >= _ALIKE) & (choice < _CHOICES))
    order = np.argsort(known[old, 0], kind="stable")
    old, new = old[order], new[order]
    moves = step(known[old], places[new], period)
    # A closer likeness counts for more; between equals, the smaller shift wins.
    likeness = (cosines[old, new] - _ALIKE) / (1 - _ALIKE)
    worth = likeness + 0.2 - 0.1 * np.abs(moves[:, 0]) / farthest
    # Ripples on a solvent or on bleed all look alike, and would fit any shift.
    n_alike = np.sum(cosines >= _ALIKE, axis=0)[new]
    return _Pairs(old, new, moves, worth * np.minimum(_CHOICES / n_alike, 1))


def _follow(
    pairs: _Pairs, known: Floats, scores: Floats, widths: Floats, span: Floats, period: float
) -> tuple[Floats, Floats]:
    """Fit the shift to a chain of pairs, and then again to the pairs that agree with it."""
    basis = curve_basis(known[pairs.old], span, period)
    trust = pairs.worth * np.log(scores[pairs.new] / _MIN_LANDMARK + 1)
    chosen = _chain(pairs, known[pairs.old, 0], widths, span[1] - span[0] + period, period)
    # Compounds that wrapped round the fold drift further along rt2 than their neighbours, and the
    # chain may have followed them. So at first it is believed only along rt1.
    for leeway in (_SAG * period / 2, 0, 0):
        coefficients, missed = fit_curve(basis[chosen], pairs.moves[chosen], trust[chosen], widths)
        allowed = np.maximum(_AGREES * spread(missed), 2 * widths) + np.array([0, leeway])
        gaps = distance(basis @ coefficients, pairs.moves, allowed, period)
        chosen = np.argsort(gaps, kind="stable")[: max(np.count_nonzero(gaps < 1), 1)]
        for landmarks in (pairs.old, pairs.new):  # each has one partner: the nearest
            chosen = chosen[np.sort(np.unique(landmarks[chosen], return_index=True)[1])]
    return coefficients, missed


def _chain(pairs: _Pairs, rt1: Floats, widths: Floats, length: float, period: float) -> Integers:
    """The worthiest series of pairs along which the shift changes only gradually."""
    old, new, moves, worth = pairs
    allowed = 3 * widths + np.abs(rt1[:, None] - rt1)[..., None] * [
        _STRETCH,
        _SAG * period / length,
    ]
    cost = np.square(distance(moves[:, None], moves, allowed, period))
    cost[(old[:, None] == old) | (new[:, None] == new)] = np.inf
    # Most runs hardly stretch, though a few look-alikes may suggest it.
    jumps = np.log1p(np.square((moves[:, :1] - moves[:, 0]) / (3 * widths[0])))
    free, steady = _best_path(worth, cost), _best_path(worth, cost + _JUMP * jumps)
    return free if worth[free].sum() > _RICHER * worth[steady].sum() else steady


def _best_path(worth: Floats, cost: Floats) -> Integers:
    """The rising series of pairs with the most `worth`, less the `cost` (n, n) of its steps."""
    total, previous = worth.copy(), np.full(len(worth), -1)
    for pair in range(1, len(worth)):
        gains = total[:pair] - cost[pair, :pair]
        if gains.max() > 0:
            previous[pair] = gains.argmax()
            total[pair] += gains.max()
    chain = [total.argmax()]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return np.array(chain)


def _undo(places: Floats, coefficients: Floats, span: Floats, period: float) -> Floats:
    """Invert a shift, which changes so slowly that a few substitutions settle it."""
    origins = places
    for _ in range(5):
        origins = places - curve_basis(origins, span, period) @ coefficients
    return origins

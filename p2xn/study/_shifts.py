"""A coarse, smooth shift for each run, from compounds recognised by their spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from p2xn.study._plane import Floats, Integers, Neighbours, step
from p2xn.study._survey import Survey

_LANDMARKS = 250  # the clearest sightings of a run
_MIN_LANDMARK = 8.0  # noise σ; fainter sightings show too few ions to be recognised
_ALIKE = 0.8  # cosine between square roots of spectra, for a possible match
_CHOICES = 3  # possible matches kept for a landmark: isomers and homologues look the same
_FARTHEST = (40, 0.15)  # the largest shift: the more of so many periods and this share of the run
_STRETCH = 0.15  # the usual change of the rt1 shift, for each second of rt1
_SAG = 0.5  # the same of the rt2 shift, in periods over the whole run
_KNOTS = 10
_STIFFNESS = (0.03, 0.3, 3.0, 30.0, 1e3)  # tried for the curve, against one landmark's weight
_OUTLIER = 4.7  # robust σ at which a landmark's weight reaches zero (Tukey's constant)
_FEW = 3  # landmarks, below which a run that has many more deserves a warning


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
    _span: Floats
    _coefficients: Floats  # (L, basis functions, 2)

    def at(self, rt1: ArrayLike, rt2: ArrayLike) -> Floats:
        """The shifts in seconds, (L, 2), at a place in the reference run, for `read_region`."""
        place = np.array([[np.mean(rt1), np.mean(rt2)]])
        return (_basis(place, self._span, self._period) @ self._coefficients)[:, 0]

    def to_reference(self, run: int, places: Floats) -> Floats:
        """Where places (n, 2) of the numbered run lie in the reference run."""
        return _undo(places, self._coefficients[run], self._span, self._period)


def align(surveys: Sequence[Survey]) -> Shifts:
    """Match each run's landmarks to those of the runs before it, richest first."""
    counts = _count_landmarks(surveys)
    reference = int(np.argmax(counts >= counts.max() / 3))
    period, span = float(surveys[reference].steps[0]), surveys[reference].span
    widths, n_masses = typical_widths(surveys), max(s.mz_range[1] for s in surveys) + 1

    coefficients = np.zeros((len(surveys), _basis(np.zeros((1, 2)), span, period).size, 2))
    matched, misses = np.where(np.arange(len(counts)) == reference, counts, 0), [np.empty((0, 2))]
    known = surveys[reference].places[: counts[reference]]
    known_spectra = surveys[reference].spectra(n_masses)[: counts[reference]]
    for run in np.argsort(-counts, kind="stable"):
        if run == reference or counts[run] == 0:
            continue
        places = surveys[run].places[: counts[run]]
        spectra = surveys[run].spectra(n_masses)[: counts[run]]
        cosines = (known_spectra @ spectra.T).toarray()
        old, new = _match(known, places, cosines, widths, span, period)
        if len(old):
            moves = step(known[old], places[new], period)
            coefficients[run], missed = _fit_curve(_basis(known[old], span, period), moves, widths)
            matched[run] = len(old)
            misses.append(missed)
        # Compounds that the reference lacks may be all that a later run shares.
        placed = _undo(places, coefficients[run], span, period)
        neighbours = Neighbours(known, widths, period)
        fresh = [n for n, place in enumerate(placed) if not len(neighbours.within(place, 3.0))]
        fresh = fresh[: 2 * _LANDMARKS - len(known)]
        known = np.vstack([known, placed[fresh]])
        known_spectra = sparse.vstack([known_spectra, spectra[fresh]], format="csr")

    missed = np.vstack(misses)
    scatter = 1.48 * np.median(np.abs(missed), axis=0) if len(missed) else np.zeros(2)
    return Shifts(reference, matched, scatter, period, span, coefficients)


def is_lost(surveys: Sequence[Survey], shifts: Shifts) -> NDArray[np.bool_]:
    """For each run, whether it holds many compounds and yet hardly any were matched."""
    return (shifts.landmarks < _FEW) & (_count_landmarks(surveys) >= 4 * _FEW)


def typical_widths(surveys: Sequence[Survey]) -> Floats:
    """The σ of the study's peaks in seconds, (2,). Runs that are nearly empty have no say."""
    counts = np.array([len(survey.scores) for survey in surveys])
    return np.median(np.array([s.widths for s in surveys])[counts >= counts.max() / 3], axis=0)


def _count_landmarks(surveys: Sequence[Survey]) -> Integers:
    return np.array([min(np.sum(s.scores >= _MIN_LANDMARK), _LANDMARKS) for s in surveys])


def _match(
    known: Floats, places: Floats, cosines: Floats, widths: Floats, span: Floats, period: float
) -> tuple[Integers, Integers]:
    """The best chain of look-alike pairs along which the shift changes only gradually."""
    length = span[1] - span[0] + period
    farthest = max(_FARTHEST[0] * period, _FARTHEST[1] * length)
    cosines = np.where(np.abs(known[:, :1] - places[:, 0]) <= farthest, cosines, 0)
    choice = np.argsort(np.argsort(-cosines, axis=0, kind="stable"), axis=0)
    old, new = np.nonzero((cosines >= _ALIKE) & (choice < _CHOICES))
    if len(old) == 0:
        return old, new
    order = np.argsort(known[old, 0], kind="stable")
    old, new = old[order], new[order]
    moves = step(known[old], places[new], period)
    # A closer likeness counts for more; between equals, the smaller shift wins.
    worth = (cosines[old, new] - _ALIKE) / (1 - _ALIKE) + 0.2 - 0.1 * np.abs(moves[:, 0]) / farthest

    apart = np.abs(known[old, :1] - known[old, 0])[..., None]
    allowed = 3 * widths + apart * [_STRETCH, _SAG * period / length]
    cost = np.square(step(moves[:, None], moves, period) / allowed).sum(axis=-1)
    cost[(old[:, None] == old) | (new[:, None] == new)] = np.inf
    total, previous = worth.copy(), np.full(len(old), -1)
    for pair in range(1, len(old)):
        gains = total[:pair] - cost[pair, :pair]
        if gains.max() > 0:
            previous[pair] = gains.argmax()
            total[pair] += gains.max()
    chain = [total.argmax()]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return old[chain], new[chain]


def _basis(places: Floats, span: Floats, period: float) -> Floats:
    """A broken line along rt1, and one wave round the fold whose size may change along the run."""
    progress = ((places[:, :1] - span[0]) / (span[1] - span[0] + period)).clip(0, 1)
    hats = np.maximum(1 - np.abs(progress * (_KNOTS - 1) - np.arange(_KNOTS)), 0)
    angle = 2 * np.pi * places[:, 1:] / period
    wave = np.hstack([np.cos(angle), np.sin(angle)])
    return np.hstack([hats, wave, wave * (progress - 0.5)])


def _fit_curve(basis: Floats, moves: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Robust smooth coefficients (basis functions, 2), and what each landmark is missed by."""
    hats = np.eye(basis.shape[1])[:_KNOTS]
    bends, slopes = np.diff(hats, 2, axis=0), np.diff(hats, 1, axis=0)
    # The small cost of a slope keeps a few close landmarks from tilting the whole run.
    curve, wave = bends.T @ bends, np.eye(basis.shape[1]) - hats.T @ hats
    penalties = np.array(
        [
            along * curve + round_ * wave + 0.02 * min(along, 1) * slopes.T @ slopes
            for along, round_ in product(_STIFFNESS, _STIFFNESS[1::2] + _STIFFNESS[-1:])
        ]
    )
    coefficients, missed = np.zeros((basis.shape[1], 2)), np.zeros_like(moves)
    weights = np.ones(len(moves))
    for _ in range(4):
        weighted = basis * weights[:, None]
        solvers = np.linalg.solve(basis.T @ weighted + penalties, weighted.T[None])
        leverage = np.einsum("nb,pbn->pn", basis, solvers)[..., None]
        left_out = (moves - basis @ (solvers @ moves)) / np.maximum(1 - leverage, 1e-6)
        errors = weights @ np.abs(left_out)
        # The stiffest curve that predicts left-out landmarks about as well as any.
        good = errors <= (1 + 0.5 / np.sqrt(len(moves))) * errors.min(axis=0) + 1e-3 * widths
        for axis, best in enumerate(len(good) - 1 - good[::-1].argmax(axis=0)):
            coefficients[:, axis] = solvers[best] @ moves[:, axis]
            missed[:, axis] = left_out[best, :, axis]
        scale = np.maximum(1.48 * np.median(np.abs(missed), axis=0), 0.3 * widths)
        weights = np.square(np.maximum(1 - np.square(missed / (_OUTLIER * scale)), 1e-2)).min(
            axis=1
        )
    return coefficients, missed


def _undo(places: Floats, coefficients: Floats, span: Floats, period: float) -> Floats:
    """Invert a shift, which changes so slowly that a few substitutions settle it."""
    origins = places
    for _ in range(5):
        origins = places - _basis(origins, span, period) @ coefficients
    return origins

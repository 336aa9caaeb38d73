"""Which sources are compounds of their own.

A source earns its place by a spectrum that its neighbours' and the baseline's cannot make up, or
else, as an isomer does, by a summit of its own. It also needs an elution that is not a neighbour's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import nnls

from p2xn.study._field import shapes
from p2xn.study._field.measure import Measures
from p2xn.study._field.noise import Noise
from p2xn.study._field.solver import TINY
from p2xn.study._field.sources import BACKGROUND, ION, Sources
from p2xn.study._survey.plane import Floats, Integers

_KEPT = 5.0  # errors by which a source must stand out in some run, to stay in the model
_SAME_ELUTION = 0.97  # cosine of two maps; two like peaks reach it at a third of σ apart
# A source is swamped if it has less than this share of the signal in its own ions. It then needs a
# more distinct elution, and, where it touches its host, amounts that are not in step (cosines).
_SWAMPED, _CONCENTRIC, _TOUCHING, _IN_STEP = 0.4, 0.88, 0.2, 0.99
# The share of a spectrum that must be left unexplained, with ions weighed as counts: so much on a
# perfect instrument, and so much on one whose ions stray by this share or more.
_OWN_SHARE, _AT_SCATTER = (0.14, 0.34), (0.007, 0.025)
_OWN_IONS = 4.0  # errors by which that part must stand out
_LACKING = 0.2  # the weight of an ion that it lacks: a threshold drops the weak ions of a flank
_BROAD = 1.3  # typical σ
_FAINT = 1e-3  # of the base peak: fainter ions weigh as if they were this large
_VALLEY = 0.7  # of a summit's height; like peaks 2.9 σ apart dip as far


class Verdict(NamedTuple):
    """What each source is."""

    parents: Integers  # (R,) as in `Sources`
    is_coeluting: NDArray[np.bool_]  # (R,) whether it is a part that holds some of a parent's ions


def review(sources: Sources, measures: Measures, noise: Noise) -> Verdict:
    """Judge the sources, faintest first. Those that are settled stay what they were."""
    numbers = np.arange(len(sources.parents))
    is_clear = (measures.clearness.max(axis=1) >= _KEPT) & (sources.evidence > 0)
    parents = np.where(sources.is_settled, sources.parents, np.where(is_clear, numbers, BACKGROUND))
    is_coeluting, overlaps = np.zeros(len(numbers), bool), np.zeros((len(numbers),) * 2)
    # What an overloaded source or detector adds goes with the square of the signal.
    overlaps[tuple(measures.pairs)] = measures.overlaps[[0, 1]].max(axis=0)
    overlaps[tuple(measures.pairs[::-1])] = measures.overlaps[[0, 2]].max(axis=0)
    shares = np.sum(sources.spectra**2 / (sources.spectra + measures.beneath + TINY), axis=1)
    least = np.hypot(np.interp(noise.scatter, _AT_SCATTER, _OWN_SHARE), 2 * noise.flicker)
    for source in np.argsort(measures.volumes.sum(axis=1), kind="stable"):
        if parents[source] < 0 or sources.is_settled[source]:
            continue
        shared = overlaps[source] * (parents == numbers)
        host, is_swamped = int((shared * measures.norms).argmax()), shares[source] < _SWAMPED
        if shared.max() > (_CONCENTRIC if is_swamped else _SAME_ELUTION):
            parents[source], is_coeluting[source] = shared.argmax(), True
        elif is_swamped and shared[host] > _TOUCHING and _follows(source, host, measures):
            parents[source], is_coeluting[source] = host, True
        else:
            parents[source] = _parent(source, np.flatnonzero(shared), sources, measures, least)
    for _ in range(len(numbers).bit_length()):
        parents = np.where(parents >= 0, parents[parents.clip(0)], parents)
    return Verdict(parents, is_coeluting)


def _follows(source: int, host: int, measures: Measures) -> bool:
    """Whether a source has neither amounts nor a summit of its own.

    Isotopes that elute a little early, and ions that tail more than others, make such sources.
    """
    own, theirs = measures.volumes[[source, host]]
    is_in_step = own @ theirs > _IN_STEP * np.linalg.norm(own) * np.linalg.norm(theirs)
    clearest = int(measures.clearness[source].argmax())
    return is_in_step and not _has_summit(*measures.entries(source, clearest))


def _parent(
    source: int, others: Integers, sources: Sources, measures: Measures, least: float
) -> int:
    """The source itself if `least` of its spectrum, or a summit, is its own."""
    spectrum, errors, own = (
        sources.spectra[source],
        sources.errors[source],
        measures.volumes[source],
    )
    beneath = own @ measures.baselines[source].clip(0)
    explainers = np.vstack([sources.spectra[others], beneath / (beneath.sum() or 1)])
    # The broader it is, the more it looks like a tail, whose ions fade at their own rates.
    needed = least * max(np.exp(sources.shapes[source, shapes.WIDTHS].max()) / _BROAD, 1)
    if _made_up(spectrum, errors, explainers, needed) is None:
        return source
    needed = min(needed, 2 * least)
    shares = _made_up(spectrum, errors, explainers[:-1], needed) if len(others) else None
    both = own if shares is None else np.minimum(own, shares @ measures.volumes[others])
    if _has_summit(*measures.entries(source, np.lexsort([own, both])[-1])):
        return source
    return BACKGROUND if shares is None else others[shares.argmax()]


def _made_up(spectrum: Floats, errors: Floats, others: Floats, needed: float) -> Floats | None:
    """The others' shares in a spectrum, or None if they clearly leave `needed` of it."""
    faint = _FAINT * spectrum.max()
    scales = np.sqrt(np.square(_OWN_IONS * errors) + needed**2 * (spectrum + faint))
    trust = np.where(spectrum > 0, 1, _LACKING)
    scales /= trust
    used = (spectrum > 0) | (others > _FAINT).any(axis=0)
    try:
        shares = nnls(others[:, used].T / scales[used, None], spectrum[used] / scales[used])[0]
    except RuntimeError:  # it ran out of steps among near copies of one spectrum
        shares = np.eye(len(others))[(others @ spectrum).argmax()]
    made = shares @ others
    gaps = (np.square(spectrum - made) - np.square(ION * errors)).clip(0) * trust**2
    unexplained = np.sum(gaps / (np.maximum(spectrum, made) + faint))
    is_own = unexplained > needed**2 and np.sum(gaps / np.square(errors)) > _OWN_IONS**2
    return None if is_own or not shares.any() else shares


def _has_summit(cells: Integers, maps: Floats) -> bool:
    """Whether a valley parts a peak from all else that has its ions."""
    own, beside = maps
    if not len(own):
        return False
    index, top = tuple(cells - cells.min(axis=1, keepdims=True)), own.argmax()
    is_high = np.zeros([each.max() + 1 for each in index], bool)
    is_high[index] = own + beside >= _VALLEY * (own + beside)[top]
    hills = ndimage.label(is_high, np.ones((3, 3)))[0][index]
    return not (beside > own)[hills == hills[top]].any()

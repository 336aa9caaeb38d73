"""Which components stay, and which of them are compounds, by the `evidence` for each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2xn._engine.candidates import PRICE, SAME_SPECTRUM, reverse_matches
from p2xn._engine.components import BACKGROUND, POSITIONS, TINY, Components, Peaks
from p2xn._engine.evidence import Evidence, shares_of
from p2xn._engine.overlaps import Overlaps
from p2xn._engine.plane import Floats, Integers, step
from p2xn._engine.signal import Signal

DETECTED = 3.0  # errors by which a peak must stand out in a run

_TOUCHING = 0.01  # cosine of two profiles, below which one cannot be a part of the other
_SHADOW = 0.05  # of a peak: so much of it may be read at another place, from its tail


class Decision(NamedTuple):
    """What each component is."""

    parents: Integers  # (R,) as in `Components`
    is_real: NDArray[np.bool_]  # (R,) whether it is more than noise
    heirs: Floats  # (R, R) where one has no elution of its own: its profiles as a sum of others'

    @property
    def is_coeluting(self) -> NDArray[np.bool_]:
        """Whether each is a part that only holds some of other components' ions."""
        return np.asarray(self.heirs.any(axis=1))


def decide(
    components: Components, overlaps: Overlaps, scatter: float, allowance: float = 1.0
) -> Decision:
    """Judge the components, faintest first. Those that are settled stay what they were.

    What an instrument cannot reproduce counts by the share `allowance`.
    """
    numbers = np.arange(len(components.parents))
    evidence = Evidence(components, overlaps, scatter, allowance)
    is_real = components.is_settled | (evidence.presence > PRICE) & overlaps.volumes.any(axis=1)
    parents = np.where(is_real, numbers, BACKGROUND)
    parents = np.where(components.is_settled, components.parents, parents)
    heirs, volumes = np.zeros(2 * numbers.shape), overlaps.volumes.sum(axis=1)
    for number in np.argsort(volumes, kind="stable").tolist():
        if components.is_settled[number] or not is_real[number]:
            continue
        is_family = parents == number
        is_beside = (overlaps.cosines[number] > _TOUCHING) & (parents == numbers)
        heirs[number, is_beside] = evidence.heirs(number, np.flatnonzero(is_beside))
        if heirs[number].any():
            parents[is_family] = (heirs[number] * volumes).argmax()
        else:
            # A long tail may touch its peak only through other parts.
            touches = (overlaps.cosines[is_family] > _TOUCHING).any(axis=0)
            others = np.flatnonzero(np.bincount(parents[touches & ~is_family & (parents >= 0)]))
            parents[is_family] = evidence.parent(number, others)
        if parents[number] == BACKGROUND:  # a swell does not take along the peaks that ride on it
            is_riding = is_family & (numbers != number) & ~heirs.any(axis=1)
            for part in np.flatnonzero(is_riding).tolist():
                parents[part] = evidence.parent(part, numbers[:0])
    return Decision(_led_by_the_tallest(components, overlaps.heights, parents), is_real, heirs)


def decided(
    peaks: Peaks, overlaps: Overlaps, decision: Decision, signal: Signal, keeps_parts: bool
) -> tuple[Peaks, NDArray[np.bool_]]:
    """The components that stay, and the runs (R, L) in which each is not detected.

    A part that is not kept returns to its parent, and is born again if that cannot hold it.
    """
    peaks, numbers = peaks.copy(), np.arange(len(decision.parents))
    spectra, is_settled = peaks.components.spectra, peaks.components.is_settled
    is_compound, is_coeluting = decision.parents == numbers, decision.is_coeluting
    stays = is_settled | is_compound | decision.is_real & ~is_coeluting & keeps_parts
    for part in np.flatnonzero(~stays & (decision.parents >= 0)).tolist():
        if is_coeluting[part]:
            spectra += np.outer(decision.heirs[part] * ~is_settled, spectra[part])
        else:
            _merge(peaks, decision.parents[part], part, signal)
    is_detected = overlaps.volumes >= DETECTED * overlaps.errors
    for main, stray in _strays(peaks, is_compound, is_detected, overlaps, signal):
        if stays[main] and stays[stray] and _take_turns(main, stray, is_detected, overlaps):
            _merge(peaks, main, stray, signal)
            is_detected[main] |= is_detected[stray]
            stays[stray] = False
    sums = spectra.sum(axis=1, keepdims=True)
    spectra /= sums + TINY
    peaks.parameters[..., 0] *= sums
    return peaks.select(stays), ~is_detected[stays]


def _led_by_the_tallest(components: Components, heights: Floats, parents: Integers) -> Integers:
    """The same families, each new one with its tallest component as the parent, for the apex."""
    parents = parents.copy()
    for parent in np.unique(parents[parents >= 0]):
        if not components.is_settled[parent]:
            family = parents == parent
            parents[family] = np.where(family, heights, -1).argmax()
    return parents


def _merge(peaks: Peaks, parent: int, part: int, signal: Signal) -> None:
    """Let the parent's peaks start again from the top of both: that of the taller, or between."""
    parameters, places = peaks.parameters, peaks.components.places
    own, added = parameters[[parent, part], :, 0] ** 3
    share = added / (own + added + TINY)
    move = step(places[parent], places[part], signal.drift.period) / signal.widths
    here, there = parameters[parent, :, POSITIONS], parameters[part, :, POSITIONS]
    here += share[:, None] * (there + move[: signal.n_axes] - here)
    parameters[parent, :, 0] += share * parameters[part, :, 0]


def _strays(
    peaks: Peaks,
    is_compound: NDArray[np.bool_],
    is_detected: NDArray[np.bool_],
    overlaps: Overlaps,
    signal: Signal,
) -> Integers:
    """Pairs (n, 2) of a compound and what may be its peaks where it has strayed, nearest first.

    That has its spectrum and is smaller, or else is a blend of compounds that strayed together.
    """
    components, drift = peaks.components, signal.drift
    spectra, places = components.spectra, components.usual_places(signal.widths)
    gaps = components.gaps(places, drift.reach, signal.widths, drift.period)
    roots = np.sqrt(spectra)
    ranks = np.argsort(np.lexsort([-overlaps.volumes.sum(axis=1), ~components.is_settled]))
    is_near = (gaps < 1) & is_compound[:, None] & is_compound & ~components.is_settled
    is_stray = is_near & (roots @ roots.T > SAME_SPECTRUM) & (ranks[:, None] < ranks)

    is_within = is_near & (reverse_matches(spectra, spectra) > SAME_SPECTRUM)
    mains, blends = np.nonzero(is_within)
    is_within[mains, blends] = _take_turns(mains, blends, is_detected, overlaps)
    for blend in np.flatnonzero((is_within.sum(axis=0) > 1) & is_detected.any(axis=1)):
        mains = np.flatnonzero(is_within[:, blend])
        shares = shares_of(spectra[blend], spectra[mains], np.ones_like(roots[blend]))
        if np.sqrt(shares @ spectra[mains] / (shares.sum() + TINY)) @ roots[blend] > SAME_SPECTRUM:
            is_stray[mains[shares.argmax()], blend] = True
    pairs = np.argwhere(is_stray)
    return pairs[np.argsort(gaps[tuple(pairs.T)], kind="stable")]


def _take_turns(
    one: Integers, other: Integers, is_detected: NDArray[np.bool_], overlaps: Overlaps
) -> NDArray[np.bool_]:
    """Whether no run has both of each pair, and some run has only the `other`."""
    own, theirs = (overlaps.volumes[each] * is_detected[each] for each in (one, other))
    has_both = np.minimum(own, theirs) > _SHADOW * np.maximum(own, theirs)
    has_turn = (theirs > own).any(axis=-1) | ~theirs.any(axis=-1)
    return np.asarray(has_turn & ~has_both.any(axis=-1))

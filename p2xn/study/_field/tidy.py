"""Acting on a review: parts return to their compounds, and spectra give up what is not theirs."""

import numpy as np
from numpy.typing import NDArray

from p2xn.study._field import shapes
from p2xn.study._field.measure import DETECTED, Measures
from p2xn.study._field.placing import Placing
from p2xn.study._field.review import Verdict
from p2xn.study._field.solver import TINY
from p2xn.study._field.sources import Peaks
from p2xn.study._survey.plane import Floats, Integers, step

_NOTABLE = 0.02  # of its parent: a smaller part is not worth a source
_SURELY_SAME = 0.9  # cosine of square roots, for peaks whose places do not agree
_SHADOW = 0.05  # of a peak: so much of it may be read at another place, from its tail

# A tail is so many times broader along rt1 than its peak, and meets it by this cosine. It holds the
# peak's main ions at this share at least.
_BROADER, _MEETING, _MAIN_IONS, _TAIL_SHARE = 1.7, 0.05, 3, 0.4

_LARGER = 5.0  # times, beyond which shapes cannot tell whose signal is whose
_ROOM = 0.3  # of the larger map, where the two meet: the most that can have been taken from it
_TELLING, _AGREEING = 25, 7  # of the larger spectrum's clearest ions, so many must show one share
_AGREES = (1.5, 0.15)  # within so many errors and this part of the share


def tidied(
    peaks: Peaks, measures: Measures, verdict: Verdict, placing: Placing, keeps_parts: bool
) -> tuple[Peaks, Floats]:
    """The sources that stay, and how clear each is in each run."""
    numbers, is_settled = np.arange(len(peaks.rows)), peaks.sources.is_settled
    peaks, parents, clearness = peaks.select(numbers), verdict.parents.copy(), measures.clearness
    spectra, volumes = peaks.sources.spectra, measures.volumes.sum(axis=1)
    is_part = (parents >= 0) & (parents != numbers) & ~is_settled
    stays = is_settled | is_part & ~verdict.is_coeluting & keeps_parts
    stays &= is_settled | (volumes > _NOTABLE * volumes[parents.clip(0)])
    for part in np.flatnonzero(is_part & ~stays).tolist():
        if not verdict.is_coeluting[part]:
            _absorb(peaks, parents[part], part, placing)
        elif not is_settled[parent := parents[part]]:
            spectra[parent] += spectra[part] * volumes[part] / max(volumes[parent], volumes[part])
    _join_strays(peaks, parents, clearness, measures, placing)
    pairs = _faint_and_large(peaks, parents == numbers, measures)
    _return_tails(peaks, *pairs)
    _purify(peaks, *pairs)
    sums = spectra.sum(axis=1, keepdims=True)
    spectra /= np.where(sums > 0, sums, 1)
    peaks.rows[..., 0] *= sums
    kept = (parents == numbers) | stays
    return peaks.select(kept), clearness[kept]


def led_by_the_tallest(peaks: Peaks, parents: Integers) -> Integers:
    """The same families, each new one with its tallest source as the parent, for the apex."""
    heights, parents = peaks.rows[..., 0].sum(axis=1), parents.copy()
    for parent in np.unique(parents[parents >= 0]):
        if not peaks.sources.is_settled[parent]:
            family = parents == parent
            parents[family] = np.where(family, heights, -1).argmax()
    return parents


def _move(peaks: Peaks, start: int, end: int, placing: Placing) -> Floats:
    """From one source's anchor to another's, in typical σ."""
    places, field = peaks.sources.places, placing.field
    return (step(places[start], places[end], placing.period) / field.widths)[: field.n_axes]


def _absorb(peaks: Peaks, parent: int, part: int, placing: Placing) -> None:
    """Let the parent's peaks start again from the top of both: that of the taller, or between."""
    own, added = peaks.rows[[parent, part], :, 0] ** 3
    share = np.divide(added, own + added, out=np.zeros_like(own), where=added > 0)
    here, there = peaks.rows[parent, :, shapes.POSITIONS], peaks.rows[part, :, shapes.POSITIONS]
    here += share[:, None] * (there + _move(peaks, parent, part, placing) - here)
    peaks.rows[parent, :, 0] += share * peaks.rows[part, :, 0]


def _join_strays(
    peaks: Peaks, parents: Integers, clearness: Floats, measures: Measures, placing: Placing
) -> None:
    """Join sources of one spectrum that no run has both of: a compound that drifted on its own."""
    (sources, rows), volumes = peaks, measures.volumes.copy()
    places = shapes.usual_places(sources.places, sources.shapes, placing.field.widths)
    gaps = np.linalg.norm(step(places[:, None], places, placing.period) / placing.reach, axis=-1)
    roots = np.sqrt(sources.spectra)
    order = np.argsort(np.lexsort([-volumes.sum(axis=1), ~sources.is_settled]))
    is_possible = (roots @ roots.T > _SURELY_SAME) & (gaps < 1) & (order[:, None] < order)
    pairs = np.argwhere(is_possible & ~sources.is_settled)
    for main, stray in pairs[np.argsort(gaps[tuple(pairs.T)], kind="stable")]:
        less, more = np.sort(volumes[[main, stray]], axis=0)
        has_both = (clearness[[main, stray]].min(axis=0) >= DETECTED) & (less > _SHADOW * more)
        if parents[main] == main and parents[stray] == stray and not has_both.any():
            taken = (clearness[stray] >= DETECTED) & (volumes[stray] > volumes[main])
            for values in (rows, volumes, clearness):
                values[main, taken] = values[stray, taken]
            rows[main, taken, shapes.POSITIONS] += _move(peaks, main, stray, placing)
            parents[stray] = main


def _faint_and_large(
    peaks: Peaks, is_own: NDArray[np.bool_], measures: Measures
) -> tuple[Integers, Integers, Floats, Floats]:
    """The pairs whose smaller source may change: it, the larger, their ratio and their overlap."""
    norms = measures.norms
    faints, larges = np.where(np.less(*norms[measures.pairs]), measures.pairs, measures.pairs[::-1])
    is_open = is_own[faints] & is_own[larges] & ~peaks.sources.is_settled[faints]
    faints, larges = faints[is_open], larges[is_open]
    return faints, larges, norms[larges] / (norms[faints] + TINY), measures.overlaps[0, is_open]


def _return_tails(
    peaks: Peaks, faints: Integers, larges: Integers, _: Floats, overlaps: Floats
) -> None:
    """Take a neighbour's main ions from a much broader source that holds them all: its tail."""
    spectra, usual = peaks.sources.spectra, peaks.sources.shapes
    is_tail = (usual[faints, 2] - usual[larges, 2] > np.log(_BROADER)) & (overlaps > _MEETING)
    for faint, large in zip(faints[is_tail], larges[is_tail], strict=True):
        main = np.argsort(-spectra[large], kind="stable")[:_MAIN_IONS]
        shares = spectra[faint, main] / (spectra[large, main] + TINY)
        if shares.min() > max(_TAIL_SHARE, shares.max() / _MAIN_IONS):
            spectra[faint] -= np.minimum(shares.max() * spectra[large], spectra[faint])


def _purify(
    peaks: Peaks, faints: Integers, larges: Integers, ratios: Floats, overlaps: Floats
) -> None:
    """Take out of each spectrum what it holds of a much larger neighbour's.

    A faint source soaks up the misfit of a large one, at no cost to the fit. That shows as many of
    the large one's ions at one and the same share, which ions that both really have do not keep.
    """
    sources, room = peaks.sources, _ROOM * overlaps * ratios
    is_open = (ratios > _LARGER) & (room > _ROOM / 10)
    for n in np.flatnonzero(is_open)[np.argsort(-room[is_open], kind="stable")]:
        spectrum, theirs = sources.spectra[faints[n]], sources.spectra[larges[n]]
        errors = sources.errors[faints[n]]
        ions = np.argsort(-theirs / errors, kind="stable")[
            : min(_TELLING, np.count_nonzero(theirs))
        ]
        shares, doubts = spectrum[ions] / theirs[ions], errors[ions] / theirs[ions]
        tried = shares[:, None]
        gaps = (shares - tried) / np.hypot(_AGREES[0] * doubts, _AGREES[1] * tried)
        agrees = np.abs(gaps) < 1
        # An ion well below the share speaks against it twice over.
        votes = np.sum(agrees & (tried > doubts), axis=1) - 2 * np.sum(gaps < -1.5, axis=1)
        if votes.max(initial=0) >= _AGREEING:
            share = min(np.median(shares[agrees[votes.argmax()]]), room[n])
            spectrum -= np.minimum(share * theirs, spectrum)

"""From a model's components to compounds, which are not always one to one.

Where the detector saturates or drops small values, a compound's spectrum differs between its top
and its flanks, and it takes several components. Isomers with one spectrum share a component.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from p2xn.chemistry._split import split
from p2xn.study._plane import Floats

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

STREAK = 0.3  # of its height all the way to both ends of an axis: it runs through the window

# Two peaks are one compound if, at these cosines of their spectra, their centres are within so
# many σ. With any spectra they are if they are concentric, and their areas rise and fall in step.
_LIKENESS, _OFFSET = (0.85, 0.95, 0.99), (0.4, 0.8, 1.5)
_CONCENTRIC, _IN_STEP = 0.3, 0.95
_OVERLAP = 0.4  # cosine of two peaks' maps, below which they are not even in one place
_LEAK = 0.1  # of a compound, the most that shows up in the maps of another component
_NEGLIGIBLE = 2e-5  # of the region's largest compound: the rounding of its fit
# These flags of a model are about its components as a whole, which splitting and merging replace.
_SUPERSEDED = ("cut_off", "duplicate", "empty")


@dataclass(frozen=True)
class Compound:
    """A component, a part of one, or several parts that proved to belong together."""

    component: int
    maps: Floats  # (L, K, I), in signal summed over the channels
    spectrum: Floats  # of unit sum
    areas: Floats  # (L,), as are the next four
    errors: Floats
    signal_to_noise: Floats
    detected: NDArray[np.bool_]
    flags: NDArray[Any]  # frozensets of words
    siblings: Floats | float = 0.0  # the maps of its component's other peaks
    is_minor: bool = False  # one of those is larger

    @property
    def size(self) -> float:
        return float(self.maps[self.detected].sum())

    def floors(self) -> Floats:
        """How low (L, 2, 2) a component's crest gets between a peak's top and each edge.

        Noise may cut a streak into pieces that look like peaks, but none of them has a low floor.
        """
        maps, whole = self.maps, self.maps + self.siblings
        floors = np.empty((len(maps), 2, 2))
        for axis in (0, 1):
            own, crest = maps.max(axis=2 - axis), whole.max(axis=2 - axis)
            beyond = np.arange(own.shape[1]) - own.argmax(axis=1)[:, None]
            for side, on_the_way in enumerate((beyond <= 0, beyond >= 0)):
                floors[:, axis, side] = crest.min(axis=1, where=on_the_way, initial=np.inf)
        tops = maps.max(axis=(1, 2), keepdims=True)
        return np.minimum(floors, tops) / np.where(tops > 0, tops, 1)

    def is_streak(self) -> bool:
        """Whether it runs through the window along rt1."""
        return bool(np.median(self.floors()[self.detected, 0].min(axis=1)) >= STREAK)


def compounds_of(model: "Parafac2xNModel", widths: Floats, tolerance: Floats) -> list[Compound]:
    """The model's compounds, given the peaks' σ and their drift in (modulations, scans)."""
    wholes = _merged(list(_components(model)))
    parts = [part for whole in wholes for part in _parts(whole, widths, tolerance)]
    return _merged([part for part in parts if part.size > _NEGLIGIBLE * wholes[0].size])


def _components(model: "Parafac2xNModel") -> Iterator[Compound]:
    spectra, profiles, amounts, areas, errors, ratios = (
        np.asarray(getattr(model, name), float)
        for name in ("spectra", "profiles", "amounts", "areas", "area_errors", "signal_to_noise")
    )
    for r, total in enumerate(spectra.sum(axis=0)):
        maps = (total * profiles[..., r] * amounts[:, r]).T.clip(0)
        detected = np.asarray(model.detected)[:, r] & maps.any(axis=(1, 2))
        if detected.any():
            measures = areas[:, r], errors[:, r], ratios[:, r], detected
            yield Compound(r, maps, spectra[:, r] / total, *measures, _flags(model, r))


def _flags(model: "Parafac2xNModel", component: int) -> NDArray[Any]:
    """The words that the model has for a component, in each sample."""
    words = [set() if model.diagnostics.converged else {"not_converged"} for _ in model.areas]
    for flag in model.diagnostics.flags:
        if flag.component in (None, component) and flag.kind not in _SUPERSEDED:
            for cell in words if flag.sample is None else [words[flag.sample]]:
                cell.add(flag.kind)
    return np.array(list(map(frozenset, words)))


def _parts(whole: Compound, widths: Floats, tolerance: Floats) -> list[Compound]:
    """The separate peaks in a compound's maps, which share out its areas."""
    heights = np.where(whole.maps.any(axis=(1, 2)), whole.maps.max(axis=(1, 2)), 1.0)
    noise = heights / np.maximum(whole.signal_to_noise, 1.0)
    pieces = split(whole.maps, noise, whole.detected, widths, tolerance)
    if len(pieces) == 1:
        return [whole]
    maps = np.array([piece.shares for piece in pieces]) * whole.maps
    volumes = maps.sum(axis=(2, 3))
    sizes = volumes[:, whole.detected].sum(axis=1)
    # Where the whole is absent, its peaks share what little it has as they do elsewhere.
    volumes = np.where(whole.detected, volumes, sizes[:, None])
    parts = [
        replace(
            whole,
            maps=own,
            areas=shares * whole.areas,
            errors=np.sqrt(np.maximum(shares, 1 / len(pieces))) * whole.errors,
            signal_to_noise=whole.signal_to_noise * own.max(axis=(1, 2)) / heights,
            detected=piece.seen & own.any(axis=(1, 2)),
            siblings=whole.maps - own,
            is_minor=bool(size < sizes.max()),
        )
        for piece, own, shares, size in zip(
            pieces, maps, volumes / volumes.sum(axis=0), sizes, strict=True
        )
    ]
    return [part for part in parts if part.detected.any()]


def _merged(peaks: list[Compound]) -> list[Compound]:
    """Add each peak to the largest that is the same compound."""
    peaks = sorted(peaks, key=lambda peak: -peak.size)
    for large, small in combinations(range(len(peaks)), 2):
        if peaks[large].size and peaks[small].size and _is_same(peaks[large], peaks[small]):
            peaks[large] = _joined(peaks[large], peaks[small])
            peaks[small] = replace(peaks[small], detected=np.zeros_like(peaks[small].detected))
    return [peak for peak in peaks if peak.size]


def _is_same(large: Compound, small: Compound) -> bool:
    if large.component == small.component:
        return False
    here, there = large.maps[small.detected], small.maps[small.detected]
    if not here.any(axis=(1, 2)).all():
        return False
    overlap, likeness = cosine(here, there), cosine(large.spectrum, small.spectrum)
    # With one spectrum they need not overlap: the flanks' component is a ring round the top's.
    if (overlap < _OVERLAP and likeness < _LIKENESS[1]) or large.is_streak() != small.is_streak():
        return False
    if small.is_minor and overlap >= _OVERLAP and there.sum() < _LEAK * here.sum():
        return True
    in_step = cosine(large.areas, small.areas) > _IN_STEP
    limit = np.interp(likeness, _LIKENESS, _OFFSET, left=_CONCENTRIC * in_step)
    return bool(_offset(here, there) < limit)


def _offset(one: Floats, other: Floats) -> float:
    """The distance between two peaks in their σ, as a mean over the samples.

    It is the lesser of that between their centres, and that between their tops: only one of them
    may have the tail.
    """
    grid = np.indices(one.shape[1:]).reshape(2, -1).T
    maps = np.stack([one, other]).reshape(2, len(one), -1)
    volumes, peaked = maps.sum(axis=2, keepdims=True), (maps / maps.max(axis=2, keepdims=True)) ** 3
    centres, tops = maps @ grid / volumes, peaked @ grid / peaked.sum(axis=2, keepdims=True)
    # A twelfth is the variance within one step, which is all that a very narrow peak has.
    sigmas = np.sqrt((maps @ grid**2 / volumes - centres**2).mean(axis=0) + 1 / 12)
    gaps = np.linalg.norm([(at[0] - at[1]) / sigmas for at in (centres, tops)], axis=2)
    return float(np.average(gaps, axis=1, weights=volumes[1, :, 0]).min())


def _joined(large: Compound, small: Compound) -> Compound:
    weights = np.array([large.size, small.size])
    is_notable = small.size > _LEAK * large.size or not small.is_minor
    return replace(
        large,
        maps=large.maps + small.maps,
        spectrum=weights @ [large.spectrum, small.spectrum] / weights.sum(),
        areas=large.areas + small.areas,
        errors=np.hypot(large.errors, small.errors),
        signal_to_noise=np.maximum(large.signal_to_noise, small.signal_to_noise),
        detected=large.detected | small.detected,
        flags=large.flags | small.flags | frozenset(["merged"] * is_notable),
    )


def cosine(one: Floats, other: Floats) -> float:
    """The cosine between two arrays, taken as vectors."""
    return float(np.vdot(one, other) / np.sqrt(np.vdot(one, one) * np.vdot(other, other)))

"""The peaks in one region's model, as plain arrays that are cheap to send and to keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from p2xn.chemistry._apex import apex_positions
from p2xn.study._plane import Floats, Integers, Scale
from p2xn.study._split import split

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel

_SAME_SPECTRUM = 0.9  # cosine, from which two peaks in one place are one compound
_SAME_PLACE = 0.9  # cosine between two peaks' maps, over all samples
_LEAK = 0.1  # of a compound, the most that shows up in the maps of another component
_CUT_OFF = 0.1  # of a peak's height, at the window's edge: about 2% of its area is then missing
# These flags of a model are about its components as a whole, which splitting and merging replace.
_SUPERSEDED = ("cut_off", "duplicate", "empty")


class Found(NamedTuple):
    """P peaks in L samples. Pairs are seconds along (rt1, rt2)."""

    components: Integers  # (P,) in the region's model
    places: Floats  # (P, 2) in the reference run
    edges: Floats  # (P, 2, 2) the height at the window's edges, as a share of the apex
    spectra: Floats  # (P, J)
    maps: NDArray[np.float32]  # (P, I, K) in the sample with the largest area
    areas: Floats  # (P, L), as are the next four
    errors: Floats
    signal_to_noise: Floats
    detected: NDArray[np.bool_]
    flags: NDArray[np.str_]
    apexes: Floats  # (P, L, 2) as measured in each run
    rt1: Floats  # (K, L) the window's times in each run
    rt2: Floats  # (I, L)
    mz: Integers  # (J,)
    notes: NDArray[np.str_]


@dataclass(frozen=True)
class _Peak:
    """A part of a component, or several such parts that proved to be one compound."""

    component: int
    maps: Floats  # (L, K, I), in signal summed over the channels
    spectrum: Floats  # of unit sum
    areas: Floats
    errors: Floats
    signal_to_noise: Floats
    detected: NDArray[np.bool_]
    flags: NDArray[Any]  # (L,) frozensets of words
    is_main: bool  # the largest part of its component

    def joined(self, other: "_Peak") -> "_Peak":
        weights = np.array([self.maps.sum(), other.maps.sum()])
        return replace(
            self,
            maps=self.maps + other.maps,
            spectrum=weights @ [self.spectrum, other.spectrum] / weights.sum(),
            areas=self.areas + other.areas,
            errors=np.hypot(self.errors, other.errors),
            signal_to_noise=np.maximum(self.signal_to_noise, other.signal_to_noise),
            detected=self.detected | other.detected,
            flags=self.flags | other.flags | frozenset(["merged"] * other.is_main),
        )


def find_peaks(
    model: "Parafac2xNModel | None", tensor: xr.DataArray, scale: Scale, notes: Sequence[str]
) -> Found:
    """Split and merge the components of the `model` of `tensor` into one peak for each compound."""
    n_scans, n_masses, n_modulations, n_samples = tensor.shape
    steps = np.array([tensor.attrs["period"], tensor.attrs["scan_interval"]])
    parts = _parts(model, scale.widths / steps, scale.tolerance / steps) if model else []
    peaks = _merged(parts)

    def stacked(name: str, *shape: int) -> NDArray[Any]:
        return np.reshape([getattr(peak, name) for peak in peaks], (len(peaks), *shape))

    maps = stacked("maps", n_samples, n_modulations, n_scans)
    areas, detected = stacked("areas", n_samples), stacked("detected", n_samples).astype(bool)
    weights = detected * maps.sum(axis=(2, 3))
    weights /= weights.sum(axis=1, keepdims=True)
    flat = maps.reshape(-1, n_modulations, n_scans).transpose(0, 2, 1)
    positions = apex_positions(flat)[:, ::-1] if peaks else np.empty((0, 2))
    positions = positions.reshape(len(peaks), n_samples, 2)
    usual = np.einsum("pl,plx->px", weights, positions)
    positions = np.where(detected[..., None], positions, usual[:, None])

    edges = _edges(maps)
    is_cut = detected & (edges.max(axis=(2, 3)) > _CUT_OFF)
    unmeasured = np.isnan(tensor.values).all(axis=(0, 1, 2))
    words = stacked("flags", n_samples)
    for word, where in (("cut_off", is_cut), ("not_measured", unmeasured)):
        words = np.where(where, words | frozenset([word]), words) if peaks else words
    flags = [";".join(sorted(cell)) for cell in words.ravel()]
    times = tensor["rt1_s"].values, tensor["rt2_s"].values
    starts = np.array([axis[0] for axis in times]).T
    spans = np.array([(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in times]).T
    spectra = stacked("spectrum", n_masses)
    return Found(
        components=stacked("component").astype(np.intp),
        places=usual * steps + [tensor["rt1"].values[0], tensor["rt2"].values[0]],
        edges=np.einsum("pl,plxy->pxy", weights, edges),
        spectra=spectra / np.linalg.norm(spectra, axis=1, keepdims=True),
        maps=maps[np.arange(len(peaks)), areas.argmax(axis=1)]
        .transpose(0, 2, 1)
        .astype(np.float32),
        areas=areas,
        errors=stacked("errors", n_samples),
        signal_to_noise=stacked("signal_to_noise", n_samples),
        detected=detected,
        flags=np.array(flags, str).reshape(areas.shape),
        apexes=starts + positions * spans,
        rt1=times[0],
        rt2=times[1],
        mz=tensor["mz"].values,
        notes=np.array(notes, str),
    )


def _parts(model: "Parafac2xNModel", widths: Floats, tolerance: Floats) -> list[_Peak]:
    """Each component's separate peaks."""
    spectra, profiles, amounts, areas, errors, ratios = (
        np.asarray(getattr(model, name), float)
        for name in ("spectra", "profiles", "amounts", "areas", "area_errors", "signal_to_noise")
    )
    parts = []
    for r in np.flatnonzero(np.asarray(model.detected).any(axis=0) & (spectra.sum(axis=0) > 0)):
        total = spectra[:, r].sum()
        maps = (total * profiles[..., r] * amounts[:, r]).T.clip(0)
        heights, volumes = maps.max(axis=(1, 2)), maps.sum(axis=(1, 2))
        detected = np.asarray(model.detected)[:, r] & (heights > 0)
        noise = heights / np.maximum(ratios[:, r], 1.0)
        pieces = split(maps, noise, detected, widths, tolerance) if detected.any() else []
        sizes = [(piece.shares * maps).sum() for piece in pieces]
        for piece, size in zip(pieces, sizes, strict=True):
            own = piece.shares * maps
            # Where a component is absent, its peaks share what little it has as they do elsewhere.
            shares = np.where(
                detected, own.sum(axis=(1, 2)) / _positive(volumes), size / sum(sizes)
            )
            parts.append(
                _Peak(
                    component=int(r),
                    maps=own,
                    spectrum=spectra[:, r] / total,
                    areas=shares * areas[:, r],
                    errors=np.sqrt(np.maximum(shares, 1 / len(pieces))) * errors[:, r],
                    signal_to_noise=ratios[:, r] * own.max(axis=(1, 2)) / _positive(heights),
                    detected=piece.seen,
                    flags=_flags(model, int(r)),
                    is_main=size == max(sizes),
                )
            )
    return [part for part in parts if part.maps[part.detected].any()]


def _merged(peaks: list[_Peak]) -> list[_Peak]:
    """Join peaks that are one compound, the smaller to the larger."""
    peaks = sorted(peaks, key=lambda peak: -peak.maps.sum())
    while pair := next(
        ((a, b) for a, b in combinations(range(len(peaks)), 2) if _same(peaks[a], peaks[b])), None
    ):
        peaks[pair[0]] = peaks[pair[0]].joined(peaks.pop(pair[1]))
    return peaks


def _same(large: _Peak, small: _Peak) -> bool:
    if large.component == small.component:
        return False
    overlap, likeness = _cosine(large.maps, small.maps), _cosine(large.spectrum, small.spectrum)
    is_leak = not small.is_main and small.maps.sum() < _LEAK * large.maps.sum()
    if is_leak:
        return overlap > 0.5
    return overlap > _SAME_PLACE and likeness > _SAME_SPECTRUM


def _flags(model: "Parafac2xNModel", component: int) -> NDArray[Any]:
    """The words that the model has for a component, in each sample."""
    diagnostics = model.diagnostics
    flags = [
        flag
        for flag in diagnostics.flags
        if flag.component in (None, component) and flag.kind not in _SUPERSEDED
    ]
    always = {"not_converged"} if not diagnostics.converged else set()
    return np.array(
        [
            frozenset(always | {flag.kind for flag in flags if flag.sample in (None, sample)})
            for sample in range(len(model.areas))
        ]
    )


def _edges(maps: Floats) -> Floats:
    """The height (P, L, 2, 2) of each map at the start and the end of each axis, over its top."""
    ends = [maps[:, :, [0, -1]].max(axis=3), maps[:, :, :, [0, -1]].max(axis=2)]
    return np.stack(ends, axis=2) / _positive(maps.max(axis=(2, 3)))[..., None, None]


def _cosine(one: Floats, other: Floats) -> float:
    return float(np.vdot(one, other) / np.sqrt(np.vdot(one, one) * np.vdot(other, other)))


def _positive(values: Floats) -> Floats:
    """For dividing by, where zero over zero shall be zero."""
    return np.where(values > 0, values, 1.0)

"""The peaks in one region's model, as plain arrays that are cheap to send and to keep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from p2xn.chemistry._apex import apex_positions
from p2xn.study._compounds import compounds_of
from p2xn.study._plane import Floats, Integers, Scale, distance, step
from p2xn.study._regions import Region
from p2xn.study._spectra import checked

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel


ON_EDGE = 0.85  # of its height at an edge: the apex lies outside the window, or hardly inside

_RECOGNISED = 0.5  # cosine of a spectrum with a sighting, which has only a few of its ions
_AT_SEED = 1.5  # tolerances
_CUT_OFF = 0.1  # of a peak's height, at the window's edge: about 2% of its area is then missing


class Found(NamedTuple):
    """P peaks in L samples. Pairs are seconds along (rt1, rt2)."""

    components: Integers  # (P,) in the region's model
    places: Floats  # (P, 2) in the reference run
    sighted: NDArray[np.bool_]  # (P,) whether it is a compound that the region was drawn for
    edges: Floats  # (P, 2, 2) the height at the window's edges, as a share of the apex
    floors: Floats  # (P, 2, 2) the same of the lowest point on the way there, over other peaks
    spectra: Floats  # (P, J)
    maps: NDArray[np.float32]  # (P, I, K) of unit norm, in the sample with the largest area
    areas: Floats  # (P, L), as are the next four
    errors: Floats
    signal_to_noise: Floats
    detected: NDArray[np.bool_]
    flags: NDArray[np.str_]
    apexes: Floats  # (P, L, 2) as measured in each run
    rt1: Floats  # (K, L) the window's times in each run
    rt2: Floats  # (I, L)
    notes: NDArray[np.str_]


def find_peaks(
    model: "Parafac2xNModel | None",
    tensor: xr.DataArray,
    region: Region,
    scale: Scale,
    notes: Sequence[str],
) -> Found:
    """Measure each compound in the `model` of `tensor`. An empty window has no model."""
    n_scans, n_masses, n_modulations, n_samples = tensor.shape
    steps = np.array([tensor.attrs["period"], tensor.attrs["scan_interval"]])
    peaks = compounds_of(model, scale.widths / steps, scale.tolerance / steps) if model else []
    if model and len(peaks) > 1:
        peaks = checked(peaks, tensor.values - np.asarray(model.to_tensor()))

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
    mean_edges = np.einsum("pl,plxy->pxy", weights, edges)
    floors = np.array([peak.floors() for peak in peaks])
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
    spectra /= _norms(spectra, 1)
    places = usual * steps + [tensor["rt1"].values[0], tensor["rt2"].values[0]]
    shown = maps[np.arange(len(peaks)), areas.argmax(axis=1)].transpose(0, 2, 1)
    return Found(
        components=stacked("component").astype(np.intp),
        places=places,
        sighted=_is_sighted(places, spectra, tensor["mz"].values, region, scale)
        & (mean_edges.max(axis=(1, 2)) < ON_EDGE),
        edges=mean_edges,
        floors=np.einsum("pl,plxy->pxy", weights, floors.reshape(edges.shape)),
        spectra=spectra,
        maps=(shown / _norms(shown, (1, 2))).astype(np.float32),
        areas=areas,
        errors=stacked("errors", n_samples),
        signal_to_noise=stacked("signal_to_noise", n_samples),
        detected=detected,
        flags=np.array(flags, str).reshape(areas.shape),
        apexes=starts + positions * spans,
        rt1=times[0],
        rt2=times[1],
        notes=np.array(
            [] if unmeasured.any() else notes, str
        ),  # one note will cover all such windows
    )


def _is_sighted(
    places: Floats, spectra: Floats, masses: Integers, region: Region, scale: Scale
) -> NDArray[np.bool_]:
    """Whether each peak is one of the region's sightings, or has its apex in a target's window."""
    window = np.array([region.rt1, region.rt2])
    inside = np.abs(step(window.mean(axis=1), places, scale.period)) <= np.ptp(window, axis=1) / 2
    sighted = inside.all(axis=1) & bool(region.target)
    for seed, (_, _, mz, heights) in zip(region.seeds, region.witnesses, strict=True):
        cosines = spectra[:, np.searchsorted(masses, mz)] @ heights / np.linalg.norm(heights)
        gaps = distance(seed, places, scale.tolerance, scale.period)
        sighted |= (cosines > _RECOGNISED) & (gaps < _AT_SEED)
    return sighted


def _norms(values: Floats, axis: Any) -> Floats:
    return np.maximum(np.linalg.norm(values, axis=axis, keepdims=True), np.finfo(float).tiny)


def _edges(maps: Floats) -> Floats:
    """The height (P, L, 2, 2) of each map at the start and the end of each axis, over its top."""
    tops = maps.max(axis=(2, 3), keepdims=True)
    ends = [maps[:, :, [0, -1]].max(axis=3), maps[:, :, :, [0, -1]].max(axis=2)]
    return np.stack(ends, axis=2) / np.where(tops > 0, tops, 1)

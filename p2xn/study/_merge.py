"""From the peaks of all regions to one table, in which each compound stands once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from p2xn.chemistry import PeakTable
from p2xn.study._found import Found
from p2xn.study._plane import Floats, Neighbours, Scale, distance, unwrap
from p2xn.study._regions import Region

_CLEAR = 8.0  # signal-to-noise in some sample; in a study's many maps, noise reaches 6
_ON_EDGE = 0.85  # of its height at an edge: the apex lies outside the window, or hardly inside
_STREAK = 0.3  # of its height all the way to both ends of an axis: it runs through the window
_WHOLE = 0.3  # of its height at an edge, up to which a window shows a peak well
_BORDER = 1.0  # σ by which a peak may be nearer to another region's compounds than to its own
_SAME_SPECTRUM = 0.85  # cosine; two windows' versions of a spectrum differ by their neighbours
_SAME_APEX = 1.0  # σ, in the typical sample


class _Entry(NamedTuple):
    """One peak of one region."""

    region: Region
    found: Found
    number: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.found, name)[self.number]


def merge(
    results: Sequence[tuple[Region, Found]],
    regions: Sequence[Region],
    scale: Scale,
    samples: Sequence[str],
    masses: np.ndarray,
) -> PeakTable:
    """Drop what is no compound, keep the best view of each that is, and tabulate them."""
    entries = [
        _Entry(region, found, number)
        for region, found in results
        for number in range(len(found.places))
    ]
    entries = _at_home(list(filter(_is_peak, entries)), regions, scale)
    entries, targets = _without_twins(entries, scale)
    order = np.argsort([entry.places.sum() for entry in entries], kind="stable")
    entries, targets = [entries[n] for n in order], [targets[n] for n in order]
    named = {target for names in targets for target in names}
    notes = [
        f"No compound was found in the window of {region.target}."
        for region, _ in results
        if region.target and region.target not in named
    ]
    notes += dict.fromkeys(str(note) for _, found in results for note in found.notes)
    table = _tabulate(entries, samples, masses, scale.period, notes)
    if not any(region.target for region in regions):
        return table
    return table.assign(
        target=np.repeat(np.array(list(map("; ".join, targets)), str), len(samples))
    )


def _is_peak(entry: _Entry) -> bool:
    """False for noise, bleed, streaks and the flanks of peaks that lie outside the window."""
    is_clear = entry.signal_to_noise.max() >= _CLEAR or bool(entry.region.target)
    return is_clear and entry.edges.max() < _ON_EDGE and entry.floors.min(axis=1).max() < _STREAK


def _at_home(entries: list[_Entry], regions: Sequence[Region], scale: Scale) -> list[_Entry]:
    """Leave the peaks at a window's rim to the regions that were drawn for them."""
    seeds = np.vstack([np.empty((0, 2)), *(region.seeds for region in regions)])

    def gap(entry: _Entry, places: Floats) -> float:
        return float(distance(entry.places, places, scale.widths, scale.period).min(initial=np.inf))

    def is_at_home(entry: _Entry) -> bool:
        own, nearest = gap(entry, entry.region.seeds), gap(entry, seeds)
        return own <= nearest + _BORDER and (entry.edges.max() < _WHOLE or own < 2 * _BORDER)

    return [entry for entry in entries if entry.region.target or is_at_home(entry)]


def _without_twins(entries: list[_Entry], scale: Scale) -> tuple[list[_Entry], list[list[str]]]:
    """Of a compound seen in several regions, keep the view that is cut off least.

    Also gives the targets in whose windows each was seen.
    """
    entries = sorted(entries, key=lambda entry: entry.edges.max())
    places = np.reshape([entry.places for entry in entries], (-1, 2))
    likeness = {}
    for one, other in Neighbours(places, scale.tolerance, scale.period).pairs(2.0):
        a, b = entries[one], entries[other]
        if a.region is not b.region and (both := a.detected & b.detected).any():
            gaps = distance(a.apexes[both], b.apexes[both], scale.widths, scale.period)
            cosine = float(a.spectra @ b.spectra)
            if cosine >= _SAME_SPECTRUM and np.median(gaps) <= _SAME_APEX:
                likeness[one, other] = cosine - 0.1 * np.median(gaps)

    # Two peaks that one region tells apart stay apart.
    groups = {number: {entry.region.name: number} for number, entry in enumerate(entries)}
    for one, other in sorted(likeness, key=lambda pair: -likeness[pair]):
        if not groups[one].keys() & groups[other].keys():
            joint = groups[one] | groups[other]
            groups.update(dict.fromkeys(joint.values(), joint))
    best = [number for number, group in groups.items() if number == min(group.values())]
    seen_in = [sorted(groups[number].items()) for number in best]
    targets = [[entries[number].region.target for _, number in views] for views in seen_in]
    return [entries[number] for number in best], targets


def _tabulate(
    entries: list[_Entry],
    samples: Sequence[str],
    masses: np.ndarray,
    period: float,
    notes: Sequence[str],
) -> PeakTable:
    labels = np.array([f"P{number}" for number in range(1, len(entries) + 1)], str)

    def column(name: str, dtype: type) -> np.ndarray:
        return np.array([getattr(entry, name) for entry in entries], dtype).ravel()

    def each(values: Any, dtype: type) -> np.ndarray:
        return np.repeat(np.array(values, dtype), len(samples))

    spectra = column("spectra", float).reshape(len(entries), len(masses))
    apexes = unwrap(column("apexes", float).reshape(-1, 2), period)
    peaks = pd.DataFrame(
        {
            "peak": each(labels, str),
            "sample": np.tile(samples, len(entries)),
            "area": column("areas", float),
            "area_error": column("errors", float),
            "signal_to_noise": column("signal_to_noise", float),
            "detected": column("detected", bool),
            "rt1_s": apexes[:, 0],
            "rt2_s": apexes[:, 1],
            "base_mz": each(masses[spectra.argmax(axis=1)], int),
            "flags": column("flags", str),
            "region": each([entry.region.name for entry in entries], str),
            "component": each([entry.components for entry in entries], int),
        }
    )
    table = PeakTable(
        peaks,
        pd.DataFrame(spectra, pd.Index(labels, name="peak"), pd.Index(masses, name="mz")),
        {str(label): _map(entry, samples) for label, entry in zip(labels, entries, strict=True)},
        tuple(notes),
    )
    shared = peaks.groupby(["region", "component"])["peak"].transform("nunique") > 1
    return table.with_flag("split", shared)


def _map(entry: _Entry, samples: Sequence[str]) -> xr.DataArray:
    sample = int(entry.areas.argmax())
    return xr.DataArray(
        entry.maps / (np.linalg.norm(entry.maps.astype(float)) or 1.0),
        coords={"rt2": entry.found.rt2[:, sample], "rt1": entry.found.rt1[:, sample]},
        dims=("rt2", "rt1"),
        attrs={"sample": samples[sample]},
    ).astype(np.float32)

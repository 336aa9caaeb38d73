"""From the compounds of all regions to one peak table, in which each stands once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from p2xn._engine.plane import Floats, distance, unwrap
from p2xn.chemistry import PeakTable
from p2xn.study._found import Found
from p2xn.study._regions import Region
from p2xn.study._survey.scale import Scale

_BORDER = 1.0  # σ by which two regions may disagree on where a compound is
_SAME_SPECTRUM = 0.85  # cosine; two regions' versions of a spectrum differ by their neighbours


class Peak(NamedTuple):
    """A compound of one region."""

    region: Region
    found: Found
    number: int
    targets: tuple[str, ...] = ()

    @property
    def place(self) -> np.ndarray:
        return self.found.places[self.number]

    @property
    def spectrum(self) -> np.ndarray:
        """Of unit norm."""
        spectrum = self.found.spectra[self.number]
        return spectrum / (np.linalg.norm(spectrum) or 1)

    def is_like(self, places: Floats, spectra: Floats, period: float) -> bool:
        """Whether any of the compounds that other fits found is this one."""
        is_near = distance(self.place, places, self.region.widths, period) < 2 * _BORDER
        cosines = spectra @ self.spectrum / np.linalg.norm(spectra, axis=-1)
        return bool(np.any(is_near & (cosines > _SAME_SPECTRUM)))


def listed(results: Sequence[tuple[Region, Found]], scale: Scale) -> list[Peak]:
    """Each region's own clear compounds, in order of elution."""
    peaks, depths = [], []
    for region, found in results:
        inside = region.depths(found.places, scale.period)
        rt1 = unwrap(found.places, scale.period)[:, 0]
        is_wanted = found.is_clear & (rt1 >= region.start) & (rt1 <= region.stop)
        numbers = np.flatnonzero(is_wanted & (inside > (0 if region.target else -_BORDER)))
        largest = np.argsort(-found.areas[numbers].sum(axis=1), kind="stable")
        numbers = numbers[largest[: region.rank or None]].tolist()
        peaks += [Peak(region, found, n, (region.target,) * bool(region.target)) for n in numbers]
        depths += list(inside[numbers])

    # Of a compound that two regions have, keep the one that has it further inside.
    places = np.reshape([peak.place for peak in peaks], (-1, 2))
    widest = np.max([scale.widths, *(region.widths for region, _ in results)], axis=0)
    twins = []
    for one, other in _close_in_time(places.sum(axis=1), 2 * _BORDER * widest.sum()):
        a, b = peaks[one], peaks[other]
        if a.region is not b.region and a.is_like(b.place, b.spectrum, scale.period):
            twins.append((distance(a.place, b.place, a.region.widths, scale.period), one, other))
    kept, met = dict(enumerate(peaks)), set[tuple[int, str]]()
    for _, one, other in sorted(twins):
        sides = {(one, peaks[other].region.name), (other, peaks[one].region.name)}
        if one in kept and other in kept and not sides & met:
            met |= sides
            targets = tuple(dict.fromkeys(kept[one].targets + kept[other].targets))
            best, spare = (one, other) if depths[one] >= depths[other] else (other, one)
            kept[best] = kept[best]._replace(targets=targets)
            del kept[spare]
    return sorted(kept.values(), key=lambda peak: peak.place.sum())


def _close_in_time(times: Floats, reach: float) -> list[list[int]]:
    """Every two numbers whose times are within `reach`, the lower first."""
    order = np.argsort(times, kind="stable")
    ends = np.searchsorted(times[order], times[order] + reach, "right")
    return [sorted(order[[n, m]].tolist()) for n, end in enumerate(ends) for m in range(n + 1, end)]


def tabulate(
    peaks: Sequence[Peak], labels: Sequence[str], samples: Sequence[str], scale: Scale
) -> PeakTable:
    """List the peaks under their labels."""

    def by_run(name: str, kind: type = float) -> np.ndarray:
        return np.array([getattr(peak.found, name)[peak.number] for peak in peaks], kind)

    def each(values: Sequence[object] | np.ndarray, kind: type) -> np.ndarray:
        return np.repeat(np.array(values, kind), len(samples))

    spectra = np.reshape([peak.spectrum for peak in peaks], (len(peaks), len(scale.masses)))
    apexes = unwrap(by_run("apexes").reshape(-1, 2), scale.period)
    frame = pd.DataFrame(
        {
            "peak": each(labels, str),
            "sample": np.tile(samples, len(peaks)),
            "area": by_run("areas").ravel(),
            "area_error": by_run("errors").ravel(),
            "signal_to_noise": by_run("signal_to_noise").ravel(),
            "detected": by_run("detected", bool).ravel(),
            "rt1_s": apexes[:, 0],
            "rt2_s": apexes[:, 1] if scale.is_folded else np.nan,
            "base_mz": np.repeat(scale.mz[spectra.argmax(axis=1)], len(samples)),
            "flags": by_run("flags", str).ravel(),
            "region": each(by_run("models", str), str),
            "component": each(by_run("components", int), int),
        }
    )
    if any(peak.targets for peak in peaks):
        frame["target"] = each(["; ".join(peak.targets) for peak in peaks], str)
    regions = {peak.region.name: peak.found for peak in peaks}
    patches = {name: found.patches() for name, found in regions.items()}
    maps = {}
    for label, (region, found, number, _) in zip(labels, peaks, strict=True):
        (values, corner, steps), run = patches[region.name][number], found.areas[number].argmax()
        first = unwrap(found.apexes[number, run], scale.period) + corner
        rt1, rt2 = (first[n] + steps[n] * np.arange(values.shape[n]) for n in (0, 1))
        axes = {"rt2": rt2, "rt1": rt1} if scale.is_folded else {"rt1": rt1}
        values = (values.T if scale.is_folded else values[:, 0]) / (np.linalg.norm(values) or 1)
        maps[label] = xr.DataArray(values, axes, tuple(axes), attrs={"sample": samples[run]})
    index, columns = pd.Index(labels, dtype=str, name="peak"), pd.Index(scale.mz, name="mz")
    return PeakTable(frame, pd.DataFrame(spectra, index, columns), maps)

"""A study's peaks one by one, and as a peak table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from p2xn.chemistry import PeakTable
from p2xn.study._found import Found
from p2xn.study._plane import Floats, Integers, unwrap
from p2xn.study._regions import Region

_ROW = np.dtype(
    [
        ("area", float),
        ("area_error", float),
        ("signal_to_noise", float),
        ("detected", bool),
        ("apex", float, 2),
        ("flags", object),
        ("region", object),
        ("component", int),
    ]
)


@dataclass(frozen=True)
class Peak:
    """One peak of one region, with a row for each sample. See `Found` for the measures."""

    region: Region
    targets: tuple[str, ...]
    place: Floats
    edge: float  # the highest of its edges
    floors: Floats  # (2,) the level at which it runs through the window along each axis
    is_sighted: bool
    spectrum: Floats
    rows: NDArray[Any]
    map: NDArray[np.float32]
    axes: dict[str, Floats]  # of the map
    mapped_sample: int

    def with_rows_of(self, other: Self, taken: NDArray[np.bool_], flag: str) -> Self:
        """This peak, with the other's measurements and a flag in the samples `taken`."""
        rows = self.rows.copy()
        rows[taken] = other.rows[taken]
        rows["flags"][taken] = [f"{words};{flag}".lstrip(";") for words in rows["flags"][taken]]
        return replace(self, rows=rows)


def peaks_of(region: Region, found: Found) -> Iterator[Peak]:
    """Each of a region's peaks."""
    for n, component in enumerate(found.components):
        rows = np.empty(found.areas.shape[1], _ROW)
        measures = found.areas, found.errors, found.signal_to_noise, found.detected, found.apexes
        values = *(measure[n] for measure in measures), found.flags[n], region.name, component
        for name, value in zip(_ROW.names or (), values, strict=True):
            rows[name] = value
        sample = int(found.areas[n].argmax())
        yield Peak(
            region=region,
            targets=(region.target,) if region.target else (),
            place=found.places[n],
            edge=float(found.edges[n].max()),
            floors=found.floors[n].min(axis=1),
            is_sighted=bool(found.sighted[n]),
            spectrum=found.spectra[n],
            rows=rows,
            map=found.maps[n],
            axes={"rt2": found.rt2[:, sample], "rt1": found.rt1[:, sample]},
            mapped_sample=sample,
        )


def tabulate(
    peaks: Sequence[Peak], samples: Sequence[str], masses: Integers, period: float
) -> PeakTable:
    """Name the peaks P1, P2, … and list them."""
    labels = [f"P{number}" for number in range(1, len(peaks) + 1)]
    rows = np.concatenate([np.empty(0, _ROW), *(peak.rows for peak in peaks)])
    spectra = np.reshape([peak.spectrum for peak in peaks], (len(peaks), len(masses)))
    apexes = unwrap(rows["apex"], period)

    def each(texts: Sequence[str]) -> NDArray[np.str_]:
        return np.repeat(np.array(texts, str), len(samples))

    frame = pd.DataFrame(
        {
            "peak": each(labels),
            "sample": np.tile(samples, len(peaks)),
            **{name: rows[name] for name in ("area", "area_error", "signal_to_noise", "detected")},
            "rt1_s": apexes[:, 0],
            "rt2_s": apexes[:, 1],
            "base_mz": np.repeat(masses[spectra.argmax(axis=1)], len(samples)),
            "flags": rows["flags"].astype(str),
            "region": rows["region"].astype(str),
            "component": rows["component"],
        }
    )
    if any(peak.targets for peak in peaks):
        frame["target"] = each(["; ".join(peak.targets) for peak in peaks])
    maps = {
        label: xr.DataArray(
            peak.map, peak.axes, tuple(peak.axes), attrs={"sample": samples[peak.mapped_sample]}
        )
        for label, peak in zip(labels, peaks, strict=True)
    }
    index, columns = pd.Index(labels, dtype=str, name="peak"), pd.Index(masses, name="mz")
    table = PeakTable(frame, pd.DataFrame(spectra, index, columns), maps)
    is_shared = frame.groupby(["region", "component"])["peak"].transform("nunique") > 1
    return table.with_flag("split", is_shared)

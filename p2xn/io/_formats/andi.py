"""Reading ANDI-MS netCDF files (ASTM E2077)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn.io._formats.netcdf import Variable, open_netcdf
from p2xn.io._formats.source import Points, Source
from p2xn.io._limits import MAX_POINTS_A_SCAN, MAX_SCANS, require_within
from p2xn.io._paths import damaged

_NULL = -9999
# What netCDF leaves in values that were never written, by their kind and size in bytes.
_UNWRITTEN = {"i2": -32767, "i4": -2147483647, "f4": 15 * 2.0**119, "f8": 15 * 2.0**119}
_SECONDS_IN = {"min": 60.0, "ms": 1e-3, "milli": 1e-3, "h": 3600.0}
_MOST_LOST = 0.1  # of the scans: beyond it, a negative index is how the writer marks empty ones
_BYTES_A_SCAN = 100  # while the scan table is checked
_REMEDY = "Its header may be damaged: export it again, or export a part of the run."


@dataclass(eq=False)
class AndiSource(Source):
    """An ANDI-MS file, with the first point of each scan in `starts`."""

    starts: np.ndarray = field(kw_only=True)

    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        with open_netcdf(self.path) as variables:
            for scans in blocks:
                counts = self.counts[scans]
                stretches = _stretches(self.starts[scans], counts)
                mz, intensity = (
                    _values(variables[name], stretches)
                    for name in ("mass_values", "intensity_values")
                )
                yield Points(counts, mz, intensity)

    def stated_tic(self) -> np.ndarray | None:
        with open_netcdf(self.path) as variables:
            return _per_scan(variables, "total_intensity", len(self.times))


def open_andi(path: Path) -> AndiSource:
    """Read the scan table of an ANDI-MS file."""
    with open_netcdf(path) as variables:
        times = _scan_times(variables, path)
        n_scans = len(times)
        sizes = {len(variables.get(name, ())) for name in ("mass_values", "intensity_values")}
        if sizes == {0} or "mass_values" not in variables:
            nothing = np.zeros(n_scans, int)
            return AndiSource(path, times, nothing, starts=nothing)
        if len(sizes) > 1:
            raise damaged(path, "it has different numbers of masses and intensities")
        index, counts, flags = (
            _per_scan(variables, name, n_scans)
            for name in ("scan_index", "point_count", "flag_count")
        )
        stated_mz = _stated_mz(variables, n_scans)

    if index is not None:
        index[index < 0] = np.nan
    layout = locate_scans(index, counts, flags, sizes.pop())
    if layout is None:
        raise damaged(path, "neither scan_index nor point_count says where its scans are")
    starts, counts = (np.nan_to_num(column).astype(np.int64) for column in layout)
    require_within(counts.max(), MAX_POINTS_A_SCAN, f"A scan of {path}", "points", _REMEDY)
    lost = np.empty(0, int) if index is None else np.flatnonzero(np.isnan(index) & (counts == 0))
    if len(lost) > _MOST_LOST * n_scans:
        lost = lost[:0]
    return AndiSource(path, times, counts.astype(np.int32), lost, stated_mz, starts=starts)


def locate_scans(
    index: np.ndarray | None, counts: np.ndarray | None, flags: np.ndarray | None, n_points: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The first point and the number of peaks of each scan, or None if they cannot be known.

    Either of `index` and `counts` may be absent or wrong, and NaN in `index` is a lost scan.
    Counts are believed when they add up to the points stored, which wrong ones hardly do.
    """
    extra = 0.0 if flags is None else np.fmax(flags, 0)
    if counts is not None:
        counts = np.fmax(counts, 0)
        for sizes in (counts + extra, counts):
            if sizes.sum() == n_points:
                return np.cumsum(sizes) - sizes, counts
    if index is not None and (layout := _from_index(index, counts, extra, n_points)):
        return layout
    if counts is not None and 0 < (sizes := counts + extra).sum() < n_points:
        return np.cumsum(sizes) - sizes, counts  # the rest is space that was never filled
    return None


def _from_index(
    index: np.ndarray, counts: np.ndarray | None, flags: np.ndarray | float, n_points: int
) -> tuple[np.ndarray, np.ndarray] | None:
    kept = np.flatnonzero(~np.isnan(index))
    if index[0] == 1:  # counted from one
        index = index - 1
    gaps = np.diff(index[kept], append=n_points)
    if len(kept) == 0 or gaps.min() < 0 or (len(kept) > 2 and not gaps[:-1].any()):
        return None
    peaks = np.zeros(len(index))
    peaks[kept] = gaps
    peaks = np.fmax(peaks - flags, 0)
    if counts is not None and np.mean(peaks[kept] == counts[kept]) >= 0.5:
        # Before a lost scan and at the end, the next index does not say where a scan stops.
        open_ended = kept[np.diff(kept, append=-1) != 1]
        peaks[open_ended] = np.minimum(peaks, counts)[open_ended]
    return index, peaks


def _scan_times(variables: dict[str, Variable], path: Path) -> np.ndarray:
    if "scan_acquisition_time" not in variables:
        if "mass_values" in variables:
            raise damaged(path, "it has no scan_acquisition_time")
        kind = "a chromatography (AIA)" if "ordinate_values" in variables else "not an ANDI-MS"
        raise InputError(
            f"{path} has no mass spectra: it is {kind} file. Export the run as ANDI-MS or mzML, "
            "with its spectra."
        )
    variable = variables["scan_acquisition_time"]
    if len(variable) == 0:
        raise InputError(f"{path} has no scans, and so no mass spectra. Export the run again.")
    require_within(len(variable), MAX_SCANS, str(path), "scans", _REMEDY)
    require_memory(len(variable) * _BYTES_A_SCAN, f"The scan table of {path}", _REMEDY)

    units = _text(variable.attributes.get("units", ""))
    factor = next((value for unit, value in _SECONDS_IN.items() if units.startswith(unit)), 1.0)
    times = _values(variable, [(0, len(variable))]).astype(np.float64) * factor
    # Some writers give a lost scan the time -1.
    times[1:][(times[1:] < 0) & (times[0] >= 0)] = np.nan
    times[_out_of_place(times)] = np.nan
    known = np.flatnonzero(np.isfinite(times))
    if len(known) == len(times):
        return times
    if len(known) < 2:
        raise damaged(path, "its scans have no times")
    scans = np.arange(len(times))
    step = (times[known[-1]] - times[known[0]]) / (known[-1] - known[0])
    return np.interp(scans, known, times[known]) + step * (scans - scans.clip(known[0], known[-1]))


def _out_of_place(times: np.ndarray) -> np.ndarray:
    """The scans whose time lies far from those of all their neighbours."""
    falls = np.flatnonzero(times[1:] < times[:-1])
    if len(falls) == 0 or len(times) < 5:
        return falls[:0]
    suspects = np.unique((falls[:, None] + np.arange(-1, 3)).clip(0, len(times) - 1))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(times, 2, "reflect"), 5)[suspects]
    step = np.nanquantile(np.abs(np.diff(times)), 0.9)
    return suspects[np.abs(times[suspects] - np.median(around, axis=1)) > 2.5 * step]


def _stated_mz(variables: dict[str, Variable], n_scans: int) -> tuple[float, float] | None:
    low, high = (_per_scan(variables, f"mass_range_{end}", n_scans) for end in ("min", "max"))
    if low is None or high is None:
        return None
    sane = (low > 0) & (high >= low) & np.isfinite(high)
    return (float(low[sane].min()), float(high[sane].max())) if sane.any() else None


def _per_scan(variables: dict[str, Variable], name: str, n_scans: int) -> np.ndarray | None:
    if len(variables.get(name, ())) < n_scans:
        return None
    return _values(variables[name], [(0, n_scans)]).astype(np.float64, copy=False)


def _stretches(starts: np.ndarray, counts: np.ndarray) -> list[tuple[int, int]]:
    """Join scans that follow one another on disk, so that each stretch is one read."""
    starts, stops = starts[counts > 0], (starts + counts)[counts > 0]
    if len(starts) == 0:
        return [(0, 0)]
    breaks = starts[1:] != stops[:-1]
    first, last = np.append(True, breaks), np.append(breaks, True)
    return list(zip(starts[first].tolist(), stops[last].tolist(), strict=True))


def _values(variable: Variable, stretches: list[tuple[int, int]]) -> np.ndarray:
    """Stretches of a variable as floats in its real units, with NaN for null."""
    dtype, attributes = variable.data.dtype, variable.attributes
    values = np.concatenate(
        [variable.stored(start, stop) for start, stop in stretches],
        dtype=np.promote_types(dtype, np.float32),
    )
    if dtype.kind == "i" and _text(attributes.get("_Unsigned", "")) == "true":
        values[values < 0] += 256.0**dtype.itemsize
    unwritten = _UNWRITTEN.get(f"{dtype.kind}{dtype.itemsize}", _NULL)
    for null in {_NULL, _number(attributes, "_FillValue") or unwritten}:
        values[values == null] = np.nan
    # A scale of zero is a field that was left unset.
    scale, offset = _number(attributes, "scale_factor") or 1.0, _number(attributes, "add_offset")
    if (scale, offset) != (1.0, 0.0):
        return values.astype(np.float64) * scale + offset
    return values


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip().lower()


def _number(attributes: dict[str, Any], name: str) -> float:
    """A numeric attribute, or 0 if it is absent or null."""
    try:
        value = float(np.ravel(attributes.get(name, 0.0))[0])
    except (ValueError, IndexError, TypeError):
        return 0.0
    return value if np.isfinite(value) and value != _NULL else 0.0

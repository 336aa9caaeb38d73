"""Each peak's evidence as compact data, which the page draws when the peak is chosen."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from p2xn.chemistry import Calibration, PeakTable, Spectrum, nominal_spectrum
from p2xn.plot import axis_label, overview_axes

# Enough to judge a spectrum and a peak's shape by eye, and a few kilobytes a peak.
_MOST_IONS = 120
_MOST_STEPS = 64

_PER_SAMPLE = (
    *("area", "area_error", "signal_to_noise", "detected", "rt1_s", "rt2_s"),
    *("retention_index", "concentration"),
)


def evidence(
    table: PeakTable,
    compounds: pd.DataFrame,
    calibration: Calibration | None,
    hits: pd.DataFrame | None,
    references: Mapping[str, Spectrum],
) -> dict[str, Any]:
    """What the page's script needs. Long columns travel as base64 of peaks × samples."""
    axes = overview_axes(compounds)
    every = pd.MultiIndex.from_product([compounds.index, table.samples])
    rows = table.peaks.set_index(["peak", "sample"]).reindex(every)
    flag_codes, flag_words = pd.factorize(rows["flags"].fillna(""))
    columns = {c: rows[c].astype(float) for c in _PER_SAMPLE if c in rows and rows[c].notna().any()}
    listed: dict[str, list[Any]] = {}
    for hit in [] if hits is None else hits.itertuples():
        listed.setdefault(str(hit.peak), []).append([hit.name, hit.match, hit.reverse_match])
    curves = _curves(calibration) if calibration else {}
    mz = table.spectra.columns.to_numpy(float)
    peaks = [
        {
            "label": label,
            "place": _numbers(place),
            "area": _numbers([area])[0],
            "spectrum": _ions(mz, spectrum),
            "reference": _reference(references[label]) if label in references else None,
            "hits": listed.get(label, []),
            "map": _map(table.maps[label]) if label in table.maps else None,
            "curve": curves.get(label),
        }
        for label, place, area, spectrum in zip(
            compounds.index,
            compounds[list(axes)].to_numpy(float),
            compounds["max_area"],
            table.spectra.loc[compounds.index].to_numpy(float),
            strict=True,
        )
    ]
    return {
        "samples": table.samples,
        "axes": list(axes.values()),
        "peaks": peaks,
        "columns": {name: _packed(values, "<f4") for name, values in columns.items()},
        "flagCodes": _packed(flag_codes, "<u2"),
        "flagWords": list(flag_words),
    }


def _curves(calibration: Calibration) -> dict[Any, Any]:
    curves = {}
    for peak, points in calibration.points.groupby("peak"):
        curve = calibration.curves.loc[str(peak)]
        curves[peak] = {
            "unit": curve["unit"],
            "relative": calibration.internal_standard is not None,
            "line": _numbers([curve["intercept"], curve["slope"]]),
            "known": _numbers(points["known"]),
            "response": _numbers(points["response"]),
        }
    return curves


def _reference(entry: Spectrum) -> dict[str, Any]:
    known = nominal_spectrum(entry)
    return {"name": entry.name, "spectrum": _ions(known.index.to_numpy(float), known.to_numpy())}


def _ions(mz: Any, intensities: Any) -> list[list[Any]]:
    """The tallest ions first: masses, and heights in thousandths of the base peak."""
    intensities = np.nan_to_num(intensities)
    order = np.argsort(-intensities)[:_MOST_IONS]
    heights = np.rint(1000 * intensities[order] / (intensities.max(initial=0) or 1)).astype(int)
    masses = [int(m) if m.is_integer() else round(m, 3) for m in mz[order][heights > 0].tolist()]
    return [masses, heights[heights > 0].tolist()]


def _map(profile: xr.DataArray) -> dict[str, Any]:
    dims = profile.dims[:2]
    values = np.nan_to_num(profile.values).sum(axis=tuple(range(2, profile.ndim))).clip(min=0)
    for axis, size in enumerate(values.shape):
        starts = np.linspace(0, size, min(size, _MOST_STEPS ** (3 - values.ndim)), endpoint=False)
        values = np.maximum.reduceat(values, starts.astype(int), axis)
    return {
        "sample": profile.attrs.get("sample", ""),
        "axes": [axis_label(profile, dim) for dim in dims],
        "ranges": [_numbers(profile[dim].values[[0, -1]]) for dim in dims],
        "shape": values.shape,
        "values": _packed(np.rint(255 * values / (values.max() or 1)), "u1"),
    }


def _numbers(values: ArrayLike) -> list[float | None]:
    """JSON has no NaN."""
    return [float(f"{v:.7g}") if np.isfinite(v) else None for v in np.asarray(values, dtype=float)]


def _packed(values: ArrayLike, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()

"""Each peak's evidence as compact data, which the page draws when the peak is chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from p2xn.chemistry import (
    SIGNIFICANT,
    Calibration,
    Comparison,
    PeakTable,
    Spectrum,
    nominal_spectrum,
)
from p2xn.plot import COLOURS, axis_label, change_axis, overview_axes
from p2xn.report._packing import numbers, packed

# Enough to search a spectrum and to judge a peak's shape, and a few kilobytes a peak.
_MOST_IONS = 200
_MOST_STEPS = 64

_PER_SAMPLE = (
    *("area", "area_error", "signal_to_noise", "detected", "rt1_s", "rt2_s"),
    *("retention_index", "concentration"),
)
_OF_A_HIT = ("match", "reverse_match", "coverage", "library_ri")


def evidence(
    table: PeakTable,
    compounds: pd.DataFrame,
    calibration: Calibration | None,
    hits: pd.DataFrame | None,
    references: Mapping[str, Spectrum],
    comparison: Comparison | None,
    signals: Mapping[str, Any],
) -> dict[str, Any]:
    """What the page's script needs. Long columns travel as base64 of peaks × samples."""
    axes = overview_axes(compounds)
    every = pd.MultiIndex.from_product([compounds.index, table.samples])
    rows = table.peaks.set_index(["peak", "sample"]).reindex(every)
    flag_codes, flag_words = pd.factorize(rows["flags"].fillna(""))
    columns = {c: rows[c].astype(float) for c in _PER_SAMPLE if c in rows and rows[c].notna().any()}
    listed: dict[str, list[Any]] = {}
    for hit in [] if hits is None else hits.to_dict("records"):
        factors = [hit.get(name, np.nan) for name in _OF_A_HIT]
        listed.setdefault(str(hit["peak"]), []).append([hit["name"], *numbers(factors)])
    tests = _tests(comparison) if comparison else {}
    curves = _curves(calibration) if calibration else {}
    mz = table.spectra.columns.to_numpy(float)
    peaks = [
        {
            "label": label,
            "place": numbers(place),
            "area": numbers([area])[0],
            "spectrum": _ions(mz, spectrum),
            "reference": _reference(references[label]) if label in references else None,
            "hits": listed.get(label, []),
            "map": _map(table.maps[label]) if label in table.maps else None,
            "curve": curves.get(label),
            "test": tests.get(label),
            "signals": signals.get(label, []),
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
        "columns": {name: packed(values, "<f4") for name, values in columns.items()},
        "flagCodes": packed(flag_codes, "<u2"),
        "flagWords": list(flag_words),
        "colours": COLOURS,
        "groups": comparison and _groups(comparison, table, compounds.index),
    }


def _tests(comparison: Comparison) -> dict[Any, Any]:
    return {
        label: dict(zip(("change", "p"), numbers([change, p]), strict=True))
        | {"differs": bool(q < SIGNIFICANT), "highest": comparison.groups.index(highest)}
        for label, change, p, q, highest in comparison.table[
            ["log2_fold_change", "p_value", "q_value", "highest_in"]
        ].itertuples()
    }


def _groups(comparison: Comparison, table: PeakTable, peaks: pd.Index) -> dict[str, Any]:
    samples = comparison.samples.reindex(table.samples)
    sets = [(name, samples["group"] == name, True) for name in comparison.groups]
    sets += [(role, samples["role"] == role, False) for role in ("QC", "blank", "standard")]
    scores, shares = comparison.principal_components()
    return {
        "sets": [
            [name, np.flatnonzero(own).tolist(), is_group]
            for name, own, is_group in sets
            if own.any()
        ],
        "isPair": len(comparison.compared) == 2,
        "axis": change_axis(comparison),
        "values": packed(comparison.values.loc[table.samples, peaks].T, "<f4"),
        "scores": [numbers(scores[axis][table.samples]) for axis in scores],
        "shares": numbers(shares),
    }


def _curves(calibration: Calibration) -> dict[Any, Any]:
    curves = {}
    for peak, points in calibration.points.groupby("peak"):
        curve = calibration.curves.loc[str(peak)]
        curves[peak] = {
            "unit": curve["unit"],
            "relative": calibration.internal_standard is not None,
            "line": numbers([curve["intercept"], curve["slope"], curve.get("quadratic", 0)]),
            "known": numbers(points["known"]),
            "response": numbers(points["response"]),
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
        "ranges": [numbers(profile[dim].values[[0, -1]]) for dim in dims],
        "shape": values.shape,
        "values": packed(np.rint(255 * values / (values.max() or 1)), "u1"),
    }

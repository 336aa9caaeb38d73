"""Filling in the page."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from p2xn._errors import InputError
from p2xn._files import PathLike, atomic_path
from p2xn._version import __version__
from p2xn.chemistry import (
    FLAGS,
    RANGE_FLAGS,
    Calibration,
    Comparison,
    Fits,
    PeakTable,
    Spectrum,
    is_background,
    quantifier_ions,
    run_table,
)
from p2xn.report._chromatogram import chromatogram_data
from p2xn.report._evidence import evidence
from p2xn.report._quality import quality_data, quality_sentences
from p2xn.report._signals import signals

# A table of samples × peaks with more cells would make the page slow. Each peak's evidence has its
# values anyway. Areas are left out sooner: unlike concentrations, they were not asked for by name.
_MOST_CELLS = 20_000
_MOST_AREA_COLUMNS = 12
_APPLIED = "corrections_applied"

# Column of `PeakTable.compounds`: its heading and number format.
_HEADINGS = {
    "name": ("Name", None),
    "target": ("Target", None),
    "confidence": ("Confidence", None),
    "highest_in": ("Highest in", None),
    "fold_change": ("Fold change", ""),
    "raw_fold_change": ("Raw fold change", ""),
    "q_value": ("q", ".2g"),
    "qc_rsd_percent": ("QC RSD (%)", ".0f"),
    "corrected_qc_rsd_percent": ("Corrected QC RSD (%)", ".0f"),
    "base_mz": ("Base m/z", "g"),
    "quantifier_mz": ("Quantifier m/z", "g"),
    "rt1_s": ("rt1 (s)", ".1f"),
    "rt2_s": ("rt2 (s)", ".2f"),
    "detected_in": ("Found in", "d"),
    "max_area": ("Largest area", ""),
    "correction": ("Corrected", None),
    "flags": ("Flags", None),
    "match": ("Match", ".0f"),
    "reverse_match": ("Reverse", ".0f"),
    "coverage": ("Coverage", ".0%"),
    "lead": ("Lead", ".0f"),
    "retention_index": ("RI", ".0f"),
    "library_ri": ("Library RI", ".0f"),
    "max_signal_to_noise": ("Best S/N", ",.0f"),
}


def write_report(
    path: PathLike,
    table: PeakTable,
    *,
    calibration: Calibration | None = None,
    hits: pd.DataFrame | None = None,
    library: Sequence[Spectrum] | None = None,
    summary: str = "",
    figures: Iterable[tuple[str, Figure]] = (),
    settings: Mapping[str, Any] | None = None,
    comparison: Comparison | None = None,
    source: Any = None,
    runs: pd.DataFrame | None = None,
) -> None:
    """Write a peak table as one web page that needs no other file and no network.

    Parameters
    ----------
    path : path
    table : PeakTable
        Its `notes` are shown as warnings, at the top.
    calibration : Calibration, optional
    hits, library : optional
        The result of `search_library`, and the library searched, to mirror a named peak's hit.
    summary : str
        A sentence to put under the headline.
    figures : iterable of (caption, Figure)
    settings : mapping, optional
        Listed at the end.
    comparison : Comparison, optional
        The peaks then stand in its order.
    source : Parafac2xNModel or path, optional
        The table's model or its study's folder, to show the chromatogram and each peak's signal.
    runs : DataFrame, optional
        What runs.csv holds. By default it follows from the table and the comparison.
    """
    compounds, notes, settings = table.compounds, list(table.notes), dict(settings or {})
    compounds["order"] = range(len(compounds))
    if "quantifier_mz" not in compounds and len(compounds):
        compounds["quantifier_mz"] = quantifier_ions(table)
    runs = run_table(table, comparison and comparison.samples) if runs is None else runs
    if comparison:
        tests = comparison.table.filter(comparison.table.columns.difference(compounds.columns))
        compounds = tests.join(compounds, how="inner")
        compounds["flags"] = compounds["flags"].mask(
            compounds["at_blank_level"], (compounds["flags"] + ";blank_level").str.lstrip(";")
        )
        if np.allclose(*compounds[["fold_change", "raw_fold_change"]].fillna(0).to_numpy().T):
            del compounds["raw_fold_change"]
    references = _mirrored(hits, library, compounds)
    shown, totals = {}, []
    if source is not None and len(compounds):
        fits = source if isinstance(source, Fits) else Fits.of(source, table)
        try:
            shown = signals(table, fits, comparison.samples["group"] if comparison else None)
            totals = chromatogram_data(table, fits, runs)
        except (InputError, OSError) as error:  # the results are worth more than their pictures
            notes.append(f"The report cannot show the raw signal. {error}")
    data = evidence(table, compounds, calibration, hits, references, comparison, shown)
    data |= {"results": settings.get("results"), "corrections": settings.get(_APPLIED, [])}
    data |= {"chromatograms": totals, "quality": quality_data(runs)}
    curves = calibration.curves if calibration else pd.DataFrame()
    units = {p: unit for p, unit in dict(curves.get("unit", {})).items() if p in compounds.index}
    used = set(";".join(table.peaks["flags"].dropna().unique()).split(";"))

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("p2xn.report"), autoescape=True, trim_blocks=True
    )
    pages.filters["number"], pages.filters["shown"] = number, shown_value
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    with warnings.catch_warnings():
        # The browser sets the figures' text, in whatever fonts it needs.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        pictures = [(caption, _svg(figure)) for caption, figure in figures]
    page = pages.get_template("report.html").render(
        version=__version__,
        summary=summary,
        n_background=int(is_background(compounds).sum()),
        quality=list(quality_sentences(table, runs)) if len(compounds) else [],
        names_nothing=hits is not None and not compounds.get("name", pd.Series()).any(),
        n_samples=len(table.samples),
        notes=list(dict.fromkeys(notes)),
        compounds=compounds.to_dict("index"),
        headings=shown_columns(compounds),
        concentrations=_matrix(table, "concentration", units),
        in_samples=_matrix(table, "sample_concentration", _sample_units(table, units)),
        marks=RANGE_FLAGS,
        comparison=comparison,
        read_back=_read_back(calibration),
        areas=_matrix(table, "area", dict.fromkeys(compounds.index, ""))
        if len(compounds) <= _MOST_AREA_COLUMNS
        else None,
        curves=curves.to_dict("index"),
        internal_standard=calibration.internal_standard if calibration else None,
        flags={word: meaning for word, meaning in FLAGS.items() if word in used},
        figures=pictures,
        settings=dict(_flattened(settings)),
        evidence=data,
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def number(value: Any, style: str = "") -> str:
    """A number for reading, with four significant digits unless `style` says otherwise."""
    if pd.isna(value):
        return ""
    if style:
        return format(value, style)
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:#.4g}".rstrip(".")


def shown_value(peak: Mapping[str, Any], column: str, style: str) -> str:
    """One of a peak's numbers. A fold change that is only a bound says so."""
    value = peak[column]
    is_bound = column == "fold_change" and peak["fold_change_is_bound"] and value != 1
    return ("≥ " if value > 1 else "≤ ") * bool(is_bound and value > 0) + number(value, style)


def shown_columns(compounds: pd.DataFrame) -> dict[str, tuple[str, str | None]]:
    """The heading and number format (None for text) of each column that holds anything."""
    filled = compounds.columns[(compounds.notna() & (compounds != "")).any()]
    if "name" not in filled:  # the scores of unrelated hits would read as matches
        filled = filled.difference(["match", "reverse_match", "coverage"])
    return {column: look for column, look in _HEADINGS.items() if column in filled}


def _mirrored(
    hits: pd.DataFrame | None, library: Sequence[Spectrum] | None, compounds: pd.DataFrame
) -> dict[str, Spectrum]:
    """The entry that each peak is named after. Any other would look like a match."""
    if hits is None or library is None:
        return {}
    names = hits["peak"].map(compounds["name"]) if "name" in compounds else None
    best = hits[hits["name"] == names].drop_duplicates("peak")
    return {peak: library[int(n)] for peak, n in zip(best["peak"], best["entry"], strict=True)}


def _sample_units(table: PeakTable, units: Mapping[Any, str]) -> dict[Any, str]:
    if "sample_unit" not in table.peaks:
        return {}
    return dict(table.peaks.groupby("peak")["sample_unit"].max()[list(units)])


def _read_back(calibration: Calibration | None) -> dict[Any, float]:
    """For each curve, the largest error in per cent with which a standard is read back."""
    if calibration is None or "error_percent" not in calibration.points:
        return {}
    return dict(calibration.points["error_percent"].abs().groupby(calibration.points["peak"]).max())


def _matrix(table: PeakTable, column: str, units: Mapping[Any, str]) -> dict[str, Any] | None:
    """A column of the peaks in `units` as a row for each sample, unknowns before standards."""
    if not 0 < len(units) * len(table.samples) <= _MOST_CELLS or column not in table.peaks:
        return None
    peaks = table.peaks[table.peaks["peak"].isin(list(units))]
    rows = []
    for sample, cells in peaks.groupby("sample", sort=False):
        by_peak = cells.set_index("peak").reindex(list(units)).to_dict("records")
        first = by_peak[0]
        is_standard = any(pd.notna(cell.get("known_concentration")) for cell in by_peak)
        role = "blank" if first.get("blank") is True else "standard" if is_standard else ""
        group = first.get("group") if isinstance(first.get("group"), str) else ""
        rows.append({"sample": sample, "group": group or role, "role": role, "cells": by_peak})
    if column != "area":
        rows.sort(key=lambda row: bool(row["role"]))
    return {"units": units, "rows": rows, "grouped": any(row["group"] for row in rows)}


def _svg(figure: Figure) -> str:
    picture = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg", metadata=dict.fromkeys(["Creator", "Date"]))
    return base64.b64encode(picture.getvalue()).decode()


def _flattened(settings: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield key, ", ".join(f"{inner} {text}" for inner, text in _flattened(value))
        elif isinstance(value, list | tuple):
            if value:
                yield key, ", ".join(map(str, value))
        elif value is not None:
            yield key, str(value)

"""Filling in the page."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from p2xn._files import PathLike, atomic_path
from p2xn._version import __version__
from p2xn.chemistry import FLAGS, Calibration, PeakTable, Spectrum
from p2xn.report._evidence import evidence

# A table of samples × peaks with more cells would make the page slow. Each peak's evidence has its
# values anyway. Areas are left out sooner: unlike concentrations, they were not asked for by name.
_MOST_CELLS = 20_000
_MOST_AREA_COLUMNS = 12

# Column of `PeakTable.compounds`: its heading and number format.
_HEADINGS = {
    "name": ("Name", None),
    "target": ("Target", None),
    "match": ("Match", ".0f"),
    "reverse_match": ("Reverse", ".0f"),
    "base_mz": ("Base m/z", "g"),
    "rt1_s": ("rt1 (s)", ".1f"),
    "rt2_s": ("rt2 (s)", ".2f"),
    "retention_index": ("RI", ".0f"),
    "library_ri": ("Library RI", ".0f"),
    "detected_in": ("Found in", "d"),
    "max_area": ("Largest area", ""),
    "max_signal_to_noise": ("Best S/N", ",.0f"),
    "flags": ("Flags", None),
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
) -> None:
    """Write a peak table as one web page that needs no other file and no network.

    Parameters
    ----------
    path : path
    table : PeakTable
        Its `notes` are shown as warnings, at the top.
    calibration : Calibration, optional
    hits, library : optional
        The result of `search_library`, and the library searched, to mirror each best hit.
    summary : str
        A sentence to put under the headline.
    figures : iterable of (caption, Figure)
    settings : mapping, optional
        Listed at the end.
    """
    compounds = table.compounds
    references = {}
    if hits is not None and library is not None:
        best = hits.drop_duplicates("peak")
        references = {p: library[int(e)] for p, e in zip(best["peak"], best["entry"], strict=True)}
    curves = calibration.curves if calibration else pd.DataFrame()
    used = set(";".join(table.peaks["flags"].dropna().unique()).split(";"))

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("p2xn.report"), autoescape=True, trim_blocks=True
    )
    pages.filters["number"] = number
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    with warnings.catch_warnings():
        # The browser sets the figures' text, in whatever fonts it needs.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        pictures = [(caption, _svg(figure)) for caption, figure in figures]
    page = pages.get_template("report.html").render(
        version=__version__,
        summary=summary,
        n_samples=len(table.samples),
        notes=list(dict.fromkeys(table.notes)),
        compounds=compounds.to_dict("index"),
        headings=shown_columns(compounds),
        concentrations=_matrix(table, "concentration", dict(curves.get("unit", {}))),
        areas=_matrix(table, "area", dict.fromkeys(compounds.index, ""))
        if len(compounds) <= _MOST_AREA_COLUMNS
        else None,
        curves=curves.to_dict("index"),
        internal_standard=calibration.internal_standard if calibration else None,
        flags={word: meaning for word, meaning in FLAGS.items() if word in used},
        figures=pictures,
        settings=dict(_flattened(settings or {})),
        evidence=evidence(table, compounds, calibration, hits, references),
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


def shown_columns(compounds: pd.DataFrame) -> dict[str, tuple[str, str | None]]:
    """The heading and number format (None for text) of each column that holds anything."""
    filled = compounds.columns[(compounds.notna() & (compounds != "")).any()]
    return {column: look for column, look in _HEADINGS.items() if column in filled}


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
    if column == "concentration":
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

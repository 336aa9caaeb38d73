"""From a peak table to names, concentrations, files and the report."""

import json
import platform
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich import box
from rich.table import Table

from p2xn import plot
from p2xn._errors import InputError
from p2xn._version import __version__
from p2xn.chemistry import Comparison, Fits, PeakTable, is_background
from p2xn.cli import _console as console
from p2xn.cli._folder import APPLIED, REPORT, SETTINGS, replacing_results, settings_in
from p2xn.cli._references import Analysis, References
from p2xn.cli._tables import write_tables
from p2xn.report import shown_columns, shown_value, write_report

_RECORDED_PACKAGES = ("numpy", "scipy", "torch", "tensorly", "numba", "xarray", "pandas")
_PRINTED_ROWS = 15
_PRINTED_COLUMNS = (
    *("name", "confidence", "target", "highest_in", "fold_change", "q_value"),
    *("base_mz", "rt1_s", "rt2_s", "max_area", "flags"),
)
_DRAWN_CURVES = 9


def publish(
    table: PeakTable,
    out: Path,
    references: References,
    settings: Mapping[str, Any],
    fits: Fits,
    *,
    summary: str | Callable[[PeakTable], str] = "",
    alert: str = "",
    figures: Callable[[PeakTable], Iterable[tuple[str, Figure]]] = lambda table: (),
    save: Callable[[Path, Analysis], None] = lambda folder, analysis: None,
) -> None:
    """Name and calibrate a table, write its files and report to `out`, and print the answer.

    Parameters
    ----------
    table : PeakTable
    out : Path
        A folder that passed `check_out`.
    references : References
    settings : mapping
        The command's options, for the record.
    fits : Fits
        Where the report finds the peaks' raw signal.
    summary : str or callable
        A sentence for the top of the report, or what makes it of the corrected table.
    alert : str
        One that comes before it there, and before all warnings.
    figures : callable
        Given the named table, the report's figures with their captions.
    save : callable
        Writes further results into the folder that it is given.
    """
    for note in table.notes:
        console.warn(note)
    with console.working("Naming and quantifying the peaks"):
        analysis = references.analyse(table)
    is_other = settings_in(out).get("results") not in (None, analysis.results)
    if is_other and settings["corrections"] and not settings["overwrite"]:
        raise InputError(
            f"{out} holds the results of other runs or options. Choose another folder with --out, "
            "or add --overwrite to replace them."
        )
    if not settings["corrections"]:
        _keep_corrections(out, analysis)
    table, calibration, applied = analysis.table, analysis.calibration, analysis.corrections
    summary = summary if isinstance(summary, str) else summary(table)
    merged = dict(applied[applied["action"] == "merge"][["peak", "value"]].to_numpy())
    with console.working("Writing the results"), replacing_results(out) as folder:
        save(folder, analysis)
        pictures = list(figures(table))
        if calibration and 0 < len(calibration.curves) <= _DRAWN_CURVES:
            pictures.insert(0, ("Calibration curves.", plot.calibration(calibration)))
        notes = [*filter(None, [alert, analysis.failure]), *console.warned]
        write_tables(folder, analysis, notes)
        rows = applied[["peak", "action", "value"]].to_numpy().tolist()
        record = _record({**settings, "results": analysis.results, "corrections_applied": rows})
        write_report(
            folder / REPORT,
            replace(table, notes=tuple(notes)),
            calibration=calibration,
            hits=analysis.hits,
            library=references.library,
            summary=f"{alert} {summary}".strip(),
            figures=pictures,
            settings=record,
            comparison=analysis.comparison,
            source=replace(fits, merged=merged),
            runs=analysis.runs,
        )
        record |= {"warnings": notes, "outputs": sorted(path.name for path in folder.iterdir())}
        (folder / SETTINGS).write_text(json.dumps(record, indent=2) + "\n", "utf-8")

    _print_answer(analysis, summary)
    console.say(f"Report: {(out / REPORT).absolute()}")
    if analysis.failure:
        raise InputError(analysis.failure)


def _keep_corrections(out: Path, analysis: Analysis) -> None:
    """Set aside the corrections of earlier results that these would lose, and say so."""
    earlier = settings_in(out).get("corrections_applied", [])
    now = analysis.corrections[["peak", "action", "value"]].to_numpy().tolist()
    if all(row in now for row in earlier) or not (out / APPLIED).exists():
        return
    names = (out / f"corrections_earlier{f'-{n}' * (n > 1)}.csv" for n in count(1))
    kept = shutil.copyfile(out / APPLIED, next(path for path in names if not path.exists()))
    console.warn(
        f"The earlier results had corrections that these lack. They are kept in {kept}: to have "
        "them again, give that file to --corrections."
    )


def _record(settings: Mapping[str, Any]) -> dict[str, Any]:
    versions = {"p2xn": __version__, "python": platform.python_version()}
    return {
        **json.loads(json.dumps(dict(settings), default=_plain)),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions | {name: version(name) for name in _RECORDED_PACKAGES},
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value.absolute())
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _print_answer(analysis: Analysis, summary: str) -> None:
    if analysis.table.compounds.empty:
        console.say(f"No compounds were found. {summary}")
        return
    _print_peaks(analysis.table.compounds, analysis.comparison)
    curves = analysis.calibration.curves if analysis.calibration else pd.DataFrame()
    for label, curve in curves.head(_PRINTED_ROWS).iterrows():
        fit = "" if pd.isna(curve["r_squared"]) else f"R² {curve['r_squared']:.5f}, "
        limits = f"LOD {curve['lod']:.2g}, LOQ {curve['loq']:.2g} {curve['unit']}".strip()
        console.say(f"Calibration of {label} ({curve['compound']}): {fit}{limits}")
    if summary:
        console.say(summary)
    if n_applied := len(analysis.corrections):
        console.say(f"Corrections applied: {n_applied:,}.")
    if comparison := analysis.comparison:
        console.say(f"{comparison.finding} {comparison.description}")


def _print_peaks(compounds: pd.DataFrame, comparison: Comparison | None) -> None:
    """The clearest differences; or else the named and the largest peaks, in order of elution."""
    is_named = compounds.reindex(columns=["name"])["name"].astype(object).fillna("") != ""
    if comparison and comparison.table["p_value"].notna().any():
        listed = comparison.table.head(_PRINTED_ROWS).drop(columns=["rt2_s"], errors="ignore")
        rest = "comparison.csv"
    else:
        is_analyte = ~is_background(compounds)
        ranked = compounds.assign(is_analyte=is_analyte, is_named=is_named)
        ranked = ranked.sort_values(["is_analyte", "is_named", "max_area"])
        listed = compounds[compounds.index.isin(ranked.index[-_PRINTED_ROWS:])]
        rest = "compounds.csv"
    columns = {c: look for c, look in shown_columns(listed).items() if c in _PRINTED_COLUMNS}
    listing = Table("Peak", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, (heading, style) in columns.items():
        listing.add_column(
            heading.replace(" ", "\n"),
            justify="left" if style is None else "right",
            overflow="fold",
            no_wrap=style is not None or column == "confidence",
        )
    for label, peak in listed.iterrows():
        cells = (
            str(peak.fillna("")[c]) if style is None else shown_value(peak, c, style)
            for c, (_, style) in columns.items()
        )
        listing.add_row(str(label), *cells)
    console.output.print(listing)
    if n_more := len(compounds) - len(listed):
        console.say(f"... and {n_more:,} more in {rest}.")

"""The results as CSV files, as one workbook, and as MetaboAnalyst wants them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from p2xn._version import __version__
from p2xn.chemistry import (
    FEWEST_REPLICATES,
    FLAGS,
    RANGE_FLAGS,
    Comparison,
    PeakTable,
    measured_areas,
)
from p2xn.cli._folder import APPLIED, METABOANALYST, WORKBOOK
from p2xn.cli._references import Analysis
from p2xn.io import LibraryEntry, Sheet, write_csv, write_msp, write_workbook

_SPELT = str.maketrans({"+": "_plus_", "<": "_below_", ">": "_above_", "µ": "u", "μ": "u"})


def write_tables(folder: Path, analysis: Analysis, notes: Sequence[str]) -> None:
    """Write every table that the analysis gives."""
    table, sheets = analysis.table, dict(_sheets(analysis))
    for name, sheet in sheets.items():
        write_csv(folder / f"{name}.csv", sheet.frame, index=False)
    write_workbook(folder / WORKBOOK, sheets | {"about": _about(analysis, notes)})
    write_msp(folder / "spectra.msp", spectra_entries(table.spectra, table.compounds))
    if analysis.comparison:
        write_csv(folder / METABOANALYST, _for_metaboanalyst(table, analysis.comparison))


def _sheets(analysis: Analysis) -> Iterator[tuple[str, Sheet]]:
    """The answer first, and the longest last."""
    table, calibration = analysis.table, analysis.calibration
    if analysis.comparison:
        yield "comparison", Sheet(analysis.comparison.table.reset_index())
    yield "compounds", Sheet(table.compounds.reset_index())
    if calibration and len(calibration.curves):
        peaks = [peak for peak in calibration.curves.index if peak in table.spectra.index]
        for column in ("concentration", "sample_concentration"):
            if column in table.peaks:
                yield f"{column}s", _amounts(table, column, peaks)
        yield "calibration", Sheet(calibration.curves.reset_index())
        yield "standards", Sheet(calibration.points)
    yield "areas", Sheet(measured_areas(table).rename_axis("sample").reset_index())
    yield "runs", Sheet(analysis.runs.reset_index())
    if analysis.hits is not None:
        yield "matches", Sheet(analysis.hits)
    if len(analysis.corrections):
        yield APPLIED.removesuffix(".csv"), Sheet(analysis.corrections)
    marks = {}
    if "concentration" in table.peaks:
        place = list(table.peaks).index("concentration")
        marks = {(row, place): mark for (row, _), mark in _marks(table.peaks[["flags"]]).items()}
    yield "peaks", Sheet(table.peaks, marks)


def _amounts(table: PeakTable, column: str, peaks: list[str]) -> Sheet:
    """An absent peak has no amount, whatever the line's intercept makes of its area."""
    amounts = table.wide(column)[peaks].where(table.wide("detected")[peaks].eq(True))
    marks = _marks(table.wide("flags")[peaks])
    return Sheet(amounts.reset_index(), {(row, n + 1): mark for (row, n), mark in marks.items()})


def _marks(flags: pd.DataFrame) -> dict[tuple[int, int], str]:
    cells = flags.fillna("").to_numpy(str)
    return {
        (int(row), int(column)): mark
        for word, mark in RANGE_FLAGS.items()
        for row, column in np.argwhere(np.char.find(cells, word) >= 0)
    }


def _about(analysis: Analysis, notes: Sequence[str]) -> Sheet:
    used = set(";".join(analysis.table.peaks["flags"].dropna().unique()).split(";"))
    rows = [("p2xn", __version__), ("results", analysis.results)]
    if analysis.comparison:
        rows.append(("comparison", analysis.comparison.description))
    if analysis.calibration:
        curves = analysis.calibration.curves
        rows += [(str(p), f"{c['compound']} {c['unit']}".strip()) for p, c in curves.iterrows()]
    rows += [(word, meaning) for word, meaning in FLAGS.items() if word in used]
    rows += [("warning", note) for note in notes]
    return Sheet(pd.DataFrame(rows, columns=["item", "text"]))


def _for_metaboanalyst(table: PeakTable, comparison: Comparison) -> pd.DataFrame:
    """Samples in rows, with their labels and raw areas. It refuses groups of fewer than three.

    It knows the QC runs and the blanks by the labels QC and BLANK, and filters peaks by them.
    """
    groups = comparison.samples["group"][comparison.samples["group"] != ""]
    is_replicated = groups.map(groups.value_counts()) >= FEWEST_REPLICATES
    groups = groups[is_replicated] if groups[is_replicated].nunique() > 1 else groups
    controls = comparison.samples["role"].map({"QC": "QC", "blank": "BLANK"}).dropna()
    groups = pd.concat([groups, controls])
    areas = measured_areas(table).clip(lower=0).loc[groups.index]
    names = table.compounds.reindex(columns=["name"])["name"].astype(object).fillna("")
    areas.columns = pd.Index(_plain([f"{peak} {names[peak]}" for peak in areas], "peak"))
    labels = dict(zip(groups.unique(), _plain(groups.unique(), "group"), strict=True))
    areas.insert(0, "Label", groups.map(labels))
    return areas.set_axis(pd.Index(_plain(groups.index, "sample"), name="Sample"))


def _plain(names: Iterable[str], fallback: str) -> list[str]:
    """Different names of English letters, digits and underscores, which R takes for text."""
    made: dict[str, None] = {}
    is_label = fallback != "peak"  # a peak's label keeps it apart; LPS+ and LPS- need their signs
    for number, name in enumerate(names, 1):
        spelt = re.sub(r"(?<![^\W_])[-−]|[-−](?![^\W_])", "_minus_", name) if is_label else name
        spelt = spelt.translate(_SPELT) if is_label else spelt
        letters = unicodedata.normalize("NFKD", spelt).encode("ascii", "ignore").decode()
        text = re.sub(r"[\W_]+", "_", letters).strip("_")[:60]
        if not re.match("[A-Za-z]", text) or text in ("NA", "T", "F", "TRUE", "FALSE"):
            text = f"{fallback}_{text or number}"
        while text in made:
            text += f"_{number}"
        made[text] = None
    return list(made)


def spectra_entries(spectra: pd.DataFrame, compounds: pd.DataFrame) -> Iterator[LibraryEntry]:
    mz = spectra.columns.to_numpy(float)
    rows = spectra.loc[compounds.index].to_numpy(float)
    for (label, peak), spectrum in zip(compounds.iterrows(), rows, strict=True):
        known = peak.dropna()
        times = " ".join(f"{c}={known[c]:.3f}" for c in ("rt1_s", "rt2_s") if c in known)
        yield LibraryEntry(
            f"{label} {known.get('name') or known.get('target', '')}".strip(),
            mz,
            np.round(999 * spectrum / (spectrum.max() or 1), 2),
            known.get("retention_index"),
            {"Comments": times} if times else {},
        )

"""What the user knows besides the runs, and what it adds to a peak table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from p2xn._errors import InputError
from p2xn.chemistry import (
    INDEX_TOLERANCE,
    NAME_COLUMNS,
    Calibration,
    Comparison,
    PeakTable,
    calibrate,
    checked_rows,
    compare_groups,
    design_of,
    homes_of,
    quantifier_ions,
    read_ladder,
    regrouped,
    renamed,
    require_for,
    results_id,
    retention_index,
    run_table,
    search_library,
    with_known,
    with_sample_amounts,
    with_samples,
)
from p2xn.cli import _console as console
from p2xn.cli._earlier import corrections_for
from p2xn.io import (
    Correction,
    Corrections,
    LibraryEntry,
    match_samples,
    read_library,
    read_samples,
    unique_names,
)

# A retention index may choose an isomer from well down the list.
_WEIGHED_HITS, _LISTED_HITS = 25, 5


@dataclass(frozen=True)
class Analysis:
    """A named and quantified table. `failure` says what was asked for and could not be done."""

    table: PeakTable
    results: str  # the identifier of the table as it was fitted
    corrections: pd.DataFrame  # those applied, each with what its peak was
    names: pd.DataFrame  # as they were before any renaming
    hits: pd.DataFrame | None = None
    calibration: Calibration | None = None
    comparison: Comparison | None = None
    failure: str | None = None
    design: pd.DataFrame | None = None  # what the sheet says of each run

    @property
    def runs(self) -> pd.DataFrame:
        """What runs.csv holds."""
        return run_table(self.table, self.comparison.samples if self.comparison else self.design)


@dataclass(frozen=True)
class Chemistry:
    """What was known of a model's peaks when it was saved."""

    names: pd.DataFrame = field(default_factory=pd.DataFrame)
    ladder: dict[float, float] | None = None
    calibration: Calibration | None = None
    corrections: Corrections | None = None

    def named(self, table: PeakTable) -> PeakTable:
        """The table with the saved names."""
        table = table.assign(**{c: table.peaks["peak"].map(self.names[c]) for c in self.names})
        if "confidence" not in self.names:
            return table
        return table.with_flag("ambiguous", table.peaks["confidence"] == "ambiguous")


@dataclass(frozen=True)
class References:
    """The sheet (a row for each sample), libraries and ladder; and a saved calibration, if any."""

    sheet: pd.DataFrame | None = None
    library: Sequence[LibraryEntry] = field(default_factory=list)
    ladder: dict[float, float] | None = None
    internal_standard: str | None = None
    weighting: Any = "none"
    calibration: Calibration | None = None
    normalisation: Any = "auto"
    corrections: Corrections | None = None
    inherited: Corrections | None = None  # of the saved results, whose peaks these share
    curve: Any = "linear"

    @classmethod
    def read(cls, runs: Sequence[Path], options: Mapping[str, Any], *same_peaks: str) -> Self:
        """Read and check a command's files, the quickest first. Do this before any long work."""
        sheet, alkanes, standard = None, options["alkanes"], options["internal_standard"]
        normalisation = str(options["normalisation"])
        if normalisation == "internal-standard" and not standard and "model" not in options:
            raise InputError("--normalisation internal-standard needs --internal-standard. Add it.")
        corrections = corrections_for(options, *same_peaks)
        reading = {"encoding": options["encoding"], "column": str(options["column"])}
        if samples := options["samples"]:
            sheet = match_samples(read_samples(samples, encoding=options["encoding"]), runs)
            sheet.index = pd.Index(unique_names(runs), name="sample")
            for heading, column in sheet.select_dtypes("number").items():
                if (column < 0).any():
                    console.warn(
                        f"The sheet's column '{heading}' is left out: it has negative values."
                    )
                    sheet = sheet.drop(columns=[heading])
        ladder = read_ladder(alkanes, **reading) if alkanes else None
        entries = []
        for path in options["library"] or []:
            with console.working(f"Reading {path.name}"):
                entries += read_library(path, **reading)
        weighting, curve = str(options["weighting"]), str(options["curve"])
        given = sheet, entries, ladder, standard, weighting, None, normalisation, corrections
        return cls(*given, curve=curve)

    def continuing(self, saved: Chemistry, recalibrate: bool) -> Self:
        """These references, with a saved model's where the user gave none."""
        calibration = saved.calibration
        is_kept = calibration is not None and len(calibration.curves) > 0 and not recalibrate
        if is_kept and (
            self.internal_standard or self.weighting != "none" or self.curve != "linear"
        ):
            raise InputError(
                "--internal-standard, --weighting and --curve would not change the saved "
                "calibration. Add --recalibrate and --samples for a new one."
            )
        return replace(
            self,
            ladder=self.ladder or saved.ladder,
            inherited=saved.corrections,
            internal_standard=self.internal_standard
            or (calibration.internal_standard if calibration else None),
            calibration=calibration if is_kept else None,
        )

    def analyse(self, table: PeakTable) -> Analysis:
        """Correct, name, quantify and compare, as far as there is the means."""
        identifier = results_id(table)
        rows = self._rows(table, identifier)
        record = _record(rows, table, identifier)
        table = regrouped(table, rows) if rows else table
        if table.peaks.empty:
            return Analysis(table, identifier, record, table.compounds.filter(NAME_COLUMNS))
        table, hits = self._named(table)
        table, names = renamed(table, rows), table.compounds.filter(NAME_COLUMNS)
        table = table.assign(quantifier_mz=table.peaks["peak"].map(quantifier_ions(table)))
        table = table if self.sheet is None else with_samples(table, self.sheet)
        done = Analysis(table, identifier, record, names, hits)
        try:
            done = self._quantified(done)
            return self._compared(done)
        except InputError as error:  # the fit is not lost over a mistyped name
            lacking = "comparison" if done.calibration else "concentrations"
            return replace(done, failure=f"{error} The results hold no {lacking}.")

    def _rows(self, table: PeakTable, identifier: str) -> list[Correction]:
        if self.corrections is None:
            return self.inherited.rows if self.inherited else []
        require_for(self.corrections, identifier, self.inherited.results if self.inherited else "")
        return checked_rows(self.corrections, table.spectra.index)

    def _named(self, table: PeakTable) -> tuple[PeakTable, pd.DataFrame | None]:
        hits, indices = None, None
        if self.ladder:
            indices = _indices(table, self.ladder)
            table = table.assign(retention_index=indices)
        if self.library:
            hits = search_library(table, self.library, top=_WEIGHED_HITS)
            table = table.with_names(hits)
            if not (table.peaks["name"].fillna("") != "").any():
                best = max(hits["match"], default=0)
                console.warn(
                    f"The library named no peak: its best match is {best:.0f}, and a name needs "
                    "700. Check that it holds your compounds, over the same masses."
                )
            chosen = table.compounds.reindex(hits["peak"]).set_axis(hits.index)
            is_chosen = (hits["name"] == chosen["name"]) & (hits["match"] == chosen["match"])
            hits = hits[(hits["hit"] <= _LISTED_HITS) | is_chosen].reset_index(drop=True)
        if self.ladder:  # the column stands after the names
            table = replace(table, peaks=table.peaks.drop(columns="retention_index"))
            table = table.assign(retention_index=indices)
        if self.ladder and "library_ri" in (compounds := table.compounds):
            gap = (compounds["retention_index"] - compounds["library_ri"]).abs()
            doubtful = table.peaks["peak"].isin(gap.index[gap > INDEX_TOLERANCE])
            table = table.with_flag("ri_mismatch", doubtful)
        return table, hits

    def _quantified(self, done: Analysis) -> Analysis:
        table, sheet, calibration = done.table, self.sheet, self.calibration
        if calibration is None:
            options = {"internal_standard": self.internal_standard, "weighting": self.weighting}
            calibration = calibrate(table, sheet, **options, curve=self.curve)
        elif changed := self._recorrected(calibration, done.corrections):
            raise InputError(
                f"The saved calibration is of {changed[0]} as it was before these corrections. "
                "Correct the earlier results first, or add --recalibrate."
            )
        table = calibration.quantify(table)
        if sheet is not None and len(calibration.curves):
            table = with_sample_amounts(with_known(table, sheet, calibration.curves), sheet)
        return replace(done, table=table, calibration=calibration)

    def _recorrected(self, calibration: Calibration, applied: pd.DataFrame) -> list[str]:
        """The calibration's peaks that are now put together otherwise than when it was made."""
        now = set(applied[list(Correction._fields)].itertuples(index=False, name=None))
        changes = now ^ set(self.inherited.rows if self.inherited else [])
        touched = {value for _, action, value in changes if action == "merge"}
        gone = {peak for peak, action, _ in changes if action != "rename"}
        used = {calibration.internal_standard}
        return sorted(map(str, touched & {*calibration.curves.index, *used} | gone & used))

    def _compared(self, done: Analysis) -> Analysis:
        if self.sheet is None:
            return done
        design = design_of(done.table, self.sheet)
        if len(set(design["group"]) - {""}) < 2:
            return replace(done, design=design[["group", "role", "subject", "batch", "order"]])
        comparison = compare_groups(
            done.table,
            self.sheet,
            internal_standard=done.calibration.internal_standard if done.calibration else None,
            normalisation=self.normalisation,
        )
        return replace(done, comparison=comparison)


def _indices(table: PeakTable, ladder: dict[float, float]) -> Any:
    if outside := int(np.isnan(retention_index(table.compounds["rt1_s"], ladder)).sum()):
        console.warn(
            f"{outside} of the peaks lie outside the alkane ladder ({min(ladder.values()):g}–"
            f"{max(ladder.values()):g} s), and have no retention index. If the ladder's times "
            "are minutes, head their column 'rt1 (min)'."
        )
    return retention_index(table.peaks["rt1_s"], ladder)


def _record(rows: Sequence[Correction], table: PeakTable, identifier: str) -> pd.DataFrame:
    """The corrections as `--corrections` reads them, and what each peak was before."""
    record = pd.DataFrame(rows, columns=list(Correction._fields))
    record.insert(0, "results", identifier)
    if not rows:
        return record
    places = table.compounds[["base_mz", "rt1_s", "rt2_s"]]
    return record.join(places.join(homes_of(table.peaks)), on="peak")

"""What the user knows besides the runs, and what it adds to a peak table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from p2xn._errors import InputError
from p2xn.chemistry import (
    Calibration,
    PeakTable,
    calibrate,
    read_ladder,
    retention_index,
    search_library,
    with_known,
    with_samples,
)
from p2xn.cli import _console as console
from p2xn.io import LibraryEntry, match_samples, read_library, read_samples, unique_names

# A name whose retention index is further off than this is doubtful, even between two columns of
# the same phase.
_INDEX_TOLERANCE = 50


@dataclass(frozen=True)
class Analysis:
    """A named and quantified table. `failure` says what was asked for and could not be done."""

    table: PeakTable
    hits: pd.DataFrame | None = None
    calibration: Calibration | None = None
    failure: str | None = None


@dataclass(frozen=True)
class References:
    """The sheet (a row for each sample), libraries and ladder; and a saved calibration, if any."""

    sheet: pd.DataFrame | None = None
    library: Sequence[LibraryEntry] = field(default_factory=list)
    ladder: dict[float, float] | None = None
    internal_standard: str | None = None
    weighting: Any = "none"
    calibration: Calibration | None = None

    @classmethod
    def read(cls, runs: Sequence[Path], options: Mapping[str, Any]) -> Self:
        """Read and check a command's files, the quickest first. Do this before any long work."""
        sheet, alkanes = None, options["alkanes"]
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
        return cls(sheet, entries, ladder, options["internal_standard"], str(options["weighting"]))

    def continuing(
        self, ladder: dict[float, float] | None, calibration: Calibration | None, recalibrate: bool
    ) -> Self:
        """These references, with a saved model's where the user gave none."""
        is_kept = calibration is not None and len(calibration.curves) > 0 and not recalibrate
        if is_kept and (self.internal_standard or self.weighting != "none"):
            raise InputError(
                "--internal-standard and --weighting would not change the saved calibration. Add "
                "--recalibrate and --samples for a new one."
            )
        return replace(
            self,
            ladder=self.ladder or ladder,
            internal_standard=self.internal_standard
            or (calibration.internal_standard if calibration else None),
            calibration=calibration if is_kept else None,
        )

    def analyse(self, table: PeakTable) -> Analysis:
        """Add names, retention indices, groups and concentrations, as far as there is the means."""
        if table.peaks.empty:
            return Analysis(table)
        hits = search_library(table, self.library) if self.library else None
        table = table if hits is None else table.with_names(hits)
        table = self._with_indices(table, self.ladder) if self.ladder else table
        table = table if self.sheet is None else with_samples(table, self.sheet)
        try:
            calibration = self.calibration or calibrate(
                table,
                self.sheet,
                internal_standard=self.internal_standard,
                weighting=self.weighting,
            )
        except InputError as error:  # the fit is not lost over a mistyped name
            return Analysis(table, hits, failure=f"{error} The results hold no concentrations.")
        table = calibration.quantify(table)
        if self.sheet is not None and len(calibration.curves):
            table = with_known(table, self.sheet, calibration.curves)
        return Analysis(table, hits, calibration)

    @staticmethod
    def _with_indices(table: PeakTable, ladder: dict[float, float]) -> PeakTable:
        table = table.assign(retention_index=retention_index(table.peaks["rt1_s"], ladder))
        compounds = table.compounds
        if outside := int(compounds["retention_index"].isna().sum()):
            console.warn(
                f"{outside} of the peaks lie outside the alkane ladder ({min(ladder.values()):g}–"
                f"{max(ladder.values()):g} s), and have no retention index. If the ladder's times "
                "are minutes, head their column 'rt1 (min)'."
            )
        if "library_ri" in compounds:
            gap = (compounds["retention_index"] - compounds["library_ri"]).abs()
            doubtful = table.peaks["peak"].isin(gap.index[gap > _INDEX_TOLERANCE])
            table = table.with_flag("ri_mismatch", doubtful)
        return table

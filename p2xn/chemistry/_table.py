"""The peak table: what was found, how much of it, and where."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from p2xn.chemistry._naming import NAME_COLUMNS, choose_names
from p2xn.io import acquired_at

# Below this match factor a library's best hit is a poor one, and its name would mislead.
MIN_MATCH = 700.0

FLAGS = {
    "duplicate": "Another peak has nearly the same spectrum: an isomer, or the rank is too high.",
    "empty": "The component is detected in no sample. The rank may be too high.",
    "cut_off": "The peak reaches the edge of the window, so its area is too small.",
    "starts_disagree": "Different starts of the fit gave different answers.",
    "unmodelled": "The sample holds something that the model lacks, which may bias the area.",
    "not_converged": "The fit stopped before it converged.",
    "cancelling": "The component largely cancels another. The rank may be too high.",
    "no_peaks": "The components are no peaks. For data that is no chromatogram, use method exact.",
    "split": "The peak shares its spectrum with another, as isomers do, and was parted from it.",
    "strayed": "The peak lay further off than the drift explains, so it may be another.",
    "not_measured": "The run has no scans where the peak would be.",
    "saturated": "The peak reached the detector's limit, so part of its area is inferred.",
    "background": "It lasts far longer than a peak: solvent, bleed or a streak. It is not tested.",
    "ambiguous": "Another compound fits about as well, or another peak has the same name.",
    "name_taken": "The best hit fits another peak better, so this one gets no name.",
    "ri_mismatch": "The retention index is more than 50 from the library's: doubt the name.",
    "blank_level": "The area is less than three times the mean area in the blanks.",
    "no_internal_standard": "The internal standard was not detected in this sample.",
    "below_lod": "The concentration is below the limit of detection.",
    "below_loq": "The concentration is below the limit of quantification.",
    "below_range": "The concentration is below the lowest standard, so it is extrapolated.",
    "above_range": "The concentration is more than 10% above the highest standard.",
}
# These say how much a sample holds, and nothing against the peak as a whole. Each has a mark.
RANGE_FLAGS = {
    "below_lod": "< LOD",
    "below_loq": "< LOQ",
    "below_range": "below range",
    "above_range": "above range",
}
_LEVEL_FLAGS = ("", "blank_level", "no_internal_standard", *RANGE_FLAGS)

# Columns that describe a compound, and so are the same in every sample.
_IDENTITY = ("name", "target", "match", "reverse_match", "library_ri", "base_mz", "region")
_ABOUT_THE_NAME = ("confidence", "coverage", "lead", "correction", "quantifier_mz")


@dataclass(frozen=True, eq=False, repr=False)
class PeakTable:
    """Every compound's area and position in every sample, with its spectrum.

    Attributes
    ----------
    peaks : DataFrame
        A row for each peak and sample: `peak`, `sample`, `area`, `area_error`, `signal_to_noise`,
        `detected`, `rt1_s`, `rt2_s`, `base_mz` and `flags` (words joined by ";"). Naming and
        calibration add columns.
    spectra : DataFrame
        Peaks × m/z. The columns are the masses that were measured.
    maps : mapping of peak to DataArray
        Each peak's elution profile in the sample that holds most of it, which `attrs["sample"]`
        names, over the times measured in that run.
    notes : tuple of str
        Warnings that a reader of the table should see.
    """

    peaks: pd.DataFrame
    spectra: pd.DataFrame
    maps: Mapping[str, xr.DataArray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def samples(self) -> list[str]:
        """The samples' names, in the order given. A table without peaks has none."""
        return list(self.peaks["sample"].unique())

    @property
    def areas(self) -> pd.DataFrame:
        """Areas, samples × peaks."""
        return self.wide("area")

    @property
    def compounds(self) -> pd.DataFrame:
        """A row for each peak: its identity, median position, largest area and the fit's flags."""
        by_peak = self.peaks.groupby("peak", sort=False)
        found = self.peaks[self.peaks["detected"].astype(bool)].groupby("peak", sort=False)
        places = [c for c in self.peaks.columns if c.endswith(("_s", "_apex", "retention_index"))]
        summary = by_peak[[c for c in _IDENTITY if c in self.peaks]].first()
        # A time that was measured: the mean of two on either side of the fold would be far off.
        seen, expected = (rows[places].quantile(0.5, "lower") for rows in (found, by_peak))
        summary[places] = seen.reindex(summary.index).fillna(expected)
        summary["detected_in"] = by_peak["detected"].sum().astype(int)
        summary["max_area"] = by_peak["area"].max()
        summary["max_signal_to_noise"] = by_peak["signal_to_noise"].max()
        summary["flags"] = (
            by_peak["flags"].unique().map(lambda own: joined_flags(own, _LEVEL_FLAGS))
        )
        return summary.join(by_peak[[c for c in _ABOUT_THE_NAME if c in self.peaks]].first())

    def wide(self, column: str) -> pd.DataFrame:
        """One column of `peaks` as samples × peaks."""
        values = self.peaks.pivot(index="sample", columns="peak", values=column)
        return values.reindex(index=self.samples, columns=self.spectra.index)

    def with_names(self, hits: pd.DataFrame, min_match: float = MIN_MATCH) -> Self:
        """Name each peak after a library hit, if enough of both spectra was compared.

        It adds `name`, `match`, `reverse_match`, `library_ri`, `coverage`, `lead` and `confidence`:
        "confident", "probable", "tentative" or "ambiguous". A column `retention_index`, if it is
        assigned first, chooses among isomers.

        Parameters
        ----------
        hits : DataFrame
            From `search_library`.
        min_match : float
            A peak whose best match factor is lower gets no new name.
        """
        best = choose_names(hits, self.compounds, min_match)
        best = best.reindex(self.peaks["peak"]).set_axis(self.peaks.index)
        best["name"] = best["name"].where(best["name"].notna(), self.peaks.get("name", ""))
        table = self.assign(**best[NAME_COLUMNS].fillna({"confidence": ""}))
        table = table.with_flag("ambiguous", best["confidence"] == "ambiguous")
        return table.with_flag("name_taken", best["is_taken"].eq(True))

    def assign(self, **columns: Any) -> Self:
        """A table with these columns of `peaks` added or replaced, as `DataFrame.assign`."""
        return replace(self, peaks=self.peaks.assign(**columns))

    def with_flag(self, word: str, where: pd.Series) -> Self:
        """A table in which exactly the rows `where` of `peaks` carry the flag `word`."""
        flags = self.peaks["flags"].fillna("").astype(str)
        others = flags.str.replace(rf"(^|;){word}(?=;|$)", "", regex=True)
        return self.assign(flags=others.mask(where, others + f";{word}").str.lstrip(";"))

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.compounds}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{self.compounds.to_html(max_rows=30, na_rep='')}"

    def _title(self) -> str:
        return f"PeakTable: {len(self.spectra)} peaks in {len(self.samples)} samples"


def joined_flags(cells: Iterable[object], left_out: Container[str]) -> str:
    """The words of several cells of flags as one cell."""
    words = (word for cell in cells if isinstance(cell, str) for word in cell.split(";"))
    return ";".join(dict.fromkeys(word for word in words if word not in left_out))


def is_background(compounds: pd.DataFrame) -> pd.Series:
    """Which rows of `PeakTable.compounds` are solvent, bleed or a streak."""
    return compounds["flags"].str.contains("background")


def measured_areas(table: PeakTable) -> pd.DataFrame:
    """The areas with NaN, in place of about zero, where a run was not measured."""
    peaks = table.peaks
    is_lost = peaks["flags"].str.contains("not_measured", na=False) & ~peaks["detected"].eq(True)
    return table.assign(area=peaks["area"].mask(is_lost)).areas


def with_time_stamps(table: PeakTable, paths: Iterable[Path]) -> PeakTable:
    """Add the column `acquired`, if the file of every sample says when that was."""
    stamps = [stamp.isoformat() for path in paths if (stamp := acquired_at(path))]
    if len(stamps) != len(table.samples) or not stamps:
        return table
    return table.assign(
        acquired=table.peaks["sample"].map(dict(zip(table.samples, stamps, strict=True)))
    )

"""From areas to concentrations."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few
from p2xn.chemistry._curve import WEIGHT_POWERS, Weighting, fit_curve, total_error
from p2xn.chemistry._lookup import candidates, find_peak
from p2xn.chemistry._sheet import Column, by_sample, tie_columns
from p2xn.chemistry._table import PeakTable
from p2xn.io import roles_of

# A curve below this R² gets a warning.
_GOOD_FIT = 0.99
# A column that names no compound is taken to describe the peaks that follow it this well.
_FOLLOWS = 0.9
# Replicates of the top standard scatter around it, and should not be flagged for that.
_RANGE_MARGIN = 1.1
# Per cent by which a standard may be read back wrongly before the weighting is worth a warning.
_READ_WELL = 15

_CURVE_COLUMNS = [
    *("peak", "compound", "unit", "slope", "intercept", "r_squared", "lod", "loq", "limits_from"),
    *("lowest", "highest", "n_standards", "suited_weighting", "lod_response", "loq_response"),
    *("lowest_response", "scatter", "intercept_error", "slope_error", "covariance"),
]
_POINT_COLUMNS = ["peak", "sample", "known", "response", "response_error"]
_READ_BACK = ["back_calculated", "error_percent"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Straight calibration lines: response = intercept + slope · concentration.

    Attributes
    ----------
    curves : DataFrame
        A row for each calibrated peak: `compound` and `unit` from the sheet, `slope`, `intercept`,
        `r_squared`, `lod`, `loq`, `limits_from`, the `lowest` and `highest` standard, and
        `n_standards`; the `suited_weighting`, and what the limits and errors rest on.
    points : DataFrame
        The standards: `peak`, `sample`, `known`, `response`, `response_error`, and what the line
        makes of each: `back_calculated` and `error_percent`.
    internal_standard : str or None
        The peak by whose area the others are divided to give the response.
    """

    curves: pd.DataFrame
    points: pd.DataFrame
    internal_standard: str | None = None

    def quantify(self, table: PeakTable) -> PeakTable:
        """Add `concentration`, `concentration_error` and `unit` to a table of the same peaks.

        Values outside a curve's limits are kept as calculated, and flagged. The error is that of
        the areas alone, and `concentration_total_error` has the curve's too.
        With an internal standard, `relative_area` is added for every peak.
        """
        if table.peaks.empty:
            return table
        response, error = _responses(table, self.internal_standard)
        if self.internal_standard:
            table = table.assign(relative_area=response)
            table = table.with_flag("no_internal_standard", response.isna())
            # The internal standard is meant to be in the blanks.
            suspect = table.peaks["flags"].str.contains("blank_level")
            is_other = table.peaks["peak"] != self.internal_standard
            table = table.with_flag("blank_level", suspect & is_other)
        if self.curves.empty:
            return table
        curve = self.curves.reindex(table.peaks["peak"], columns=_CURVE_COLUMNS[1:])
        curve = curve.set_axis(table.peaks.index)
        value = (response - curve["intercept"]) / curve["slope"]
        table = table.assign(
            concentration=value,
            concentration_error=error / curve["slope"],
            unit=curve["unit"].fillna(""),
            concentration_total_error=total_error(curve, value, error),
        )

        def is_below(limit: str) -> pd.Series:
            """By the response, since a line that suits the top may read the low end wrongly."""
            own = curve[f"{limit}_response"]  # a curve saved by the first release has none
            return (response < own).where(own.notna(), value < curve[limit])

        absent = value.notna() & (is_below("lod") | ~table.peaks["detected"])
        table = table.with_flag("below_lod", absent)
        table = table.with_flag("below_loq", ~absent & is_below("loq"))
        standards = pd.MultiIndex.from_frame(self.points.query("known > 0")[["peak", "sample"]])
        is_standard = pd.MultiIndex.from_frame(table.peaks[["peak", "sample"]]).isin(standards)
        is_low = (is_below("lowest") | (value < curve["lowest"])).mask(
            is_standard, value < (1 - _READ_WELL / 100) * curve["lowest"]
        )
        table = table.with_flag("below_range", is_low & ~absent & ~is_below("loq"))
        return table.with_flag("above_range", value > _RANGE_MARGIN * curve["highest"])


def calibrate(
    table: PeakTable,
    sheet: pd.DataFrame | None,
    *,
    internal_standard: str | None = None,
    weighting: Weighting = "none",
) -> Calibration:
    """Fit a calibration line for each compound whose concentrations a sample sheet gives.

    A column's heading is tied to a peak by its library name ("Adipic acid", for its derivatives
    too), its label ("P2"), its base peak ("m/z 111") or its target's name, and may end in a unit in
    brackets. A heading that fits no peak, or several, is left out with a `DataWarning`. A column
    headed just "concentration" serves every peak that follows it. Blanks count as standards of 0.

    The limits of detection and quantification are 3.3 σ and 10 σ over the slope. σ is the standard
    deviation of the blanks if there are three or more, and otherwise the scatter at the lowest
    standard, under the weighting that suits the residuals. It is never less than the noise in the
    lowest level's area. QC runs are no standards.

    Parameters
    ----------
    table : PeakTable
    sheet : DataFrame or None
        From `read_samples`, or a frame of concentrations (NaN if unknown) indexed by sample.
        None gives no curves, only areas relative to the internal standard.
    internal_standard : str, optional
        A peak, named as in a heading, that has the same concentration in every sample.
    weighting : "none", "1/x" or "1/x2"
        The weights of the standards. Over a wide range, "1/x" serves the low end better.

    Returns
    -------
    Calibration
    """
    if weighting not in WEIGHT_POWERS:
        raise InputError(f"weighting is one of {', '.join(WEIGHT_POWERS)}, not {weighting!r}.")
    standard = find_standard(table, internal_standard) if internal_standard else None
    response, error = _responses(table, standard)
    measured = table.peaks.filter(["peak", "sample", "signal_to_noise"])
    measured = measured.assign(response=response, response_error=error)
    rows = pd.DataFrame() if sheet is None else by_sample(table, sheet)
    columns = {} if sheet is None else tie_columns(table, rows)
    if columns:
        rows = rows[roles_of(rows)["role"] != "QC"]

    curves, points, unrelated = [], [], []
    for peak, own in measured[measured["peak"].isin(columns)].groupby("peak", sort=False):
        column = columns[str(peak)]
        known = _levels(rows, column, is_internal_standard=peak == standard)
        used = own.assign(known=own["sample"].map(known)).dropna(subset=["known", "response"])
        if peak == standard:
            continue
        name = column.compound or "mixed standard"
        title = f"{peak} ({name})" if column.compound else str(peak)
        levels, responses, errors = used[_POINT_COLUMNS[2:]].to_numpy(float).T
        curve: dict[str, Any] = {"slope": 0}
        if levels.any():
            curve = fit_curve(levels, responses, errors, _noise(used), weighting)
        if curve["slope"] <= 0 or (not column.compound and curve["r_squared"] < _FOLLOWS):
            unrelated.append(title)
            continue
        found = (used["response"] - curve["intercept"]) / curve["slope"]
        misses = 100 * (found / used["known"].where(levels > 0) - 1)
        used = used.assign(back_calculated=found, error_percent=misses)
        _review(title, curve, weighting, misses.abs().max())
        curves.append(curve | {"peak": peak, "compound": name, "unit": column.unit})
        points += used.to_dict("records")
    if unrelated:
        _warn(
            f"There is no calibration for {a_few(unrelated)}: the standards' responses are "
            "missing, or do not rise with the concentration."
        )
    return Calibration(
        pd.DataFrame(curves, columns=_CURVE_COLUMNS).set_index("peak"),
        pd.DataFrame(points, columns=_POINT_COLUMNS + _READ_BACK),
        standard,
    )


def find_standard(table: PeakTable, text: str) -> str:
    """The label of the peak that is meant as the internal standard."""
    try:
        peak = find_peak(table, text)
    except InputError as error:
        raise InputError(f"The internal standard {error}") from None
    if not candidates(compounds := table.compounds, table.spectra, text):
        _warn(
            f"No peak is '{text}', so {peak} ({compounds['name'][peak]}), whose name starts alike, "
            "is the internal standard. Check that."
        )
    return peak


def _responses(table: PeakTable, standard: str | None) -> tuple[pd.Series, pd.Series]:
    """Each row's area, over the internal standard's if there is one, and its standard error."""
    peaks = table.peaks
    if standard is None:
        return peaks["area"], peaks["area_error"]
    own = peaks[peaks["peak"] == standard].set_index("sample")
    own = own[own["detected"] & (own["area"] > 0)]
    if lacking := [sample for sample in table.samples if sample not in own.index]:
        _warn(
            f"The internal standard {standard} was not detected in {a_few(lacking)}, which "
            "therefore cannot be quantified."
        )
    area, error = (peaks["sample"].map(own[name]).astype(float) for name in ("area", "area_error"))
    ratio = peaks["area"] / area
    return ratio, (peaks["area_error"] ** 2 + (ratio * error) ** 2) ** 0.5 / area


def _noise(points: pd.DataFrame) -> float:
    """The noise in a small response.

    A blank's area error also holds what a neighbour may have lent it. That is alike in all runs
    and goes into the intercept, so the noise under the lowest standard counts if it is less.
    """
    known = points["known"]
    error = points["response_error"][known == known.min()].fillna(0).mean()
    lowest = points[known == known[known > 0].min()]
    noise = (lowest["response"] / lowest.get("signal_to_noise", np.nan)).mean()
    return float(noise if 0 < noise < error else error)


def _levels(rows: pd.DataFrame, column: Column, is_internal_standard: bool) -> pd.Series:
    """Each sample's known concentration, with zero for the blanks."""
    known = rows[column.heading].astype(float)
    if not known.dropna().between(0, np.inf, inclusive="left").all():
        raise InputError(
            f"'{column.heading}' has a negative or infinite concentration. Correct it."
        )
    if is_internal_standard and column.compound and known[known > 0].nunique() > 1:
        raise InputError(
            f"The internal standard must be the same in every sample, but '{column.heading}' "
            "varies. Choose another, or remove that column."
        )
    return known.mask(known.isna() & rows["blank"], 0.0)


def _review(title: str, curve: dict[str, Any], weighting: str, worst: float) -> None:
    suited, r_squared = curve["suited_weighting"], curve["r_squared"]
    if suited != weighting and worst > _READ_WELL and not r_squared < _FOLLOWS:
        _warn(
            f"The weighting '{weighting}' does not suit the calibration of {title}: a standard is "
            f"read back {worst:.0f}% off. Use --weighting {suited} (weighting in Python)."
        )
    if r_squared < _GOOD_FIT:
        _warn(
            f"The calibration of {title} is poor (R² = {r_squared:.3f}). Check that the column "
            "belongs to this peak, and look for saturation."
        )
    elif np.isnan(r_squared):
        _warn(f"The calibration of {title} has too few levels to show whether it is linear.")


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)

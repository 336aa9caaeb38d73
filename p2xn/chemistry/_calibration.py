"""From areas to concentrations."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few
from p2xn.chemistry._curve import (
    DEGREES,
    WEIGHT_POWERS,
    Curve,
    Weighting,
    carried_over,
    concentration,
    fit_curve,
    is_bent,
    total_error,
)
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

# A line that an earlier release saved lacks these.
_OF_A_QUADRATIC = (
    *("quadratic", "quadratic_error"),
    *("quadratic_intercept_covariance", "quadratic_slope_covariance"),
)
_CURVE_COLUMNS = [
    *("peak", "compound", "unit", "slope", "intercept", "r_squared", "lod", "loq", "limits_from"),
    *("lowest", "highest", "n_standards", "suited_weighting", "lod_response", "loq_response"),
    *("lowest_response", "scatter", "intercept_error", "slope_error", "covariance"),
    *_OF_A_QUADRATIC,
    "lack_of_fit_p",
]
_POINT_COLUMNS = ["peak", "sample", "known", "response", "response_error"]
_READ_BACK = ["back_calculated", "error_percent"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Calibration curves in the concentration c: response = intercept + slope·c + quadratic·c².

    Attributes
    ----------
    curves : DataFrame
        A row for each calibrated peak: `compound` and `unit` from the sheet, `slope`, `intercept`,
        `quadratic`, `r_squared`, `lod`, `loq`, `limits_from`, the `lowest` and `highest` standard,
        and `n_standards`; the `suited_weighting`, and what the limits and errors rest on.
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
        curve = curve.set_axis(table.peaks.index).fillna(dict.fromkeys(_OF_A_QUADRATIC, 0.0))
        value, slope = concentration(curve, response)
        table = table.assign(
            concentration=value,
            concentration_error=error / slope,
            unit=curve["unit"].fillna(""),
            concentration_total_error=total_error(curve, value, error, slope),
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
        is_beyond = (slope == 0) & (curve["quadratic"] < 0)
        return table.with_flag(
            "above_range", is_beyond | (value > _RANGE_MARGIN * curve["highest"])
        )


def calibrate(
    table: PeakTable,
    sheet: pd.DataFrame | None,
    *,
    internal_standard: str | None = None,
    weighting: Weighting = "none",
    curve: Curve = "linear",
) -> Calibration:
    """Fit a calibration curve for each compound whose concentrations a sample sheet gives.

    A column's heading is tied to a peak by its library name ("Adipic acid", for its derivatives
    too), its label ("P2"), its base peak ("m/z 111") or its target's name, and may end in a unit in
    brackets. A heading that fits no peak, or several, is left out with a `DataWarning`. A column
    headed just "concentration" serves every peak that follows it. Blanks count as standards of 0.

    The limits of detection and quantification are 3.3 σ and 10 σ over the slope. σ is the standard
    deviation of the blanks if there are three or more, and otherwise the scatter at the lowest
    standard, under the weighting that suits the residuals. It is never less than the noise in the
    lowest level's area. QC runs are no standards.

    A `DataWarning` says if the standards bend away from a line. It also names a blank with
    carry-over, which is left out.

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
    curve : "linear" or "quadratic"
        A quadratic needs three levels, and must rise over the whole range.

    Returns
    -------
    Calibration
    """
    if weighting not in WEIGHT_POWERS:
        raise InputError(f"weighting is one of {', '.join(WEIGHT_POWERS)}, not {weighting!r}.")
    if curve not in DEGREES:
        raise InputError(f"curve is one of {', '.join(DEGREES)}, not {curve!r}.")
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
        fitted = _fitted(used, title, weighting, DEGREES[curve], is_named=bool(column.compound))
        if fitted is None:
            unrelated.append(title)
            continue
        curves.append(fitted[0] | {"peak": peak, "compound": name, "unit": column.unit})
        points += fitted[1].to_dict("records")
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


def _fitted(
    used: pd.DataFrame, title: str, weighting: Weighting, degree: int, is_named: bool
) -> tuple[dict[str, Any], pd.DataFrame] | None:
    """One peak's curve, and its standards as it reads them back. None if they do not rise."""
    if not used["known"].any():
        return None
    known, responses = used[["known", "response"]].to_numpy(float).T
    noise = float(np.nan_to_num(used["response_error"][known == 0].min()))
    is_carried = carried_over(known, responses, noise)
    dirty, used = list(used["sample"][is_carried]), used[~is_carried]
    known, responses, errors = used[_POINT_COLUMNS[2:]].to_numpy(float).T
    curve = fit_curve(known, responses, errors, _noise(used), weighting, degree)
    slopes = curve["slope"] + 2 * curve["quadratic"] * np.array([0, known.max()])
    if degree > 1 and (slopes.min() <= 0 or not curve["quadratic"]):
        if line := _fitted(used, title, weighting, 1, is_named):
            _warn(f"No rising quadratic fits the standards of {title}, so its curve is straight.")
        return line
    if curve["slope"] <= 0 or (not is_named and curve["r_squared"] < _FOLLOWS):
        return None
    if dirty:
        _warn(
            f"The blank {a_few(dirty)} holds much more of {title} than a clean one would, as from "
            "carry-over, and is left out of its calibration. Check the runs after a high one."
        )
    found = concentration(curve, used["response"])[0]
    misses = 100 * (found / used["known"].where(known > 0) - 1)
    _review(title, curve, weighting, misses.abs().max(), is_bent(curve, known, responses))
    return curve, used.assign(back_calculated=found, error_percent=misses)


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


def _review(title: str, curve: dict[str, Any], weighting: str, worst: float, bends: bool) -> None:
    suited, r_squared = curve["suited_weighting"], curve["r_squared"]
    if suited != weighting and worst > _READ_WELL and not r_squared < _FOLLOWS:
        _warn(
            f"The weighting '{weighting}' does not suit the calibration of {title}: a standard is "
            f"read back {worst:.0f}% off. Use --weighting {suited} (weighting in Python)."
        )
    doubts = []
    if r_squared < _GOOD_FIT:
        doubts.append(
            f"The calibration of {title} is poor (R² = {r_squared:.3f}). Check that the column "
            "belongs to this peak, and look for saturation."
        )
    if bends:
        doubts.append(
            f"The standards of {title} bend away from a straight line (lack of fit, p = "
            f"{curve['lack_of_fit_p']:.1g}), and one is read back {worst:.0f}% off. Use --curve "
            "quadratic (curve in Python), or a narrower range."
        )
    if doubts:
        _warn(" ".join(doubts))
    elif np.isnan(r_squared):
        _warn(f"The calibration of {title} has too few levels to show whether it is linear.")


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)

"""One straight calibration line, with its limits and its errors.

The standards' variance is taken to grow as a power (0, 1 or 2) of the concentration. The line is
weighted as the user asks. The limits and errors follow the power that the standards show.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Weighting = Literal["none", "1/x", "1/x2"]
WEIGHT_POWERS = {"none": 0, "1/x": 1, "1/x2": 2}

# The limits of detection and quantification in standard deviations, as in ICH Q2.
_LOD, _LOQ = 3.3, 10.0
# Fewer blanks than this give no usable standard deviation.
_MIN_BLANKS = 3
_CLEARLY = 2.0  # log-likelihood by which another weighting must be ahead: a test at 5%
# Over a wider range, pipetting and injection make the scatter proportional as a rule.
_NARROW = 30


class _Line(NamedTuple):
    intercept: float
    slope: float
    weights: Floats  # a blank weighs as much as the lowest standard, and that weighs 1
    estimator: Floats  # (2, standards) gives the intercept and the slope from the responses
    squares: float
    freedom: int

    @classmethod
    def fit(cls, known: Floats, response: Floats, weighting: str) -> "_Line":
        low, has_intercept = known[known > 0].min(), int(np.ptp(known) > 0)
        weights = (low / np.maximum(known, low)) ** WEIGHT_POWERS[weighting]
        shares = weights / weights.sum() * has_intercept
        centred = known - shares @ known
        for_slope = weights * centred / (weights @ centred**2)
        estimator = np.array([shares - (shares @ known) * for_slope, for_slope])
        intercept, slope = estimator @ response
        squares = weights @ (response - intercept - slope * known) ** 2
        return cls(intercept, slope, weights, estimator, squares, len(known) - 1 - has_intercept)

    @property
    def scatter(self) -> float:
        """The standard deviation of a response at the lowest standard."""
        return float(np.sqrt(self.squares / self.freedom)) if self.freedom else 0.0

    def log_likelihood(self, known: Floats) -> float:
        """Restricted to the residuals, since a small calibration spends much on its line."""
        centred = known - np.average(known, weights=self.weights)
        information = self.weights.sum() * (self.weights @ centred**2)
        terms = (
            np.log(self.weights).sum() - np.log(information) - self.freedom * np.log(self.squares)
        )
        return float(terms / 2)


def fit_curve(
    known: Floats, response: Floats, errors: Floats, noise: float, weighting: Weighting
) -> dict[str, Any]:
    """Fit response = intercept + slope · concentration, through zero if there is only one level.

    `known` needs a positive entry. `errors` are the responses' own standard errors, and `noise` is
    the least that the limits may rest on.
    """
    lines = {name: _Line.fit(known, response, name) for name in WEIGHT_POWERS}
    line, suited, lowest = lines[weighting], str(weighting), known[known > 0].min()
    total = line.weights @ (response - np.average(response, weights=line.weights)) ** 2
    is_tested = bool(np.ptp(known) > 0 and line.freedom and total)
    if is_tested and line.squares > np.finfo(float).eps * total:
        odds = {name: each.log_likelihood(known) for name, each in lines.items()}
        usual = weighting if known.max() <= _NARROW * lowest else "1/x2"
        suited = max(odds, key=lambda name: odds[name] + _CLEARLY * (name == usual))
    low_end = lines[suited] if lines[suited].slope > 0 else line

    blanks = response[known == 0]
    spreads = {"area errors": noise}
    if len(blanks) >= _MIN_BLANKS and blanks.std() > 0:
        spreads["blanks"] = blanks.std(ddof=1)
    elif line.freedom > 0:
        spreads["residuals"] = low_end.scatter
    source = max(spreads, key=spreads.__getitem__)
    sigma = spreads[source] / low_end.slope if low_end.slope > 0 else np.nan

    variances = np.maximum(low_end.scatter**2 / low_end.weights, np.nan_to_num(errors) ** 2)
    covariance = (line.estimator * variances) @ line.estimator.T
    return {
        "slope": line.slope,
        "intercept": line.intercept,
        "r_squared": 1 - line.squares / total if is_tested else np.nan,
        "lod": _LOD * sigma,
        "loq": _LOQ * sigma,
        "limits_from": source,
        "lowest": lowest,
        "highest": known.max(),
        "n_standards": len(known),
        "suited_weighting": suited,
        "lod_response": low_end.intercept + _LOD * spreads[source],
        "loq_response": low_end.intercept + _LOQ * spreads[source],
        "lowest_response": low_end.intercept + low_end.slope * lowest,
        "scatter": low_end.scatter,
        "intercept_error": np.sqrt(covariance[0, 0]),
        "slope_error": np.sqrt(covariance[1, 1]),
        "covariance": covariance[0, 1],
    }


def total_error(curve: Any, value: Any, error: Any) -> Any:
    """The standard error of a concentration, with that of the line and the scatter about it.

    `curve` has the columns of `fit_curve` for each `value`, whose response has this `error`.
    """
    power = curve["suited_weighting"].map(WEIGHT_POWERS).astype(float)
    scatter = curve["scatter"] ** 2 * (value / curve["lowest"]).clip(lower=1) ** power
    of_line = (
        curve["intercept_error"] ** 2
        + (value * curve["slope_error"]) ** 2
        + 2 * value * curve["covariance"]
    )
    # The standards' scatter holds their areas' errors already.
    return (np.maximum(scatter, error**2) + of_line.clip(lower=0)) ** 0.5 / curve["slope"]

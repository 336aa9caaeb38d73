"""One calibration curve, straight or quadratic, with its limits and its errors.

The standards' variance is taken to grow as a power (0, 1 or 2) of the concentration. The curve is
weighted as the user asks. The limits and errors follow the power that the standards show.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Weighting = Literal["none", "1/x", "1/x2"]
WEIGHT_POWERS = {"none": 0, "1/x": 1, "1/x2": 2}
Curve = Literal["linear", "quadratic"]
DEGREES = {"linear": 1, "quadratic": 2}

# The limits of detection and quantification in standard deviations, as in ICH Q2.
_LOD, _LOQ = 3.3, 10.0
# Fewer blanks than this give no usable standard deviation.
_MIN_BLANKS = 3
_CLEARLY = 2.0  # log-likelihood by which another weighting must be ahead: a test at 5%
# Over a wider range, pipetting and injection make the scatter proportional as a rule.
_NARROW = 30
# A bend is worth a warning at this p-value, if it also moves some standard by this share.
_BEND_P, _BEND = 0.01, 0.05
_CARRIED = 0.2  # of the lowest standard's response: the most that guidelines allow in a blank


class _Line(NamedTuple):
    terms: Floats  # (3,) the intercept, the slope and the quadratic term, which may be 0
    weights: Floats  # a blank weighs as much as the lowest standard, and that weighs 1
    estimator: Floats  # (3, standards) gives the terms from the responses
    squares: float
    freedom: int
    log_information: float

    @classmethod
    def fit(cls, known: Floats, response: Floats, weighting: str, degree: int) -> "_Line":
        """It has no more terms than there are levels. One level gives a line through zero."""
        low, n_levels = known[known > 0].min(), len(set(known))
        powers = np.arange(min(degree + 1, n_levels)) if n_levels > 1 else np.ones(1, int)
        weights = (low / np.maximum(known, low)) ** WEIGHT_POWERS[weighting]
        columns = (known[:, None] / known.max()) ** powers * np.sqrt(weights)[:, None]
        estimator = np.zeros((3, len(known)))
        estimator[powers] = (
            np.linalg.pinv(columns) * np.sqrt(weights) / known.max() ** powers[:, None]
        )
        terms = estimator @ response
        squares = weights @ (response - polyval(known, terms)) ** 2
        information = np.linalg.slogdet(columns.T @ columns).logabsdet
        return cls(terms, weights, estimator, squares, len(known) - len(powers), information)

    @property
    def slope(self) -> float:
        return float(self.terms[1])

    @property
    def scatter(self) -> float:
        """The standard deviation of a response at the lowest standard."""
        return float(np.sqrt(self.squares / self.freedom)) if self.freedom else 0.0

    @property
    def log_likelihood(self) -> float:
        """Restricted to the residuals, since a small calibration spends much on its curve."""
        of_residuals = np.log(self.weights).sum() - self.freedom * np.log(self.squares)
        return float(of_residuals - self.log_information) / 2


def fit_curve(
    known: Floats, response: Floats, errors: Floats, noise: float, weighting: Weighting, degree: int
) -> dict[str, Any]:
    """Fit response = intercept + slope · concentration + quadratic · concentration².

    `known` needs a positive entry. `errors` are the responses' own standard errors, and `noise` is
    the least that the limits may rest on.
    """
    lines = {name: _Line.fit(known, response, name, degree) for name in WEIGHT_POWERS}
    line, suited, lowest = lines[weighting], str(weighting), known[known > 0].min()
    total = line.weights @ (response - np.average(response, weights=line.weights)) ** 2
    is_tested = bool(np.ptp(known) > 0 and line.freedom and total)
    if is_tested and line.squares > np.finfo(float).eps * total:
        suited = _suited(lines, known, weighting)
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
        "intercept": line.terms[0],
        "r_squared": 1 - line.squares / total if is_tested else np.nan,
        "lod": _LOD * sigma,
        "loq": _LOQ * sigma,
        "limits_from": source,
        "lowest": lowest,
        "highest": known.max(),
        "n_standards": len(known),
        "suited_weighting": suited,
        "lod_response": low_end.terms[0] + _LOD * spreads[source],
        "loq_response": low_end.terms[0] + _LOQ * spreads[source],
        "lowest_response": polyval(lowest, low_end.terms),
        "scatter": low_end.scatter,
        "intercept_error": np.sqrt(covariance[0, 0]),
        "slope_error": np.sqrt(covariance[1, 1]),
        "covariance": covariance[0, 1],
        "quadratic": line.terms[2],
        "quadratic_error": np.sqrt(covariance[2, 2]),
        "quadratic_intercept_covariance": covariance[0, 2],
        "quadratic_slope_covariance": covariance[1, 2],
        "lack_of_fit_p": _lack_of_fit(known, response, weighting, degree),
    }


def concentration(curve: Any, response: Any) -> tuple[Any, Any]:
    """What the columns of `fit_curve` make of a response, and the curve's slope there.

    Beyond the top of a quadratic there is no answer, and that top stands for it.
    """
    net, slope, bend = response - curve["intercept"], curve["slope"], curve["quadratic"]
    squares = slope**2 + 4 * bend * net
    local = np.sqrt(np.maximum(squares, 0))
    with np.errstate(all="ignore"):
        value = np.where(squares < 0, -slope / (2 * bend), 2 * net / (slope + local))
    return value + 0 * response, local


def is_bent(curve: dict[str, Any], known: Floats, response: Floats) -> bool:
    """Whether the standards lie clearly off a straight `curve`, by enough to matter."""
    levels = np.unique(known[known > 0])
    means = np.array([response[known == level].mean() for level in levels])
    misses = concentration(curve, means)[0] / levels - 1
    return bool(curve["lack_of_fit_p"] < _BEND_P and np.abs(misses).max() > _BEND)


def carried_over(known: Floats, response: Floats, noise: float) -> NDArray[np.bool_]:
    """The blanks that lie far above the others, or without others above the standards' line."""
    is_blank, found = known == 0, np.zeros(len(known), bool)
    if len(set(known[~is_blank])) < _MIN_BLANKS:
        return found
    line = _Line.fit(known[~is_blank], response[~is_blank], "1/x2", 1)
    allowed = _CARRIED * line.slope * known[~is_blank].min()
    for blank in np.flatnonzero(is_blank):
        lower = response[is_blank & (response < response[blank])]
        clean = np.median(lower) if len(lower) else max(line.terms[0], 0)
        sigma = max(noise, line.scatter, lower.std(ddof=1) if len(lower) > 1 else 0)
        is_high = response[blank] - max(clean, line.terms[0]) > max(allowed, 2 * _LOD * sigma)
        found[blank] = is_high and line.slope > 0
    return found


def _suited(lines: dict[str, _Line], known: Floats, weighting: str) -> str:
    """The weighting that the residuals favour. The usual one must be clearly behind to lose."""
    usual = weighting if known.max() <= _NARROW * known[known > 0].min() else "1/x2"
    return max(lines, key=lambda name: lines[name].log_likelihood + _CLEARLY * (name == usual))


def _lack_of_fit(known: Floats, response: Floats, weighting: str, degree: int) -> float:
    """Mandel's test of a line against a quadratic, under the weighting that suits the latter."""
    from scipy import stats  # slow to import

    bent = {name: _Line.fit(known, response, name, 2) for name in WEIGHT_POWERS}
    if degree > 1 or len(set(known)) < 4:
        return np.nan
    least = float(np.finfo(float).eps * (response @ response))
    bent = {name: each._replace(squares=max(each.squares, least)) for name, each in bent.items()}
    suited = _suited(bent, known, weighting)
    gain = _Line.fit(known, response, suited, 1).squares - bent[suited].squares
    return float(stats.f.sf(gain / bent[suited].scatter ** 2, 1, bent[suited].freedom))


def total_error(curve: Any, value: Any, error: Any, slope: Any) -> Any:
    """The standard error of a concentration, with that of the curve and the scatter about it.

    `curve` has the columns of `fit_curve` for each `value`. There it has this `slope`, and the
    response this `error`.
    """
    power = curve["suited_weighting"].map(WEIGHT_POWERS).astype(float)
    scatter = curve["scatter"] ** 2 * (value / curve["lowest"]).clip(lower=1) ** power
    of_line = (
        curve["intercept_error"] ** 2
        + (value * curve["slope_error"]) ** 2
        + 2 * value * curve["covariance"]
        + (value**2 * curve["quadratic_error"]) ** 2
        + 2 * value**2 * curve["quadratic_intercept_covariance"]
        + 2 * value**3 * curve["quadratic_slope_covariance"]
    )
    # The standards' scatter holds their areas' errors already.
    return (np.maximum(scatter, error**2) + of_line.clip(lower=0)) ** 0.5 / slope

"""One straight calibration line, with its limits."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Weighting = Literal["none", "1/x", "1/x2"]
WEIGHT_POWERS = {"none": 0, "1/x": 1, "1/x2": 2}

# The limits of detection and quantification in standard deviations, as in ICH Q2.
_LOD, _LOQ = 3.3, 10.0
# Fewer blanks than this give no usable standard deviation.
_MIN_BLANKS = 3


def fit_curve(
    known: Floats, response: Floats, errors: Floats, weighting: Weighting
) -> dict[str, Any]:
    """Fit response = intercept + slope · concentration, through zero if there is only one level.

    `known` needs a positive entry. `errors` are the responses' own standard errors.
    """
    low = known[known > 0].min()
    # A blank weighs as much as the lowest standard, and that weighs 1.
    weights = (low / np.maximum(known, low)) ** WEIGHT_POWERS[weighting]
    has_intercept = np.ptp(known) > 0
    centre = np.average(known, weights=weights) * has_intercept
    mean = np.average(response, weights=weights) * has_intercept
    slope = weights @ ((known - centre) * (response - mean)) / (weights @ (known - centre) ** 2)
    intercept = mean - slope * centre
    squares = weights @ (response - intercept - slope * known) ** 2
    total = weights @ (response - mean) ** 2
    freedom = len(known) - 1 - has_intercept

    blanks = response[known == 0]
    spreads = {"area errors": float(np.nan_to_num(errors[known == known.min()]).mean())}
    if len(blanks) >= _MIN_BLANKS and blanks.std() > 0:
        spreads["blanks"] = blanks.std(ddof=1)
    elif freedom > 0:
        spreads["residuals"] = np.sqrt(squares / freedom)
    source = max(spreads, key=spreads.__getitem__)
    noise = spreads[source] / slope if slope > 0 else np.nan
    return {
        "slope": slope,
        "intercept": intercept,
        "r_squared": 1 - squares / total if has_intercept and freedom and total else np.nan,
        "lod": _LOD * noise,
        "loq": _LOQ * noise,
        "limits_from": source,
        "lowest": low,
        "highest": known.max(),
        "n_standards": len(known),
    }

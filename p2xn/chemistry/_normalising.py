"""Making the samples' areas comparable."""

import warnings
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few
from p2xn.chemistry._significance import SIGNIFICANT, Design, significance

Normalisation = Literal["auto", "internal-standard", "pqn", "none"]
NORMALISATIONS = ("auto", "internal-standard", "pqn", "none")

# With fewer common peaks, their median quotient would follow the very differences that are sought.
_FEWEST_PEAKS = 10
_COMMON = 0.5  # of the samples, in which a peak must be detected
# A quotient needs most peaks to stay. With this share found to differ, about as many more do.
_MOST_CHANGED = 1 / 3


class Divisors(NamedTuple):
    """What each sample's areas are divided by, and how that was found."""

    values: pd.Series
    method: str
    description: str


def divisors(
    areas: pd.DataFrame,
    samples: pd.DataFrame,
    design: Design | None,
    standard: str | None,
    method: Normalisation,
) -> Divisors:
    """`areas` are samples × peaks, with NaN where a peak is not detected.

    There is a `design` if the groups can be tested.
    """
    if method not in NORMALISATIONS:
        raise InputError(f"normalisation is one of {', '.join(NORMALISATIONS)}, not {method!r}.")
    if method == "internal-standard" and not standard:
        raise InputError("To normalise by an internal standard, name one (--internal-standard).")
    is_used = (samples["role"] == "QC") | (samples["group"] != "")
    prepared, named = _preparation(samples)
    if standard and method in ("auto", "internal-standard"):
        text = f"Areas are divided by that of the internal standard, {standard}"
        # A blank or a standard without it is only drawn, so the usual area serves.
        own = areas[standard].where(is_used, areas[standard].fillna(areas[standard].median()))
        also = f", and corrected for {named}" * bool(named)
        return Divisors(own * prepared, "internal-standard", f"{text}{also}.")

    common, why = areas.loc[:, areas[is_used].notna().mean() > _COMMON], ""
    is_prepared = prepared[samples["group"] != ""].nunique() > 1
    if method == "pqn" and is_prepared:
        _warn(f"The probabilistic quotient takes the place of the sheet's {named}.")
    if method == "auto" and common.shape[1] < _FEWEST_PEAKS and not is_prepared:
        why = ": there is no internal standard, and too few peaks for a probabilistic quotient"
    elif method == "pqn" or (method == "auto" and not is_prepared):
        quotients, n_steady, changed = _steady_quotients(common, is_used, design)
        doubt = "a probabilistic quotient assumes that few peaks differ, but even after it "
        doubt += f"{changed:.0%} do"
        if method == "pqn" and changed > _MOST_CHANGED:
            _warn(f"The fold changes may be far off: {doubt}. Compare them with the raw ones.")
        if method == "pqn" or changed <= _MOST_CHANGED:
            text = f"Areas are normalised by probabilistic quotient, over {n_steady:,} peaks."
            return Divisors(quotients.where(is_used, 1.0), "pqn", text)
        why = f": there is no internal standard, and {doubt}"
    text = f"Areas are corrected for {named}" if is_prepared else "Areas are not normalised"
    return Divisors(prepared, "none", f"{text}{why}.")


def _preparation(samples: pd.DataFrame) -> tuple[pd.Series, str]:
    """How much of each sample its run holds, by the sheet; and which columns say so."""
    masses, prepared = samples["mass"][samples["group"] != ""], 1 / samples["dilution"].fillna(1)
    named = ["dilution"] * bool(samples["dilution"].notna().any())
    # Only if every sample of a group has its mass can they all be set against it.
    if masses.notna().all():
        prepared *= (samples["mass"] / masses.mean()).fillna(1)
        named.append("sample mass")
    elif masses.notna().any():
        lacking = a_few(list(masses.index[masses.isna()]))
        _warn(f"The comparison ignores the masses, since {lacking} have none. Fill them in.")
    return prepared, " and ".join(named)


def _steady_quotients(
    areas: pd.DataFrame, is_used: pd.Series, design: Design | None
) -> tuple[pd.Series, int, float]:
    """The quotients over the peaks that do not differ; their number; and the share that does.

    Changes in one direction pull the median quotient along, until the other peaks seem to differ.
    So those that differ are left out, up to half of all.
    """
    quotients = _quotients(areas, is_used)
    if design is None or areas.empty:
        return quotients, areas.shape[1], 0.0

    def differing(by: pd.Series) -> pd.Series:
        tests = significance(np.log2(areas.div(by, axis=0)), areas.notna(), design)
        return tests["p_value"][tests["q_value"] < SIGNIFICANT]

    steady = areas.columns.drop(differing(quotients).nsmallest(areas.shape[1] // 2).index)
    quotients = _quotients(areas[steady], is_used).fillna(quotients)
    n_differing = len(differing(quotients)) if len(steady) < areas.shape[1] else 0
    return quotients, len(steady), n_differing / areas.shape[1]


def _quotients(areas: pd.DataFrame, is_used: pd.Series) -> pd.Series:
    """Dieterle et al., doi 10.1021/ac051632c. Blanks and standards lack the samples' matrix."""
    scaled = areas.div((areas / areas[is_used].median()).median(axis=1), axis=0)
    return (areas / scaled[is_used].median()).median(axis=1)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)

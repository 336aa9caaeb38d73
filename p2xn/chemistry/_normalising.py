"""Making the samples' areas comparable."""

import warnings
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few
from p2xn.chemistry._significance import FEWEST_REPLICATES, SIGNIFICANT, significance

Normalisation = Literal["auto", "internal-standard", "pqn", "none"]
NORMALISATIONS = ("auto", "internal-standard", "pqn", "none")

# With fewer common peaks, their median quotient would follow the very differences that are sought.
_FEWEST_PEAKS = 10
_COMMON = 0.5  # of the samples, in which a peak must be detected


class Divisors(NamedTuple):
    """What each sample's areas are divided by, and how that was found."""

    values: pd.Series
    method: str
    description: str


def divisors(
    areas: pd.DataFrame, samples: pd.DataFrame, standard: str | None, method: Normalisation
) -> Divisors:
    """`areas` are samples × peaks, with NaN where a peak is not detected."""
    if method not in NORMALISATIONS:
        raise InputError(f"normalisation is one of {', '.join(NORMALISATIONS)}, not {method!r}.")
    if method == "internal-standard" and not standard:
        raise InputError("To normalise by an internal standard, name one (--internal-standard).")
    is_used = (samples["role"] == "QC") | (samples["group"] != "")
    # Only if every sample of a group has its mass can they all be set against it.
    masses = samples["mass"][samples["group"] != ""]
    by_mass = masses.notna().all()
    prepared = 1 / samples["dilution"].fillna(1)
    if by_mass:
        prepared *= (samples["mass"] / masses.mean()).fillna(1)
    named = ["dilution"] * bool(samples["dilution"].notna().any()) + ["sample mass"] * bool(by_mass)
    also = f", and corrected for {' and '.join(named)}" * bool(named)

    def as_prepared(values: "pd.Series | float") -> pd.Series:
        if masses.notna().any() and not by_mass:
            lacking = a_few(list(masses.index[masses.isna()]))
            message = f"The comparison ignores the masses, since {lacking} have none. Fill them in."
            warnings.warn(message, DataWarning, stacklevel=4)
        return values * prepared

    if standard and method in ("auto", "internal-standard"):
        text = f"Areas are divided by that of the internal standard, {standard}{also}."
        # A blank or a standard without it is only drawn, so the usual area serves.
        own = areas[standard].where(is_used, areas[standard].fillna(areas[standard].median()))
        return Divisors(as_prepared(own), "internal-standard", text)
    common = areas.loc[:, areas[is_used].notna().mean() > _COMMON]
    if method == "pqn" or (method == "auto" and common.shape[1] >= _FEWEST_PEAKS):
        quotients = _quotients(common, is_used)
        steady = _steady(common.div(quotients, axis=0), samples["group"])
        quotients = _quotients(common[steady], is_used).fillna(quotients)
        text = f"Areas are normalised by probabilistic quotient, over {len(steady):,} peaks."
        return Divisors(quotients.where(is_used, 1.0), "pqn", text)
    why = ": there is no internal standard, and too few peaks for a probabilistic quotient"
    text = (
        f"Areas are not normalised{why * (method == 'auto')}{also.replace(', and', '. They are')}."
    )
    return Divisors(as_prepared(1.0), "none", text)


def _quotients(areas: pd.DataFrame, is_used: pd.Series) -> pd.Series:
    """Dieterle et al., doi 10.1021/ac051632c. Blanks and standards lack the samples' matrix."""
    scaled = areas.div((areas / areas[is_used].median()).median(axis=1), axis=0)
    return (areas / scaled[is_used].median()).median(axis=1)


def _steady(values: pd.DataFrame, groups: pd.Series) -> pd.Index:
    """The peaks without those that differ, up to half of all.

    Changes in one direction pull the median quotient along, until the other peaks seem to differ.
    """
    members = [groups.index[groups == name] for name in groups.unique() if name]
    members = [rows for rows in members if len(rows) >= FEWEST_REPLICATES]
    if len(members) < 2 or values.empty:
        return values.columns
    tests = significance(np.log2(values), values.notna(), members)
    clearest = tests["p_value"][tests["q_value"] < SIGNIFICANT].nsmallest(values.shape[1] // 2)
    return values.columns.drop(clearest.index)

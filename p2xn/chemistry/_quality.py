"""What is worth knowing of each run, and which runs and peaks cannot be trusted."""

import warnings

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning
from p2xn.chemistry._table import PeakTable, is_background

BLANK_FACTOR = 3.0  # a peak is usually not trusted until it is this many times its level in blanks

# A run is far from its group at this many times the others' distance, and this many doublings.
_FAR, _LEAST_SHIFT, _LEAST_MISFIT = 5.0, 1.5, 0.5
_FEWEST = 3  # runs of a group, and peaks
_FEWEST_PROPORTIONS = 10  # with fewer peaks, one of them could make a run look unlike


def run_table(table: PeakTable, samples: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row for each run: what `samples` says of it, its total area, peaks and retention shift."""
    is_analyte = ~is_background(table.compounds)
    areas, detected = table.areas.loc[:, is_analyte], table.wide("detected").eq(True)
    times = table.wide("rt1_s").where(detected).loc[:, is_analyte]
    measured = {
        "total_area": areas.sum(axis=1),
        "n_detected": detected.loc[:, is_analyte].sum(axis=1),
        "rt1_shift_s": (times - times.median()).median(axis=1),
    }
    known = pd.DataFrame({"order": injection_order(table)}) if samples is None else samples
    return known.assign(**measured).rename_axis("sample")


def injection_order(table: PeakTable) -> pd.Series:
    """From 1, by the files' time stamps. It is unknown unless each has one of its own."""
    stamps = (
        table.peaks.reindex(columns=["sample", "acquired"]).groupby("sample")["acquired"].first()
    )
    is_known = stamps.notna().all() and stamps.is_unique
    return (
        stamps.rank().where(pd.Series(is_known, stamps.index)).reindex(table.samples).astype(float)
    )


def at_blank_level(areas: pd.DataFrame, detected: pd.DataFrame, samples: pd.DataFrame) -> pd.Series:
    """The peaks of which no group holds much more than the usual blank."""
    blanks = (areas * detected)[samples["role"] == "blank"].median()
    is_grouped = samples["group"] != ""
    return areas[is_grouped].groupby(samples["group"]).mean().max() < BLANK_FACTOR * blanks


def mention_outliers(logs: pd.DataFrame, factors: pd.Series, samples: pd.DataFrame) -> None:
    """Name the runs that are far from their group, in their signal or in their composition.

    `logs` are the log₂ values of the peaks that most runs have, after division by the `factors`.
    """
    sets = samples["group"].mask(samples["role"] == "QC", " QC")
    sets = sets[(sets != "") & (sets.map(sets.value_counts()) >= _FEWEST)]
    if sets.empty or logs.shape[1] < _FEWEST:
        return
    logs = logs.add(np.log2(factors * samples["dilution"].fillna(1)), axis=0).loc[sets.index]
    misses = logs - logs.groupby(sets).transform("median")
    shifts = misses.median(axis=1)
    misfits = misses.sub(shifts, axis=0).abs().mean(axis=1)
    is_shifted = shifts.abs() > max(_LEAST_SHIFT, _FAR * shifts.abs().median())
    usual = misfits.groupby(sets).transform("median").clip(lower=misfits.median())
    is_unlike = (misfits > _FAR / 2 * usual) & (misfits > _LEAST_MISFIT)
    is_unlike &= logs.shape[1] >= _FEWEST_PROPORTIONS
    for run in sets.index[is_shifted | is_unlike]:
        how = f"its peaks are {2 ** shifts[run]:.2g} times as large"
        how += ", as after a failed injection" * bool(shifts[run] < 0)
        how = how if is_shifted[run] else "its peaks are in other proportions"
        warnings.warn(
            f"{run} is far from the other runs of {sets[run].strip()}: {how}. It is compared all "
            "the same. Check it, and clear its group in the sheet to leave it out.",
            DataWarning,
            stacklevel=3,
        )

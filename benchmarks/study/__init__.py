"""Simulated studies, and how a peak table of one is scored."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.scenarios import MZ, real_spectra
from p2xn import simulate
from p2xn.chemistry import PeakTable, is_background
from p2xn.simulate import SimulatedStudy

# A peak is a compound if its spectrum is this alike, and its apex this near in the typical sample.
SAME_SPECTRUM, SAME_APEX = 0.9, 2.0

# What differs from the defaults of `simulate.study`: 6 runs of 33,000 scans, 60 compounds.
STUDIES: dict[str, dict[str, Any]] = {
    "standard": {},
    "crowded": {"n_compounds": 120},
    "faint": {"counts": 3000.0},
    "sparse": {"background": 0.02, "threshold": 0.0, "gain": 1e3},
    "thresholded": {"background": 0.02, "threshold": 3.0},
    "drifting": {"run_drift": (15.0, 30.0), "compound_drift": (1.5, 5.0), "n_modulations": 220},
    "narrow": {"widths": (0.6, 1.5), "rate": 20.0, "period": 6.03, "compound_drift": (0.5, 1.0)},
    "broad": {"widths": (2.0, 8.0), "rate": 100.0, "period": 3.0, "n_modulations": 330},
    "single": {"n_samples": 1},
}
# As instruments produce them: 110 s at 200 scans a second, in 450 masses.
INSTRUMENT_LIKE: dict[str, Any] = {
    "n_samples": 4,
    "n_compounds": 80,
    "n_modulations": 44,
    "period": 2.5,
    "rate": 200.0,
    "mz": np.arange(50, 500),
    "widths": (0.9, 5.0),
    "band": 0.08,
    "span": 1e4,
    "absent": 0.05,
    "run_drift": (1.0, 6.0),
    "compound_drift": (0.3, 2.0),
    "widening": 0.8,
    "overload": 0.6,
    "counts": 3e5,
    "background": 0.3,
    "bleed": 150.0,
    "flicker": 0.01,
    "threshold": 4.0,
    "compression": 0.3,
}


class Score(NamedTuple):
    recall: float
    precision: float
    median_error: float  # of the areas of the compounds found, where they are present
    worst_tenth: float  # the error that nine in ten of those stay below
    scaled_error: float  # the median, after one factor for each compound
    covered: float  # the share of the true areas that lie within two standard errors


def make(folder: Path, seed: int, **changes: Any) -> SimulatedStudy:
    """A study of compounds drawn from the whole library, isomers and repeats included."""
    mz = np.asarray(changes.setdefault("mz", MZ))
    library = real_spectra(int(mz[-1]))[1]
    count = changes.setdefault("n_compounds", 60)
    chosen = np.random.default_rng(seed).choice(library.shape[1], count, count > library.shape[1])
    return simulate.study(folder, spectra=library[:, chosen], random_state=seed, **changes)


def pair_up(study: SimulatedStudy, table: PeakTable, widths: Any) -> dict[int, str]:
    """The peak that is each compound, one to one. `widths` are σ in seconds."""
    if table.peaks.empty:
        return {}

    def true(column: str) -> np.ndarray:
        return study.truth.pivot(index="compound", columns="sample", values=column).to_numpy()

    across = table.wide("rt2_s").to_numpy().T - true("rt2_s")[:, None]
    along = table.wide("rt1_s").to_numpy().T - true("rt1_s")[:, None]
    folds = np.round(across / study.period) * study.period
    gaps = np.hypot((along + folds) / widths[0], (across - folds) / widths[1])
    gaps = np.nanmedian(np.where(true("area")[:, None] > 0, gaps, np.nan), axis=2)
    cosines = study.spectra.T @ table.spectra.reindex(columns=study.mz, fill_value=0).to_numpy().T
    allowed = (cosines >= SAME_SPECTRUM) & (gaps <= SAME_APEX)
    pairs = zip(*linear_sum_assignment(-(allowed * (1 + cosines - 0.1 * gaps))), strict=True)
    return {int(c): table.spectra.index[peak] for c, peak in pairs if allowed[c, peak]}


def score(study: SimulatedStudy, table: PeakTable, widths: Any) -> Score:
    """Compare a peak table with the truth."""
    partners = pair_up(study, table, widths)
    if not partners:
        return Score(0.0, 0.0, np.nan, np.nan, np.nan, np.nan)
    truth = study.truth.assign(peak=study.truth["compound"].map(partners)).query("area > 0")
    both = truth.merge(table.peaks, on=["peak", "sample"], suffixes=("_true", ""))
    ratios = both["area"] / both["area_true"]
    errors, factors = (ratios - 1).abs(), ratios.groupby(both["peak"]).transform("median")
    recall = len(partners) / truth["compound"].nunique()
    precision = len(partners) / max(np.sum(~is_background(table.compounds)), 1)
    return Score(
        recall,
        precision,
        errors.median(),
        errors.quantile(0.9),
        (ratios / factors - 1).abs().median(),
        np.mean((both["area"] - both["area_true"]).abs() <= 2 * both["area_error"]),
    )


def widths_of(changes: dict[str, Any]) -> np.ndarray:
    """The σ in seconds of a study made with these changes."""
    settings = simulate.study.__kwdefaults__ | changes
    seconds = settings["period"], (1 + settings["widening"] / 2) / settings["rate"]
    return np.multiply(settings["widths"], seconds)

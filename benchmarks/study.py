"""Whole studies: what `run_study` finds, how well it measures it, and how long it takes.

    python -m benchmarks.study [accuracy] [real] [speed] [--quick] [--seeds 5] [--update-docs]

It needs P2XN_DATA, for the library's spectra and the real pair of runs.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import p2xn
from benchmarks import reporting
from benchmarks.scenarios import MZ, library_path, real_spectra
from p2xn import simulate
from p2xn.chemistry import PeakTable
from p2xn.simulate import SimulatedStudy

LEAST_SHARE, LARGEST_ERROR, MOST_READINGS, MOST_GROWTH = 0.95, 0.03, 60, 12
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
# Apexes (rt1, rt2) of selective ions in the reference run and the target run.
REAL_COMPOUNDS = {
    254: [(1009, 1.92), (961, 1.51)],
    241: [(1033, 2.42), (985, 2.07)],
    250: [(1050, 2.62), (1001, 2.22)],
    257: [(1534, 2.72), (1413, 2.47)],
    310: [(1582, 2.17), (1445, 2.07)],
    285: [(1776, 2.77), (1623, 2.57)],
}
# Their base peak, their stretch of rt1 in each run, and of rt2 in both.
REAL_ISOMERS = 308, [(1437, 1566), (1324, 1453)], (2.4, 3.4)
REAL_NEAR = (17, 0.3)  # two modulations and six scans


class Score(NamedTuple):
    recall: float
    precision: float
    median_error: float  # of the areas of the compounds found, where they are present
    worst_tenth: float  # the error that nine in ten of those stay below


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
        return Score(0.0, 0.0, np.nan, np.nan)
    truth = study.truth.assign(peak=study.truth["compound"].map(partners)).query("area > 0")
    both = truth.merge(table.peaks, on=["peak", "sample"], suffixes=("_true", ""))
    errors = (both["area"] / both["area_true"] - 1).abs()
    recall = len(partners) / truth["compound"].nunique()
    precision = len(partners) / max(len(table.spectra), 1)
    return Score(recall, precision, errors.median(), errors.quantile(0.9))


def widths_of(changes: dict[str, Any]) -> np.ndarray:
    """The σ in seconds of a study made with these changes."""
    settings = simulate.study.__kwdefaults__ | changes
    return np.multiply(settings["widths"], [settings["period"], 1 / settings["rate"]])


def accuracy(quick: bool, n_seeds: int) -> str:
    """Each kind of study over several seeds: the median, and the worst in brackets."""
    rows = []
    for name in ["standard"] if quick else STUDIES:
        scores = []
        for seed in range(1 if quick else n_seeds):
            with tempfile.TemporaryDirectory() as folder:
                study = make(Path(folder), seed, **STUDIES[name])
                table = p2xn.run_study(study.paths, period=study.period)
            scores.append(score(study, table, widths_of(STUDIES[name])))
        middle, least, most = (how(scores, axis=0) for how in (np.median, np.min, np.max))
        worst = [*least[:2], *most[2:]]
        is_met = min(middle[:2]) >= LEAST_SHARE and middle[2] <= LARGEST_ERROR
        cells = [f"{usual:.1%} ({bad:.1%})" for usual, bad in zip(middle, worst, strict=True)]
        rows.append([name, *cells, reporting.verdict(is_met)])
    header = ["study", "recall", "precision", "median area error", "90th percentile", "met"]
    return f"{reporting.table(header, rows)}\n\nThe median of {len(scores)} seeds (and the worst)."


def real_matches(table: PeakTable) -> dict[int, pd.Index]:
    """The peaks with each listed base peak that lie at its place in either of the real runs."""
    rt1, rt2, detected = (table.wide(column) for column in ("rt1_s", "rt2_s", "detected"))
    base_mz, matches = table.compounds["base_mz"], {}
    for mz, places in REAL_COMPOUNDS.items():
        first, second = np.transpose(places)[..., None]
        near = (abs(rt1 - first) <= REAL_NEAR[0]) & (abs(rt2 - second) <= REAL_NEAR[1])
        matches[mz] = base_mz.index[(near & detected).any() & (base_mz == mz)]
    mz, spans, (low, high) = REAL_ISOMERS
    start, stop = np.transpose(spans)[..., None]
    inside = (rt1 >= start) & (rt1 <= stop) & (rt2 >= low) & (rt2 <= high)
    matches[mz] = base_mz.index[(inside & detected).any() & (base_mz == mz)]
    return matches


def real() -> str:
    """The two real runs, with nothing given but the scans per modulation."""
    folder = Path(os.environ["P2XN_DATA"]) / "gcxgc"
    table = p2xn.run_study(folder / "Test_*_chromatogram.cdf", scans_per_modulation=160)
    rows = []
    for mz, labels in real_matches(table).items():
        for label in labels if len(labels) else [None]:
            peak = table.peaks[table.peaks["peak"] == label]
            is_met = len(labels) == 1 + (mz == REAL_ISOMERS[0]) and peak["detected"].all()
            places = [f"{row.rt1_s:.0f}, {row.rt2_s:.2f}" for row in peak.itertuples()] or ["", ""]
            ratio = f"{peak['area'].iloc[1] / peak['area'].iloc[0]:.3f}" if label else ""
            rows.append([mz, *places, ratio, reporting.verdict(is_met)])
    header = ["base peak", "reference (s)", "target (s)", "area ratio", "one peak in both runs"]
    return reporting.table(header, rows)


def speed(quick: bool) -> str:
    """Time against reading the runs into dense arrays, and against a study a tenth the size."""

    def shortest(work: Callable[[], object], repeats: int) -> float:
        times = []
        for _ in range(1 if quick else repeats):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        return min(times)

    few, size = (2, {"n_modulations": 50, "n_compounds": 10}) if quick else (6, {})
    with tempfile.TemporaryDirectory() as folder:
        study = make(Path(folder), 0, n_samples=10 * few, **size)

        def read() -> None:
            for path in study.paths[:few]:
                p2xn.read_run(path).scans(slice(None), study.mz)

        def run(count: int) -> Callable[[], PeakTable]:
            return lambda: p2xn.run_study(study.paths[:count], period=study.period)

        reading, first = shortest(read, 5), shortest(run(few), 1)
        small, large = shortest(run(few), 3), shortest(run(10 * few), 1)
    cases = [
        (f"{few} runs, first call (imports PyTorch)", first, "reading", reading, MOST_READINGS),
        (f"{few} runs", small, "reading", reading, MOST_READINGS),
        (f"{10 * few} runs", large, f"{few} runs", small, MOST_GROWTH),
    ]
    rows = []
    for case, seconds, base, unit, most in cases:
        ratio, against = seconds / unit, f"{base} ({unit:.2f} s)"
        verdict = reporting.verdict(ratio <= most)
        rows.append([case, f"{seconds:.2f}", against, f"{ratio:.1f}", most, verdict])
    return reporting.table(["case", "seconds", "against", "ratio", "at most", "met"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="speed, accuracy or real; by default all")
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--update-docs", action="store_true", help="put the tables into docs/")
    arguments = parser.parse_args()
    parts = {
        "speed": lambda: speed(arguments.quick),  # first, while PyTorch is not yet imported
        "accuracy": lambda: accuracy(arguments.quick, arguments.seeds),
        "real": real,
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    if library_path() is None:
        parser.error("set P2XN_DATA to the folder of public data: see docs/data.md")
    sections = {}
    for name in (name for name in parts if name in (arguments.parts or parts)):
        sections[f"study-{name}"] = parts[name]()
        print(sections[f"study-{name}"], end="\n\n", flush=True)
    print(reporting.describe(reporting.environment()))
    reporting.write_json("study", {"tables": sections, "environment": reporting.environment()})
    if arguments.update_docs:
        for page in filter(Path.exists, (reporting.DOCS / n for n in ("studies.md", "speed.md"))):
            reporting.update_page(page, sections)


if __name__ == "__main__":
    main()

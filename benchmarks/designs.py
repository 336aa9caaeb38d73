"""The false discovery rate and the power of `compare_groups`, in simulated designs.

    python -m benchmarks.designs [--designs 200] [--update-docs]

Each design is drawn twice: with a tenth of its peaks changed, and with none. Welch's t-test with
Benjamini and Hochberg's q, on the same normalised values, is the yardstick for two groups.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import p2xn
from benchmarks import reporting
from p2xn.chemistry import SIGNIFICANT, PeakTable

FIRST_SEED = 1000  # lower ones were used in development
N_PEAKS = 150
KINDS: dict[str, dict[str, Any]] = {
    "two groups": {"most_groups": 2},
    "2 to 12 groups": {},
    "two groups, unequal variances": {"most_groups": 2, "unequal": 0.5},
    "2 to 12 groups, unequal variances": {"unequal": 0.5},
    "pairs": {"most_groups": 3, "subjects": 0.6},
    "batches, unevenly filled": {"most_groups": 4, "batches": 0.3},
    "drift, with the groups partly in order": {"most_groups": 4, "drift": 0.5},
    "5% of the peaks absent": {"most_groups": 4, "absent": 0.05},
}


class Design(NamedTuple):
    table: PeakTable
    sheet: pd.DataFrame
    changed: set[str]


def draw(
    seed: int,
    changed: float,
    most_groups: int = 12,
    unequal: float = 0.0,
    subjects: float = 0.0,
    batches: float = 0.0,
    drift: float = 0.0,
    absent: float = 0.0,
) -> Design:
    """Groups of 3 to 10 runs. The sizes of the effects are standard deviations of natural logs."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(3, 11, rng.integers(2, most_groups + 1))
    sizes = np.full_like(sizes, sizes[0]) if subjects else sizes
    groups = np.repeat(np.arange(len(sizes)), sizes)
    own = np.concatenate([np.arange(size) for size in sizes])
    spreads = 0.2 * rng.lognormal(0, 0.4, N_PEAKS) * rng.lognormal(0, unequal, (len(sizes), 1))
    spreads *= rng.lognormal(0, unequal / 2, spreads.shape)
    logs = rng.normal(0, spreads[groups]) + rng.normal(0, subjects, (sizes.max(), N_PEAKS))[own]
    n_changed = round(changed * N_PEAKS)
    raised = rng.integers(len(sizes), size=n_changed)
    logs[:, :n_changed] += (groups[:, None] == raised) * np.log(2) * rng.choice([-1, 1], n_changed)
    sheet = pd.DataFrame({"group": [f"group {n}" for n in groups]})
    if subjects:
        sheet["subject"] = own
    if batches:
        sheet["batch"] = np.where(own < 2, own, rng.random(len(own)) < 0.2 + 0.6 * (groups % 2))
        logs += rng.normal(0, batches, (2, N_PEAKS))[sheet["batch"]]
    if drift:
        places = (groups + 2 * rng.random(len(groups))).argsort().argsort() / (len(groups) - 1)
        of_qcs = np.linspace(0, 1, max(4, len(groups) // 4))
        places = np.append(0.01 + 0.98 * places, of_qcs)
        logs = np.vstack([logs, rng.normal(0, 0.06, (len(of_qcs), N_PEAKS))])
        logs += rng.normal(0, drift, N_PEAKS) * places[:, None] ** rng.uniform(0.8, 1.6, N_PEAKS)
        sheet = sheet.reindex(range(len(logs)), fill_value="QC").assign(
            order=stats.rankdata(places, "ordinal")
        )
    logs += rng.uniform(8, 14, N_PEAKS) + rng.normal(0, 0.15, (len(logs), 1))
    areas = np.exp(logs) * (rng.random(logs.shape) >= absent) + rng.normal(0, 30, logs.shape)
    table = _table(areas, 30)
    return Design(table, sheet.set_axis(table.samples), set(table.spectra.index[:n_changed]))


def calls(design: Design) -> tuple[set[str], set[str] | None]:
    """The peaks that differ by `compare_groups`, and by the yardstick if there are two groups."""
    with warnings.catch_warnings(action="ignore", category=p2xn.DataWarning):
        comparison = p2xn.compare_groups(design.table, design.sheet)
    ours = set(comparison.table.index[comparison.table["q_value"] < SIGNIFICANT])
    if len(comparison.groups) > 2:
        return ours, None
    logs = np.log(design.table.areas.clip(lower=30).div(comparison.samples["factor"], axis=0))
    parts = (logs[comparison.samples["group"] == name] for name in comparison.groups)
    q = stats.false_discovery_control(stats.ttest_ind(*parts, equal_var=False).pvalue)
    return ours, set(logs.columns[q < SIGNIFICANT])


def rates(seeds: range, **kind: Any) -> list[float]:
    """The false discovery rate with changes and without; the power; both powers on two groups."""
    rows = []
    for seed in seeds:
        design = draw(seed, 0.1, **kind)
        (ours, theirs), null = calls(design), calls(draw(seed, 0, **kind))[0]
        power = len(ours & design.changed) / len(design.changed)
        pair = [np.nan] * 2
        if theirs is not None:
            pair = [power, len(theirs & design.changed) / len(design.changed)]
        rows.append([len(ours - design.changed) / max(len(ours), 1), bool(null), power, *pair])
    return list(pd.DataFrame(rows, dtype=float).mean())


def _table(areas: np.ndarray, noise: float) -> PeakTable:
    labels = pd.Index([f"P{n + 1}" for n in range(areas.shape[1])], name="peak")
    samples, flat = [f"s{n + 1}" for n in range(len(areas))], areas.T.ravel()
    peaks = pd.MultiIndex.from_product([labels, samples], names=["peak", "sample"]).to_frame(False)
    peaks = peaks.assign(area=flat, area_error=noise, signal_to_noise=flat / noise, flags="")
    peaks = peaks.assign(detected=flat > 3 * noise, rt1_s=0.0, rt2_s=np.nan, base_mz=50)
    return PeakTable(peaks, pd.DataFrame(1.0, labels, pd.Index([50], name="mz")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", type=int, default=200)
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.designs)
    rows = [[name, *(f"{x:.1%}" for x in rates(seeds, **kind))] for name, kind in KINDS.items()]
    header = ["designs", "false discoveries", "any finding without a change", "changes found"]
    print(text := reporting.table([*header, "of two groups", "by Welch's test"], rows))
    if options.update_docs:
        reporting.update_page(reporting.DOCS / "accuracy.md", {"designs": text})


if __name__ == "__main__":
    main()

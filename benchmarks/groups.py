"""Whether the compounds that differ between groups are found, and only they.

    python -m benchmarks.groups [--seeds 20] [--update-docs]

It runs the ten propellant runs, and instrument-like studies of two groups of ten in which a tenth
of the compounds change twofold. It needs P2XN_DATA.
"""

import argparse
import tempfile
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import p2xn
from benchmarks import reporting
from benchmarks.study import INSTRUMENT_LIKE, make, pair_up, real, widths_of
from p2xn.chemistry import SIGNIFICANT, PeakTable
from p2xn.simulate import SimulatedStudy

FIRST_SEED = 100  # lower ones were used in development
_SPREAD, _INJECTION = 0.25, 0.15  # of log amounts: between individuals, and common to a run


class Outcome(NamedTuple):
    changed: int
    detectable: int  # of those: listed, and detected in most runs of their higher group
    found: int  # of those
    called: int  # peaks with q below 0.05
    false: int  # of those, the ones that are no changed compound
    impure: int  # of those, the ones whose spectrum is too impure to be any compound's


def two_groups(
    folder: Path, seed: int, absent: float = 0.0, **changes: Any
) -> tuple[SimulatedStudy, np.ndarray]:
    """A study, and each compound's amount in its second half of runs over that in the first."""
    changes = INSTRUMENT_LIKE | {"n_samples": 20} | changes
    rng, shape = np.random.default_rng(seed), (changes["n_samples"], changes["n_compounds"])
    folds = np.ones(shape[1])
    folds[: shape[1] // 10] = np.resize([2, 0.5], shape[1] // 10)
    folds = rng.permutation(folds)
    amounts = changes["span"] ** rng.random(shape[1]) * rng.lognormal(0, _SPREAD, shape)
    amounts *= rng.lognormal(0, _INJECTION, (shape[0], 1)) * (rng.random(shape) >= absent)
    amounts[shape[0] // 2 :] *= folds
    return make(folder, seed, **changes, amounts=amounts), folds


def outcome(table: PeakTable, partners: dict[int, str], folds: np.ndarray) -> Outcome:
    """Compare the halves of a table's samples. `partners` has the peak that is each compound."""
    groups = np.repeat(["control", "treated"], len(table.samples) // 2)
    rows = p2xn.compare_groups(table, pd.DataFrame({"group": groups}, table.samples)).table
    called = set(rows.index[rows["q_value"] < SIGNIFICANT])
    changed = {peak for compound, peak in partners.items() if folds[compound] != 1}
    is_seen = rows.filter(like="detected_in_").max(axis=1) > len(groups) / 4
    detectable = changed & set(rows.index[is_seen])
    impure = called - set(partners.values())
    counts = map(len, [detectable, detectable & called, called, called - changed, impure])
    return Outcome(int(np.sum(folds != 1)), *counts)


def simulated(n_seeds: int, absent: float) -> list[str]:
    outcomes = []
    for seed in range(FIRST_SEED, FIRST_SEED + n_seeds):
        with tempfile.TemporaryDirectory() as folder:
            study, folds = two_groups(Path(folder), seed, absent)
            table = p2xn.run_study(study.paths, period=study.period)
        outcomes.append(outcome(table, pair_up(study, table, widths_of(INSTRUMENT_LIKE)), folds))
    total = Outcome(*np.sum(outcomes, axis=0))
    rate = np.mean([one.false / max(one.called, 1) for one in outcomes])
    return [
        f"{n_seeds} simulated studies" + f", with {absent:.0%} of the peaks absent" * bool(absent),
        f"{total.found} of {total.detectable} detectable changes are found "
        f"({total.found / total.detectable:.0%}; {total.changed} in all), at a false discovery "
        f"rate of {rate:.1%}. Of the {total.false} false calls, {total.impure} match no compound's "
        "spectrum",
    ]


def propellants() -> list[str]:
    """As they are, and in every two groups of five that mix them three to two."""
    table = real.table_of("propellants/*")
    samples = pd.Index(table.samples)

    def differing(is_first: np.ndarray) -> pd.Series:
        sheet = pd.DataFrame({"group": np.where(is_first, "one", "other")}, samples)
        with warnings.catch_warnings(action="ignore"):  # a mixed group has outlying runs
            return p2xn.compare_groups(table, sheet).table["q_value"].dropna() < SIGNIFICANT

    true = differing(samples.str.startswith("ELEY"))
    mixed = [
        differing(samples.isin([*some, *others])).sum()
        for some in combinations(samples[:5], 3)
        for others in combinations(samples[5:], 2)
    ]
    return [
        "two real propellants, five runs each",
        f"{true.sum()} of {len(true)} tested peaks differ. In the {len(mixed)} pairs of groups "
        f"that mix them, none does in {mixed.count(0)}, and at most {max(mixed)} in the rest",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args()
    rows = [propellants(), simulated(options.seeds, 0), simulated(options.seeds // 2 or 1, 0.05)]
    print(text := reporting.table(["study", "at q < 0.05"], rows))
    if options.update_docs:
        reporting.update_page(reporting.DOCS / "accuracy.md", {"groups": text})


if __name__ == "__main__":
    main()

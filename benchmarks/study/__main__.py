"""Whole studies: what `run_study` finds, how well it measures it, and how long it takes.

    python -m benchmarks.study [real] [spiked] [steadiness] [instrument] [accuracy] [speed] [full]
        [ablations] [coeluting] [growth] [--seeds 3]

It needs P2XN_DATA. Every study is run with defaults only.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import p2xn
from benchmarks import reporting
from benchmarks.real.cases import folder as data_folder
from benchmarks.releases import ROOT, SECOND_RELEASE, unpacked
from benchmarks.scenarios import library_path
from benchmarks.study import INSTRUMENT_LIKE, STUDIES, make, real, score, spiked, widths_of
from benchmarks.study.ablations import OF_CLUSTERS, ablations
from benchmarks.study.coeluting import coeluting
from benchmarks.study.steadiness import CHANGES, steadiness, steadiness_of_windows
from benchmarks.study.steadiness import STUDIES as REAL_STUDIES
from benchmarks.study.timing import timed
from p2xn.simulate import SimulatedStudy

FIRST_SEED = 100  # lower ones were used in development
_SPIKE_SEED = FIRST_SEED + 1  # as were those below this
_SCORES = [
    "recall",
    "precision",
    "median area error",
    "90th percentile",
    "after one factor",
    "within two errors",
]
_FULL = {"n_modulations": 1080, "n_compounds": 2000}  # 45 minutes


@contextmanager
def simulated(seed: int, **changes: Any) -> Iterator[tuple[SimulatedStudy, Path]]:
    """A study, and a scratch folder."""
    with tempfile.TemporaryDirectory() as folder:
        yield make(Path(folder) / "runs", FIRST_SEED + seed, **changes), Path(folder)


def scores(kinds: dict[str, dict[str, Any]], n_seeds: int) -> str:
    """Each kind of study over several seeds: the median, and the worst in brackets."""
    rows = []
    for name, changes in kinds.items():
        results = []
        for seed in range(n_seeds):
            with simulated(seed, **changes) as (study, _):
                table = p2xn.run_study(study.paths, period=study.period)
            results.append(score(study, table, widths_of(changes)))
        middle, least, most = (how(results, axis=0) for how in (np.median, np.min, np.max))
        pairs = zip(middle, [*least[:2], *most[2:-1], least[-1]], strict=True)
        rows.append([name, *(f"{usual:.1%} ({bad:.1%})" for usual, bad in pairs)])
    table = reporting.table(["study", *_SCORES], rows)
    return f"{table}\n\nThe median of {n_seeds} seeds (and the worst)."


def instrument(n_seeds: int) -> str:
    return scores({f"{n} runs": INSTRUMENT_LIKE | {"n_samples": n} for n in (4, 40)}, n_seeds)


def speed() -> str:
    """Against p2xn 0.3.0, in turns: the medians of three times."""
    rows = []
    with simulated(0, **INSTRUMENT_LIKE) as (study, scratch):
        old = unpacked(SECOND_RELEASE, scratch / "old")
        timed(study.paths[:1], scratch, old, period=study.period, mz=(50, 60))  # it compiles
        for name, (paths, period) in {
            "four simulated GC×GC runs of 110 s": (study.paths, study.period),
            "the ten propellant runs": (sorted(data_folder().glob("propellants/*.cdf")), 0),
        }.items():
            runs = [timed(paths, scratch, source, period=period) for source in [ROOT, old] * 3]
            now, then = (np.median([run.seconds for run in runs[first::2]]) for first in (0, 1))
            figures = now, then, then / now, runs[0].gigabytes
            rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    return reporting.table(["study", "seconds", "p2xn 0.3.0", "times as fast", "GB"], rows)


def growth() -> str:
    """The instrument-like study, and ten times the work."""
    kinds: dict[str, dict[str, Any]] = {
        "4 runs": {},
        "40 runs": {"n_samples": 40},
        "4 runs, ten times as long": {"n_modulations": 440, "n_compounds": 800},
    }
    return _timings(kinds)


def full() -> str:
    return _timings({"4 runs of 45 minutes, 2,000 compounds": _FULL})


def _timings(kinds: dict[str, dict[str, Any]]) -> str:
    rows = []
    for name, changes in kinds.items():
        with simulated(0, **INSTRUMENT_LIKE | changes) as (study, scratch):
            run = timed(study.paths, scratch, period=study.period)
        shares = (f"{each:.1%}" for each in score(study, run.table, widths_of(INSTRUMENT_LIKE))[:3])
        rows.append([name, f"{run.seconds:.1f}", f"{run.gigabytes:.1f}", *shares])
    return reporting.table(["study", "seconds", "GB", *_SCORES[:3]], rows)


def real_runs() -> str:
    """Public runs, with no option at all."""
    peaks, standards = real.isolated_peaks(), real.standards()
    alone = (
        f"{(peaks['rows'] == 1).sum()} of {len(peaks)} are one row; areas differ from direct "
        f"integration by {peaks['error'].abs().median():.1%} in the median, and by "
        f"{peaks['error'].abs().quantile(0.9):.1%} at the 90th percentile"
    )
    rows: list[Sequence[str]] = [
        ["isolated peaks in 8 GC-MS runs of four instruments", alone],
        ["a mix of 13 standards, with three xylenes", f"{(standards == 1).sum()} are listed once"],
    ]
    for group in ("ELEY", "GECO"):
        clear = list(real.replicates(group))
        excess = np.nanmedian([peak.spread - peak.ion_spread for peak in clear])
        found = (
            f"{sum(peak.n_rows == 1 for peak in clear)} of {len(clear)} clear peaks are one row in "
            f"all five; {sum(peak.is_steady for peak in clear)} also vary no more than their "
            f"directly integrated ion, plus 2 points (median: {100 * excess:+.1f})"
        )
        rows.append([f"five replicates of the propellant {group}", found])
    table = real.table_of("propellants/*")
    shares, twins = zip(*(real.ingredient(table, time) for time in real.INGREDIENTS), strict=True)
    analytes = real.analytes(table)
    found = (
        f"{len(analytes)} compounds and {len(table.spectra) - len(analytes)} rows of background; "
        f"{(analytes['rt1_s'] < real.SOLVENT_ENDS).sum()} compounds lie in the solvent; each of "
        f"the four main ingredients has {min(shares):.1%} or more of the area within 4 s in one "
        f"row, and they have {sum(twins)} twins"
    )
    rows.append(["all ten propellant runs", found])
    table = real.table_of("gcxgc/Test_*")
    matches, largest = real.real_matches(table), real.analytes(table).nlargest(20, "max_area")
    is_right = [
        len(labels) == 1 + (mz == real.REAL_ISOMERS[0])
        and table.wide("detected")[labels].all(axis=None)
        for mz, labels in matches.items()
    ]
    ratios = ", ".join(
        f"{np.divide(*table.areas[matches[mz][0]][::-1]):.3f}" for mz in (254, 241, 250)
    )
    found = (
        f"{sum(is_right[:-1])} of 6 known compounds are one row in both, and the two isomers "
        f"{'are' if is_right[-1] else 'are not'} two; {(largest['detected_in'] == 2).sum()} of the "
        f"20 largest are found in both; area ratios {ratios}, against 0.740, 0.784, 0.701 for "
        "single ions"
    )
    rows.append(["two GC×GC runs that drift by up to 25 modulations", found])
    return reporting.table(["runs", "result"], rows)


def spiked_runs() -> str:
    """Real peaks added to real runs, at two heights."""
    rows = []
    for name, height in product([*spiked.HOSTS, "GC×GC pair"], (5.0, 1.0)):
        with tempfile.TemporaryDirectory() as folder:
            if name in spiked.HOSTS:
                study = spiked.spiked_runs(Path(folder), name, height, _SPIKE_SEED)
                title, by = f"{name}, {height:g} × baseline", {"`fit`": spiked.by_fit(study)}
            else:
                study = spiked.spiked_pair(Path(folder), height / 5, _SPIKE_SEED)
                title, by = f"{name}, {height / 5:g} × own size", {}
            by = {
                "`run`": spiked.by_run(study, p2xn.run_study(study.paths, period=study.period)),
                **by,
            }
        for command, found in by.items():
            cosine, error, scaled, covered, width = spiked.summary(found)
            figures = (
                f"{cosine:.3f}",
                f"{error:.1%}",
                f"{scaled:.1%}",
                f"{covered:.0%}",
                f"{width:.1f}",
            )
            rows.append([title, command, f"{len(found)} of {len(study.areas)}", *figures])
    header = ["runs", "by", "found", "cosine", "area error", *_SCORES[-2:], "error ÷ miss"]
    return reporting.table(header, rows)


def steady_runs() -> str:
    """The share of the clear rows that keep their areas."""
    rows = []
    for name, pattern in REAL_STUDIES.items():
        with tempfile.TemporaryDirectory() as folder:
            n_rows, *shares = steadiness(pattern, Path(folder)).values()
        rows.append([name, f"{n_rows:.0f}", *(f"{share:.1%}" for share in shares)])
    n_rows, *shares = steadiness_of_windows().values()
    rows.append(["propellants by `fit`, in windows of 42 s", n_rows, *(f"{s:.1%}" for s in shares)])
    rows[-1] += [""] * (len(CHANGES) - len(shares))
    return reporting.table(["study", "clear rows", *CHANGES], rows)


def switched_off() -> str:
    """The spiked propellants without each term of the loss."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, n_rows, found in ablations(Path(folder), _SPIKE_SEED):
            cosine, error, scaled, *_ = spiked.summary(found)
            rows.append(
                [name, n_rows, len(found), f"{cosine:.3f}", f"{error:.1%}", f"{scaled:.1%}"]
            )
    header = ["switched off", "rows", "spikes found", "cosine", "area error", "after one factor"]
    return reporting.table(header, rows)


def eluting_together(n_seeds: int) -> str:
    """Like compounds 1 σ apart, with and without the paper's solver: the means over the seeds."""
    rows = []
    for name, switch in OF_CLUSTERS.items():
        results = []
        for seed in range(FIRST_SEED, FIRST_SEED + n_seeds):
            with tempfile.TemporaryDirectory() as folder, switch():
                results.append(coeluting(Path(folder), seed))
        rows.append([name, *(f"{each:.1%}" for each in np.mean(results, axis=0)[:4])])
    return reporting.table(["switched off", *_SCORES[:4]], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--update-docs", action="store_true", help="put the tables into docs/")
    arguments = parser.parse_args()
    parts = {
        "real": real_runs,
        "spiked": spiked_runs,
        "steadiness": steady_runs,
        "ablations": switched_off,
        "coeluting": lambda: eluting_together(2 * arguments.seeds),
        "instrument": lambda: instrument(arguments.seeds),
        "accuracy": lambda: scores(STUDIES, arguments.seeds),
        "speed": speed,
        "growth": growth,
        "full": full,
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    if library_path() is None:
        parser.error("set P2XN_DATA to the folder of public data: see docs/data.md")
    sections = {}
    for name in arguments.parts or parts:
        sections[f"study-{name}"] = parts[name]()
        print(sections[f"study-{name}"], end="\n\n", flush=True)
        if arguments.update_docs:
            for page in ("accuracy.md", "method.md", "speed.md"):
                reporting.update_page(reporting.DOCS / page, sections)
    print(reporting.describe(reporting.environment()))
    reporting.write_json("study", {"tables": sections, "environment": reporting.environment()})


if __name__ == "__main__":
    main()

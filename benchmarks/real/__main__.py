"""How right the default fit is on instrument data, beside its peers.

    python -m benchmarks.real [PART …] [--half development] [--cases] [--update-docs]

It needs P2XN_DATA. docs/accuracy.md explains the cases.
"""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.real import cases, windows
from benchmarks.real.cases import Case
from benchmarks.real.methods import RIVALS, Result, ours, rival, worst_error
from benchmarks.reporting import DOCS, describe, environment, table, update_page

HALVES = {"held-out": slice(1, None, 2), "development": slice(0, None, 2), "both": slice(None)}

_USUAL_RIVALS = ("pyMCR", "NMF", "TensorLy", "true spectra")  # MatCoupLy takes much longer
_AREA_TOLERANCE = 0.06
_WIDER = 0.3
_N_TRACES, _N_SUMS = 24, 6


def isolated(options: argparse.Namespace) -> str:
    """Clean, isolated peaks. There are few, so both halves are always shown."""
    rows, exceptions = [], []
    for half in ("development", "held-out"):
        chosen = [cases.isolated(n) for n in range(len(cases.windows()))[HALVES[half]]]
        results = [ours(case) for case in chosen]
        errors = [worst_error(r.areas, case.areas) for r, case in zip(results, chosen, strict=True)]
        n_single = sum(result.n_compounds == 1 for result in results)
        rows.append([half, len(chosen), n_single, _errors(errors)])
        exceptions += [
            f"- {case.name}: shares of {', '.join(f'{s:.1%}' for s in result.shares)}; "
            f"the area is off by {error:.1%}."
            for case, result, error in zip(chosen, results, errors, strict=True)
            if result.n_compounds != 1 or error > _AREA_TOLERANCE
        ]
    header = ["half", "peaks", "one compound", "area error in %"]
    return "\n\n".join([table(header, rows), "\n".join(exceptions)]).strip()


def mixtures(options: argparse.Namespace) -> str:
    """Sums of real peaks and of HPLC-DAD runs, and traces beside large peaks."""
    half = HALVES[options.half]
    groups = {
        "sums of GC-MS peaks": [cases.mixture(n) for n in range(cases.N_MIXTURES)[half]],
        "a 1% trace beside a peak": [cases.trace(n) for n in range(_N_TRACES)[half]],
        "HPLC-DAD standards": [cases.standards(gradient) for gradient in cases.GRADIENTS],
        "sums of HPLC-DAD runs": [
            cases.summed_standards(gradient, seed)
            for gradient in cases.GRADIENTS
            for seed in range(_N_SUMS)[half]
        ],
    }
    rows, coverage = [], ""
    for name, chosen in groups.items():
        results = [ours(case) for case in chosen]
        errors = np.array(
            [
                [worst_error(areas, case.areas) for areas in (r.areas, *_rivals(case, options))]
                for r, case in zip(results, chosen, strict=True)
            ]
        )
        if options.cases:
            for case, result, row in zip(chosen, results, errors, strict=True):
                print(f"{case.name}: shares {result.shares.round(3)}, errors {row.round(3)}")
        n_right = sum(map(_is_counted_right, results, chosen))
        rows.append([name, f"{n_right} of {len(chosen)}", *map(_errors, errors.T)])
        coverage = coverage or _coverage(results, chosen)
    return table(["cases", "count right", "p2xn", *options.rivals], rows) + "\n\n" + coverage


def known_windows(options: argparse.Namespace) -> str:
    return table(["window", "right", "p2xn: base peaks, with their share"], windows.findings())


def stability(options: argparse.Namespace) -> str:
    """The same cases in another precision, order and window."""
    changes: dict[str, list[float]] = {"float64": [], "samples reversed": [], "30% wider": []}
    n_same = dict.fromkeys(changes, 0)
    half = HALVES[options.half]
    numbers = [(cases.mixture, n) for n in range(cases.N_MIXTURES)[half]]
    numbers += [(cases.isolated, n) for n in range(len(cases.windows()))[half]]
    for make, number in numbers:
        case = make(number)
        first, backwards = ours(case), ours(replace(case, tensor=case.tensor[..., ::-1]))
        others = (
            ours(case, dtype="float64"),
            replace(backwards, areas=backwards.areas[::-1]),
            ours(make(number, _WIDER)),
        )
        for name, other in zip(changes, others, strict=True):
            changes[name].append(worst_error(other.areas, first.areas))
            n_same[name] += other.n_compounds == first.n_compounds
            if options.cases and changes[name][-1] > 0.02:
                print(f"{case.name}, {name}: {changes[name][-1]:.1%}")
    rows = [
        [name, n_same[name], sum(each <= 0.02 for each in moves), _errors(moves)]
        for name, moves in changes.items()
    ]
    header = [f"of {len(numbers)} cases", "same compounds", "areas within 2%", "change in %"]
    return table(header, rows)


PARTS: dict[str, Callable[[argparse.Namespace], str]] = {
    "isolated": isolated,
    "mixtures": mixtures,
    "windows": known_windows,
    "stability": stability,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=_USUAL_RIVALS)
    parser.add_argument("--cases", action="store_true", help="print every case")
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/accuracy.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    if options.update_docs and options.half != "held-out":
        parser.error("the docs report the held-out half")
    sections = {}
    for name in options.parts or PARTS:
        sections[name] = PARTS[name](options)
        print(f"## {name}\n\n{sections[name]}\n", flush=True)
    print(describe(environment()))
    if options.update_docs:
        update_page(DOCS / "accuracy.md", sections)


def _rivals(case: Case, options: argparse.Namespace) -> list[np.ndarray]:
    return [rival(name, case) for name in options.rivals]


def _is_counted_right(result: Result, case: Case) -> bool:
    """Every true compound has a partner, and nothing else has 1% of the area."""
    return result.areas.any(axis=0).all() and result.n_compounds <= case.areas.shape[1]


def _coverage(results: Sequence[Result], chosen: Sequence[Case]) -> str:
    pairs = list(zip(results, chosen, strict=True))
    misses = np.concatenate([np.abs(r.areas / case.areas - 1).ravel() for r, case in pairs])
    errors = np.concatenate([(r.errors / case.areas).ravel() for r, case in pairs])
    covered = np.mean(misses <= 2 * errors)
    return (
        f"In the sums of GC-MS peaks, two standard errors cover {covered:.0%} of the "
        f"{len(misses)} true areas. The median standard error is {np.median(errors):.2%}, and the "
        f"median miss {np.median(misses):.2%}."
    )


def _errors(errors: Iterable[float]) -> str:
    values = 100 * np.array(list(errors))
    return f"{np.median(values):.1f} ({values.max():.1f})"


if __name__ == "__main__":
    main()

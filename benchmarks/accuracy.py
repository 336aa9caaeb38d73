"""How right the answers are, beside the published method and four peers.

    python -m benchmarks.accuracy [PART …] [--update-docs]

Real spectra and the calibration need P2XN_DATA. docs/accuracy.md sums the tables up.

Fitted components are paired with the true compounds by their spectra, and extra ones cost nothing.
A cosine is the worst spectrum's. An error is the worst compound's ‖estimate − truth‖ / ‖truth‖
over all samples. The peers' scores are kept until the data, their version or their settings change.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import p2xn
from benchmarks import experiments, shapes
from benchmarks.comparison import RIVALS, method_score, peer_score
from benchmarks.peers import PEERS
from benchmarks.reporting import (
    DOCS,
    describe,
    environment,
    table,
    update_page,
    verdict,
    write_json,
)
from benchmarks.scenarios import SCENARIOS, Scenario, library_path, make
from p2xn.simulate import SimulatedRegion

# A part's Markdown, and the figures behind it.
Part = tuple[str, Any]

# Medians closer than this are level: the seeds differ by more.
_LEVEL_COSINE, _LEVEL_ERROR = 1e-4, 1e-3
_CAP_CHECKS = ("paper3", "counts")


def compare(options: argparse.Namespace) -> Part:
    """Every method on every scenario."""
    errors, cosines, defeats, results = [], [], [], {}
    for label, scenario, truths in _rows(options):
        scores = results[label] = {
            method: np.array([method_score(method, scenario, t, options.fresh) for t in truths])
            for method in ("p2xn", *options.rivals)
        }
        cosine, error = np.median(scores["p2xn"], axis=0)
        errors.append(
            [label, f"{100 * scenario.error:.0f}", verdict(error <= scenario.error)]
            + [_errors(each[:, 1]) for each in scores.values()]
        )
        cosines.append(
            [label, scenario.cosine, verdict(cosine >= scenario.cosine)]
            + [_cosines(each[:, 0]) for each in scores.values()]
        )
        for method in options.rivals:
            their_cosine, their_error = np.median(scores[method], axis=0)
            if their_error < error - _LEVEL_ERROR:
                defeats.append(
                    f"- {label}: {method}'s error is {their_error:.2%}, ours {error:.2%}."
                )
            if their_cosine > cosine + _LEVEL_COSINE:
                defeats.append(
                    f"- {label}: {method}'s cosine is {their_cosine:.4f}, ours {cosine:.4f}."
                )
    header = ["scenario, spectra", "target", "met", "p2xn", *options.rivals]
    blocks = [
        f"Amount error in %, median (worst) of {options.seeds} seeds:",
        table(header, errors),
        "Spectral cosine, median (worst):",
        table(header, cosines),
        "Where another method's median is better:" if defeats else "",
        "\n".join(defeats) or "No other method's median is better in any row.",
    ]
    return "\n\n".join(filter(None, blocks)), results


def check_caps(options: argparse.Namespace) -> Part:
    """The peers whose iterations are capped, with the cap and with their own limit."""
    capped_peers = [
        name for name, peer in PEERS.items() if peer.n_iter_max < peer.default_n_iter_max
    ]
    results = {
        f"{peer} on {name}": [
            peer_score(peer, SCENARIOS[name], make(name, 0), options.fresh, capped)
            for capped in (True, False)
        ]
        for peer in capped_peers
        for name in _CAP_CHECKS
    }
    rows = [
        [label, *(f"{cosine:.4f}, {error:.1%}" for cosine, error in scores)]
        for label, scores in results.items()
    ]
    return table(["first seed", "capped: cosine, error", "with its own limit"], rows), results


def vary_shapes(options: argparse.Namespace) -> Part:
    """Peaks of other shapes, beside pyMCR, which assumes no shape."""
    rows, results = [], {}
    for shape in shapes.SHAPES:
        truths = [shapes.make_shaped(shape, s, bool(library_path())) for s in range(options.seeds)]
        ours, theirs = results[shape] = [
            np.array([method_score(method, shapes.SCENARIO, t, options.fresh) for t in truths])
            for method in ("p2xn", "pyMCR")
        ]
        rows.append([shape, _cosines(ours[:, 0]), _errors(ours[:, 1]), _errors(theirs[:, 1])])
    return table(["peaks", "cosine", "error in %", "pyMCR's error in %"], rows), results


def choose_ranks(options: argparse.Namespace) -> Part:
    """How often `rank="auto"` finds the true number of compounds."""
    rows, results, is_right = [], {}, []
    for label, scenario, truths in _rows(options):
        ranks = results[label] = [p2xn.parafac2xn(truth.tensor, "auto").rank for truth in truths]
        is_right += [rank == scenario.rank for rank in ranks]
        if set(ranks) != {scenario.rank}:
            rows.append([label, scenario.rank, ", ".join(map(str, ranks))])
    text = f"It is right in {sum(is_right)} of {len(is_right)} regions ({np.mean(is_right):.0%})."
    if rows:
        text += " The rows with a miss:\n\n" + table(["scenario, spectra", "true", "chosen"], rows)
    return text, results


def calibrate(options: argparse.Namespace) -> Part:
    """The calibration experiment, in its three variants."""
    rows, results = [], {}
    for variant, description in experiments.CALIBRATIONS.items():
        seeds = [experiments.calibration_result(variant, seed) for seed in range(options.seeds)]
        results[variant] = seeds
        r2, (_, miss, blank) = np.min(seeds, axis=0)[0], np.max(seeds, axis=0)
        is_met = r2 >= experiments.LEAST_R2 and miss <= 1
        rows.append([description, f"{r2:.5f}", f"{miss:.2f}", f"{blank:.3%}", verdict(is_met)])
    header = [f"worst of {options.seeds} seeds", "R²", "miss ÷ allowance", "blank ÷ top", "met"]
    return table(header, rows), results


def cover(options: argparse.Namespace) -> Part:
    """How often ±1.96 standard errors hold the true area."""
    results: dict[str, list[bool]] = {}
    for _, scenario, truths in _rows(options):
        for truth in truths:
            results.setdefault(scenario.name, []).extend(experiments.covered(truth).ravel())
    results["all"] = [each for areas in results.values() for each in areas]
    rows = [[name, len(areas), f"{np.mean(areas):.0%}"] for name, areas in results.items()]
    return table(["scenario", "areas", "covered"], rows), results


def vary_modes(options: argparse.Namespace) -> Part:
    """One, three and four drifting modes."""
    rows, results = [], {}
    for n_modes, shape in experiments.MODE_SHAPES.items():
        results[n_modes] = [experiments.modes_result(n_modes, s) for s in range(options.seeds)]
        cosines, errors = np.transpose(results[n_modes])
        is_met = np.median(cosines) >= experiments.LEAST_COSINE
        size = "×".join(map(str, shape))
        rows.append([n_modes, size, _cosines(cosines), verdict(is_met), _errors(errors)])
    return table(["N", "shape", "cosine", "met", "amount error in %"], rows), results


PARTS: dict[str, Callable[[argparse.Namespace], Part]] = {
    "scenarios": compare,
    "caps": check_caps,
    "shapes": vary_shapes,
    "rank": choose_ranks,
    "calibration": calibrate,
    "coverage": cover,
    "modes": vary_modes,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=RIVALS)
    parser.add_argument("--fresh", action="store_true", help="refit the peers, too")
    parser.add_argument("--update-docs", action="store_true", help="rewrite the docs' summary")
    options = parser.parse_args()
    names = options.parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    if library_path() is None:
        if options.update_docs:
            parser.error("the docs' tables need real spectra: set P2XN_DATA (see docs/data.md)")
        print("Without P2XN_DATA, real spectra and the calibration are left out.", file=sys.stderr)
        names = [name for name in names if name != "calibration"]

    warnings.simplefilter("ignore", p2xn.ConvergenceWarning)
    sections, results = {"environment": describe(environment())}, {"environment": environment()}
    for name in names:
        sections[name], results[name] = PARTS[name](options)
        print(f"## {name}\n\n{sections[name]}\n", flush=True)
    print(sections["environment"], f"Every seed is in {write_json('accuracy', results)}.")
    if options.update_docs and "scenarios" in results:
        update_page(DOCS / "accuracy.md", {"scenarios": _summary(results["scenarios"])})


def _summary(results: dict[str, dict[str, Any]]) -> str:
    """The median errors with real spectra, and our worst."""
    rows = []
    for label, (ours, *theirs) in ((label, s.values()) for label, s in results.items()):
        name, spectra = label.split(", ")
        if spectra == "real":
            medians = (_errors(each[:, 1]).split()[0] for each in theirs)
            rows.append([SCENARIOS[name].description, _errors(ours[:, 1]), *medians])
    return table(["window", *next(iter(results.values()))], rows)


def _rows(options: argparse.Namespace) -> Iterator[tuple[str, Scenario, list[SimulatedRegion]]]:
    for name in options.scenarios:
        for library in (False, True) if library_path() else (False,):
            label = f"{name}, {'real' if library else 'random'}"
            print(f"… {label}", file=sys.stderr)
            yield label, SCENARIOS[name], [make(name, s, library) for s in range(options.seeds)]


def _errors(errors: Any) -> str:
    median, worst = (f"{100 * e:.{2 if e < 0.1 else 0}f}" for e in (np.median(errors), max(errors)))
    return f"{median} ({worst})"


def _cosines(cosines: Any) -> str:
    return f"{np.median(cosines):.4f} ({min(cosines):.4f})"


if __name__ == "__main__":
    main()

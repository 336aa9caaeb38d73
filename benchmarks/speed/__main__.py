"""Time, peak memory and accuracy of p2xn and its peers, and each target's measured ratio.

    python -m benchmarks.speed [PART …] [--device cuda] [--quick]

Every method gets the same threads: all cores, unless OMP_NUM_THREADS says otherwise.
"""

import argparse
import warnings
from dataclasses import asdict

import torch
from threadpoolctl import threadpool_limits

import p2xn
from benchmarks.reporting import OUT, describe, environment, write_json
from benchmarks.speed import cases, output
from benchmarks.speed.counts import count
from benchmarks.speed.first_call import first_call
from benchmarks.speed.host import host_share
from benchmarks.speed.measure import Suite
from benchmarks.speed.release import against_first_release
from benchmarks.speed.sweeps import sweep
from p2xn import kernels
from p2xn.simulate import region

PARTS = {
    "peers": cases.against_peers,
    "release": against_first_release,
    "published": cases.against_slab_by_slab,
    "large": cases.large,
    "sweeps": sweep,
    "auto": cases.automatic_rank,
    "chunks": cases.chunked,
    "first-call": first_call,
    "counts": count,
    "host": host_share,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed", description=__doc__.split("\n")[0]
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--quick", action="store_true", help="small cases, each timed once")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")

    warnings.simplefilter("ignore", p2xn.ConvergenceWarning)
    try:
        _warm_up(options.device)
    except p2xn.InputError as error:
        parser.error(str(error))
    suite = Suite(torch.device(options.device), options.quick)
    facts = environment() | {"device": options.device, "threads": str(torch.get_num_threads())}
    if suite.is_cuda:
        facts["device"] = torch.cuda.get_device_name(suite.device)
        torch.cuda.set_device(suite.device.index or 0)
    with threadpool_limits(torch.get_num_threads()):
        for name in options.parts or PARTS:
            PARTS[name](suite)
    _report(suite, facts)


def _warm_up(device: str) -> None:
    """Load the kernels and start the device, which the part "first-call" measures."""
    kernels.compile_now()
    for dtype in ("float32", "float64"):
        tensor = region((30, 40, 10, 2), 2, dtype=dtype).tensor
        p2xn.parafac2xn(tensor, 2, device=device)


def _report(suite: Suite, facts: dict[str, str]) -> None:
    sections = output.sections(suite) | {"environment": describe(facts)}
    for name, text in sections.items():
        print(f"## {name}\n\n{text}\n")
    if suite.quick:
        print("Quick mode has smaller cases than the targets are set for.")
    targets = [asdict(each) | {"is_met": each.is_met} for each in suite.targets]
    results = {"environment": facts, "quick": suite.quick, "targets": targets}
    path = write_json("speed", results | {"runs": list(map(asdict, suite.runs))} | suite.tables)
    print(f"The figures are in {path}.")
    if suite.runs:
        title = f"{facts['processor']}; device {facts['device']}; threads: {facts['threads']}"
        figure = output.plot(suite.runs, title)
        figure.savefig(OUT / "speed.png", dpi=100)
        print(f"The plot is {OUT / 'speed.png'}.")


if __name__ == "__main__":
    main()

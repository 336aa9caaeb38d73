"""Default fits beside the first release's. Each has a process, and they take turns."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.releases import FIRST_RELEASE, ROOT, unpacked
from benchmarks.scenarios import make
from benchmarks.speed.cases import PAPER_CASE
from benchmarks.speed.measure import Suite, Target
from p2xn.simulate import region

# For each line that arrives, the median time of three fits after a first.
_SCRIPT = """
import sys, time, numpy, p2xn
for line in sys.stdin:
    rank, path = line.strip().split(" ", 1)
    tensor, times = numpy.load(path), []
    for _ in range(4):
        start = time.perf_counter()
        p2xn.parafac2xn(tensor, int(rank), device=sys.argv[1])
        times.append(time.perf_counter() - start)
    time.sleep(0.2)  # until its threads have stopped spinning
    print(numpy.median(times[1:]), flush=True)
"""


def against_first_release(suite: Suite) -> None:
    """The paper's region, and one of rank 12 in 8 samples."""
    crowded = region((80, 300, 18, 8), 12, dtype=np.float32)
    cases = {PAPER_CASE: (make("paper3", 0), 2), "rank 12, 8 samples": (crowded, 3)}
    rows = suite.tables["release"] = []
    with TemporaryDirectory() as folder, ExitStack() as stack:
        command, pipe = [sys.executable, "-c", _SCRIPT, str(suite.device)], subprocess.PIPE
        workers = [
            stack.enter_context(subprocess.Popen(command, -1, None, pipe, pipe, cwd=at, text=True))
            for at in (unpacked(FIRST_RELEASE, Path(folder)), ROOT)
        ]
        for case, (truth, target) in cases.items():
            np.save(path := Path(folder) / "tensor.npy", truth.tensor)
            order = f"{truth.spectra.shape[1]} {path}"
            turns = [
                [_ask(each, order) for each in workers] for _ in range(1 if suite.quick else 5)
            ]
            then, now = (median(each) for each in zip(*turns, strict=True))
            rows.append(
                {"case": case, f"{FIRST_RELEASE} (s)": f"{then:.3f}", "now (s)": f"{now:.3f}"}
            )
            ratio = median(then / now for then, now in turns)
            suite.targets.append(
                Target(f"{case}: times faster than {FIRST_RELEASE}", ratio, target)
            )


def _ask(worker: "subprocess.Popen[str]", order: str) -> float:
    print(order, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())

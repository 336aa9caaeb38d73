"""What the first fit in a new process costs: imports, and loading the CPU kernels."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.measure import Suite, Target

_SCRIPT = """
import json, sys, time
times = [time.perf_counter()]
from p2xn import parafac2xn
times.append(time.perf_counter())
from p2xn.simulate import paper_region
tensor = paper_region(3).tensor
for _ in range(2):
    times.append(time.perf_counter())
    parafac2xn(tensor, 3, device=sys.argv[1])
    times.append(time.perf_counter())
print(json.dumps([end - start for start, end in zip(times[::2], times[1::2])]))
"""


def first_call(suite: Suite) -> None:
    """Time a new process with an empty cache, with a warm one, and without Numba."""
    rows, firsts = suite.tables.setdefault("first-call", []), {}
    with TemporaryDirectory() as cache:
        for state, fused in (("empty cache", "1"), ("warm cache", "1"), ("PyTorch only", "0")):
            finished = subprocess.run(
                [sys.executable, "-c", _SCRIPT, str(suite.device)],
                env=os.environ | {"NUMBA_CACHE_DIR": cache, "P2XN_FUSED": fused},
                cwd=Path(__file__).parents[2],
                stdout=subprocess.PIPE,
                check=True,
            )
            seconds = [round(each, 2) for each in json.loads(finished.stdout)]
            steps = zip(("import (s)", "first fit (s)", "second fit (s)"), seconds, strict=True)
            rows.append({"kernels": state} | dict(steps))
            firsts[state] = seconds[1:]
            _wait_for_the_kernels(Path(cache))
    wait = firsts["empty cache"][0] - firsts["warm cache"][1]
    suite.targets.append(
        Target("first fit with an empty cache, less a warm one (s)", wait, None, 0.5)
    )


def _wait_for_the_kernels(cache: Path) -> None:
    while not any(cache.rglob("ready")):
        if any(cache.rglob("failed")) or not any(cache.rglob("building")):
            raise RuntimeError("The kernels were not compiled. `p2xn devices` says why.")
        time.sleep(0.5)

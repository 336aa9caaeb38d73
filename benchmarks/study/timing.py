"""A study in a process of its own, as a user runs it: its table, its time and its memory."""

import pickle
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from benchmarks.releases import ROOT
from p2xn.chemistry import PeakTable

_SCRIPT = """
import pickle, sys, warnings
import p2xn
warnings.simplefilter("ignore")
paths, options, out = pickle.load(sys.stdin.buffer)
table = p2xn.run_study(paths, **options)
out.write_bytes(pickle.dumps((table.peaks, table.spectra)))
"""


class Timed(NamedTuple):
    table: PeakTable
    seconds: float  # from the start of Python
    gigabytes: float  # the most that it and its helpers held at once


def timed(paths: Sequence[Path], scratch: Path, source: Path = ROOT, **options: Any) -> Timed:
    """`run_study`, with the p2xn that lies in `source`."""
    out, start, most = scratch / "table.pickle", time.perf_counter(), 0
    with psutil.Popen([sys.executable, "-c", _SCRIPT], stdin=subprocess.PIPE, cwd=source) as child:
        pickle.dump((list(paths), options, out), child.stdin)
        child.stdin.close()
        while child.poll() is None:
            with suppress(psutil.Error):
                family = [child, *child.children(recursive=True)]
                most = max(most, sum(each.memory_info().rss for each in family))
            time.sleep(0.05)
    if child.returncode:
        raise RuntimeError(f"The study ended with status {child.returncode}.")
    seconds = time.perf_counter() - start
    return Timed(PeakTable(*pickle.loads(out.read_bytes())), seconds, most / 1e9)

"""Time the reading of one region of a large run against loading that run whole.

    python -m benchmarks.reading [--quick] [--gigabytes 1.1]

A 200 Hz run is written to a scratch folder as an ANDI-MS file. Every case starts from the path, so
it pays for opening the file, and a region also pays for the check of its period. The file is in
the system's cache throughout, which favours the whole load. Memory is the peak that NumPy and
Python allocate; pages of the mapped file belong to the cache and are not counted.
"""

import argparse
import json
import platform
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from p2xn.io import read_region, read_run, write_andi

RATE, PERIOD, MASSES = 200, 5.0, np.arange(40, 540)
SCANS_A_MODULATION = round(RATE * PERIOD)
BYTES_A_POINT = 8
REQUIRED_SPEEDUP = 20
OUT = Path(__file__).parent / "out" / "reading.json"


def modulations(count: int) -> Iterator[np.ndarray]:
    """A background in every channel, as a TOF records it, and a band of column bleed."""
    rng = np.random.default_rng(0)
    band = np.exp(-0.5 * ((np.arange(SCANS_A_MODULATION) - 150) / 8) ** 2)
    bleed = np.outer(band, 500 * rng.random(len(MASSES)) ** 8).astype(np.float32)
    for _ in range(count):
        yield bleed + 1 + 10 * rng.random(bleed.shape, np.float32)


def measure(read: Callable[[], object], repeats: int) -> dict[str, float]:
    """The size of the result, the shortest time and the peak memory of a read."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        read()
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()  # in a call of its own, because tracing slows it
    size = np.asarray(read()).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"result_mb": size / 1e6, "seconds": min(seconds), "peak_mb": peak / 1e6}


def compare(path: Path, middle: float) -> dict[str, dict[str, float]]:
    """Load the run whole, and read regions of several sizes around the time `middle`."""

    def region(n_modulations: int, seconds: float, run: object = path) -> Callable[[], object]:
        rt1 = (middle, middle + (n_modulations - 0.5) * PERIOD)
        return lambda: read_region([run], period=PERIOD, rt1=rt1, rt2=(2, 2 + seconds))

    return {
        "whole run": measure(lambda: read_run(path).scans(slice(None), MASSES), 2),
        "region, 15 modulations x 0.5 s": measure(region(15, 0.5), 5),
        "the same from an open run": measure(region(15, 0.5, read_run(path)), 5),
        "region, 15 modulations x 2 s": measure(region(15, 2.0), 5),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=1.1, help="size of the run")
    parser.add_argument("--quick", action="store_true", help="0.15 GB: too small for the target")
    options = parser.parse_args()
    n_bytes = 1e9 * (0.15 if options.quick else options.gigabytes)
    count = max(32, round(n_bytes / (SCANS_A_MODULATION * len(MASSES) * BYTES_A_POINT)))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.cdf"
        write_andi(path, np.arange(count * SCANS_A_MODULATION) / RATE, MASSES, modulations(count))
        gigabytes = path.stat().st_size / 1e9
        cases = compare(path, count // 2 * PERIOD)

    print(f"A run of {gigabytes:.2f} GB, {count * SCANS_A_MODULATION:,} scans\n")
    print("| case | result (MB) | time (s) | peak memory (MB) | times faster |")
    print("| --- | --- | --- | --- | --- |")
    for name, case in cases.items():
        case["speedup"] = cases["whole run"]["seconds"] / case["seconds"]
        print(
            f"| {name} | {case['result_mb']:.1f} | {case['seconds']:.3f} | {case['peak_mb']:.1f} "
            f"| {case['speedup']:.0f} |"
        )
    if gigabytes >= 1:
        met = cases["region, 15 modulations x 0.5 s"]["speedup"] >= REQUIRED_SPEEDUP
        print(f"\n{REQUIRED_SPEEDUP} times faster for the first region: {'yes' if met else 'NO'}")
    OUT.parent.mkdir(exist_ok=True)
    record = {"gigabytes": gigabytes, "platform": platform.platform(), "numpy": np.__version__}
    OUT.write_text(json.dumps(record | {"cases": cases}, indent=2))


if __name__ == "__main__":
    main()

"""Time a search of 100 spectra against a library of 300,000.

Run as ``python -m benchmarks.library_search [--quick]``. The library is simulated, with about 100
peaks a spectrum. The unknowns are noisy copies of entries, so each has a right answer.
"""

import argparse
import json
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from p2xn import search_library


def simulated_library(size: int, rng: np.random.Generator) -> list[SimpleNamespace]:
    counts = rng.integers(30, 170, size)
    return [
        SimpleNamespace(
            name=f"compound {number}",
            mz=30.0 + rng.geometric(0.35, count).cumsum(),
            intensity=rng.lognormal(0, 1.8, count),
            retention_index=None,
        )
        for number, count in enumerate(counts)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a library of 20,000")
    size = 20_000 if parser.parse_args().quick else 300_000
    rng = np.random.default_rng(0)
    library = simulated_library(size, rng)
    unknowns = [
        SimpleNamespace(
            name=e.name, mz=e.mz, intensity=e.intensity * rng.lognormal(0, 0.3, e.mz.size)
        )
        for e in (library[position] for position in rng.choice(size, 100, replace=False))
    ]

    start = time.perf_counter()
    search_library(unknowns[:1], library[:1])
    ready = time.perf_counter()
    hits = search_library(unknowns, library)
    done = time.perf_counter()

    best = hits[hits["hit"] == 1]
    result = {
        "unknowns": len(unknowns),
        "library": size,
        "first_call_s": round(ready - start, 2),
        "search_s": round(done - ready, 2),
        "found_first": int((best["peak"] == best["name"]).sum()),
    }
    out = Path(__file__).parent / "out"
    out.mkdir(exist_ok=True)
    (out / "library_search.json").write_text(json.dumps(result, indent=2))
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()

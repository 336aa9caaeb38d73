"""How time and memory grow with the samples, the region, the channels, the rank and N."""

from math import prod

import numpy as np

from benchmarks.speed.measure import Run, Suite, Target
from p2xn.simulate import region

_GROWTH_LIMIT = 12
_BASE = (80, 300, 18, 6)
# For each sweep, its values and the shape and rank at each. The regions of N = 1 to 4 are all
# as large as the base.
SWEEPS: dict[str, dict[int, tuple[tuple[int, ...], int]]] = {
    "samples": {n: ((80, 300, 18, n), 3) for n in (6, 20, 60)},
    "positions": {
        prod(sides): ((sides[0], 300, sides[1], 6), 3) for sides in ((80, 18), (144, 30), (240, 60))
    },
    "channels": {n: ((80, n, 18, 6), 3) for n in (100, 300, 1000)},
    "rank": {n: (_BASE, n) for n in (2, 3, 6, 10)},
    "N": {
        1: ((1440, 300, 6), 3),
        2: (_BASE, 3),
        3: ((24, 300, 10, 9, 4), 3),
        4: ((12, 300, 6, 6, 5, 4), 3),
    },
}


def sweep(suite: Suite) -> None:
    """Run the sweeps, and judge the tenfold ones. Quick mode takes only each sweep's ends."""
    for name, cases in SWEEPS.items():
        runs: list[Run] = []
        for value in (min(cases), max(cases)) if suite.quick else cases:
            truth = region(*cases[value], dtype=np.float32)
            runs.append(suite.fit_both_ways(f"{name} = {value}", truth))
        if name in ("samples", "positions"):
            first, last = runs[0], runs[-1]
            growth = {"time": last.seconds / first.seconds}
            growth["memory"] = last.memory / max(first.memory, 1)
            suite.targets += [
                Target(f"{cost} for ten times the {name}", ratio, at_most=_GROWTH_LIMIT)
                for cost, ratio in growth.items()
            ]

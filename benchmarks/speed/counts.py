"""The work that one iteration gives a GPU: counted on the tests' stand-in device, not timed.

A launch is a dispatched operation other than a view or an allocation. Bytes are its operands and
results, as if nothing were cached or fused.
"""

from math import prod

import numpy as np

from benchmarks.speed.measure import Suite
from p2xn.simulate import paper_region
from tests.devices import probes, stand_in

_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot"}
_SOLVES = {"_linalg_solve_ex", "linalg_inv_ex"}
_COPIES = {"copy_", "_to_copy", "clone", "cat", "stack", "gather", "index", "index_select", "flip"}
# Two iterations with all starts and one with the best; only the first still sets the μ.
_WORK = {"n_iter_growth": 1, "n_iter_init": 2, "n_iter_max": 3, "tol": 0}


def count(suite: Suite) -> None:
    """Count an iteration of each stage, on the paper's region and on ten times its samples."""
    with stand_in.subprocess() as pool:
        suite.tables["counts"] = pool.submit(_rows, (3,) if suite.quick else (3, 30)).result()


def _rows(sample_counts: tuple[int, ...]) -> list[dict[str, object]]:
    rows = []
    for n_samples in sample_counts:
        shape = (200, 300, 20, n_samples)
        tensor = paper_region(3, shape, dtype=np.float32).tensor
        for method in ("default", "published"):
            steps = probes.iterations(tensor, 3, method=method, **_WORK)
            stages = {"all starts": steps["solver"][1], "one start": steps["solver"][2]}
            if steps["refinement"]:
                stages["refinement"] = steps["refinement"][-1]
            for stage, events in stages.items():
                launches = [event for event in events if event.n_bytes]
                rows.append(
                    {
                        "float32, rank 3": "×".join(map(str, shape)),
                        "an iteration of": f"{method}, {stage}",
                        "launches (counted)": len(launches),
                        "MB (counted)": round(sum(each.n_bytes for each in launches) / 1e6, 1),
                        "Mflop (counted)": round(sum(map(_flops, launches)) / 1e6, 1),
                    }
                )
    return rows


def _flops(event: stand_in.Event) -> float:
    if event.name in _PRODUCTS:
        return 2 * event.size * event.shapes[-2][-1]
    if event.name in _SOLVES:
        system, rhs = event.shapes[0], event.shapes[-1]
        return system[-1] * (2 / 3 * prod(system) + 2 * prod(rhs))
    if event.name in _COPIES or not event.shapes:
        return 0
    return max(event.size, *map(prod, event.shapes))

"""The cases with a target: peers, slab by slab, a large region, chunks and an unknown rank."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

import p2xn
from benchmarks import peers, slab_by_slab
from benchmarks.scenarios import make
from benchmarks.speed.measure import Suite, Target
from p2xn.simulate import SimulatedRegion, paper_region, region

PAPER_CASE = "the paper's region"
_SPEED_UPS = {"TensorLy": 50, "MatCoupLy": 50, "pyMCR": 50, "NMF": 3}
_MEMORY_SHARE = 8  # a chunked fit is allowed this fraction of the data
_SAME_ANSWER = 1e-3  # sums in another order can stop a float32 fit an iteration apart


def against_peers(suite: Suite) -> None:
    """The default fit of 200×300×20×3 at rank 3, beside each peer.

    A peer runs as in the accuracy benchmark and, where that caps it, up to its own limit too.
    """
    truth = paper_region(3, (100, 100, 12, 3)) if suite.quick else make("paper3", 0)
    ours = suite.fit_both_ways(PAPER_CASE, truth)
    for name, peer in peers.PEERS.items():
        labels = {True: name}
        if peer.n_iter_max < peer.default_n_iter_max:
            labels = {True: f"{name}, capped at {peer.n_iter_max}"}
            labels |= {} if suite.quick else {False: name}
        for capped, label in labels.items():
            fit = partial(peers.fit, name, truth.tensor, 3, has_background=True, capped=capped)
            ratio = suite.run(PAPER_CASE, label, truth, fit).seconds / ours.seconds
            suite.targets.append(Target(f"times faster than {label}", ratio, _SPEED_UPS[name]))


def against_slab_by_slab(suite: Suite) -> None:
    """The published settings, beside the plain version's time for as many iterations.

    That version runs its starts one after another, for minutes. So it is timed on one start, and
    its time is scaled by the count of iterations. Quick mode races 2 starts for 10 iterations and
    stops at 15, in place of 10 for 80.
    """
    truth = make("paper3", 0)
    work = {"n_init": 2, "n_iter_init": 10, "n_iter_max": 15} if suite.quick else {}
    model = p2xn.parafac2xn(truth.tensor, 3, method="published", device=suite.device, **work)
    n_starts, n_iter = len(model.diagnostics.start_losses), model.diagnostics.n_iter
    n_raced = work.get("n_iter_init", 80)
    case = f"published, {n_starts} starts, {n_iter} iterations"
    ours = suite.fit_both_ways(case, truth, method="published", **work)

    def plain() -> tuple[np.ndarray, np.ndarray]:
        with threadpool_limits(1):  # more threads only slow its tiny products down
            result = slab_by_slab.fit(truth.tensor, 3, n_init=1, n_iter_max=n_iter, tol=0)
        return result.spectra, result.amounts

    one = suite.run(f"published, 1 start, {n_iter} iterations", "slab by slab", truth, plain)
    seconds = one.seconds * (n_iter + (n_starts - 1) * n_raced) / n_iter
    what = "published: times faster than slab by slab, scaled from one start"
    suite.targets.append(Target(what, seconds / ours.seconds, 200))


def large(suite: Suite) -> None:
    """1.08 GB at rank 6, against the time that NumPy takes for one thin product with it."""
    truth = large_region(10 if suite.quick else 150)
    tensor, case = truth.tensor, f"{truth.tensor.nbytes / 1e9:.2f} GB, rank 6"
    thin = np.random.default_rng(0).random((300, 16), dtype=np.float32)
    product = min(  # the yardstick is the faster of the two ways to lay the product out
        suite.time(lambda: tensor.reshape(-1, 300) @ thin),
        suite.time(lambda: thin.T @ tensor.reshape(200, 300, -1)),
    )
    run = suite.fit_both_ways(case, truth)
    extra = run.memory / tensor.nbytes - suite.is_cuda
    suite.targets += [
        Target(
            f"{case}: time in NumPy products of {product:.3f} s", run.seconds / product, None, 8
        ),
        Target(f"{case}: extra memory over the data", extra, at_most=0.19),
    ]


def chunked(suite: Suite) -> None:
    """A memory map, with an eighth of its size allowed, against the same region in memory."""
    truth = large_region(10 if suite.quick else 50)
    case = f"{truth.tensor.nbytes / 1e9:.2f} GB in a memory map, rank 6"
    allowed = truth.tensor.nbytes // _MEMORY_SHARE
    with TemporaryDirectory() as folder:
        path = Path(folder) / "region.npy"
        np.save(path, truth.tensor)
        mapped = np.load(path, mmap_mode="r")
        suite.fit(case, "p2xn, in memory", truth)
        method = f"p2xn, max_memory={allowed / 1e6:.0f} MB"
        run = suite.fit(case, method, truth, tensor=mapped, max_memory=allowed)
        whole = p2xn.parafac2xn(truth.tensor, 6, device=suite.device).amounts
        pieces = p2xn.parafac2xn(mapped, 6, device=suite.device, max_memory=allowed).amounts
        del mapped  # Windows cannot remove a file that is mapped
    difference = float(np.linalg.norm(pieces - whole) / np.linalg.norm(whole))
    suite.targets += [
        Target("in chunks: relative change of the amounts", difference, at_most=_SAME_ANSWER),
        Target("in chunks: memory over the data", run.memory / truth.tensor.nbytes, at_most=1),
    ]


def automatic_rank(suite: Suite) -> None:
    """`rank="auto"` against a fit at the known rank."""
    for name in ("crowded",) if suite.quick else ("paper3", "crowded", "counts"):
        truth, case = make(name, 0), f"scenario {name}"
        known = suite.fit(case, "p2xn", truth)
        ratio = suite.fit(case, 'p2xn, rank="auto"', truth, rank="auto").seconds / known.seconds
        suite.targets.append(Target(f'rank="auto" over the known rank, {name}', ratio, at_most=4))


def large_region(n_samples: int) -> SimulatedRegion:
    return region((200, 300, 30, n_samples), 6, spread=1.5, dtype=np.float32)

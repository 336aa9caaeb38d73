"""The exact method beside TensorLy and MatCoupLy.

    python -m benchmarks.exact [recovery] [hard] [speed] [real] [scaling] [--seeds 10]

The peers keep their own defaults for the iterations and the tolerance. A loss is the share of the
observed values' sum of squares that a model leaves.
"""

import argparse
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
from tensorly import datasets
from tensorly.decomposition import parafac2
from tensorly.metrics import congruence_coefficient
from tensorly.parafac2_tensor import parafac2_to_slices

import p2xn
from benchmarks import reporting
from benchmarks.scenarios import Array

FIRST_SEED = 100  # lower ones were used in development
RECOVERED = 0.99
_GRIDS = {1: ((30,), 24), 2: ((14, 12), 8), 3: ((10, 9, 9), 4)}  # and the samples, by N
_PEER_STARTS = 3
_PATIENCE = 20.0  # seconds


class Truth(NamedTuple):
    """Samples (I, J, K, …) of an exact model, with NaN where a value is missing."""

    samples: list[Array]
    spectra: Array
    amounts: Array


class Fitted(NamedTuple):
    samples: Callable[[], Sequence[Array]]  # so that a fit's time is without its reconstruction
    spectra: Array
    amounts: Array


def exact_model(
    grid: Sequence[int],
    n_samples: int,
    rank: int,
    seed: int,
    *,
    n_channels: int = 28,
    non_negative: bool = False,
    noise: float = 0.003,
    likeness: float = 0.0,
    missing: float = 0.0,
) -> Truth:
    """Signed factors are drawn as TensorLy draws them, and non-negative profiles are moving peaks.

    With one drifting mode, the samples differ in length. `likeness` is the share that the spectra,
    and the amounts, have in common. `noise` is a share of the signal's root mean square.
    """
    rng = np.random.default_rng(seed)

    def columns(length: int, least: float) -> Array:
        own = rng.uniform(least, 1, (length, rank))
        return likeness * rng.uniform(least, 1, (length, 1)) + (1 - likeness) * own

    spectra, amounts = columns(n_channels, 0), columns(n_samples, 0.1)
    references = [rng.random((rank, rank)) for _ in grid]
    widths, samples = rng.uniform(0.7, 1.3, (len(grid), rank)), []
    for number in range(n_samples):
        maps = amounts[number]
        for length, reference, width in zip(grid, references, widths, strict=True):
            extra = number % 4 * (len(grid) == 1)
            if non_negative:
                places = np.linspace(0, 1, length)[:, None] - np.linspace(0.2, 0.8, rank)
                peaks = np.pad(np.exp(-0.5 * (12 * places / width) ** 2), ((0, extra), (0, 0)))
                profiles = np.roll(peaks, rng.integers(-length // 6, length // 6 + 1), axis=0)
            else:
                profiles = np.linalg.qr(rng.normal(size=(length + extra, rank))).Q @ reference
            maps = maps[..., None, :] * profiles
        amounts[number] = np.linalg.norm(maps.reshape(-1, rank), axis=0)
        samples.append(np.moveaxis(maps @ spectra.T, -1, 1))
    sigma = noise * np.sqrt(np.mean([np.mean(each**2) for each in samples]))
    samples = [rng.normal(each, sigma) for each in samples]
    samples = [np.where(rng.random(each.shape) < missing, np.nan, each) for each in samples]
    return Truth(samples, spectra, amounts)


def ours(samples: list[Array], rank: int, non_negative: bool = False) -> Fitted:
    model = p2xn.parafac2xn(samples, rank, method="exact", nn_modes=non_negative)
    return Fitted(model.to_tensor, model.spectra, model.amounts)


def tensorly(samples: list[Array], rank: int, non_negative: bool = False, seed: int = 0) -> Fitted:
    """It cannot keep profiles non-negative."""
    slices, mask = _masked(samples)
    nn_modes = [0, 2] if non_negative else None
    model = parafac2(slices, rank, nn_modes=nn_modes, random_state=seed, mask=mask)
    return Fitted(partial(parafac2_to_slices, model), model.factors[2], model.factors[0])


def matcouply(samples: list[Array], rank: int, non_negative: bool = False, seed: int = 0) -> Fitted:
    from matcouply.decomposition import parafac2_aoadmm

    slices, mask = _masked(samples)
    signs = non_negative or None
    model = parafac2_aoadmm(slices, rank, non_negative=signs, random_state=seed, mask=mask)
    amounts, profiles, spectra = model.factors
    return Fitted(model.to_matrices, spectra, amounts * np.linalg.norm(profiles[0], axis=0))


def loss(samples: Sequence[Array], fitted: Fitted) -> float:
    pairs = list(zip(samples, fitted.samples(), strict=True))
    return sum(np.nansum((x - y) ** 2) for x, y in pairs) / sum(np.nansum(x**2) for x, _ in pairs)


def congruence(truth: Truth, fitted: Fitted) -> float:
    """The worse of the spectra's and the amounts'."""
    pairs = (truth.spectra, fitted.spectra), (truth.amounts, np.abs(fitted.amounts) + 1e-12)
    return min(congruence_coefficient(*pair)[0] for pair in pairs)


def recovery(n_seeds: int) -> str:
    rows = []
    for non_negative in (False, True):
        for n_modes, (grid, n_samples) in _GRIDS.items():
            cells = []
            for rank in (3, 5, 8):
                draw = partial(exact_model, grid, n_samples, rank, non_negative=non_negative)
                truths = [draw(FIRST_SEED + seed) for seed in range(n_seeds)]
                found = [congruence(t, ours(t.samples, rank, non_negative)) for t in truths]
                cells.append(f"{np.sum(np.array(found) >= RECOVERED)} of {n_seeds}")
            rows.append([f"N = {n_modes}, {'non-negative' if non_negative else 'signed'}", *cells])
    return reporting.table(["model", "rank 3", "rank 5", "rank 8"], rows)


def hard(n_seeds: int) -> str:
    """Each peer gets its best of several starts."""
    kinds: dict[str, dict[str, Any]] = {
        "correlated": {"likeness": 0.6},
        "30% noise": {"noise": 0.3},
        "20% missing": {"missing": 0.2},
        "all three": {"likeness": 0.6, "noise": 0.3, "missing": 0.2},
        "all three, non-negative": {"likeness": 0.6, "noise": 0.3, "missing": 0.2},
    }
    rows = []
    for name, options in kinds.items():
        non_negative, results = "non-negative" in name, []
        for seed in range(FIRST_SEED, FIRST_SEED + max(1, n_seeds // 3)):
            truth = exact_model((30,), 16, 3, seed, non_negative=non_negative, **options)
            peer = matcouply if non_negative else tensorly
            tries = [peer(truth.samples, 3, non_negative, n) for n in range(_PEER_STARTS)]
            fits = (
                ours(truth.samples, 3, non_negative),
                min(tries, key=partial(loss, truth.samples)),
            )
            ratio = np.divide(*(loss(truth.samples, each) for each in fits))
            results.append([ratio, *(congruence(truth, each) for each in fits)])
        worst, (_, own, theirs) = np.max(results, axis=0)[0], np.median(results, axis=0)
        rows.append([name, "MatCoupLy" if non_negative else "TensorLy", f"{worst:.4f}"])
        rows[-1] += [f"{own:.3f}", f"{theirs:.3f}"]
    return reporting.table(["case", "peer", "loss ÷ theirs", "congruence", "theirs"], rows)


def speed(_: int) -> str:
    """100 slices of 200 × 300, at rank 5. A time is a median, and a row has three seeds' median."""
    rows = []
    for name, peer in {"TensorLy": tensorly, "MatCoupLy, non-negative": matcouply}.items():
        non_negative, results = peer is matcouply, []
        for seed in range(FIRST_SEED, FIRST_SEED + 3):
            truth = exact_model((200,), 100, 5, seed, n_channels=300, non_negative=non_negative)
            samples = truth.samples
            ours(samples[:8], 5, non_negative)
            (own, seconds), (other, theirs) = (
                _timed(partial(method, samples, 5, non_negative), 5) for method in (ours, peer)
            )
            ratio = loss(samples, own) / loss(samples, other)
            results.append([seconds, theirs, theirs / seconds, ratio])
        seconds, theirs, gain, _ = np.median(results, axis=0)
        (*_, least, _), (*_, most, ratio) = np.min(results, axis=0), np.max(results, axis=0)
        gains = f"{gain:.0f} ({least:.0f}–{most:.0f})"
        rows.append([name, f"{seconds:.2f}", f"{theirs:.1f}", gains, f"{ratio:.4f}"])
    return reporting.table(["peer", "seconds", "theirs", "ratio", "loss ÷ theirs"], rows)


def real_tensors() -> dict[str, tuple[list[Array], int]]:
    """TensorLy's datasets as slices, each with a rank."""
    kinetic = datasets.load_kinetic()
    fluorescence = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    responses = datasets.load_IL2data().tensor
    return {
        "COVID-19 serology": (list(datasets.load_covid19_serology().tensor.transpose(1, 0, 2)), 3),
        "IL-2 responses": (list(responses.reshape(len(responses), -1, responses.shape[-1])), 3),
        "kinetic fluorescence": (list(fluorescence.reshape(64, -1, 60).transpose(0, 2, 1)), 3),
        "Indian Pines": (list(datasets.load_indian_pines().tensor.astype(float)), 4),
    }


def real(_: int) -> str:
    rows = []
    for name, (samples, rank) in real_tensors().items():
        fits = [_timed(partial(method, samples, rank)) for method in (ours, tensorly)]
        losses = [f"{loss(samples, fitted):.6g}" for fitted, _ in fits]
        rows.append([name, rank, *losses, *(f"{seconds:.1f}" for _, seconds in fits)])
    return reporting.table(["tensor", "rank", "loss", "TensorLy's", "seconds", "TensorLy's"], rows)


def scaling(_: int) -> str:
    rows = []
    for n_samples in (100, 1000):
        samples = exact_model((200,), n_samples, 5, FIRST_SEED, n_channels=300).samples
        fit = partial(p2xn.parafac2xn, samples, 5, method="exact")
        rows.append([n_samples, f"{_timed(fit, 5)[1]:.2f}", f"{_peak_bytes(fit) / 1e6:.0f}"])
    return reporting.table(["slices", "seconds", "MB besides the data"], rows)


PARTS = {"recovery": recovery, "hard": hard, "speed": speed, "real": real, "scaling": scaling}


def _masked(samples: list[Array]) -> tuple[list[Array], list[Array] | None]:
    """As the peers take missing values, with the channels' means for a first guess."""
    if not any(np.isnan(each).any() for each in samples):
        return samples, None
    means = np.nanmean(np.vstack(samples), axis=0)
    masks = [(~np.isnan(each)).astype(float) for each in samples]
    return [np.where(np.isnan(each), means, each) for each in samples], masks


def _timed(work: Callable[[], Any], most: int = 1) -> tuple[Any, float]:
    """The result, and the median time of up to so many calls, as far as `_PATIENCE` allows."""
    times = list[float]()
    while len(times) < most and sum(times) < _PATIENCE:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def _peak_bytes(work: Callable[[], Any]) -> int:
    process, thread = psutil.Process(), threading.Thread(target=work)
    before = peak = process.memory_info().rss
    thread.start()
    while thread.is_alive():
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.002)
    return peak - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/tensors.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts or PARTS:
        section = PARTS[name](options.seeds)
        print(f"## {name}\n\n{section}\n", flush=True)
        if options.update_docs:
            reporting.update_page(reporting.DOCS / "tensors.md", {f"exact-{name}": section})
    print(reporting.describe(reporting.environment()))


if __name__ == "__main__":
    main()

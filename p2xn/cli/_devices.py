"""``p2xn devices``: whether the compiled kernels work here, and how fast each device is."""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p2xn._errors import ConvergenceWarning, DeviceWarning
from p2xn._files import scratch_name
from p2xn.cli import _console as console
from p2xn.cli import _options as o

if TYPE_CHECKING:
    import torch
    from pandas import DataFrame

Device = Annotated[
    str | None, o.option(o.FITTING, "NAME", "The GPU to check, such as `cuda:1`; by default all.")
]
Quick = Annotated[bool, typer.Option("--quick", help="Only rank 3, and only a small region.")]
_RANKS = (3, 6, 12, 24)
_N_SYSTEMS = 400
_PAPER, _LARGE = (200, 300, 20, 3), (200, 300, 30, 40)
_STUDY, _N_MODULATIONS = (4, 20), 60  # runs and compounds
_REPEATS = 3
_SAME, _AGREEING = 0.01, 0.95  # two devices agree if this share of the peaks are within 1%


def devices(device: Device = None, quick: Quick = False) -> None:
    """Check the compiled kernels against plain PyTorch, and time each GPU beside the CPU.

    It ends with a large region and a small study on each device, and says whether their areas
    agree. It also compiles the CPU's kernels now, which a first fit leaves to the background. The
    exit code is 1 if the areas differ, or if a kernel cannot be used. Without a kernel, fits still
    work, more slowly.
    """
    import torch

    from p2xn import kernels
    from p2xn._devices import choose_device, n_gpus

    names = ["cpu", *([device] if device else [f"cuda:{n}" for n in range(n_gpus())])]
    chosen = list(dict.fromkeys(map(choose_device, names)))
    console.say(f"PyTorch {torch.__version__}; cpu: {torch.get_num_threads()} threads")
    for each in (each for each in chosen if each.type == "cuda"):
        capability = ".".join(map(str, torch.cuda.get_device_capability(each)))
        console.say(f"{each}: {torch.cuda.get_device_name(each)}, capability {capability}")
    if len(chosen) == 1 and not device:
        why = "this PyTorch is built without CUDA" if not torch.version.cuda else "CUDA finds none"
        console.say(f"No GPU is used: {why}.")
    with console.working("Preparing the CPU's kernels (up to a minute, once)"):
        kernels.compile_now()

    faults: list[str] = []
    forms = [f"{each} {form}" for each in chosen for form in ("compiled", "plain")]
    with warnings.catch_warnings(action="ignore", category=DeviceWarning):
        console.say(_row("\nmilliseconds", forms, 35))
        for label, cells in _kernel_rows(chosen, _RANKS[: 1 if quick else None], faults):
            console.say(_row(label, cells))
        warnings.simplefilter("ignore", ConvergenceWarning)
        differences = _compare_whole(chosen, quick)
    for fault in dict.fromkeys(faults + differences):
        console.error(fault)
    if faults:
        console.say("Fits go on without those kernels, in plain PyTorch. See docs/speed.md.")
    if faults or differences:
        raise typer.Exit(1)
    console.say("\nEvery compiled kernel above agrees with PyTorch, in float32 and in float64.")


def _kernel_rows(
    chosen: "list[torch.device]", ranks: tuple[int, ...], faults: list[str]
) -> Iterator[tuple[str, list[str]]]:
    import torch

    from p2xn.kernels import CHECKED

    for kernel in CHECKED:
        for rank in ranks:
            cells, examples = [], kernel.examples(rank, _N_SYSTEMS, torch.float32)
            for each in chosen:
                found = [kernel.fault(each, kind, rank) for kind in (torch.float32, torch.float64)]
                faults += [f"{kernel.name} on {each}: {fault}." for fault in found if fault]
                arguments = [example.to(each) for example in examples]
                cells.append("failed" if any(found) else _timed(partial(kernel, *arguments), each))
                cells.append(_timed(partial(kernel.plain, *arguments), each))
            yield f"{kernel.name}, rank {rank}", cells


def _whole_work(quick: bool, folder: Path) -> Iterator[tuple[str, Callable[..., "DataFrame"]]]:
    """Fits and a study, each as a function of the device that gives its areas."""
    import pandas as pd

    from p2xn import parafac2xn, run_study, simulate

    def areas(*arguments: Any, **options: Any) -> "DataFrame":
        return pd.DataFrame(parafac2xn(*arguments, **options).areas)

    cases = [(_PAPER, 3, "default"), (_PAPER, 3, "published"), (_LARGE, 6, "default")]
    for shape, rank, method in cases[: 1 if quick else None]:
        tensor = simulate.region(shape, rank, dtype="float32").tensor
        label = f"{method} fit, {'×'.join(map(str, shape))}"
        yield label, partial(areas, tensor, rank, method=method)
    if not quick:
        study = simulate.study(folder, *_STUDY, n_modulations=_N_MODULATIONS)
        work = partial(run_study, study.paths, period=study.period, workers=1)
        label = f"study of {_STUDY[0]} runs, {_STUDY[1]} compounds"
        yield label, lambda device: work(device=device).areas


def _compare_whole(chosen: "list[torch.device]", quick: bool) -> list[str]:
    """Print each device's time for whole pieces of work. Gives a sentence for each that differs."""
    faults = []
    console.say(_row("\nmilliseconds", [*map(str, chosen), *["areas"] * (len(chosen) > 1)], 35))
    folder = Path(f".p2xn-{scratch_name()}")  # for the study's runs
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        for label, work in _whole_work(quick, folder):
            results: list[DataFrame] = []
            cells = [_timed(partial(_keep, results, work, each), each, 1) for each in chosen]
            share = min(_agreeing(results[0], other) for other in results)
            if share < _AGREEING:
                faults.append(f"{label}: only {share:.0%} of the areas agree with the CPU's.")
            console.say(_row(label, cells + [f"{share:.0%} agree"] * (len(chosen) > 1)))
    return faults


def _keep(results: "list[DataFrame]", work: Callable[..., Any], device: "torch.device") -> None:
    results.append(work(device=str(device)))


def _agreeing(areas: "DataFrame", others: "DataFrame") -> float:
    """The share of the peaks for which the other table has one with the same areas."""
    own, other = areas.to_numpy().T[:, None], others.to_numpy().T
    is_same = (abs(own - other) <= _SAME * abs(own).max(2, keepdims=True)).all(2)
    return float(is_same.any(1).sum() / max(*is_same.shape, 1))


def _timed(work: Callable[[], Any], device: "torch.device", repeats: int = _REPEATS) -> str:
    """The median of a few runs after a first one, each waited for."""
    import torch

    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        work()
        torch.ones(1, device=device).item()
        times.append(time.perf_counter() - start)
    return f"{1e3 * median(times[1:]):.2f}"


def _row(label: str, cells: list[str], width: int = 34) -> str:
    return (label.ljust(width) + "".join(cell.rjust(17) for cell in cells)).rstrip()

"""``p2xn devices``: whether the compiled kernels work here, and how fast each device is."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p2xn._errors import ConvergenceWarning, DeviceWarning
from p2xn.cli import _console as console
from p2xn.cli import _options as o

if TYPE_CHECKING:
    import torch

Device = Annotated[
    str | None, o.option(o.FITTING, "NAME", "The GPU to check, such as `cuda:1`; by default all.")
]
Quick = Annotated[bool, typer.Option("--quick", help="Only rank 3, and only a small region.")]
_RANKS = (3, 6, 12, 24)
_N_SYSTEMS = 400
_PAPER, _LARGE = (200, 300, 20, 3), (200, 300, 30, 40)
_REPEATS = 3


def devices(device: Device = None, quick: Quick = False) -> None:
    """Check the compiled kernels against plain PyTorch, and time each GPU beside the CPU.

    It also compiles the CPU's kernels now, which a first fit leaves to the background. The exit
    code is 1 if a kernel cannot be used. Fits then still work, more slowly.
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
        for label, cells in _fit_rows(chosen, quick):
            console.say(_row(label, cells))
    for fault in dict.fromkeys(faults):
        console.error(fault)
    if faults:
        console.say("Fits go on without those kernels, in plain PyTorch. See docs/speed.md.")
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


def _fit_rows(chosen: "list[torch.device]", quick: bool) -> Iterator[tuple[str, list[str]]]:
    from p2xn.decomposition import parafac2xn
    from p2xn.simulate import region

    cases = [(_PAPER, 3, "default"), (_PAPER, 3, "published"), (_LARGE, 6, "default")]
    for shape, rank, method in cases[: 1 if quick else None]:
        fit = partial(parafac2xn, region(shape, rank, dtype="float32").tensor, rank, method=method)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            times = [_timed(partial(fit, device=each), each) for each in chosen]
        label = f"{method} fit, {'×'.join(map(str, shape))}"
        yield label, [cell for each in times for cell in (each, "")]


def _timed(work: Callable[[], Any], device: "torch.device") -> str:
    """The median of a few runs after a first one, each waited for."""
    import torch

    times = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        work()
        torch.ones(1, device=device).item()
        times.append(time.perf_counter() - start)
    return f"{1e3 * median(times[1:]):.2f}"


def _row(label: str, cells: list[str], width: int = 34) -> str:
    return (label.ljust(width) + "".join(cell.rjust(17) for cell in cells)).rstrip()

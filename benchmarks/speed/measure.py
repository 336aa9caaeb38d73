"""Measuring a fit's time, peak memory and accuracy together."""

import ctypes
import gc
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any
from unittest.mock import patch

import psutil
import torch

import p2xn
from benchmarks.scenarios import score
from p2xn.simulate import SimulatedRegion

# A run is repeated until it has had this much time, or this many turns; the median counts.
_REPEAT_SECONDS, _MOST_REPEATS = 1.5, 9
# Memory is read this often, and less often in a long run so as not to slow it.
_SHORTEST_PAUSE, _PAUSE_SHARE = 1e-3, 0.005


@dataclass(frozen=True)
class Run:
    """One method on one case. `memory` is the peak in bytes, beyond the data."""

    case: str
    method: str
    seconds: float
    memory: float
    cosine: float
    error: float


@dataclass(frozen=True)
class Target:
    """A measured ratio, and the bound that it should stay above or below."""

    what: str
    measured: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self) -> bool:
        if self.at_least is not None:
            return self.measured >= self.at_least
        return self.at_most is not None and self.measured <= self.at_most


@dataclass
class Suite:
    """The settings of a benchmark, and what it has found so far."""

    device: torch.device
    quick: bool
    runs: list[Run] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def run(
        self,
        case: str,
        method: str,
        truth: SimulatedRegion,
        fit: Callable[[], tuple[Any, Any]],
        on_device: bool = False,
    ) -> Run:
        """Measure `fit`, which returns spectra and amounts."""
        print(f"… {case}: {method}", file=sys.stderr)
        start = time.perf_counter()
        memory, factors = (_cuda_peak if on_device and self.is_cuda else _host_peak)(fit)
        seconds = time.perf_counter() - start
        if seconds < _REPEAT_SECONDS or on_device:
            seconds = self.time(fit)
        self.runs.append(Run(case, method, seconds, memory, *score(truth, *factors)))
        return self.runs[-1]

    def fit(
        self, case: str, method: str, truth: SimulatedRegion, /, fused: bool = True, **options: Any
    ) -> Run:
        """Measure p2xn, from an array on the host to arrays on the host."""
        options = {"tensor": truth.tensor, "rank": truth.spectra.shape[1]} | options

        def fit() -> tuple[Any, Any]:
            model = p2xn.parafac2xn(device=self.device, **options)
            return model.spectra, model.amounts

        with patch.dict(os.environ, {} if fused else {"P2XN_FUSED": "0"}):
            return self.run(case, method, truth, fit, on_device=True)

    def fit_both_ways(self, case: str, truth: SimulatedRegion, **options: Any) -> Run:
        """Measure p2xn and, on a CPU, also p2xn without its compiled kernels."""
        run = self.fit(case, "p2xn", truth, **options)
        if self.device.type == "cpu":
            self.fit(case, "p2xn, PyTorch only", truth, fused=False, **options)
        return run

    def time(self, work: Callable[[], object]) -> float:
        """The median seconds of a few runs, each waited for on the device."""
        times: list[float] = []
        while sum(times) < _REPEAT_SECONDS and len(times) < (1 if self.quick else _MOST_REPEATS):
            self._synchronise()
            start = time.perf_counter()
            work()
            self._synchronise()
            times.append(time.perf_counter() - start)
        return median(times)

    @property
    def is_cuda(self) -> bool:
        return self.device.type == "cuda"

    def _synchronise(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)


def _cuda_peak(work: Callable[[], Any]) -> tuple[float, Any]:
    """The peak of the GPU's memory, which includes its copy of the data."""
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    result = work()
    return torch.cuda.max_memory_allocated() - before, result


def _host_peak(work: Callable[[], Any]) -> tuple[float, Any]:
    """The growth of resident memory, leaving out mapped files, which the system can drop."""
    process, done = psutil.Process(), threading.Event()

    def resident() -> int:
        info = process.memory_info()
        return info.rss - getattr(info, "shared", 0)

    def watch() -> None:
        start = time.perf_counter()
        while not done.wait(max(_SHORTEST_PAUSE, _PAUSE_SHARE * (time.perf_counter() - start))):
            readings.append(resident())

    gc.collect()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)  # or memory that earlier runs freed would be reused unseen
    readings = [resident()]
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = work()
    finally:
        done.set()
        watcher.join()
    return max(*readings, resident()) - readings[0], result

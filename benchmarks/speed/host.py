"""The host's share: the time that no GPU could take over, against the whole time on one core.

The work runs on the tests' stand-in device, and the time inside that device's operations is taken
off, with that of the detour through Python that it forces on every operation. What is left is
NumPy, Numba on host arrays, Python and reading.
"""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch
from threadpoolctl import threadpool_limits

import p2xn
from benchmarks import study
from benchmarks.scenarios import make
from benchmarks.speed.cases import PAPER_CASE, large_region
from benchmarks.speed.measure import Suite, Target

_LARGE, _STUDY = "the 1.08 GB region", "a GC×GC study"
_MOST = {_LARGE: 0.08, _STUDY: 0.15}
_VALUE_BYTES = 4
# Or glibc would charge the host for giving the stand-in's large arrays back to the system.
_KEEPING_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def host_share(suite: Suite) -> None:
    from tests.devices import stand_in

    rows = []
    with patch.dict(os.environ, _KEEPING_MEMORY), stand_in.subprocess() as pool:
        for case in (PAPER_CASE, _LARGE, _STUDY)[: 1 if suite.quick else None]:
            share, row = pool.submit(_measured, case).result()
            rows.append(row)
            if case in _MOST:
                suite.targets.append(
                    Target(f"the host's share of {case}", share, None, _MOST[case])
                )
    suite.tables["host"] = rows


def _measured(case: str) -> tuple[float, dict[str, str]]:
    from tests.devices import stand_in

    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with TemporaryDirectory() as folder, threadpool_limits(1):
        work, clock = _work(case, Path(folder)), _DeviceClock(stand_in.DeviceTensor)
        repeats = range(1 if case == _STUDY else 3)
        whole, on_host = min(_seconds(partial(work, device="cpu")) for _ in repeats), []
        direct = _an_operation()
        for _ in repeats:
            with (
                stand_in.recording() as record,
                patch.object(stand_in, "_run", clock.timing(stand_in._run)),
                patch.object(stand_in, "_launched", clock.timing(stand_in._launched)),
            ):
                detour = _an_operation() - direct
                clock.seconds, clock.n_calls = 0.0, 0
                seconds = _seconds(partial(work, device=stand_in.DEVICE))
                on_host.append(seconds - clock.seconds - clock.n_calls * detour)
    share, moved = min(on_host) / whole, sum(event.moved for event in record.events)
    return share, {
        "work": case,
        "seconds on one core": f"{whole:.2f}",
        "the host's share": f"{share:.0%}",
        "launches": f"{sum(event.n_bytes > 0 for event in record.events):,}",
        "waits": f"{len(record.of_kind('wait')):,}",
        "MB moved, as float32": f"{_VALUE_BYTES * moved / 1e6:,.0f}",
    }


def _work(case: str, folder: Path) -> Callable[..., Any]:
    if case == _STUDY:
        runs = study.make(folder, 0, **study.INSTRUMENT_LIKE)
        return partial(p2xn.run_study, runs.paths, period=runs.period, workers=1)
    truth = large_region(150) if case == _LARGE else make("paper3", 0)
    return partial(p2xn.parafac2xn, truth.tensor, truth.spectra.shape[1])


def _an_operation() -> float:
    """The seconds of the smallest one on the host."""
    one = torch.ones(1)
    return min(_seconds(partial(torch.add, one, one)) for _ in range(200))


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class _DeviceClock:
    """Adds up the time of the operations that involve the device."""

    def __init__(self, device_tensor: type) -> None:
        self.seconds, self.n_calls, self._kind = 0.0, 0, device_tensor

    def timing(self, operation: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            before, n_calls, start = self.seconds, self.n_calls, time.perf_counter()
            result = operation(*arguments)
            if self._involves([result, *arguments]):
                self.seconds = before + time.perf_counter() - start  # with any inner ones
            self.n_calls = n_calls + 1
            return result

        return timed

    def _involves(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._involves, value))
        return isinstance(value, self._kind)

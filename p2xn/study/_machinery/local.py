"""Running tasks on this machine: in the calling process, and in helper processes beside it.

The caller works too, so a small study is done before a helper has imported PyTorch and never waits
for that. Helpers are plain interpreters that talk through pipes. Unlike `multiprocessing`, they do
not import the user's script, the death of one does not break the others, and they end by
themselves when the caller is killed.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from p2xn._memory import available_memory
from p2xn._shared import quick_import
from p2xn.study._machinery.tasks import ATTEMPTS, Failure, OnDone, Task, attempt

_HELPER_BYTES = 5e8  # an interpreter with PyTorch
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
_NO_GPU = "-1"  # Windows would take an empty value for none at all
_CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")
# The caller's import path comes first: p2xn may be found only through it.
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)


class LocalPool:
    """`workers` tasks at a time; by default one for each core.

    Unless a `device` is named, one worker sees each GPU, and the others keep to their core. If it
    is, they share the GPUs as far as those have room, so that some read while others fit.
    Together their tasks take no more than `max_memory`. A helper runs `warm_up` before its first
    task on a device, and the caller runs it while the helpers start.
    """

    def __init__(
        self, workers: int | None, device: str | None, max_memory: float | None, warm_up: Task
    ) -> None:
        self._device, self._asked, self._warm_up = device, workers, warm_up
        self._max_memory = max_memory
        self._helpers: list[_Helper] = []

    def cores_each(self, n_tasks: int) -> int:
        """Fewer tasks than workers share the cores of those that have none."""
        return max(min(self._asked or _cores(), _cores()) // max(n_tasks, 1), 1)

    def run(
        self,
        tasks: Mapping[int, Task],
        on_done: OnDone,
        bytes_each: float = 0,
        on_device: bool = False,
    ) -> None:
        """Run the tasks in the order given, and report each outcome, one at a time.

        Only tasks `on_device` are limited by a named one.
        """
        if not tasks:
            return
        gpus = _gpus(self._device) if on_device else []
        is_named = self._device not in (None, "auto")
        wanted = self._asked or max(_cores(), len(gpus))
        if gpus and is_named and not self._asked:
            wanted = min(wanted, len(gpus) * _workers_on_a_gpu(bytes_each))
        room = int(available_memory() // (bytes_each + _HELPER_BYTES))
        if self._max_memory and bytes_each:
            room = min(room, int(self._max_memory // bytes_each))
        n_helpers = max(min(wanted, room, len(tasks)) - 1, 0)
        self._helpers += [_Helper() for _ in range(len(self._helpers), n_helpers)]

        batch = _Batch(tasks, on_done)
        for seat, helper in enumerate(self._helpers[:n_helpers], 1):
            seen = gpus[seat % len(gpus)] if gpus and (is_named or seat < len(gpus)) else _NO_GPU
            preparation = partial(_take_seat, seen, self._warm_up) if on_device else None
            threading.Thread(target=helper.work, args=(batch, preparation), daemon=True).start()
        try:
            self._warm_up()
            while (key := batch.take(wait=True)) is not None:
                batch.finish(key, attempt(tasks[key]))
        finally:
            batch.close()
        if batch.error:
            raise batch.error

    def close(self) -> None:
        """End the helpers."""
        for helper in self._helpers:
            helper.close()


class _Batch:
    """The tasks of one call, shared between threads."""

    def __init__(self, tasks: Mapping[int, Task], on_done: OnDone) -> None:
        self.tasks, self._on_done = tasks, on_done
        self.error: Exception | None = None
        self._waiting, self._unfinished = deque(tasks), len(tasks)
        self._changed = threading.Condition()

    def take(self, *, wait: bool = False) -> int | None:
        """The next task's key. If there is none, `wait` lasts until all are finished."""
        with self._changed:
            while wait and self._unfinished and not self._waiting:
                self._changed.wait(0.5)  # with a timeout, Ctrl-C works on Windows too
            return self._waiting.popleft() if self._waiting and self._unfinished else None

    def give_back(self, key: int) -> None:
        with self._changed:
            self._waiting.appendleft(key)
            self._changed.notify_all()

    def finish(self, key: int, outcome: Any) -> None:
        with self._changed:
            if self._unfinished:
                try:
                    self._on_done(key, outcome)
                    self._unfinished -= 1
                except Exception as error:  # a full disk, say: it ends the whole batch
                    self.error, self._unfinished = error, 0
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._unfinished = 0


class _Helper:
    """One helper process, started again if it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._busy, self._starting = threading.Lock(), threading.Lock()

    def work(self, batch: _Batch, preparation: Task | None) -> None:
        """Take tasks until none is left. If no process can be started, leave them to others."""
        with self._busy:
            if self._process and preparation:
                with suppress(ConnectionError):
                    self._call(preparation)
            while self._ready(preparation) and (key := batch.take()) is not None:
                outcome: Any = Failure("its worker process died, perhaps for lack of memory")
                for _ in range(ATTEMPTS):
                    if not self._ready(preparation):
                        batch.give_back(key)
                        return
                    with suppress(ConnectionError):
                        outcome = self._call(batch.tasks[key])
                        break
                batch.finish(key, outcome)

    def close(self) -> None:
        with self._starting:
            self._closed = True
            if self._process:
                self._process.kill()
        with self._busy:
            self._stop()

    def _ready(self, preparation: Task | None) -> bool:
        if self._process and not self._closed:
            return True
        with suppress(OSError):
            with self._starting:
                if self._closed:
                    return False
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD,
                )
            self._call(sys.path)
            if preparation:
                self._call(preparation)
            return True
        return False

    def _call(self, message: Any) -> Any:
        assert self._process and self._process.stdin and self._process.stdout  # noqa: PT018
        try:
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self._stop()
            raise ConnectionError from error

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:  # closes the pipes and collects the process
                process.kill()


def _take_seat(gpu: str, warm_up: Task) -> None:
    """In a helper that has not yet loaded PyTorch: see only that GPU, and get ready."""
    os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    warm_up()


def serve() -> None:
    """A helper's whole life: answer each task that arrives, until the caller is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the caller
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed can garble an answer
    outcome = None
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            pickle.dump(outcome, answers)
            answers.flush()
            task: Callable[[], Any] = pickle.load(sys.stdin.buffer)
            outcome = attempt(task)
    os._exit(0)  # a usual exit would complain of the broken pipe


def _cores() -> int:
    """The physical cores that this process may use, within a container's quota if there is one."""
    cores = psutil.cpu_count(logical=False) or os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    # Two threads of one core still do more than one, which matters where there are no others.
    cores = min(max(cores, 2), allowed)
    with suppress(OSError, ValueError):
        quota, period = map(int, _CONTAINER_QUOTA.read_text().split())
        cores = min(cores, max(round(quota / period), 1))
    return cores


def _workers_on_a_gpu(bytes_each: float) -> int:
    """So many fit in the smallest, each with a context of its own. Half is left to others."""
    import torch

    cards = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
    memory = min((card.total_memory for card in cards), default=0)
    return max(int(memory / 2 // (bytes_each + _HELPER_BYTES)), 1)


def _gpus(device: str | None) -> list[str]:
    """What CUDA_VISIBLE_DEVICES is for each GPU's helper; nothing if the work is on the CPU."""
    if device == "cpu":
        return []
    with quick_import:
        from p2xn._devices import n_gpus

    count, listed = n_gpus(), os.environ.get("CUDA_VISIBLE_DEVICES")
    visible = listed.split(",")[:count] if listed else [str(number) for number in range(count)]
    # A device that the user named is shared by all workers, which must see it by that name.
    return visible if device in (None, "auto", "cuda") or not count else [",".join(visible)]

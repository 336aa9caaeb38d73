"""Running the same tasks on a Dask cluster.

Each task is given to one idle worker by name. Left to itself, the scheduler would queue tasks on a
worker that is paused for memory, and would blame them all if it died.
"""

import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, NamedTuple

from p2xn._errors import DataWarning, InputError
from p2xn._version import __version__
from p2xn.study._machinery.tasks import ATTEMPTS, Failure, OnDone, Task, attempt

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60  # to wait for a worker that is starting, or for a paused one to go on
_POLL_SECONDS = 0.2
_STALL_SECONDS = 2.0  # a few heartbeats, after which a paused worker has surely not begun its task
_MORE_MEMORY = "Start the workers with a higher --memory-limit, or give a lower --max-memory."


class _Assignment(NamedTuple):
    key: int
    future: Any
    since: float


class ClusterPool:
    """The workers of the Dask scheduler at `address`."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "A scheduler needs Dask. Install it with: pip install 'p2xn[dask]'"
            ) from error
        self._address, self._checked, self._warned = address, set[str](), set[str]()
        self._changed = threading.Event()
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Start one with "
                "`dask scheduler` and give its address, or give none to use this machine."
            ) from error

    def cores_each(self, n_tasks: int) -> int:
        """A worker's other cores may have other work."""
        return 1

    def run(
        self,
        tasks: Mapping[int, Task],
        on_done: OnDone,
        bytes_each: float = 0,
        on_device: bool = False,
    ) -> None:
        """Run the tasks in the order given, and report each outcome, one at a time."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        waiting, deaths, at_work = deque(tasks), Counter[int](), dict[str, _Assignment]()
        last_progress = time.monotonic()
        try:
            while waiting or at_work:
                workers = self._workers()
                for address, (key, future, since) in list(at_work.items()):
                    worker = workers.get(address)
                    if future.status == "finished":
                        with suppress(TimeoutError):  # its worker may have died with the result
                            outcome = future.result(timeout=_WORKER_SECONDS if worker else 0)
                            del at_work[address]
                            on_done(key, outcome)
                            continue
                    is_dead = worker is None or future.status == "error"
                    if is_dead or _is_stalled(worker, since):
                        error = future.exception() if future.status == "error" else None
                        future.cancel()
                        del at_work[address]
                        deaths[key] += is_dead
                        if error and not isinstance(error, KilledWorker):
                            on_done(key, Failure(f"{type(error).__name__}: {error}"))
                        elif deaths[key] >= ATTEMPTS:
                            on_done(key, Failure("its workers died, perhaps for lack of memory"))
                        else:
                            waiting.appendleft(key)
                for address in [a for a, w in workers.items() if w["status"] == "running"]:
                    if waiting and address not in at_work and self._is_usable(address):
                        key = waiting.popleft()
                        at_work[address] = self._assign(key, tasks[key], address)
                if at_work:
                    last_progress = time.monotonic()
                elif waiting and time.monotonic() - last_progress > _WORKER_SECONDS:
                    raise InputError(self._no_workers(workers))
                if waiting or at_work:
                    self._changed.wait(_POLL_SECONDS)
                    self._changed.clear()
        except (CancelledError, CommClosedError) as error:
            raise InputError(
                f"The scheduler at {self._address} was lost. Start it and this study again."
            ) from error

    def close(self) -> None:
        """Disconnect, which cancels whatever is still running. The cluster lives on."""
        self._client.close()

    def _assign(self, key: int, task: Task, address: str) -> _Assignment:
        name = f"p2xn-{uuid.uuid4().hex}"
        future = self._client.submit(_attempt, task, key=name, workers=[address])
        future.add_done_callback(lambda _: self._changed.set())
        return _Assignment(key, future, time.monotonic())

    def _workers(self) -> dict[str, dict[str, Any]]:
        """The workers by address. Warns of each that is paused."""
        if self._client.status != "running":
            raise CancelledError
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        for address, worker in workers.items():
            if worker["status"] == "paused" and address not in self._warned:
                self._warned.add(address)
                note = f"The worker {address} is paused for lack of memory, and gets no work."
                warnings.warn(f"{note} {_MORE_MEMORY}", DataWarning, stacklevel=2)
        return workers

    def _is_usable(self, address: str) -> bool:
        """False for a worker that has just died. One with another p2xn is an error."""

        def version() -> str:  # a local function travels whole, so it needs no p2xn to arrive
            try:
                from p2xn._version import __version__
            except ImportError:
                return "no p2xn"
            return f"p2xn {__version__}"

        if address not in self._checked:
            try:
                theirs = self._client.run(version, workers=[address])[address]
            except (OSError, KeyError):
                return False
            if theirs != f"p2xn {__version__}":
                raise InputError(
                    f"The worker {address} has {theirs}, and this machine p2xn {__version__}. "
                    "Install the same version on all, and start the workers again."
                )
            self._checked.add(address)
        return True

    def _no_workers(self, workers: Mapping[str, Any]) -> str:
        if workers:
            return f"All workers are paused for lack of memory. {_MORE_MEMORY} Then run this again."
        return f"The scheduler has no workers. Start some with `dask worker {self._address}`."


def _is_stalled(worker: Any, since: float) -> bool:
    """Whether a worker paused before it began its task. One that it has begun, it finishes."""
    is_busy = worker["metrics"].get("task_counts", {}).get("executing")
    return (
        worker["status"] == "paused" and not is_busy and time.monotonic() - since > _STALL_SECONDS
    )


def _attempt(task: Task) -> Any:
    """Run a task as if there were no cluster, or xarray would ask it for locks on private files."""
    import dask

    def alone() -> Any:
        with dask.config.set(scheduler="synchronous"):
            return task()

    return attempt(alone)

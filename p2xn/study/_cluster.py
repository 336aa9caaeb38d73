"""Running the same tasks on a Dask cluster."""

import uuid
from collections.abc import Mapping
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from p2xn._errors import InputError
from p2xn.study._tasks import Failure, OnDone, Task, attempt

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60  # to wait for the first worker, which may still be starting
_AHEAD = 2  # tasks a worker: enough to keep it busy, while finished models cannot pile up


class ClusterPool:
    """The workers of the Dask scheduler at `address`."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "A scheduler needs Dask. Install it with: pip install 'p2xn[dask]'"
            ) from error
        self._address = address
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Start one with "
                "`dask scheduler` and give its address, or give none to use this machine."
            ) from error

    def run(self, tasks: Mapping[int, Task], on_done: OnDone, bytes_each: float = 0) -> None:
        """Run the tasks in the order given, and report each outcome, one at a time."""
        from distributed import KilledWorker, as_completed
        from distributed.comm import CommClosedError

        if not tasks:
            return
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"The scheduler has no workers. Start some with `dask worker {self._address}`."
            ) from error
        waiting, running = iter(tasks), as_completed(loop=self._client.loop)
        keys: dict[Any, int] = {}

        def top_up() -> None:
            room = _AHEAD * max(sum(self._client.nthreads().values()), 1) - len(keys)
            for key in islice(waiting, max(room, 0)):
                future = self._client.submit(_attempt, tasks[key], key=f"p2xn-{uuid.uuid4().hex}")
                keys[future.key] = key
                running.add(future)

        try:
            top_up()
            for future in running:
                try:
                    outcome = future.result()
                except KilledWorker:  # Dask has already tried it on other workers
                    outcome = Failure("its workers died, perhaps for lack of memory")
                on_done(keys.pop(future.key), outcome)
                top_up()
        except (CancelledError, CommClosedError) as error:
            raise InputError(
                f"The scheduler at {self._address} was lost. Start it and this study again."
            ) from error

    def close(self) -> None:
        """Disconnect, which cancels whatever is still running. The cluster lives on."""
        self._client.close()


def _attempt(task: Task) -> Any:
    """Run a task as if there were no cluster, or xarray would ask it for locks on private files."""
    import dask

    def alone() -> Any:
        with dask.config.set(scheduler="synchronous"):
            return task()

    return attempt(alone)

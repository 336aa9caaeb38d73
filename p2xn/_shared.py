"""What belongs to the whole process: settings that threads share, and whether it was forked."""

import gc
import os
import sys
import threading
from collections.abc import Callable

_FIRST_PROCESS = os.getpid()


def is_forked() -> bool:
    """Whether this is a child of the process that imported p2xn."""
    return os.getpid() != _FIRST_PROCESS


class SharedSetting:
    """A context. The first to enter calls `change`, and the last to leave what that returned."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change, self._lock, self._n_inside = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._restore = self._change()
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._restore()


def _pause_collection() -> Callable[[], object]:
    was_enabled, n_modules = gc.isenabled(), len(sys.modules)
    gc.disable()

    def resume() -> None:
        if len(sys.modules) > n_modules and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()  # the new objects are now old, and are not searched on their way there
        if was_enabled:
            gc.enable()

    return resume


# Large libraries make many objects and no garbage. Looking for it takes a quarter of their import.
quick_import = SharedSetting(_pause_collection)

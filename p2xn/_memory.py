"""Refusing work that cannot fit in memory, before any is taken."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from p2xn._errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_BLOCK = 31 * 2**20  # just below the most that comes from the heap


def available_memory() -> int:
    """Bytes that this process could take now, within any limit of a container or of `ulimit`."""
    available = min([int(psutil.virtual_memory().available), *_container_limits()])
    with suppress(ImportError):  # Windows has no such limits
        import resource

        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = getattr(psutil.Process().memory_info(), field, 0)
                available = min(available, max(limit - used, 0))
    return available


@cache
def _container_limits() -> list[int]:
    limits = []
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return limits


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if `what` needs more memory than is free."""
    available = available_memory()
    if n_bytes > available:
        raise InputError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )


@contextmanager
def recycling(n_bytes: float) -> Iterator[None]:
    """Within this, up to `n_bytes` of freed arrays are used again, and not given to the system.

    Fresh memory costs more to touch than most passes over it. GNU's allocator returns only the top
    of its heap, so a block that is held above a free stretch keeps that stretch. Nothing is taken
    until it is touched, and no setting of the process changes.
    """
    blocks = []
    if sys.platform == "linux":
        with suppress(MemoryError):
            np.empty(_BLOCK + 2**16, np.uint8)  # freeing it teaches the allocator that size
            blocks = [np.empty(_BLOCK, np.uint8) for _ in range(int(n_bytes // _BLOCK) + 1)]
    top = max(blocks, key=lambda block: block.ctypes.data, default=None)
    del blocks
    yield
    del top

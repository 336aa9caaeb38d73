"""Refusing work that cannot fit in memory, before any is taken."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from p2xn._errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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

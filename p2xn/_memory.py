"""Refusing work that cannot fit in memory, before any is taken."""

from pathlib import Path

import psutil

from p2xn._errors import InputError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_memory() -> int:
    """Bytes that this process could take now, within a container's limit if there is one."""
    available = int(psutil.virtual_memory().available)
    try:
        return min(available, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return available


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if `what` needs more memory than is free."""
    available = available_memory()
    if n_bytes > available:
        raise InputError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )

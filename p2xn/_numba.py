"""Where Numba keeps what it compiles.

Left to itself it probes the installation's folder with `tempfile`, which on Windows hangs if that
folder is read-only. So it is given a folder that is known to be writable, or caches nothing.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from p2xn._files import try_writing

_setting = threading.RLock()


def cache_folder(name: str, source_folder: Path) -> Path | None:
    """A writable folder of this name in the user's cache, or else beside the source."""
    home = os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("p2xn", appauthor=False)
    for base in (Path(home).absolute(), source_folder / "__pycache__"):
        with suppress(OSError):
            (base / name).mkdir(parents=True, exist_ok=True)
            try_writing(base / name)
            return base / name
    return None


@contextmanager
def caching_in(folder: Path | None) -> Iterator[None]:
    """Functions that are decorated meanwhile have their cache there."""
    import numba

    config: Any = numba.config
    with _setting:
        before, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
        try:
            yield
        finally:
            config.CACHE_DIR = before

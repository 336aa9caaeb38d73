"""Where Numba keeps what it compiles.

Left to itself it ignores a read-only cache, and may know a source by its time stamp, which archives
and containers round. It also probes folders with `tempfile`, which on Windows hangs in a read-only
one. So it is told the folder, and knows a source by its content.
"""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from p2xn._files import try_writing

READY = "ready"  # the file that marks a cache as complete

_setting = threading.RLock()
_folder: Path | None = None


def cache_folder(name: str, source_folder: Path) -> Path | None:
    """A complete or writable folder of this name in the user's cache, or else beside the source."""
    home = os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("p2xn", appauthor=False)
    folders = [base / name for base in (Path(home).absolute(), source_folder / "__pycache__")]
    for folder in folders:
        if os.path.exists(folder / READY):
            return folder
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try_writing(folder)
            return folder
    return None


@contextmanager
def caching_in(folder: Path | None) -> Iterator[None]:
    """Functions of p2xn that are decorated meanwhile have their cache there."""
    from numba.core import caching

    global _folder
    locators: list[Any] = caching.CacheImpl._locator_classes
    with _setting:
        before, _folder = _folder, folder
        locators.insert(0, _Locator)
        try:
            yield
        finally:
            locators.remove(_Locator)
            _folder = before


def is_caching() -> bool:
    return _folder is not None


class _Locator:
    """What Numba asks about the cache of one function."""

    def __init__(self, folder: Path, source: str, line: int) -> None:
        self._folder, self._py_file, self._line = folder, source, line

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator | None":
        if _folder is None or not function.__module__.startswith("p2xn."):
            return None
        return cls(_folder, source, function.__code__.co_firstlineno)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> bytes:
        return hashlib.sha256(Path(self._py_file).read_bytes()).digest()

    def get_disambiguator(self) -> str:
        return str(self._line)

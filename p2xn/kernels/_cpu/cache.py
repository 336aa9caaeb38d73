"""Having the CPU twins compiled without ever waiting for them.

Numba takes most of a minute over them. So the first fit on a machine uses plain PyTorch, and
starts a process that fills the cache. That ends with the interpreter at the latest, and the next
one goes on from the twins that it finished. Later fits, in any process, load them from the cache.
"""

import atexit
import hashlib
import os
import shutil
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import psutil
import torch
from llvmlite import binding

from p2xn._numba import READY, cache_folder, caching_in
from p2xn._shared import quick_import
from p2xn.kernels._threads import allowing_threads

_MODULES = ("systems", "roots", "passes", "curves", "pixels", "chains")
_HERE = Path(__file__).parent
# Its input ends when its caller does, even one that is killed. That is read through a copy, since
# on Windows a waiting read of the standard input can hold up imports.
_START = (
    "import os, sys, threading; "
    "pipe = os.dup(0); os.dup2(os.open(os.devnull, os.O_RDONLY), 0); "
    "threading.Thread(target=lambda: os.read(pipe, 1) or os._exit(0), daemon=True).start(); "
    f"sys.path[:] = sys.argv[1:]; from {__name__} import _build; _build()"
)

_loaded: dict[str, Any] = {}
_pinned: ContextVar[Mapping[str, Any] | None] = ContextVar("pinned", default=None)


def twins() -> Mapping[str, Any]:
    """The twins by name; none while they are not compiled yet."""
    if (pinned := _pinned.get()) is not None:
        return pinned
    if not _loaded and _is_compiling_allowed() and _has(READY):
        _try_loading()
    return _loaded


def load_twins() -> dict[str, Any]:
    """Those that are compiled, unless the environment forbids them."""
    return dict(twins()) if _are_wanted() else {}


@contextmanager
def same_kernels() -> Iterator[None]:
    """Keep to one form of the kernels throughout a fit. Afterwards, have the twins compiled."""
    token = _pinned.set(load_twins())
    try:
        # A core is left to the compiling process, or all threads would wait.
        fewer = allowing_threads(max(torch.get_num_threads() - 1, 1))
        with fewer if not _loaded and _is_building() else nullcontext():
            yield
    finally:
        _pinned.reset(token)
    if _are_wanted() and not _loaded:
        _start_building()


def compile_now() -> None:
    """Wait for the twins, and keep them for later if there is a place."""
    if not _is_compiling_allowed():
        return
    _load()
    if (folder := _folder()) and not _has(READY):
        (folder / READY).touch()


def _are_wanted() -> bool:
    return os.environ.get("P2XN_FUSED") not in ("0", "triton") and _is_compiling_allowed()


def _is_compiling_allowed() -> bool:
    """The twins cannot run as plain Python."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@cache
def _try_loading() -> None:
    with suppress(Exception):  # a damaged cache costs speed only, and `compile_now` says why
        _load()


def _load() -> None:
    with quick_import, caching_in(_folder()):
        modules = [import_module(f"{__package__}.{name}") for name in _MODULES]
        _loaded.update({name: getattr(each, name) for each in modules for name in each.__all__})


@cache
def _start_building() -> None:
    folder = _folder()
    if not folder or _has(READY) or _has("failed") or _is_building() or hasattr(sys, "frozen"):
        return
    with suppress(OSError, psutil.Error):
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        threading.Thread(target=process.wait, daemon=True).start()
        atexit.register(_stop, process)
        (folder / "building").write_text(str(process.pid))
        psutil.Process(process.pid).nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10))


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with process:  # closes the pipe, and waits
        pass


def _is_building() -> bool:
    with suppress(OSError, ValueError, psutil.Error):
        if folder := _folder():
            return _START in psutil.Process(int((folder / "building").read_text())).cmdline()
    return False


def _build() -> None:
    """The life of the compiling process. It clears away what older sources left."""
    folder = _folder()
    assert folder
    os.chdir(Path.home().anchor)  # Windows cannot remove a folder in which a process runs
    for other in folder.parent.iterdir():
        if other != folder:
            shutil.rmtree(other, ignore_errors=True)
    try:
        compile_now()
    except Exception:
        (folder / "failed").write_text(traceback.format_exc(), encoding="utf-8")


def _has(mark: str) -> bool:
    return (folder := _folder()) is not None and (folder / mark).exists()


@cache
def _folder() -> Path | None:
    """A folder for this installation on this kind of processor, and in it one for these sources."""
    installation = _digest(_HERE, sys.prefix, _processor())
    files = [*sorted(_HERE.glob("*.py")), _HERE.parent / "_tiles.py"]
    try:
        texts = [each.read_bytes() for each in files]
        sources = _digest(texts, sys.version, metadata.version("numba"))
    except (OSError, metadata.PackageNotFoundError):  # p2xn is in an archive, or frozen
        return None
    return cache_folder(f"kernels-{installation}/{sources}", _HERE)


def _processor() -> tuple[str | None, ...]:
    """What Numba compiles for, told without importing it."""
    name, features, avx = (
        os.environ.get(f"NUMBA_{key}") for key in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")
    )
    if features is None and (name or "").lower() != "generic":
        with suppress(RuntimeError):  # LLVM cannot tell them on every system
            features = binding.get_host_cpu_features().flatten()
    return name or binding.get_host_cpu_name(), features, avx


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]

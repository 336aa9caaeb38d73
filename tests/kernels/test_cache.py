"""No fit waits for Numba: the kernels are compiled by a process that a first fit leaves behind."""

import subprocess
import sys
from functools import cache as remembered
from unittest.mock import Mock

import numpy as np
import psutil
import pytest

import p2xn
from p2xn.kernels._cpu import cache

TENSOR = p2xn.simulate.region((24, 20, 8, 2), 2).tensor


@pytest.fixture
def started(monkeypatch, tmp_path):
    """An empty cache, and the commands of the processes that are started to fill it."""
    commands = []
    assert cache.twins()  # or they would be compiled again, into the empty cache
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_loaded", {})
    for name in ("_folder", "_start_building", "_try_loading"):
        monkeypatch.setattr(cache, name, remembered(getattr(cache, name).__wrapped__))
    monkeypatch.setattr(psutil, "Process", Mock(return_value=Mock(cmdline=lambda: commands[0])))
    monkeypatch.setattr(subprocess, "Popen", lambda line, **_: commands.append(line) or Mock(pid=7))
    return commands


def test_a_first_fit_compiles_nothing_and_gives_the_same_result(started, monkeypatch):
    first = p2xn.parafac2xn(TENSOR, 2)
    assert not cache._loaded
    assert len(started) == 1

    cache._start_building.cache_clear()  # as in another process, while the first still compiles
    p2xn.parafac2xn(TENSOR, 2)
    assert len(started) == 1

    (cache._folder() / "ready").touch()
    np.testing.assert_allclose(p2xn.parafac2xn(TENSOR, 2).areas, first.areas, rtol=1e-8)
    assert cache._loaded


def test_a_fit_keeps_to_the_kernels_that_it_began_with(started):
    def finish(*_):
        (cache._folder() / "ready").touch()

    p2xn.parafac2xn(TENSOR, 2, callback=finish)
    assert not cache._loaded


def test_a_build_that_failed_is_recorded_and_not_repeated(started, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "_MODULES", ("no_such_module",))
    (older := cache._folder().with_name("older")).mkdir()
    cache._build()
    assert "no_such_module" in (cache._folder() / "failed").read_text()
    assert not older.exists()
    assert p2xn.parafac2xn(TENSOR, 2).rank == 2
    assert not started


def test_the_command_of_the_building_process_works():
    """The cache is full, so it only loads. Python must find p2xn through the path that it gets."""
    mark = cache._folder() / "ready"
    before = mark.stat().st_mtime_ns
    subprocess.run([sys.executable, "-P", "-c", cache._START, *sys.path], check=True, timeout=300)
    assert mark.stat().st_mtime_ns > before

"""No fit waits for Numba: the kernels are compiled by a process that a first fit starts."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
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
    monkeypatch.setattr(cache, "_stop", lambda process: None)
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


def test_the_building_process_finds_p2xn_and_ends_when_the_cache_is_full():
    command = [sys.executable, "-P", "-c", cache._START, *sys.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as builder:
        assert builder.wait(300) == 0
    assert not cache._has("failed")


@pytest.mark.parametrize("end", ["pass", "os._exit(0)"])
def test_the_building_process_ends_with_its_caller(tmp_path, end):
    script = f"import os; from {cache.__name__} import _start_building; _start_building(); {end}"
    run(script, NUMBA_CACHE_DIR=str(tmp_path))
    (mark,) = tmp_path.rglob("building")
    with suppress(psutil.NoSuchProcess):
        builder = psutil.Process(int(mark.read_text()))
        while builder.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.05)
    assert not list(tmp_path.rglob("ready"))


def test_a_read_only_copy_of_the_cache_is_used(tmp_path):
    copy = tmp_path.joinpath(*cache._folder().parts[-2:])
    shutil.copytree(cache._folder(), copy, copy_function=shutil.copyfile)  # with new time stamps
    script = f"""
import p2xn._numba
from {cache.__name__} import twins
def refuse(folder):
    raise PermissionError
p2xn._numba.try_writing = refuse
assert twins()
assert not any(twin.stats.cache_misses for twin in twins().values())
assert {{twin.stats.cache_path for twin in twins().values()}} == {{{str(copy)!r}}}
"""
    run(script, NUMBA_CACHE_DIR=str(tmp_path))


def test_kernels_for_another_processor_are_not_waited_for(monkeypatch, started):
    (cache._folder() / "ready").touch()
    cache._folder.cache_clear()
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert not cache.twins()


def test_a_fit_and_a_search_work_with_numba_switched_off():
    script = """
import p2xn
from p2xn.io import LibraryEntry
table = p2xn.peak_table(p2xn.parafac2xn(p2xn.simulate.region((24, 20, 8, 2), 2).tensor, 2))
entry = LibraryEntry("own", table.spectra.columns.to_numpy(), table.spectra.to_numpy()[0])
assert p2xn.search_library(table, [entry])["match"].max() > 990
"""
    run(script, NUMBA_DISABLE_JIT="1")


def run(script, **environment):
    subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True)

import os
import sys
import threading
import time
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
import torch

from p2xn import run_study
from p2xn.kernels import _threads
from p2xn.study import _job
from p2xn.study._machinery import local as _local
from p2xn.study._machinery.tasks import Failure


@pytest.fixture
def only_helpers(monkeypatch):
    """The calling process leaves all tasks to its helpers, which it would otherwise outrun."""
    take = _local._Batch.take

    def patient(batch, *, wait=False):
        while wait and batch._unfinished:
            time.sleep(0.02)
        return take(batch, wait=wait)

    monkeypatch.setattr(_local._Batch, "take", patient)


def test_a_helper_gives_the_same_table_and_is_ended(long, long_table, only_helpers):
    before = set(psutil.Process().children())
    helped = run_study(long.paths, period=2, workers=2)
    pd.testing.assert_frame_equal(helped.peaks, long_table.peaks, check_exact=True)
    pd.testing.assert_frame_equal(helped.spectra, long_table.spectra, check_exact=True)
    assert set(psutil.Process().children()) <= before


def test_a_lone_region_takes_the_idle_cores_and_gives_the_same_table(make, tmp_path, monkeypatch):
    paths = make(tmp_path, 4, 30, mz=range(50, 350), band=0.1).paths
    alone, shared, parallel = run_study(paths, period=2, workers=1), [], _threads._on_threads
    monkeypatch.setattr(_local, "_cores", lambda: 2)
    monkeypatch.setattr(_threads, "_on_threads", lambda *job: shared.append(parallel(*job)))
    pd.testing.assert_frame_equal(run_study(paths, period=2).peaks, alone.peaks, check_exact=True)
    assert shared


def test_a_task_that_kills_its_helper_costs_no_other(only_helpers, monkeypatch):
    monkeypatch.setattr(_local, "ATTEMPTS", 1)
    tasks = [partial(os._exit, 1), partial(divmod, 1, 0), partial(print, "noise"), os.getpid]
    outcomes = {}
    with closing(_local.LocalPool(2, "cpu", None, int)) as pool:
        pool.run(dict(enumerate(tasks)), outcomes.__setitem__)
    assert "died" in outcomes[0].reason
    assert outcomes[1] == Failure("ZeroDivisionError: integer division or modulo by zero")
    assert outcomes[2] is None
    assert outcomes[3] != os.getpid()


def test_the_caller_does_the_work_if_no_helper_starts(monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    outcomes = {}
    with closing(_local.LocalPool(3, "cpu", None, int)) as pool:
        pool.run(dict.fromkeys(range(4), os.getpid), outcomes.__setitem__)
    assert outcomes == dict.fromkeys(range(4), os.getpid())


@pytest.mark.parametrize(
    ("device", "fits", "is_usable", "bytes_each", "expected"),
    [
        (None, True, True, 0, ["5", "7", "-1", "-1"]),
        ("auto", True, True, 0, ["5", "7", "-1", "-1"]),
        ("auto", True, False, 0, ["-1"] * 4),
        ("cuda", True, True, 0, ["5", "7", "2", "5"]),
        ("cuda", True, True, 2e8, ["5", "7"]),
        ("cuda", False, True, 2e8, [None] * 4),
        ("cuda:1", True, True, 0, ["2,5,7"]),
        ("cuda:1", False, True, 0, [None] * 4),
        (None, True, True, 1e15, []),
    ],
)
def test_the_cores_work_beside_the_gpus(monkeypatch, device, fits, is_usable, bytes_each, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: is_usable)
    card = SimpleNamespace(total_memory=2e9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda number: card)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    monkeypatch.setattr(_local, "_cores", lambda: 5)
    seats = []
    monkeypatch.setattr(_local._Helper, "work", lambda helper, batch, seat: seats.append(seat))
    monkeypatch.setattr(threading.Thread, "start", threading.Thread.run)
    pool = _local.LocalPool(None, device, None, int)
    pool.run(dict.fromkeys(range(40), int), lambda key, outcome: None, bytes_each, fits)
    assert [seat and seat.args[0] for seat in seats] == expected


def test_a_helper_that_surveyed_first_still_sees_only_its_own_gpu(only_helpers, monkeypatch):
    monkeypatch.setattr(_local, "_gpus", lambda device: ["2", "5"])
    seen, task = {}, partial(os.getenv, "CUDA_VISIBLE_DEVICES")
    with closing(_local.LocalPool(2, None, None, int)) as pool:
        pool.run({0: int, 1: int}, lambda key, outcome: None)
        pool.run({0: task, 1: task}, seen.__setitem__, on_device=True)
    assert seen == {0: "5", 1: "5"}


def test_each_run_is_opened_once(small, monkeypatch):
    opened, open_run = [], _job.open_run
    monkeypatch.setattr(
        _job, "open_run", lambda path, kind: opened.append(path) or open_run(path, kind)
    )
    run_study(small.paths[:1], period=2, workers=1)
    assert opened == small.paths[:1]
    assert not _job._open_runs


@pytest.mark.parametrize(("limit", "n_helpers"), [(None, 3), (2.5e6, 1), (1e6, 0)])
def test_the_workers_share_max_memory(monkeypatch, limit, n_helpers):
    monkeypatch.setattr(_local._Helper, "work", lambda helper, batch, seat: None)
    pool = _local.LocalPool(4, "cpu", limit, int)
    pool.run(dict.fromkeys(range(8), int), lambda key, outcome: None, 1e6)
    assert len(pool._helpers) == n_helpers

import os
import socket
import sys
import time
from contextlib import closing
from functools import partial

import pandas as pd
import psutil
import pytest
import torch
from p2xn.study._tasks import Failure

from p2xn import InputError, run_study
from p2xn.study import _cluster, _local, _tasks


@pytest.fixture
def only_helpers(monkeypatch):
    """The calling process leaves all tasks to its helpers, which it would otherwise outrun."""
    take = _local._Batch.take

    def patient(batch, *, wait=False):
        while wait and batch._unfinished:
            time.sleep(0.02)
        return take(batch, wait=wait)

    monkeypatch.setattr(_local._Batch, "take", patient)


def test_a_helper_gives_the_same_table_and_is_ended(small, table, only_helpers):
    before = set(psutil.Process().children())
    helped = run_study(small.paths, period=2, workers=2)
    pd.testing.assert_frame_equal(helped.peaks, table.peaks, check_exact=True)
    pd.testing.assert_frame_equal(helped.spectra, table.spectra, check_exact=True)
    assert set(psutil.Process().children()) <= before


def test_a_task_that_kills_its_helper_costs_no_other(only_helpers, monkeypatch):
    monkeypatch.setattr(_local, "warm_up", int)
    monkeypatch.setattr(_local, "_ATTEMPTS", 1)
    tasks = [partial(os._exit, 1), partial(divmod, 1, 0), partial(print, "noise"), os.getpid]
    outcomes = {}
    with closing(_local.LocalPool(2, "cpu")) as pool:
        pool.run(dict(enumerate(tasks)), outcomes.__setitem__)
    assert "died" in outcomes[0].reason
    assert outcomes[1] == Failure("ZeroDivisionError: integer division or modulo by zero")
    assert outcomes[2] is None
    assert outcomes[3] != os.getpid()


def test_the_caller_does_the_work_if_no_helper_starts(monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    outcomes = {}
    with closing(_local.LocalPool(3, "cpu")) as pool:
        pool.run(dict.fromkeys(range(4), os.getpid), outcomes.__setitem__)
    assert outcomes == dict.fromkeys(range(4), os.getpid())


@pytest.mark.parametrize(
    ("device", "bytes_each", "expected"),
    [(None, 0, ["5", "7"]), ("cuda:1", 0, []), (None, 1e15, [])],
)
def test_each_further_gpu_gets_a_helper_if_memory_allows(monkeypatch, device, bytes_each, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    monkeypatch.setattr(_local._Helper, "work", lambda helper, batch: None)
    pool = _local.LocalPool(None, device)
    pool.run(dict.fromkeys(range(40), int), lambda key, outcome: None, bytes_each)
    assert [helper._environment["CUDA_VISIBLE_DEVICES"] for helper in pool._helpers] == expected


def test_each_run_is_opened_once(small, monkeypatch):
    opened, read_run = [], _tasks.read_run
    monkeypatch.setattr(_tasks, "read_run", lambda path: opened.append(path) or read_run(path))
    run_study(small.paths[:1], period=2, workers=1)
    assert opened == small.paths[:1]
    assert not _tasks._open_runs


def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(small, table, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        (nanny,), killed = cluster.workers.values(), []

        def kill_once(stage, done, total):
            if (stage, done) == ("regions", 1):
                killed.append(nanny.pid)
                psutil.Process(nanny.pid).kill()

        address = cluster.scheduler_address
        spread = run_study(
            small.paths, period=2, scheduler=address, out=tmp_path, progress=kill_once
        )
        assert killed != [nanny.pid]
    assert len(killed) == 1
    pd.testing.assert_frame_equal(spread.peaks, table.peaks, check_exact=True)
    assert {path.stem for path in (tmp_path / "models").iterdir()} >= set(table.peaks["region"])


def test_a_missing_scheduler_is_explained(small, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:  # a port of our own, on which nothing listens
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="dask scheduler"):
            run_study(small.paths, period=2, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_missing_dask_is_explained(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"p2xn\[dask\]"):
        run_study(small.paths, period=2, scheduler="unused")

"""Real Dask clusters, on loopback."""

import os
import socket
import sys
import time
from contextlib import closing, contextmanager
from functools import partial

import pandas as pd
import psutil
import pytest

from p2xn import DataWarning, InputError, run_study
from p2xn.study._machinery import cluster as _cluster

OPTIONS = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}


@contextmanager
def connected(n_workers):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=n_workers, threads_per_worker=2, **OPTIONS) as cluster,
        closing(_cluster.ClusterPool(cluster.scheduler_address)) as pool,
    ):
        yield cluster, pool


def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(long, long_table, tmp_path):
    with connected(1) as (cluster, _):
        (nanny,), killed = cluster.workers.values(), []

        def kill_once(stage, done, total):
            if (stage, done) == ("regions", 1):
                killed.append(nanny.pid)
                psutil.Process(nanny.pid).kill()

        address = cluster.scheduler_address
        table = run_study(long.paths, period=2, scheduler=address, out=tmp_path, progress=kill_once)
        assert killed != [nanny.pid]
    assert len(killed) == 1
    pd.testing.assert_frame_equal(table.peaks, long_table.peaks, check_exact=True)
    assert {path.stem for path in (tmp_path / "models").iterdir()} >= set(table.peaks["region"])


def test_a_task_that_kills_its_workers_fails_no_other():
    outcomes = {}
    with connected(1) as (_, pool):
        tasks = [partial(os._exit, 1), *(partial(abs, -n) for n in range(1, 4))]
        pool.run(dict(enumerate(tasks)), outcomes.__setitem__)
    assert "died" in outcomes.pop(0).reason
    assert outcomes == {1: 1, 2: 2, 3: 3}


def test_paused_workers_are_named_and_never_waited_for_in_silence(monkeypatch):
    def run_out_of_memory(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-6

    def pause(pool, address):
        pool._client.run(run_out_of_memory, workers=[address])
        while pool._client.scheduler_info(n_workers=-1)["workers"][address]["status"] != "paused":
            time.sleep(0.05)

    outcomes = {}
    with connected(2) as (cluster, pool):
        first, second = cluster.workers.values()
        pause(pool, first.worker_address)
        with pytest.warns(DataWarning, match=f"{first.worker_address} is paused"):
            pool.run(dict.fromkeys(range(4), os.getpid), outcomes.__setitem__)
        assert outcomes == dict.fromkeys(range(4), second.pid)

        pause(pool, second.worker_address)
        monkeypatch.setattr(_cluster, "_WORKER_SECONDS", 0.5)
        with pytest.warns(DataWarning), pytest.raises(InputError, match="All workers are paused"):
            pool.run({0: os.getpid}, outcomes.__setitem__)


def test_a_worker_with_another_version_is_refused(monkeypatch):
    monkeypatch.setattr(_cluster, "__version__", "9.9")
    with connected(1) as (_, pool), pytest.raises(InputError, match=r"this machine p2xn 9\.9"):
        pool.run({0: os.getpid}, pytest.fail)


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

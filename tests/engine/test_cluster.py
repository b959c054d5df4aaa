"""A real scheduler and real workers, on loopback."""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest

import qwpipe
from qwpipe import QwpipeError
from qwpipe.engine.passes import WritePass
from qwpipe.engine.progress import Progress
from qwpipe.io.synthetic.recipes import Hyperspectral
from tests.engine import jobs
from tests.helpers import cli, cube

DASK = [sys.executable, "-m", "dask"]
pytestmark = pytest.mark.xdist_group("cluster")


@contextlib.contextmanager
def launched(*arguments):
    process = subprocess.Popen([*DASK, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd="/")
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def worker(address):
    options = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--no-nanny"]
    return launched("worker", address, "--nthreads", "1", *options)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    file = tmp_path_factory.mktemp("cluster") / "scheduler.json"
    options = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    with launched("scheduler", *options, "--scheduler-file", str(file)):
        for _ in range(600):
            if file.exists() and file.stat().st_size:
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with worker(address), distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            yield client


def test_the_same_bits_from_threads_processes_and_a_cluster(cluster):
    jobs.prepare()
    qwpipe.write(Hyperspectral(shape=(70, 70, 40)).build(), "scene.zarr")
    both = {
        "source": "scene.zarr",
        "tiling": {"tile": 32},
        "steps": ["denoise", {"save": "scene.npy"}, "forward", "inverse", {"save": "out.zarr"}],
    }
    for pipeline in ("p.yaml", both):
        results = []
        for options in (
            {"workers": 1},
            {"workers": 2},
            {"scheduler": "processes", "workers": 2},
            {"scheduler": cluster.scheduler.address},
        ):
            qwpipe.run(pipeline, overwrite=True, **options)
            results.append(jobs.contents("out.zarr"))
        assert results[1:] == results[:-1]


def test_the_users_own_client_does_the_work(cluster, monkeypatch):
    x = qwpipe.denoise(cube(64, 96).chunk(40) * 2, tile=32)
    expected = x.values
    monkeypatch.setattr(WritePass, "_compute", None)  # in this process only
    with distributed.Client(cluster.scheduler.address) as client:
        assert np.array_equal(x, expected)
        qwpipe.write(x, "a.zarr")
        qwpipe.write(qwpipe.denoise((cube(64, 96).chunk(40) * 2).persist(), tile=32), "b.zarr")
        assert client.status == "running"
    assert np.array_equal(qwpipe.read("a.zarr"), expected) and np.array_equal(qwpipe.read("b.zarr"), expected)


def test_a_worker_killed_in_mid_run_costs_nothing_but_time(cluster):
    Path("p.yaml").write_text(jobs.LONG)
    with worker(cluster.scheduler.address) as victim:
        cluster.wait_for_workers(2, timeout=60)
        run = jobs.start("run", "p.yaml", "--scheduler", cluster.scheduler.address)
        try:
            jobs.wait_for("out.zarr.partial/*/result/out.zarr/amplitude/c/0/1/0", run)
            victim.kill()
            assert run.poll() is None
            assert "Wrote out.zarr" in run.communicate(timeout=200)[0]
        finally:
            run.kill()
    cli("run", "p.yaml", "--set", "steps.save=reference.zarr")
    assert jobs.contents("out.zarr") == jobs.contents("reference.zarr")


def test_another_version_is_reported_at_the_start(cluster, monkeypatch):
    monkeypatch.setattr("qwpipe.engine.cluster.__version__", "9.9")
    with pytest.raises(QwpipeError, match=rf"worker tcp://.* has qwpipe version {qwpipe.__version__}, but this is 9.9"):
        qwpipe.write(cube(8, 8), "a.zarr", scheduler=cluster.scheduler.address)
    assert not os.listdir()


@pytest.mark.skipif(
    not Path("/proc/self/cwd").exists(), reason="needs a path that means another folder to each process"
)
def test_files_that_workers_cannot_see_are_reported_at_the_start(cluster):
    jobs.prepare()
    for change, name in (
        ("source=/proc/self/cwd/in.npy", "in.npy"),
        ("steps.save=/proc/self/cwd/out.zarr", "out.zarr"),
    ):
        with pytest.raises(QwpipeError, match=rf"worker tcp://.* cannot see /proc/self/cwd/{name}.*shared file system"):
            qwpipe.run("p.yaml", set=[change], scheduler=cluster.scheduler.address)


@pytest.fixture
def small_cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster:
        yield cluster


def lose_workers(cluster, monkeypatch, then=lambda: None):
    """They go once, just as the first pass starts."""
    start = Progress.start

    def lose(*arguments):
        monkeypatch.setattr(Progress, "start", start)
        cluster.scale(0)
        while cluster.scheduler.workers:
            time.sleep(0.02)
        then()
        start(*arguments)

    monkeypatch.setattr(Progress, "start", lose)


@pytest.mark.parametrize("own_array", [False, True])
def test_a_run_ends_when_its_workers_are_gone(small_cluster, monkeypatch, own_array):
    x = cube(32, 32)
    result = qwpipe.map_tiles(x.chunk(16) + 0 if own_array else x, np.negative, tile=16)
    lose_workers(small_cluster, monkeypatch)
    with dask.config.set({"qwpipe.worker-wait": "100ms"}), pytest.raises(QwpipeError, match=r"no workers.*resume"):
        qwpipe.write(result, "a.zarr", scheduler=small_cluster.scheduler_address)
    qwpipe.write(result, "a.zarr")
    assert np.array_equal(qwpipe.read("a.zarr"), -x)


def test_a_run_carries_on_with_workers_that_come_later(small_cluster, monkeypatch):
    x, later = cube(32, 32), threading.Timer(1.5, small_cluster.scale, [2])
    lose_workers(small_cluster, monkeypatch, later.start)
    qwpipe.write(qwpipe.map_tiles(x, np.negative, tile=16), "a.zarr", scheduler=small_cluster.scheduler_address)
    assert later.finished.is_set() and np.array_equal(qwpipe.read("a.zarr"), -x)


def test_a_run_ends_when_its_scheduler_is_gone(small_cluster, monkeypatch):
    lose_workers(small_cluster, monkeypatch, threading.Timer(0.5, small_cluster.close).start)
    with pytest.raises(QwpipeError, match=r"scheduler was lost.*resume"):
        qwpipe.write(qwpipe.map_tiles(cube(32, 32), np.negative), "a.zarr", scheduler=small_cluster.scheduler_address)


def test_a_wait_that_is_no_time_is_refused(small_cluster):
    with dask.config.set({"qwpipe.worker-wait": "soon"}), pytest.raises(QwpipeError, match="worker-wait is 'soon'"):
        qwpipe.write(cube(8, 8), "a.zarr", scheduler=small_cluster.scheduler_address)


def test_a_failed_run_waits_for_its_tiles_in_flight(small_cluster, monkeypatch):
    """Otherwise they would write into a workspace that is removed, or is the next run's."""
    started, ended, run = threading.Event(), threading.Event(), WritePass.run

    def fail_beside_a_slow_tile(step, index, *arguments):
        if not any(index):
            assert started.wait(60)
            raise ZeroDivisionError
        started.set()
        time.sleep(0.5)
        outcome = run(step, index, *arguments)
        ended.set()
        return outcome

    monkeypatch.setattr(WritePass, "run", fail_beside_a_slow_tile)
    result = qwpipe.map_tiles(cube(16, 32), np.negative, tile=16)
    with pytest.raises(ZeroDivisionError):
        qwpipe.write(result, "a.zarr", scheduler=small_cluster.scheduler_address)
    assert ended.is_set() and not os.listdir()

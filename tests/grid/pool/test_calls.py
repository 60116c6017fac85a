"""A program on a pool, with real `nbart work` processes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from nbart.errors import UsageError
from nbart.grid import Grid, JobFailed, current_worker, scratch
from tests.grid.pool.lab import Pool
from tests.grid.scenes import COUNTS, LINES, add, wait_for, words


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    (folder / "modules").mkdir()
    (folder / "modules/rare.py").write_text("ANSWER = 42")
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(folder / "modules")]))
    with Pool(folder) as pool:
        for owner in "abcd":
            env = {"OWNER": owner} | ({"PYTHONPATH": path} if owner in "ab" else {})
            pool.add(owner, "--disk", "20MB", env=env)
        yield pool


@pytest.fixture
def grid(pool):
    with pool.grid(present=4) as grid:
        yield grid


def test_every_kind_of_call_runs_and_one_ledger_covers_each_run(pool):
    for _ in range(2):
        with pool.grid(present=4) as grid:
            counted = grid.ledger().counted
            assert list(grid.map(pow, range(50), [2] * 50)) == [n * n for n in range(50)]
            kept = grid.keep(bytes, 300_000)
            assert grid.submit(lambda a, b: len(a + b), kept, b"x" * 900_000).result() == 1_200_000
            assert grid.mapreduce(words, add, LINES, map_tasks=2).results == COUNTS
            with pytest.raises(ZeroDivisionError):
                grid.submit(divmod, 1, 0).result()
            assert sorted(worker.domain for worker in grid.status()) == list("abcd")
            assert grid.workers == ("w0", "w1", "w2", "w3")
            ledger = grid.ledger()
        assert ledger.counted > counted + 5
        assert not any(row.withheld for row in ledger.rows)
    assert counted > 5
    wait_for(lambda: not list(pool.folder.glob("home*/work/driver-*")))


@pytest.mark.long
def test_a_graph_runs_when_pickles_are_allowed(pool):
    import dask.array as da

    with pool.grid(present=4, pickles=True) as grid:
        assert grid.compute(da.arange(1000, chunks=250).sum()) == (499_500,)


@pytest.mark.long
def test_a_second_driver_is_told_of_the_first(pool, grid):
    with pytest.raises(UsageError, match="another program is the driver"):
        Grid(pool.path)
    assert pool.status()["running"]
    assert grid.submit(abs, -1).result() == 1


def test_a_replica_has_a_low_priority_and_a_process_group_of_its_own(pool, grid):
    groups = {os.getpgid(worker.process.pid) for worker in pool.workers}
    assert grid.submit(lambda: (os.nice(0), os.getpgrp() in groups)).result() == (19, False)


def linger(folder):
    def run():
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        Path(folder, str(child.pid)).touch()
        child.wait()

    return run


def wait_until_ended(folder):
    wait_for(lambda: not any(psutil.pid_exists(int(name)) for name in os.listdir(folder)))


@pytest.mark.long
def test_cancelling_stops_a_running_replica_and_its_children(grid, tmp_path):
    future = grid.submit(linger(tmp_path))
    wait_for(lambda: len(os.listdir(tmp_path)) >= 2)
    assert future.cancel()
    wait_until_ended(tmp_path)
    assert grid.submit(abs, -1).result() == 1
    assert not any(worker.outvoted or worker.state == "benched" for worker in grid.status())


@pytest.mark.long
def test_a_time_limit_stops_a_replica_and_its_children(grid, tmp_path):
    list(grid.map(time.sleep, [0.01] * 4))  # so that the limit is not spent on starting processes
    with pytest.raises(TimeoutError) as caught:
        grid.options(time_limit=2).submit(linger(tmp_path)).result()
    assert isinstance(caught.value, JobFailed)
    assert os.listdir(tmp_path)
    wait_until_ended(tmp_path)


@pytest.mark.long
def test_a_call_that_crashes_costs_no_worker_and_no_value(grid):
    kept = grid.keep(bytes, 100_000)
    with pytest.raises(JobFailed, match="killed by signal 9"):
        grid.submit(lambda _: os.kill(os.getpid(), signal.SIGKILL), kept).result()
    assert grid.submit(len, kept).result() == 100_000
    assert not any(worker.state == "gone" for worker in grid.status())


@pytest.mark.long
def test_a_worker_that_lacks_a_module_declines_without_offence(pool):
    offences = [it["offences"] for it in pool.status()["workers"]]
    with pool.grid(present=4) as grid:
        for _ in range(3):
            assert grid.submit(lambda: __import__("rare").ANSWER).result() == 42
        with pytest.raises(JobFailed, match="No module named 'nowhere'"):
            grid.submit(__import__, "nowhere").result()
    assert [it["offences"] for it in pool.status()["workers"]] == offences


@pytest.mark.long
def test_a_call_that_passes_the_bound_on_the_disk_is_stopped(pool, grid):
    def fill():
        (scratch() / "big").write_bytes(bytes(30_000_000))
        time.sleep(600)

    with pytest.raises(JobFailed, match="allows it only 20 MB of disk"):
        grid.submit(fill).result()
    with pytest.raises(JobFailed, match="allows it only 20 MB of disk"):
        grid.submit(lambda: bytes(30_000_000)).result()
    assert grid.submit(abs, -1).result() == 1
    assert not list(pool.folder.glob("home*/work/**/big"))


@pytest.mark.long
def test_a_worker_that_is_stopped_or_killed_comes_back_as_itself(pool, grid, tmp_path):
    def wait_for_the_gate():
        Path(tmp_path, os.environ["OWNER"]).touch()
        while not (tmp_path / "gate").exists():
            time.sleep(0.02)
        return current_worker() is not None

    before = [(worker.name, worker.domain) for worker in grid.status()]
    future = grid.submit(wait_for_the_gate)
    wait_for(lambda: len(os.listdir(tmp_path)) == 2)
    stopped, killed = (pool.workers["abcd".index(owner)] for owner in os.listdir(tmp_path))
    assert stopped.stop() == 0
    assert "has stopped" in stopped.said
    assert not (stopped.home / "work").exists()
    killed.stop(signal.SIGKILL)
    stopped.start()
    killed.start()
    (tmp_path / "gate").touch()
    assert future.result()
    wait_for(lambda: all(worker.state in ("idle", "benched") for worker in grid.status()))
    assert [(worker.name, worker.domain) for worker in grid.status()] == before

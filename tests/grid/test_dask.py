"""On a Dask cluster that outlives its grids, and that grows and shrinks."""

import logging
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

from nbart.grid import Grid
from tests.grid.scenes import Tally, wait_for

pytestmark = [pytest.mark.long, pytest.mark.timeout(400)]

DRIVER = """
import sys, time
from distributed import Client
from nbart.grid import Grid
grid = Grid(Client(sys.argv[1]), scratch=sys.argv[2], orphan_timeout=8, progress=False)
kept = grid.keep(bytes, 2**20)
print(grid.submit(len, kept).result(), flush=True)
time.sleep(600)
"""


@contextmanager
def dask(folder, workers, threads=1, **options):
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(folder / "dask"),
            silence_logs=logging.ERROR,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def remains(client, scratch):
    def on_worker():
        import threading

        names = [thread.name for thread in threading.enumerate()]
        listening = [c for c in psutil.Process().net_connections() if c.status == "LISTEN"]
        return [name for name in names if name.startswith("nbart")], len(listening)

    return client.run(on_worker), list(client.cluster.scheduler.tasks), list(scratch.iterdir())


def test_every_slot_is_used_and_nothing_outlives_a_grid_or_its_killed_driver(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    tally = Tally(tmp_path / "tally")

    def meet(_):
        tally.note()
        wait_for(lambda: len(tally.workers()) >= 6)

    with dask(tmp_path, 3, threads=2) as client:
        before = remains(client, scratch)
        with Grid(client, scratch=scratch, progress=False) as grid:
            list(grid.map(meet, range(3)))
            kept = grid.keep(bytes, 2**20)
            assert grid.submit(len, kept).result() == 2**20
        assert tally.workers() == ["w0", "w0", "w1", "w1", "w2", "w2"]
        wait_for(lambda: remains(client, scratch) == before)

        command = [sys.executable, "-c", DRIVER, client.scheduler.address, scratch]
        environment = {**os.environ, "TMPDIR": str(scratch)}
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as driver:
            assert int(driver.stdout.readline()) == 2**20
            assert remains(client, scratch) != before
            driver.kill()
        wait_for(lambda: remains(client, scratch) == before)


def test_an_adaptive_cluster_grows_for_work_keeps_holders_and_shrinks_again(tmp_path):
    with dask(tmp_path, 0) as client:
        client.cluster.adapt(minimum=0, maximum=3, interval="200ms", wait_count=10)
        with Grid(client, start_timeout=300, progress=False) as grid:
            kept = grid.keep(bytes, 200_000)
            kept.certificate()
            first = grid.workers
            looks = len(client.cluster._adaptive.log)
            wait_for(lambda: all(w.processing for w in client.cluster.scheduler.workers.values()))
            assert grid.submit(len, kept).result() == 200_000
            assert len(client.cluster._adaptive.log) == looks

            del kept
            wait_for(lambda: {worker.state for worker in grid.status()} == {"gone"})
            assert not client.cluster.scheduler.tasks
            assert not set(grid.submit(int).certificate().certified_producers) & set(first)


def test_a_file_may_be_larger_than_a_workers_memory(tmp_path):
    (large := tmp_path / "large").touch()
    os.truncate(large, 400 * 2**20)
    with dask(tmp_path, 1, memory_limit="250MiB") as client, Grid(client, progress=False) as grid:
        assert grid.run(Path, str(large)).path().stat().st_size == 400 * 2**20
        assert grid.workers == ("w0",)

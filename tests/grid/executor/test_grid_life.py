"""A grid from its start to its end, when nobody closes it or its folders are swept."""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from itertools import count, islice

import pytest

from nbart.grid import Grid, JobFailed, scratch
from nbart.grid.exchange.holdings import in_this_process
from nbart.store import files
from tests.grid.scenes import held_until, wait_for
from tests.grid.threads import Threads


def write(text):
    (path := scratch() / "text").write_text(text)
    return path


def new_grid():
    """With a function that says whether it has ended."""
    grid = Grid(Threads(3), progress=False)
    ending = grid._ending
    return grid, lambda: ending.closed


def test_a_grid_that_nothing_refers_to_ends_once_its_calls_have(gate):
    threads = set(threading.enumerate())
    grid, ended = new_grid()
    name, delivered = grid._options.grid, grid.run(bytes, 1).path()
    future, file = grid.submit(held_until, gate, 1), grid.submit(write, "c")
    mapped, paths = grid.map(abs, [-2]), grid.map(write, "ab", chunksize=2)
    del grid
    gate.touch()
    assert (future.result(), list(mapped)) == (1, [2])
    paths = list(paths)
    wait_for(ended)
    assert future.certificate().closed
    assert [path.read_text() for path in (*paths, file.result(), delivered)] == [*"abc\0"]
    assert not any(grid == name for grid, _ in in_this_process)
    wait_for(lambda: not any("nbart" in it.name for it in set(threading.enumerate()) - threads))


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("hold", "use"),
    [
        (lambda grid: grid.keep(abs, -1), lambda kept: kept.fetch().result()),
        (lambda grid: grid.options(faulty=0), lambda it: it.submit(abs, -1).result()),
        (
            lambda grid: grid.map(abs, count(-9), buffersize=1),
            lambda it: next(islice(it, 8, 9)),
        ),
        (lambda grid: grid.run(bytes, 1), lambda it: len(it.path().read_bytes())),
    ],
)
def test_what_still_needs_the_grid_keeps_it_going(hold, use):
    grid, ended = new_grid()
    held, loop = hold(grid), grid._driver.loop
    del grid
    loop.call(int)
    assert not any(thread.name == "nbart-end" for thread in threading.enumerate())
    assert use(held) == 1
    del held
    wait_for(lambda: ended() and not any(it.name == "nbart-end" for it in threading.enumerate()))


def test_a_delivery_that_is_lost_fails_only_the_calls_that_take_it():
    with Grid(backend := Threads(4), progress=False) as grid:
        delivery = grid.run(bytes, 1, producers=["w3"], consumers=["w3"])
        assert delivery.certificate
        backend.workers.pop()
        wait_for(lambda: grid.status().workers[3].state == "gone")
        for _ in range(2):
            with pytest.raises(JobFailed, match="is lost"):
                grid.submit(lambda: delivery.path().read_bytes()).result()
        assert grid.submit(abs, -1).result() == 1


@pytest.mark.long
def test_the_files_of_a_forgotten_grid_go_when_the_program_ends(tmp_path):
    script = (
        "import multiprocessing, time, psutil, nbart.grid\n"
        "grid = nbart.grid.Grid(1, faulty=0, progress=False)\n"
        "path, logs = grid.run(bytes, 3).path(), grid.logs\n"
        "del grid\n"
        "while psutil.Process().children(): time.sleep(0.02)\n"
        "print(path.read_bytes(), (logs / 'cluster.toml').exists())"
    )
    command = ["env", f"TMPDIR={tmp_path}", sys.executable, "-c", script]
    assert subprocess.check_output(command, text=True) == "b'\\x00\\x00\\x00' True\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_new_grid_has_an_empty_ledger_and_a_cancelled_call_is_not_finished(gate):
    with Grid(Threads(3), progress=False) as grid:
        assert (grid.ledger().counted, list(grid.ledger().rows)) == (0, [])
        running = grid.submit(held_until, gate, 1)
        assert grid.submit(abs, running).cancel()
        with pytest.raises(TimeoutError):
            next(grid.map(abs, [running] * 50, timeout=0))
        gate.touch()
    assert (grid.status().finished_calls, grid.status().unfinished_calls) == (1, 0)


@pytest.mark.long
def test_a_grid_whose_temporary_folders_are_swept_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Grid(Threads(3), progress=False) as grid:
        large, file = grid.keep(bytes, 200_000), grid.keep(write, "kept")
        assert grid.submit(len, [large, file]).certificate()
        assert grid.ledger().counted == 3
        for folder in tmp_path.iterdir():
            with files.opened(folder, os.O_RDONLY) as fd, pytest.raises(BlockingIOError):
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)  # as systemd-tmpfiles asks first
            shutil.rmtree(folder, ignore_errors=True)
        assert grid.ledger().counted == 0

        assert grid.submit(len, large).result() == 200_000
        assert file.fetch().result().read_text() == "kept"
        made = grid.submit(write, "x" * 100_000)
        assert len(made.result().read_text()) == 100_000
        assert len(made.certificate().certified_producers) == 2
        assert grid.ledger().counted == 2
    wait_for(lambda: not list(tmp_path.iterdir()))

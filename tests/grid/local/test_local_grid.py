"""A grid of local processes, whose calls do what programs do."""

import os
import signal
import subprocess
import sys
from functools import partial

import psutil
import pytest

from nbart.grid import Grid, current_worker, scratch
from tests.grid.local import deeds
from tests.grid.scenes import ROOT, wait_for


@pytest.fixture(scope="module")
def grid():
    with Grid(3, progress=False) as grid:
        yield grid
        assert grid.workers == ("w0", "w1", "w2")


@pytest.mark.long
def test_a_change_by_one_of_many_quick_calls_reaches_none_of_the_rest(grid):
    """It comes first, since a worker that has seen any change looks after every call."""

    def quick(number):
        found = os.environ.get("LEFT_BY")
        if number % 97 == 5:
            os.environ["LEFT_BY"] = str(number)
        return found or ""

    assert set(grid.map(quick, range(500), chunksize=500)) == {""}


def test_no_call_of_a_batch_sees_what_the_one_before_did(grid):
    def changes_unseen(change):
        before = deeds.state()
        change()
        return before["folder"], before["environment"], before["streams"], before["handlers"]

    changes = [deeds.replace_stdout, deeds.take_streams_apart, deeds.change_signals]
    changes += [deeds.change_environment, partial(os.chdir, "/proc")]
    first, *rest = grid.map(changes_unseen, [*changes, int], chunksize=100)
    assert rest == [first] * len(changes)


def test_a_fork_that_returns_from_a_call_has_no_say_in_its_result(grid):
    def fork(number):
        (path := scratch() / "file").write_text(str(number))
        if (pid := os.fork()) == 0:
            return path
        os.waitpid(pid, 0)
        return int(path.read_text())

    assert grid.submit(fork, 5).result() == 5
    assert list(grid.map(fork, range(3), chunksize=3)) == [0, 1, 2]


@pytest.mark.long
def test_a_call_ends_when_its_worker_dies_beside_a_fork(tmp_path):
    def crash_once():
        if current_worker() in ("w0", "w1"):
            (tmp_path / current_worker()).write_text(" ".join(map(str, deeds.start_family())))
            os.kill(os.getpid(), signal.SIGKILL)
        return 1

    with Grid(3, progress=False) as grid:
        assert grid.submit(crash_once).result() == 1
        started = [int(pid) for file in tmp_path.iterdir() for pid in file.read_text().split()]
        assert len(started) == 8
        assert not any(map(psutil.pid_exists, started))


def test_a_replacement_is_like_the_worker_that_it_replaces(tmp_path):
    program = """
import os, sys, time
from functools import partial
from nbart.grid.backends.local import LocalProcesses
from tests.grid.local import deeds

backend, expected = LocalProcesses(1), deeds.origin()
(first,) = backend.places()
assert expected[4] == (1, ["ignore"], 700)
found = [backend.submit(first, deeds.origin).result()]
os.chdir("/"), os.umask(0o77), os.environ.update(STAGE="late")
sys.path = ["/late", *sys.path]
backend.submit(first, partial(os._exit, 1)).exception()
(second,) = backend.places()
found.append(backend.submit(second, deeds.origin).result())
backend.close()
print(second != first and found == [expected] * 2 or (found, expected))
"""
    command = [sys.executable, "-u", "-B", "-Wignore", "-Xint_max_str_digits=700", "-c", program]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "STAGE": "early"}
    assert subprocess.check_output(command, cwd=tmp_path, env=environment) == b"True\n"


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_programs_and_files_end_with_the_driver(tmp_path, number):
    program = """
import subprocess
from nbart.grid import Grid
with Grid(3, progress=False, scratch="scratch", standby=False) as grid:
    grid.submit(subprocess.call, ["sh", "-c", "touch $$.pid; exec sleep 300"]).result()
"""
    start = partial(subprocess.Popen, start_new_session=True, stderr=subprocess.DEVNULL)
    with start([sys.executable, "-c", program], cwd=tmp_path) as driver:
        wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == 3)
        os.killpg(driver.pid, number)  # as a terminal does
    programs = [int(file.stem) for file in tmp_path.glob("*.pid")]
    wait_for(lambda: not any(map(psutil.pid_exists, programs)))
    assert not list((tmp_path / "scratch").iterdir())

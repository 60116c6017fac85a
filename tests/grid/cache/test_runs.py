"""One program after another, on one cache, and on a pool whose driver is killed."""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from nbart.grid.worker import sources
from tests.grid.credit.books import kept, recorded
from tests.grid.pool.lab import Pool
from tests.grid.scenes import wait_for

SCRIPT = """
import dataclasses, near, os, sys
from nbart.grid import Grid

@dataclasses.dataclass
class Point:
    x: int

def make(n):
    open("ran", "a").close()
    return Point(n)

with Grid(1, faulty=0, cache="cache", progress=print) as grid:
    assert list(grid.map(make, range(3))) == [Point(0), Point(1), Point(2)]
    assert grid.submit(lambda p: [p], grid.keep(make, 5)).result() == [Point(5)]
    print("size", grid.submit(lambda box: box.size(), grid.submit(near.Box)).result())
    if sys.argv[1:]:
        open("far.py", "w").write("SIZE = 300")
        print("then", grid.submit(near.size).result())
    sys.stdout.flush()
"""
NEAR = """
def size():
    import far
    return far.SIZE

class Box:
    def size(self):
        return size()
"""


@pytest.mark.long
def test_a_second_run_takes_all_from_the_cache_and_no_edit_makes_it_wrong(tmp_path):
    def run(*words):
        (tmp_path / "ran").unlink(missing_ok=True)
        command = [sys.executable, "job.py", *words]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout

    for name, text in {"job.py": SCRIPT, "near.py": NEAR, "far.py": "SIZE = 1"}.items():
        (tmp_path / name).write_text(text)
    assert run() == "size 1\n"
    (tmp_path / "job.py").write_text("# Every line has moved.\n" + SCRIPT)
    said = run().splitlines()
    counts = [line.split()[:3:2] for line in said if line.endswith("came from the cache")]
    assert [sum(map(int, column)) for column in zip(*counts, strict=True)] == [7, 7]
    assert "size 1" in said
    assert not (tmp_path / "ran").exists()

    (tmp_path / "far.py").write_text("SIZE = 20")
    said = run("edit it after the worker has imported it")
    assert "size 20\n" in said
    assert "then 20\n" in said
    assert "its module far is not the driver's" in said
    said = run("and again, with a worker that has the new file")
    assert "size 300\n" in said
    assert "then 300\n" in said


def test_a_worker_that_takes_an_old_pyc_is_not_believed(tmp_path):
    check = (
        "from blake3 import blake3; from nbart.grid.worker import sources\n"
        "wanted = {'far': blake3(open('far.py', 'rb').read()).hexdigest()}\n"
        "sources.watch(wanted); import far; print(far.N, sources.first_unlike(wanted))"
    )
    env = {name: it for name, it in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    for text, expected in (("N = 1", "1 \n"), ("N = 2", "1 far\n")):
        (tmp_path / "far.py").write_text(text)
        os.utime(tmp_path / "far.py", (1e9, 1e9))
        said = subprocess.check_output([sys.executable, "-c", check], cwd=tmp_path, env=env)
        assert said.decode() == expected


def test_a_worker_whose_package_was_replaced_after_its_import_is_not_believed(
    tmp_path, monkeypatch
):
    (path := tmp_path / "replaced_later.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    sources.watch(wanted := {path.stem: sources.INSTALLED})
    importlib.import_module(path.stem)
    assert sources.first_unlike(wanted) == ""
    imported_at = time.time()
    wait_for(lambda: path.touch() or path.stat().st_ctime > imported_at)
    assert sources.first_unlike(wanted) == path.stem


DRIVER = """
import os, sys, time
from nbart.grid import Grid

def long(gate):
    with open(gate + ".began", "a") as file:
        print(os.getpid(), file=file)
    while not os.path.exists(gate):
        time.sleep(0.05)
    return bytes(100_000)

pool, cache, gate, spin = sys.argv[1:]
with Grid(pool, cache=cache, progress=False) as grid:
    while len(grid.workers) < 4:
        time.sleep(0.05)
    for number in range(int(spin)):  # so that other workers have the next turn
        grid.submit(str, (gate, number)).result()
    future = grid.submit(long, gate)
    while not (future.running() or future.done()):
        time.sleep(0.05)
    print("asked", flush=True)
    assert future.result() == bytes(100_000)
    print(len(future.certificate().certified_producers))
"""


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("pool")) as pool:
        for owner in "abcd":
            pool.add(owner, "--slots", 1)
        yield pool


@pytest.fixture
def drive(pool, tmp_path):
    drivers = []

    def drive(spin=0):
        words = [pool.path, tmp_path / "cache", tmp_path / "gate", str(spin)]
        drivers.append(
            subprocess.Popen([sys.executable, "-c", DRIVER, *words], stdout=subprocess.PIPE)
        )
        assert drivers[-1].stdout.readline() == b"asked\n"
        return drivers[-1]

    yield drive
    for driver in drivers:
        driver.kill()
        driver.communicate()


def began(folder):
    path = folder / "gate.began"
    return [int(it) for it in path.read_text().split()] if path.exists() else []


def kill_when_it_runs(driver, folder):
    wait_for(lambda: len(began(folder)) == 2)
    driver.kill()
    driver.wait()


def leftovers(pool):
    return list(pool.folder.glob("home*/**/leftovers/*"))


@pytest.mark.long
def test_a_replica_that_ends_while_the_driver_is_away_is_offered_once(pool, drive, tmp_path):
    kill_when_it_runs(drive(), tmp_path)
    (tmp_path / "gate").touch()
    wait_for(lambda: len(leftovers(pool)) == 2)
    holders = [path.parents[2] for path in leftovers(pool)]
    assert drive(spin=1).stdout.readline() in (b"2\n", b"3\n")
    assert len(began(tmp_path)) == 2
    wait_for(lambda: not leftovers(pool))
    wait_for(lambda: all(kept(home)[-1:] == recorded(pool.path)[-1:] for home in holders))
    assert recorded(pool.path)[-1].earned.calls == 1


@pytest.mark.long
def test_a_replica_that_still_runs_gives_way_to_other_work_and_is_taken_over(pool, drive, tmp_path):
    kill_when_it_runs(drive(), tmp_path)
    pids = began(tmp_path)

    def one_is_paused():
        states = (Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] for pid in pids)
        return "T" in states

    with pool.grid(present=4) as grid:  # three of the four run it, so one of them has a leftover
        grid.run(lambda: wait_for(one_is_paused) or b"", faulty_producers=1)
    wait_for(lambda: all(psutil.Process(pid).status() != "stopped" for pid in pids))
    driver = drive(spin=1)
    (tmp_path / "gate").touch()
    assert driver.stdout.readline() in (b"2\n", b"3\n")
    assert began(tmp_path) == pids
    wait_for(lambda: not any(map(psutil.pid_exists, pids)))


@pytest.mark.long
def test_a_call_whose_leftovers_fail_runs_on_another_team(pool, drive, tmp_path):
    kill_when_it_runs(drive(), tmp_path)
    pids, driver = began(tmp_path), drive(spin=1)
    for pid in pids:
        psutil.Process(pid).kill()
    wait_for(lambda: len(began(tmp_path)) >= 4)
    (tmp_path / "gate").touch()
    assert driver.stdout.readline() in (b"2\n", b"3\n")


@pytest.mark.long
def test_a_pickle_in_the_cache_is_not_served_to_a_grid_that_takes_plain_data(pool, tmp_path):
    with pool.grid(present=3, cache=tmp_path, pickles=True) as grid:
        assert grid.submit(range, 3).result() == range(3)
    with pool.grid(present=3, cache=tmp_path) as grid:
        assert "not plain data" in str(grid.submit(range, 3).exception())

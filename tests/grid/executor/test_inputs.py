"""One call's changes to an input never reach the next, and sharing an input is cheap."""

import mmap
import os
import pickle
import time
import weakref
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest

from nbart.grid import Grid, scratch
from nbart.grid.driver.executor import calls
from nbart.grid.exchange import copier
from tests.grid.scenes import Tally, add, held_until, wait_for
from tests.grid.threads import Threads

TEXT = b"as agreed " * 10_000


def write():
    (path := scratch() / "file").write_bytes(TEXT)
    return path


def overwrite_unseen(path):
    before = path.stat()
    path.write_bytes(TEXT.upper())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def write_through_a_map(path):
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:2] = mapped[:2].upper()


def write_through_a_link(path):
    os.link(path, link := scratch() / "link")
    link.write_bytes(b"")


CHANGES = [
    overwrite_unseen,
    write_through_a_map,
    write_through_a_link,
    lambda path: path.chmod(0),
    lambda path: path.rename(scratch() / "moved"),
    Path.unlink,
]


def read_and_change(path, change):
    intact = path.stat().st_mode & 0o600 == 0o600 and path.read_bytes() == TEXT
    change(path)
    return intact


@pytest.mark.parametrize("method", ["keep", "submit"])
def test_a_call_that_changes_its_input_file_changes_only_its_own(grid, method):
    file = getattr(grid, method)(write)
    assert all(grid.submit(read_and_change, file, change).result() for change in CHANGES * 2)
    assert all(grid.map(read_and_change, repeat(file), CHANGES * 2, chunksize=12))


@pytest.mark.long
def test_so_does_a_call_or_a_step_that_changes_a_delivery(grid):
    delivery = grid.run(write, consumers=grid.workers)

    def intact(change):
        return read_and_change(delivery.path(), change)

    assert all(grid.map(intact, CHANGES * 2, chunksize=12))
    for change in CHANGES[:2] * 2:
        assert grid.run(lambda it: bytes([intact(it)]), change).path().read_bytes() == b"\1"
    job = grid.mapreduce(lambda change: [(intact(change), 1)], add, CHANGES, map_tasks=6)
    assert job.results == {1: 6}


def test_a_kept_array_is_mapped_and_each_call_may_write_to_its_own(grid):
    def bottom(array):
        while not isinstance(array, memoryview | bytes | bytearray | None):
            array = array.base
        return type(getattr(array, "obj", array)).__name__

    def change(array, _=None):
        array += 1
        return float(array[-1]), bottom(array)

    kept = grid.keep(np.zeros, 100_000)
    assert {grid.submit(change, kept).result() for _ in range(3)} == {(1.0, "mmap")}
    assert set(grid.map(change, repeat(kept), range(20), chunksize=10)) == {(1.0, "mmap")}


class Slow:
    def __init__(self, tally, size_bytes=100_000):
        self.tally, self.items, self.ballast = tally, [], bytes(size_bytes)

    def __setstate__(self, state):
        vars(self).update(state)
        self.tally.note("loaded")
        time.sleep(0.01)


def test_an_input_that_is_slow_to_load_is_loaded_once_for_a_batch(grid, tmp_path):
    kept = grid.keep(Slow, tally := Tally(tmp_path / "tally"))
    lengths = grid.map(lambda it, _: len(it.items), repeat(kept), range(50), chunksize=50)
    assert set(lengths) == {0}
    assert len(tally.workers("loaded")) == 2


@pytest.mark.parametrize("changing", [range(8), [0], [5]])
@pytest.mark.parametrize("size_bytes", [0, 100_000])
def test_but_a_change_to_it_does_not_reach_the_next_call(grid, tmp_path, changing, size_bytes):
    def look(slow, number):
        length = len(slow.items)
        slow.items += [0] * (number in changing)
        return length

    kept = grid.keep(Slow, Tally(tmp_path / "tally"), size_bytes)
    assert set(grid.map(look, repeat(kept), range(8), chunksize=8)) == {0}


@pytest.mark.long
@pytest.mark.parametrize("method", ["keep", "submit"])
def test_calls_that_take_the_same_future_are_batched(grid, gate, method):
    def ran():
        return sum(worker.ran for worker in grid.status())

    before, shared = ran(), getattr(grid, method)(held_until, gate, [1])
    mapped = grid.map(lambda items, n: items[0] + n, repeat(shared), range(500))
    futures = [grid.submit(lambda items, n: items.pop() + n, shared, n) for n in range(500)]
    gate.touch()
    assert list(mapped) == [future.result() for future in futures] == list(range(1, 501))
    assert ran() - before < 2 * 200


def test_a_large_function_is_no_reason_for_small_batches(grid):
    table = bytes(5 * 2**20)
    before = sum(worker.ran for worker in grid.status())
    assert list(grid.map(lambda n: table[n], range(200))) == [0] * 200
    assert sum(worker.ran for worker in grid.status()) - before < 2 * 20


@pytest.mark.long
def test_a_large_call_goes_from_node_to_node_and_is_then_dropped(monkeypatch, tmp_path):
    monkeypatch.setattr(calls, "LARGE_CALL_BYTES", 100_000)
    backend, array = Threads(3), np.arange(200_000)
    with Grid(backend, scratch=tmp_path, progress=False) as grid:
        assert grid.submit(np.sum, array).result() == array.sum()
        assert grid.keep(len, array).fetch().result() == len(array)
        assert list(grid.map(len, [array, array[1:]])) == [200_000, 199_999]
        assert grid.mapreduce(lambda it: [(len(it), 1)], add, [array]).results == {200_000: 1}
        assert len(pickle.dumps(backend.traffic)) < 200_000
        wait_for(lambda: not list(tmp_path.rglob("*.value")))


@pytest.mark.parametrize("spoilt", [False, True])
def test_on_the_drivers_machine_it_is_copied_on_disk_and_checked(grid, monkeypatch, spoilt):
    honest_copy, honest_take, pieces = copier.copy_to, copier.Copier.take, []

    def copy_to(path, origin):
        with honest_copy(path, origin).open("r+b") as file:
            file.seek(100_000)
            file.write(b"\1" * spoilt)
        return path

    monkeypatch.setattr(calls, "LARGE_CALL_BYTES", 100_000)
    monkeypatch.setattr(copier, "FROM_DISK_BYTES", range(100_000, 2**30))
    monkeypatch.setattr(copier, "copy_to", copy_to)
    monkeypatch.setattr(copier.Copier, "take", lambda *it: pieces.append(honest_take(*it)))
    assert grid.submit(max, bytes(200_000)).result() == 0
    assert bool(pieces) == spoilt


@pytest.mark.parametrize("chunksize", [1, 2])
def test_map_keeps_no_result_that_it_has_given_out(grid, chunksize):
    results = grid.map(set, ["a", "b"], chunksize=chunksize)
    first = weakref.ref(next(results))
    assert first() is None
    assert list(results) == [{"b"}]

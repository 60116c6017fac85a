"""A Grid behaves as the standard executors do."""

import asyncio
import concurrent.futures as cf
import dataclasses
import itertools
import os
import pickle
import random
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from nbart import NotFinished, UsageError
from nbart.grid import Grid, JobFailed, current_worker, scratch
from tests.grid.scenes import PATIENT_S, Tally, held_until, wait_for
from tests.grid.threads import Threads


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(3), grace=PATIENT_S, progress=False) as grid:
        yield grid


@pytest.fixture
def gate(tmp_path):
    yield tmp_path / "gate"
    (tmp_path / "gate").touch()


def write(text):
    (path := scratch() / "text").write_text(text)
    return path


@pytest.mark.parametrize(
    "value", [None, 1.5, {"a": {1, 2}}, np.int64(7), b"x" * 300_000, Path("/")]
)
def test_any_value_comes_back_and_can_be_passed_on(grid, value):
    first = grid.submit(lambda: value)
    second = grid.submit(lambda box, *, other: (box["in"][0], other), {"in": [first]}, other=first)
    assert second.result() == (value, value)
    assert type(first.result()) is type(value)
    assert grid.submit(lambda it: it, first).result() == value


def test_a_future_passes_on_the_agreed_bytes_and_not_the_callers_object(grid):
    numbers = grid.submit(list, range(3))
    numbers.result().clear()
    assert grid.submit(sum, numbers).result() == 3


def test_the_callers_own_classes_pass_through_a_chain(grid):
    @dataclasses.dataclass
    class Point:
        x: int

    made = grid.keep(Point, 4)
    assert grid.submit(lambda it: it, grid.submit(lambda it: it, made)).result() == Point(4)


def test_an_exception_is_raised_as_itself_with_the_workers_traceback(grid):
    def look_up():
        raise KeyError("no such shelf")

    failed = grid.submit(look_up)
    with pytest.raises(KeyError, match="no such shelf") as caught:
        failed.result()
    assert 'in look_up\n    raise KeyError("no such shelf")' in str(caught.value.__cause__)
    assert len(failed.certificate().certified_producers) == 2
    assert isinstance(grid.submit(len, [failed]).exception(), KeyError)
    assert grid.submit(sys.exit, 3).exception().code == 3


def test_an_exception_that_is_false_is_not_taken_for_a_result(grid):
    class Problems(Exception):
        def __len__(self):
            return 0

    def complain():
        raise Problems

    with pytest.raises(JobFailed, match="raised Problems"):
        grid.submit(complain).result()


def test_exceptions_that_differ_are_nbarts_own_error(grid):
    def complain():
        raise OSError(f"no disk on {current_worker()}")

    with pytest.raises(JobFailed, match=r"all raised.*w0 failed: OSError: no disk on w0"):
        grid.submit(complain).result()


def test_what_cannot_be_pickled_fails_only_its_own_call(grid):
    assert "cannot be sent" in str(grid.submit(str, threading.Lock()).exception())
    assert "cannot be pickled" in str(grid.submit(threading.Lock).exception())
    with pytest.raises(TypeError, match="its own grid's calls"):
        pickle.dumps(grid.submit(int))
    assert "not one of this grid's futures" in str(grid.submit(str, [cf.Future()]).exception())
    results = grid.map(bool, [*range(100), threading.Lock()])
    assert sum(itertools.islice(results, 100)) == 99
    with pytest.raises(UsageError, match="cannot be sent"):
        next(results)


def test_a_file_stays_a_file_and_its_scratch_folder_goes(grid, tmp_path):
    folders = tmp_path / "folders"

    def write_and_tell():
        with folders.open("a") as file:
            print(scratch(), file=file)
        return write("on disk")

    made = grid.submit(write_and_tell)
    assert made.result().read_text() == "on disk"
    assert grid.submit(Path.read_text, made).result() == "on disk"
    assert grid.submit(Path.read_text, grid.keep(write, "kept")).result() == "kept"
    assert not any(map(os.path.exists, folders.read_text().splitlines()))
    texts = [str(number) for number in range(40)]
    assert [path.read_text() for path in grid.map(write, texts, chunksize=20)] == texts
    assert not list(grid.submit(scratch).result().iterdir())
    with pytest.raises(UsageError, match="a function that a grid runs"):
        scratch()


@pytest.mark.long
def test_a_call_that_works_in_its_scratch_folder_leaves_no_worker_there(tmp_path, monkeypatch):
    def work():
        os.chdir(scratch())
        Path("out").write_text("made here")
        return Path("out")

    def wander():
        os.chdir("/")
        return bytes(100_000)

    monkeypatch.chdir(tmp_path)
    with Grid(1, faulty=0, scratch="relative", progress=False) as grid:
        assert grid.submit(work).result().read_text() == "made here"
        assert grid.submit(os.getcwd).result() == str(tmp_path)
        assert grid.submit(wander).result() == bytes(100_000)
    assert not list((tmp_path / "relative").iterdir())


def test_map_batches_short_calls_and_keeps_their_order(grid):
    before = sum(worker.ran for worker in grid.status())
    assert list(grid.map(pow, range(3000), itertools.repeat(2))) == [n**2 for n in range(3000)]
    assert sum(worker.ran for worker in grid.status()) - before < 600
    assert list(grid.map(abs, [])) == []


def test_map_with_a_buffer_takes_no_more_than_that(grid):
    numbers = itertools.count()
    results = grid.map(abs, numbers, buffersize=10)
    assert list(itertools.islice(results, 25)) == list(range(25))
    assert next(numbers) <= 35


def test_map_takes_futures_and_kept_results(grid):
    shards, factor = [grid.keep(range, n) for n in range(5)], grid.submit(int, "2")
    totals = grid.map(lambda shard, by: by * sum(shard), shards, itertools.repeat(factor))
    assert list(totals) == [0, 0, 2, 6, 12]


@pytest.mark.long
def test_each_call_of_a_batch_has_its_own_outcome(grid):
    def fickle(number):
        return {150: random.random, 160: lambda: 1 / 0}.get(number, lambda: number)()

    futures = [grid.submit(fickle, number) for number in range(600)]
    errors = {n: type(f.exception()) for n, f in enumerate(futures) if f.exception()}
    assert errors == {150: JobFailed, 160: ZeroDivisionError}
    assert futures[161].result() == 161
    assert len({futures[n].certificate().transfer for n in range(200, 600)}) < 400

    results = grid.map(fickle, range(140, 160), chunksize=20)
    assert list(itertools.islice(results, 10)) == list(range(140, 150))
    with pytest.raises(JobFailed, match="not deterministic"):
        next(results)


@pytest.mark.long
def test_each_submitted_call_has_its_own_arguments_even_in_a_batch(grid, gate):
    def grow(items):
        held_until(gate, items).append(0)
        return len(items)

    shared = []
    futures = [grid.submit(grow, shared) for _ in range(200)]
    gate.touch()
    assert {future.result() for future in futures} == {1}
    assert len({future.certificate().transfer for future in futures}) < 200


def test_a_call_that_has_not_started_can_be_cancelled(grid, gate, tmp_path):
    tally = Tally(tmp_path / "tally")
    running = grid.submit(held_until, gate, "through")
    wait_for(running.running)
    waiting = [grid.submit(tally.note), grid.submit(tally.note), grid.submit(tally.note, running)]
    dependent = grid.submit(tally.note, waiting[0])
    assert not running.cancel()
    assert all(future.cancel() for future in waiting)
    assert cf.wait([*waiting, dependent]).not_done == set()
    assert dependent.cancelled()
    with pytest.raises(NotFinished):
        running.certificate(timeout=0)
    gate.touch()
    assert grid.submit(str.upper, running).result() == "THROUGH"
    assert tally.workers() == tally.workers("through") == []


def test_a_map_that_times_out_cancels_the_rest(grid, gate, tmp_path):
    tally = Tally(tmp_path / "tally")
    results = grid.map(lambda n: held_until(gate, tally.note()), range(50), timeout=0.2)
    with pytest.raises(TimeoutError):
        next(results)
    wait_for(lambda: grid.status().unfinished_calls <= 1)
    gate.touch()
    wait_for(lambda: grid.status().unfinished_calls == 0)
    assert len(tally.workers()) <= 3


def test_a_callback_may_block_on_other_calls(grid, gate):
    seen = cf.Future()
    first = grid.submit(held_until, gate, 2)
    first.add_done_callback(lambda _: 1 / 0)
    first.add_done_callback(lambda it: seen.set_result(grid.submit(pow, it, 3).result()))
    gate.touch()
    assert seen.result() == 8
    called = []
    first.add_done_callback(lambda _: called.append(threading.current_thread()))
    assert called == [threading.current_thread()]


def test_as_completed_and_asyncio_work(grid):
    futures = [grid.submit(abs, -number) for number in range(5)]
    assert sorted(future.result() for future in cf.as_completed(futures)) == list(range(5))

    async def main():
        return await asyncio.get_running_loop().run_in_executor(grid, pow, 2, 5)

    assert asyncio.run(main()) == 32


def test_shutdown_lets_calls_finish_and_takes_no_more(gate):
    grid = Grid(Threads(3), progress=False)
    held, squares = grid.submit(held_until, gate, 1), grid.map(pow, range(9), [2] * 9)
    grid.shutdown(wait=False)
    for late in (lambda: grid.submit(int), lambda: grid.map(int, []), lambda: grid.keep(int)):
        with pytest.raises(RuntimeError, match="the grid is closed"):
            late()
    gate.touch()
    grid.shutdown()
    assert held.result(timeout=0) == 1
    assert list(squares) == [n**2 for n in range(9)]
    assert held.certificate(timeout=0).closed


def test_shutdown_can_cancel_what_has_not_started(gate):
    grid = Grid(Threads(3), progress=False)
    running = grid.submit(held_until, gate, 1)
    wait_for(running.running)
    waiting, fetched, mapped = grid.submit(int), grid.keep(int).fetch(), grid.map(abs, range(9))
    grid.shutdown(wait=False, cancel_futures=True)
    with pytest.raises(cf.CancelledError):
        next(mapped)
    gate.touch()
    grid.shutdown()
    assert (running.result(), waiting.cancelled(), fetched.cancelled()) == (1, True, True)


def test_closing_ends_every_future(gate):
    grid = Grid(Threads(3), progress=False)
    futures, mapped = [grid.submit(held_until, gate) for _ in range(3)], grid.map(abs, range(9))
    grid.close()
    assert all(isinstance(future.exception(timeout=0), NotFinished) for future in futures)
    with pytest.raises(NotFinished, match="closed"):
        next(mapped)


def test_a_closed_grid_has_a_ledger_only_if_its_logs_were_kept(tmp_path):
    with Grid(Threads(3), logs=tmp_path, progress=False) as kept:
        kept.submit(int)
    assert kept.ledger().counted == 1
    with Grid(Threads(3), progress=False) as grid:
        pass
    with pytest.raises(UsageError, match="before it closes, or pass `logs`"):
        grid.ledger()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda grid: grid.submit("len"), "must be callable"),
        (lambda grid: grid.map(abs, [1], chunksize=0), "chunksize must be"),
        (lambda grid: Grid(Threads(1), faulty=-1), "faulty must be"),
        (lambda grid: Grid(Threads(1), standby=1), "standby must be"),
        (lambda grid: Grid(Threads(1), domain="host"), "domain must be a function"),
        (lambda grid: Grid(Threads(1), kind=lambda it: it.colour), "`kind` raised AttributeError"),
        (lambda grid: Grid(Threads(1), orphan_timeout=0), "orphan_timeout must be"),
    ],
)
def test_bad_input_is_explained(grid, call, message):
    with pytest.raises(UsageError, match=message):
        call(grid)

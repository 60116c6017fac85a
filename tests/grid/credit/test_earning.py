"""What calls earn, on a grid whose workers are threads."""

import gc
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from decimal import Decimal

import pytest

from nbart.grid import Grid, JobFailed, current_worker
from nbart.grid.driver.executor.queue import Series
from tests.grid.credit.books import kept, names, recorded, recorded_for, totals
from tests.grid.scenes import LINES, PATIENT_S, add, wait_for, words
from tests.grid.threads import Threads

ALL = ("w0", "w1", "w2")


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Every worker runs every call."""
    options = {"standby": False, "grace": PATIENT_S, "credit": 0.1, "progress": False}
    with Grid(Threads(3), home=tmp_path_factory.mktemp("home"), **options) as grid:
        yield grid


@contextmanager
def earning(grid):
    """Gives a list, which then has the statements of the block's calls."""
    before, statements = len(recorded(grid.logs)), []
    yield statements
    wait_for(lambda: not grid._driver.loop.call(grid._driver.engine.snapshot).tasks)
    wait_for(lambda: not grid._driver.crediting.busy)
    statements += recorded(grid.logs)[before:]


def each(amount):
    return dict.fromkeys(ALL, amount)


WAYS = {
    "submit": lambda grid: [it.result() for it in [grid.submit(abs, n) for n in range(60)]],
    "map": lambda grid: list(grid.map(abs, range(60))),
    "chunks": lambda grid: list(grid.map(abs, range(60), chunksize=7)),
    "keep": lambda grid: [it.certificate() for it in [grid.keep(abs, n) for n in range(60)]],
}


@pytest.mark.mostly_long
@pytest.mark.parametrize("run", WAYS.values(), ids=WAYS)
def test_sixty_calls_earn_the_same_however_they_are_made(grid, run):
    with earning(grid) as statements:
        run(grid)
    assert totals(statements) == each(60)
    assert totals(statements, "credit") == each(6)


@pytest.mark.long
def test_a_batch_that_is_split_earns_once_for_each_call_that_is_agreed(grid):
    with earning(grid) as statements:
        batch = grid.map(lambda n: current_worker() if n == 60 else n, range(61), chunksize=61)
        assert [next(batch) for _ in range(60)] == list(range(60))
        with pytest.raises(JobFailed):
            next(batch)
    assert totals(statements, "credit") == each(6)
    assert len(statements) > 1


def test_a_call_that_is_cancelled_inside_its_batch_earns_nothing(grid, monkeypatch):
    launch, cancelled = Series.launch, []

    def launch_and_cancel_one(series, calls):
        if len(calls) > 1 and not cancelled:
            cancelled.append(calls[0].future.cancel())
        return launch(series, calls)

    monkeypatch.setattr(Series, "launch", launch_and_cancel_one)
    monkeypatch.setattr("nbart.grid.driver.executor.queue.WAITING_PER_BATCHED_CALL", 1)
    with earning(grid) as statements:
        for future in [grid.submit(abs, n) for n in range(60)]:
            wait_for(future.done)
    assert cancelled == [True]
    assert totals(statements) == each(59)
    assert totals(statements, "credit") == each(Decimal("5.9"))


def test_a_call_earns_its_own_credit_and_the_quickest_replicas_seconds(grid):
    def uneven():
        time.sleep(0.1 if current_worker() == "w0" else 1.0)
        return 1

    with earning(grid) as statements:
        grid.options(credit=40).submit(uneven).result()
    assert totals(statements, "credit") == each(40)
    assert 0.1 <= statements[0].earned.seconds < 1.0


@pytest.mark.parametrize(("map_tasks", "partitions"), [(1, 2), (3, 2)])
def test_mapreduce_earns_a_call_for_each_input_and_each_partition(grid, map_tasks, partitions):
    with earning(grid) as statements:
        grid.mapreduce(words, add, LINES, map_tasks=map_tasks, partitions=partitions)
    assert totals(statements) == each(len(LINES) + partitions)
    assert totals(statements, "credit") == each(Decimal(len(LINES) + partitions) / 10)


def test_a_graph_earns_a_call_for_each_of_its_tasks_however_it_is_cut(grid):
    import dask

    total = dask.delayed(sum)([dask.delayed(abs)(n) for n in range(40)])
    with earning(grid) as statements:
        assert grid.compute(total) == (780,)
    assert totals(statements) == each(41)
    assert len(statements) < 41


def test_results_within_a_tolerance_all_earn_and_one_beyond_it_does_not(grid):
    def result(step):
        return 1 + step * {"w0": 0, "w1": 1e-12, "w2": 1}[current_worker()]

    for step, earners in ((1e-12, ALL), (1.0, ALL[:2])):
        with earning(grid) as statements:
            grid.options(rtol=1e-9).submit(result, step).result()
        assert totals(statements) == dict.fromkeys(earners, 1)


def test_a_liar_a_standby_and_a_mere_holder_earn_nothing(tmp_path):
    def run(function, **where):
        with earning(grid) as statements:
            grid.run(function, producers=ALL, **where)
        return [name for statement in statements for name in names(statement)]

    with Grid(Threads(4), logs=tmp_path, grace=PATIENT_S, progress=False) as grid:
        assert run(lambda: b"1", consumers=["w3"]) == list(ALL)
        with earning(grid) as statements:
            certificate = grid.submit(abs, -1).certificate()
        assert len(certificate.terms.producers) == 3
        assert [len(names(it)) for it in statements] == [2]
        assert run(lambda: bytes([current_worker() == "w1"])) == ["w0", "w2"]


@pytest.mark.long
def test_cached_calls_earn_nothing(tmp_path):
    for count in (10, 15):
        with Grid(Threads(3), home=tmp_path, cache=tmp_path / "cache", progress=False) as grid:
            assert list(grid.map(abs, range(count))) == list(range(count))
    assert sum(it.earned.calls for it in recorded(tmp_path)) == 15


def interrupt(grid):
    with suppress(KeyboardInterrupt), grid:
        raise KeyboardInterrupt


def fail(grid):
    with suppress(ValueError), grid:
        raise ValueError


def assert_all_have_their_statements(folder, calls):
    assert sum(it.earned.calls for it in recorded(folder / "logs")) == calls
    for worker in ALL:
        assert kept(folder / "theirs" / worker) == recorded_for(folder / "logs", worker)


@pytest.mark.long
@pytest.mark.parametrize("end", [Grid.close, Grid.shutdown, interrupt, fail, None])
def test_the_last_calls_reach_their_earners_however_the_grid_ends(tmp_path, end):
    grid = Grid(Threads(3), logs=tmp_path / "logs", worker_logs=tmp_path / "theirs", progress=False)
    grid.submit(abs, -1).result()
    last, ending = grid.keep(bytes, 3_000_000), grid._ending
    last._ended.result()  # it is agreed, and its transfer has only begun
    if end:
        end(grid)
    del grid, last
    gc.collect()
    wait_for(lambda: ending.closed)
    assert_all_have_their_statements(tmp_path, 2)


@pytest.mark.long
def test_the_last_calls_reach_their_earners_when_the_program_just_exits(tmp_path):
    program = """
from nbart.grid import Grid
grid = Grid(3, logs="logs", worker_logs="theirs", progress=False)
assert sum(grid.map(abs, range(60))) == 1770
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_all_have_their_statements(tmp_path, 60)

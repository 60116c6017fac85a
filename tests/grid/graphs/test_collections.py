"""Dask's collections give Dask's own results on the grid, although a worker lies."""

import operator
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from nbart import UsageError
from nbart.grid import Grid, JobFailed, current_worker, scratch

CHANCE = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "k": CHANCE.choice(list("abcdefg"), 300),
        "v": CHANCE.permutation(300),
        "x": CHANCE.random(300),
    }
)
MATRIX = CHANCE.integers(0, 9, (8, 8))


def tampering(lie):
    """For a partition. It lies on w0, and fails wherever it would run unchecked."""

    def tampered(part, checked):
        if checked and current_worker() is None:
            raise AssertionError("a task ran unchecked")
        return lie(part) if current_worker() == "w0" else part

    return tampered


def frame(checked):
    lie = tampering(lambda part: part.assign(v=part.v + 1000))
    table = dd.from_pandas(TABLE, npartitions=3)
    return table.map_partitions(lie, checked, meta=table._meta)


def matrix(checked):
    return da.from_array(MATRIX, 4).map_blocks(tampering(np.negative), checked, meta=MATRIX)


def words(checked):
    return db.from_sequence(TABLE.k, npartitions=3).map(tampering(str.upper), checked)


GRAPHS = {
    "group-by": lambda c: frame(c).groupby("k").agg({"v": "sum", "x": ["mean", "std"]}),
    "merge": lambda c: frame(c).merge(dd.from_pandas(TABLE[::2], npartitions=2), on="v"),
    "sort": lambda c: frame(c).sort_values("v"),
    "set_index": lambda c: frame(c).set_index("v"),
    "matrix product": lambda c: matrix(c) @ matrix(c).T.rechunk((8, 4)),
    "frequencies": lambda c: words(c).frequencies(sort=True),
}


def assert_same(ours, theirs):
    if isinstance(theirs, pd.DataFrame):
        pd.testing.assert_frame_equal(ours, theirs)
    else:
        assert np.array_equal(ours, theirs)


@pytest.mark.long
@pytest.mark.parametrize("name", GRAPHS)
def test_it_equals_dasks_own_result_and_no_task_runs_unchecked(grid, name):
    (ours,) = grid.compute(GRAPHS[name](True))
    with dask.config.set({"dataframe.shuffle.method": "tasks", "scheduler": "sync"}):
        assert_same(ours, GRAPHS[name](False).compute())
    assert dask.config.get("scheduler", None) is None


@pytest.mark.long
@pytest.mark.parametrize("method", ["p2p", "disk"])
def test_the_configured_method_gives_way_to_tasks(grid, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        merged, shuffled = GRAPHS["merge"](True), frame(True).shuffle("k", force=True)
        assert grid.compute(merged.v.count(), shuffled.v.max()) == (150, 299)


def test_what_chose_peer_to_peer_because_of_a_client_runs_as_tasks(grid):
    with dask.config.set({"dataframe.shuffle.method": "p2p"}):  # what a client makes the default
        distinct = frame(True)[["k"]].drop_duplicates().k.nunique()
    assert grid.compute(distinct) == (7,)


def test_it_takes_and_returns_what_dask_compute_does(grid):
    one, path = dask.delayed(abs)(-1), dask.delayed(Path)("no such file")
    mixed = ({"both": [one, one + 1]}, "text", path, dask.delayed(7))
    assert grid.compute(*mixed) == dask.compute(*mixed, scheduler="sync")
    assert grid.compute() == ()
    with pytest.raises(UsageError, match="not `scheduler`"):
        grid.compute(one, scheduler="threads")


def test_an_inner_tasks_exception_is_raised_as_itself(grid):
    broken = dask.delayed(operator.truediv)(1, 0)
    with pytest.raises(ZeroDivisionError) as raised:
        grid.compute(dask.delayed(max)(broken + 1, broken + 2))
    assert raised.value.__notes__ == [f"It was raised by the Dask task {broken.key}."]


def test_a_dispute_in_a_long_part_names_the_dask_task(grid):
    def measure(number):
        return current_worker() if number == 70 else number

    tasks = [dask.delayed(measure)(n, dask_key_name=f"measure-{n:03}") for n in range(100)]
    with pytest.raises(JobFailed, match=r"^measure-070 \(task\d+\) went wrong"):
        grid.compute(tasks)


@pytest.mark.long
def test_a_part_that_passes_the_time_limit_is_cut_smaller(grid):
    naps = [
        dask.delayed(time.sleep)(0.5 * (n >= 94), dask_key_name=f"nap-{n:03}") for n in range(100)
    ]
    assert grid.options(time_limit=2).compute(*naps) == (None,) * 100


def test_a_scripts_classes_and_a_delivery_reach_the_tasks_of_a_part(grid):
    @dataclass
    class Point:
        x: int

    delivery = grid.run(bytes, 3, consumers=grid.workers, faulty_consumers=0)
    size = dask.delayed(lambda it: it.path().stat().st_size)(delivery)
    points = [dask.delayed(Point)(size + n) for n in range(20)]
    moved = [dask.delayed(lambda p: Point(p.x + isinstance(p, Point)))(p) for p in points]
    assert grid.compute(*moved) == tuple(Point(4 + n) for n in range(20))


def test_each_task_of_a_part_has_an_empty_scratch_folder(grid):
    def work(number):
        (scratch() / str(number)).touch()
        return len(list(scratch().iterdir()))

    assert grid.compute(*map(dask.delayed(work), range(40))) == (1,) * 40


@pytest.mark.long
def test_a_task_that_returns_none_inside_a_part_is_warned_of(caplog):
    silent = dask.delayed(lambda: None)(dask_key_name="silent")
    with Grid(3, progress=False) as grid:  # its own, since a grid warns once
        assert grid.compute(dask.delayed(str)(silent)) == ("None",)
    assert "silent returned None, so nothing that it did has been checked" in caplog.text


def test_ctrl_c_stops_the_graph_though_the_traceback_is_kept(grid):
    naps = [dask.delayed(time.sleep)(0.2) for _ in range(300)]
    before, waiting = grid.status().finished_calls, threading.main_thread().ident

    def press_once_it_runs():
        while grid.status().finished_calls == before:
            time.sleep(0.01)
        signal.pthread_kill(waiting, signal.SIGINT)

    threading.Thread(target=press_once_it_runs, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as kept:
        grid.compute(naps)
    while grid.status().unfinished_calls:
        time.sleep(0.01)
    assert kept.traceback
    assert grid.status().finished_calls - before < 30


@pytest.mark.parametrize(
    "build",
    [
        lambda: words(True).groupby(len, shuffle="disk"),
        lambda: frame(True).shuffle("k", shuffle_method="disk"),
        lambda: frame(True).shuffle("k", shuffle_method="p2p"),
        lambda: frame(True).merge(frame(True), on="v", shuffle_method="p2p"),
        lambda: matrix(True).rechunk((8, 1)).rechunk((1, 8), method="p2p"),
    ],
)
def test_a_graph_that_passes_data_on_the_side_is_refused(grid, build):
    with pytest.raises(UsageError, match="would go unchecked"):
        grid.compute(build())


@pytest.mark.long
def test_as_the_scheduler_it_also_checks_what_is_computed_while_a_graph_is_made(grid):
    with grid.as_dask_scheduler():
        assert frame(True).set_index("v").divisions[-1] == TABLE.v.max()
        groups = words(True).groupby(str).compute()
    assert {key: len(group) for key, group in groups} == TABLE.k.value_counts().to_dict()

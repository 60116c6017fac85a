"""Functions that run once, on the driver."""

import dataclasses
import pickle
import threading
from functools import partial
from pathlib import Path

import pytest

from nbart import UsageError
from nbart.grid import current_worker, once, scratch
from tests.grid.scenes import held_until


def test_outside_a_grid_it_is_the_plain_function():
    marked = once(divmod)
    assert (marked(7, 2), marked.__name__, once(marked)) == ((3, 1), "divmod", marked)
    assert pickle.loads(pickle.dumps(marked))(7, 2) == (3, 1)
    with pytest.raises(UsageError, match="must be callable"):
        once("divmod")


def test_it_runs_once_on_the_driver_on_agreed_arguments(grid):
    @dataclasses.dataclass
    class Box:
        inside: object

    def write(lock, rows, nested, *, box):
        with lock:
            rows.append((current_worker(), nested, box.inside))

    def number():
        return 2 if current_worker() == "w0" else 1

    rows, agreed, kept = [], grid.submit(number), grid.keep(number)
    marked = partial(once(write), threading.Lock())
    future = grid.submit(marked, rows, {"a": [agreed, (kept,)]}, box=Box(kept))
    assert future.result() is None
    assert rows == [(None, {"a": [1, (1,)]}, 1)]
    with pytest.raises(UsageError, match="has no certificate"):
        future.certificate()


@pytest.mark.parametrize("method", ["submit", "keep"])
def test_its_result_feeds_later_calls(grid, method, tmp_path):
    @dataclasses.dataclass
    class Point:
        x: int

    def download():
        (tmp_path / "file").write_text("fetched once")
        return tmp_path / "file"

    call = getattr(grid, method)
    point, large, file = call(once(Point), 3), call(once(bytes), 200_000), call(once(download))
    assert grid.submit(lambda it: (isinstance(it, Point), it.x), point).result() == (True, 3)
    assert grid.submit(len, large).result() == 200_000
    assert grid.submit(Path.read_text, file).result() == "fetched once"
    assert grid.submit(once(vars), point).result() == {"x": 3}
    assert (point.fetch() if method == "keep" else point).result() == Point(3)


def test_a_result_that_cannot_be_pickled_fails_only_those_that_take_it(grid):
    lock = grid.submit(once(threading.Lock))
    assert not lock.result().locked()
    assert "cannot be pickled" in str(grid.submit(str, lock).exception())


def test_it_does_not_run_on_what_has_failed_or_once_it_is_cancelled(grid, gate):
    rows = []
    write = once(rows.append)
    assert isinstance(grid.submit(write, grid.keep(int, "x")).exception(), ValueError)
    assert isinstance(grid.submit(once(int), "x").exception(), ValueError)
    held = grid.submit(held_until, gate, 1)
    assert grid.submit(write, held).cancel()
    gate.touch()
    assert list(grid.map(write, [held, 2], buffersize=1)) == [None, None]
    assert rows == [1, 2]


def test_it_holds_up_no_other_call(grid, gate):
    slow = grid.submit(once(held_until), gate, "through")
    assert grid.submit(abs, -1).result() == 1
    gate.touch()
    assert slow.result() == "through"


def test_it_may_move_a_file_that_it_is_given(grid, tmp_path):
    def write():
        (path := scratch() / "text").write_text("agreed")
        return path

    kept = grid.keep(write)
    for name in "ab":
        grid.submit(once(Path.rename), kept, tmp_path / name).result()
    assert [(tmp_path / name).read_text() for name in "ab"] == ["agreed"] * 2


def test_a_replica_refuses_to_call_it(grid, tmp_path):
    touch = once(Path.touch)
    with pytest.raises(UsageError, match="touch is marked with `once`, and was called inside"):
        grid.submit(lambda: touch(tmp_path / "file")).result()
    assert not (tmp_path / "file").exists()


def test_a_marked_method_is_given_its_object(grid):
    class Table:
        def __init__(self):
            self.rows = []

        @once
        def write(self, row):
            self.rows.append((row, current_worker()))

    table = Table()
    grid.submit(table.write, grid.submit(pow, 2, 3)).result()
    Table.write(table, 9)
    assert table.rows == [(8, current_worker()), (9, current_worker())]

"""Calls on a grid with a cache. Each notes in a file that it has run."""

import os
import sqlite3
from contextlib import closing
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest

from nbart.errors import UsageError
from nbart.grid import Grid, once, scratch
from tests.grid.scenes import Tally, wait_for

said = []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="module")
def grid(folder):
    with Grid(3, cache=folder, progress=said.append) as grid:
        yield grid


@pytest.fixture
def noting(tmp_path):
    """`noting(f)` is `f`, and `noting.ran()` has the first arguments of its calls since then."""
    tally = Tally(path := tmp_path / "tally")

    def noting(function):
        def noted(first, *args):
            tally.note(first if isinstance(first, int | str) else type(first).__name__)
            return function(first, *args)

        return noted

    def ran():
        found = {line.partition(" ")[2] for line in path.read_text().splitlines()}
        path.write_text("")
        return sorted(map(int, filter(str.isdigit, found))) + sorted(filter(str.isalpha, found))

    noting.ran = ran
    return noting


@pytest.mark.long
def test_only_new_calls_run_however_the_old_ones_were_batched(grid, noting):
    square = noting(lambda n: n * n)
    assert list(grid.map(square, range(0, 60, 3), chunksize=7)) == [n * n for n in range(0, 60, 3)]
    assert grid.submit(square, 1).result() == 1
    assert noting.ran() == [0, 1, *range(3, 60, 3)]
    assert list(grid.map(square, range(60))) == [n * n for n in range(60)]
    assert noting.ran() == [n for n in range(2, 60) if n % 3]
    assert list(grid.map(square, iter(range(60)), buffersize=8)) == [n * n for n in range(60)]
    assert [grid.submit(square, n).result() for n in range(60)] == [n * n for n in range(60)]
    assert noting.ran() == []


def test_a_hit_is_not_paid_for_and_has_no_certificate(grid):
    assert grid.submit(str, "paid once").certificate().certified_producers
    before = grid.ledger()
    with pytest.raises(UsageError, match="came from the cache"):
        grid.submit(str, "paid once").certificate()
    assert grid.ledger() == before


def test_a_result_serves_only_calls_that_ask_for_no_more_checking(grid, noting):
    same, trusting = noting(abs), grid.options(faulty=0)
    for executor, ran in ((trusting, [1]), (trusting, []), (grid, [1]), (grid, []), (trusting, [])):
        assert executor.submit(same, 1).result() == 1
        assert noting.ran() == ran


def test_exceptions_and_once_calls_are_not_kept(grid, noting):
    invert = noting(lambda n: 1 / n)
    for ran in ([0, 1, 2], [0]):
        with pytest.raises(ZeroDivisionError):
            list(grid.map(invert, [2, 1, 0], chunksize=3))
        assert noting.ran() == ran
        kept = grid.keep(invert, 0)
        for failing in (kept.fetch(), grid.submit(abs, kept)):
            assert isinstance(failing.exception(), ZeroDivisionError)
        with pytest.raises(ZeroDivisionError):
            next(grid.map(abs, [kept]))
        assert grid.submit(once(invert), 4).result() == 0.25
        assert noting.ran() == [0, 4]


@pytest.mark.parametrize("size", [10, 200_000])
def test_a_file_comes_back_whatever_was_done_to_the_last_copy(grid, noting, size):
    @noting
    def write(n):
        (path := scratch() / "out").write_bytes(bytes([n]) * size)
        return path

    for ran in ([1, 2, 3], [], []):
        paths = [grid.submit(write, 1).result(), *grid.map(write, [2, 3], chunksize=2)]
        assert [it.read_bytes() for it in paths] == [bytes([n]) * size for n in (1, 2, 3)]
        assert noting.ran() == ran
        for path in paths:
            path.write_bytes(b"changed")


def test_a_chain_runs_again_only_from_where_a_value_differs(grid, noting):
    make, total = noting(lambda n, _: np.full(20_000, n)), noting(lambda a: int(a.sum()))
    label = noting(lambda text, a, b: f"{text} {len(a)} {b}")

    def chain(n, unused=0):
        kept = grid.keep(make, n, unused)
        large = grid.submit(make, n + 1, 0)
        sums = [grid.submit(total, kept), grid.submit(total, large)]
        found = list(grid.map(label, "ab", repeat(kept), sums))
        assert found == [f"a 20000 {n * 20_000}", f"b 20000 {(n + 1) * 20_000}"]
        assert kept.fetch().result()[0] == n
        return noting.ran()

    assert chain(1) == [1, 2, "a", "b", "ndarray"]
    assert chain(1) == []
    assert chain(1, unused=1) == [1]
    assert chain(2) == [3, "a", "b", "ndarray"]


def test_an_input_counts_with_the_methods_of_its_class(grid):
    class Box:
        pass

    for number in (1, 2):
        Box.size = lambda self, number=number: number
        box = grid.submit(Box)
        assert grid.submit(lambda it: it.size(), box).result() == number
        assert grid.submit(lambda it: it.size(), grid.share(Box())).result() == number
        assert type(box.result()) is Box


@pytest.mark.parametrize("kind", ["value", "file", "folder"])
def test_a_shared_input_counts_by_what_is_in_it(grid, noting, tmp_path, kind):
    (folder := tmp_path / "data").mkdir()
    read = {"value": "".join, "file": Path.read_text, "folder": lambda it: (it / "a").read_text()}
    reader, function = read[kind], noting(lambda _, reader, shared: reader(shared))
    for text, ran in (("old", [0]), ("old", []), ("new", [0]), ("old", [])):
        (folder / "a").write_text(text)
        shared = grid.share({"value": [text], "file": folder / "a", "folder": folder}[kind])
        assert list(grid.map(function, [0], [reader], [shared])) == [text]
        assert noting.ran() == ran


def test_an_item_that_changes_while_it_is_pickled_is_not_kept(grid):
    class Changing:
        counts = iter(range(100))

        def __reduce__(self):
            return int, (next(self.counts),)

    argument = Changing()
    first, _ = grid.map(abs, [argument, -77])
    for count in range(first + 3):  # each count that the keys of that call could have seen
        Changing.counts = repeat(count)
        assert list(grid.map(abs, [argument])) == [count]


def test_a_damaged_result_is_computed_again(grid, folder, noting):
    fill = noting(lambda n: b"x" * n)
    sizes = [7001, 70_001, 70_002]
    assert [len(it) for it in grid.map(fill, sizes, chunksize=3)] == noting.ran() == sizes
    with closing(sqlite3.connect(folder / "results.db")) as db, db:
        ((key, value),) = db.execute(
            "SELECT key, value FROM results WHERE length(value) / 100 = 70"
        )
        db.execute("UPDATE results SET value = ? WHERE key = ?", (value.replace(b"xx", b"xy"), key))
    one, other = (it for it in (folder / "large").iterdir() if it.stat().st_size // 100 == 700)
    one.write_bytes(one.read_bytes().replace(b"xx", b"xy", 1))
    other.unlink()
    for ran in (sizes, []):
        assert list(grid.map(fill, sizes)) == [b"x" * n for n in sizes]
        assert noting.ran() == ran
    wait_for(lambda: any("is damaged, and is computed again" in line for line in said))


def test_a_call_whose_imports_are_in_doubt_runs_each_time_and_says_why(grid, noting):
    load = noting(lambda name: __import__(name).__name__)
    for _ in range(2):
        assert grid.submit(str, grid.keep(load, "os")).result() == "os"
        assert list(grid.map(load, ["sys"])) == ["sys"]
        assert noting.ran() == ["os", "sys"]
    wait_for(lambda: any("does not serve noted: it imports by __import__" in it for it in said))


def test_a_graph_and_a_job_pass_the_cache_by(grid, folder):
    from dask import delayed

    def count():
        with closing(sqlite3.connect(folder / "results.db")) as db:
            return db.execute("SELECT count(*) FROM results").fetchall()

    future = grid.submit(bytes, 3)
    assert future.result() == bytes(3)
    before = count()
    assert grid.compute(delayed(abs)(-1)) == (1,)
    assert grid.mapreduce(lambda n: [(0, n)], lambda _, ns: sum(ns), range(4)).results == {0: 6}
    assert grid.run(bytes, grid.submit(bytes, 3)).path().read_bytes() == bytes(3)
    assert count() == before


@pytest.mark.mostly_long
@pytest.mark.parametrize("cache", [True, "", os.devnull])
def test_a_cache_that_is_no_folder_is_refused(cache):
    with pytest.raises(UsageError, match="folder"):
        Grid(3, cache=cache)


@pytest.mark.long
def test_a_map_is_not_kept_under_the_key_of_what_its_variables_became(grid):
    def scaled(n):
        return n * settings["factor"]

    settings = {"factor": 2}
    early = grid.map(scaled, range(20))
    settings["factor"] = 3
    assert list(early) == list(range(0, 40, 2))
    assert list(grid.map(scaled, range(20))) == list(range(0, 60, 3))

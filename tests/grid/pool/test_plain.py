"""A pool takes only plain data, also when all its workers collude."""

import collections
import os
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from nbart.errors import Error, Malformed, UsageError
from nbart.grid import JobFailed, once, scratch
from tests.grid.pool.lab import Pool


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("pool")) as pool:
        for owner in "abc":
            pool.add(owner)
        with pool.grid(present=3) as grid:
            yield grid


def test_plain_results_and_exceptions_arrive_and_go_on_to_later_calls(grid):
    kept = grid.keep(np.arange, 10**5)
    small = grid.submit(lambda: {"at": datetime(2024, 1, 2)})
    assert grid.submit(lambda a, b: (a.sum(), b), kept, small).result()[1] == small.result()
    assert (kept.fetch().result() == np.arange(10**5)).all()
    assert grid.submit(abs, grid.submit(once(lambda a: -len(a)), kept)).result() == 10**5
    with pytest.raises(FileNotFoundError, match="<scratch>/none"):
        grid.submit(lambda: (scratch() / "none").read_text()).result()
    with pytest.raises(JobFailed, match="the call raised SystemExit: 3"):
        grid.submit(exec, "raise SystemExit(3)").result()


def test_a_result_that_is_not_plain_fails_its_own_call_with_advice(grid):
    results = grid.map(lambda n: [range(n)] if n == 1 else n, range(3), chunksize=3)
    assert next(results) == 0
    with pytest.raises(UsageError, match=r"result\[0\] is not plain data.*range.*pickles=True"):
        next(results)


def test_a_graph_is_refused(grid):
    for call in (grid.compute, grid.as_dask_scheduler):
        with pytest.raises(UsageError, match="pickles=True"):
            call()


@pytest.mark.parametrize("function", ["dump", "dumps_error"])
def test_a_pickle_that_all_workers_agree_on_runs_nowhere(grid, tmp_path, function):
    trap = str(tmp_path / "ran")

    def collude():
        from nbart.grid import values
        from nbart.grid.values import plain

        class Trap:
            def __reduce__(self):
                return os.mkdir, (trap,)

        def lie(thing, file):
            setattr(plain, function, honest)
            return values.dump(Trap(), file) if function == "dump" else values.dumps(Trap())

        honest = getattr(plain, function)
        setattr(plain, function, lie)
        return 1 if function == "dump" else 1 / 0

    with pytest.raises(Malformed):
        grid.submit(collude).result()
    with pytest.raises(Error, match="not plain data"):
        grid.submit(repr, grid.keep(collude)).result()
    with pytest.raises(Malformed):
        grid.submit(once(repr), grid.keep(collude)).result()
    assert not Path(trap).exists()


@pytest.mark.long
def test_a_pickle_that_all_mappers_agree_on_runs_on_no_reducer(grid, tmp_path):
    trap = str(tmp_path / "ran")

    def collude(_):
        import cbor2

        from nbart.grid import values

        class Trap:
            def __reduce__(self):
                return os.mkdir, (trap,)

        lie = cbor2.dumps(cbor2.CBORTag(0x6E620002, values.dumps(Trap())))
        table = sys._getframe(1).f_locals["table"]
        table._encode = lambda _: lie
        return [("key", [1])]

    job = grid.mapreduce(lambda n: [(n % 2, (n,))], lambda _, found: list(found), range(4))
    assert job.results == {0: [[0], [2]], 1: [[1], [3]]}
    with pytest.raises(JobFailed, match="not plain data"):
        grid.mapreduce(collude, lambda _, found: len(list(found)), [0])
    assert not Path(trap).exists()


@pytest.mark.long
def test_what_the_driver_makes_with_once_need_not_be_plain(grid):
    for call in (grid.submit, grid.keep):
        counts = call(once(collections.Counter), "aab")
        assert grid.submit(lambda it: it.most_common(1), counts).result() == [("a", 2)]
        assert grid.submit(once(type), counts).result() is collections.Counter
    assert counts.fetch().result().total() == 3

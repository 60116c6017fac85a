"""joblib's own loops, on a grid and without one."""

import threading
from functools import partial

import numpy as np
import pytest
from joblib import Parallel, delayed, parallel_config

from nbart.errors import UsageError
from nbart.grid import Grid, current_worker, once
from nbart.grid.joblib.large_inputs import LARGE_BYTES
from tests.grid.scenes import PATIENT_S
from tests.grid.threads import Threads
from tests.lab import until


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(3), grace=PATIENT_S, progress=False) as grid:
        yield grid


@pytest.fixture
def shared(grid, monkeypatch):
    """Makes the grid joblib's backend, and lists what that shares."""
    found, share = [], grid.share
    monkeypatch.setattr(grid, "share", lambda value: found.append(len(value)) or share(value))
    with parallel_config(backend=grid.joblib()):
        yield found


def ran(grid):
    return sum(worker.ran for worker in grid.status().workers)


def where(*_):
    return current_worker() is not None


def test_short_calls_come_back_in_order_and_share_tasks(grid, shared):
    before = ran(grid)
    assert Parallel()(delayed(pow)(n, exp=2) for n in range(1000)) == [n * n for n in range(1000)]
    assert 0 < ran(grid) - before < 500  # one for each call would make 2,000 replicas


@pytest.mark.parametrize("way", ["generator", "generator_unordered"])
def test_results_can_be_taken_as_they_come(shared, way):
    assert sorted(Parallel(return_as=way)(delayed(abs)(-n) for n in range(30))) == [*range(30)]


@pytest.mark.parametrize(
    ("options", "on_a_worker"),
    [
        ({}, True),
        ({"n_jobs": 2}, True),
        ({"prefer": "threads"}, True),
        ({"n_jobs": 1}, False),
        ({"require": "sharedmem"}, False),
    ],
    ids=str,
)
def test_a_loop_runs_where_joblibs_options_say(shared, options, on_a_worker):
    assert Parallel(**options)(delayed(where)() for _ in range(2)) == [on_a_worker] * 2


def test_a_function_that_is_marked_once_runs_once_on_the_driver(shared):
    written = []
    Parallel()(delayed(once(written.append))(n) for n in range(3))
    assert sorted(written) == [0, 1, 2]


def test_an_inner_loop_runs_in_its_workers_own_thread(shared):
    def outer():
        inner = Parallel(n_jobs=2)(delayed(threading.get_ident)() for _ in range(4))
        return set(inner) == {threading.get_ident()}

    assert Parallel()([delayed(outer)()]) == [True]


def test_an_exception_is_raised_as_itself_and_stops_no_other_loop(shared):
    other = Parallel(return_as="generator")(delayed(abs)(-n) for n in range(200))
    with Parallel() as parallel:
        with pytest.raises(ZeroDivisionError):
            parallel(delayed(divmod)(1, n - 20) for n in range(200))
        assert parallel(delayed(abs)(-n) for n in range(3)) == [0, 1, 2]
    assert list(other) == [*range(200)]


def test_a_late_call_that_cannot_be_sent_fails_its_loop(shared):
    with pytest.raises(UsageError, match="cannot be sent"):
        Parallel()(delayed(where)(threading.Lock() if n == 50 else n) for n in range(60))


def test_a_loop_fails_when_its_executor_is_shut_down_under_it(grid):
    def calls():
        for n in range(10_000):
            if n == 100:
                executor.shutdown(wait=False)
            yield delayed(abs)(n)

    executor = grid.options(credit=2)
    with parallel_config(backend=executor.joblib()), pytest.raises(RuntimeError, match="shut down"):
        Parallel()(calls())


def test_a_timeout_cancels_the_calls_that_wait(grid, shared, tmp_path):
    gate = tmp_path / "gate"

    def wait(n):
        until(gate.exists)
        (tmp_path / str(n)).touch()
        return n

    with pytest.raises(Exception, match=r"^$") as caught:
        Parallel(timeout=0.2)(delayed(wait)(n) for n in range(16))
    gate.touch()
    assert caught.typename == "TimeoutError"
    until(lambda: not grid.status().unfinished_calls)
    assert not (tmp_path / "15").exists()


def total(array, extra=None, weights=()):
    return float(array.sum() + sum(weights) + (extra["w"].sum() if extra else 0))


def test_a_large_input_is_shared_once_wherever_it_stands_and_again_when_it_changes(shared):
    one, other = np.ones(LARGE_BYTES), np.ones(LARGE_BYTES + 1)
    items = [0.5] * (LARGE_BYTES + 2)

    def loop():
        calls = [delayed(total)(one, {"w": other}), delayed(partial(total, one))(weights=items)]
        expected = [function(*args, **kwargs) for function, args, kwargs in calls]
        assert Parallel()(calls * 5) == expected * 5

    loop()
    loop()
    assert shared == [len(one), len(other), len(items)]
    other[7] = 9
    loop()
    assert shared[3:] == [len(other)]


@pytest.mark.long
def test_an_input_that_takes_a_dead_ones_place_in_memory_is_not_taken_for_it(shared):
    calls = (delayed(total)(np.full(LARGE_BYTES // 8, n)) for n in range(40))
    assert Parallel(n_jobs=2)(calls) == [n * LARGE_BYTES // 8 for n in range(40)]


def test_a_large_input_arrives_as_pickle_would_deliver_it(shared):
    def look(masked, columns):
        columns += 1  # the next call must not see this
        return float(masked.data.sum()), columns.flags.f_contiguous, float(columns.sum())

    masked = np.ma.masked_less(np.arange(LARGE_BYTES, dtype=float), 10)
    columns = np.zeros((256, 256), order="F")
    expected = look(masked, columns.copy("F"))
    assert Parallel()(delayed(look)(masked, columns) for _ in range(6)) == [expected] * 6


@pytest.mark.long
def test_the_cache_answers_each_call_and_misses_another_function(tmp_path):
    def loop(function):
        before = ran(grid)
        return Parallel()(delayed(function)(n) for n in range(5)), ran(grid) > before

    with (
        Grid(Threads(3), cache=tmp_path, progress=False) as grid,
        parallel_config(backend=grid.joblib()),
    ):
        assert loop(lambda n: n + 1) == ([1, 2, 3, 4, 5], True)
        assert loop(str) == ([*"01234"], True)
        assert loop(str) == ([*"01234"], False)
        assert loop(lambda n: n + 2) == ([2, 3, 4, 5, 6], True)

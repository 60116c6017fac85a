"""`grid.options`, and what else differs from one call to the next."""

import concurrent.futures as cf
import time

import pytest

from nbart import UsageError
from nbart.grid import Grid, JobFailed, current_worker
from tests.grid.scenes import PATIENT_S, add, held_until, wait_for, words
from tests.grid.threads import Threads


@pytest.fixture(scope="module")
def five():
    with Grid(Threads(5), faulty=2, grace=PATIENT_S, progress=False) as grid:
        yield grid


def tolerated(future):
    return future.certificate().terms.faulty_producers


def test_each_executor_has_its_own_options_on_one_grid(five):
    quick = five.options(faulty=0)
    kept = quick.keep(abs, -2)
    assert (tolerated(kept), tolerated(five.submit(abs, kept))) == (0, 2)
    assert tolerated(quick.options(time_limit=60).submit(abs, 1)) == 0
    assert set(quick.map(lambda _: current_worker(), range(3))) <= set(five.workers)


@pytest.mark.long
def test_calls_with_other_options_never_share_a_batch(five, gate):
    first, executors = five.submit(held_until, gate, 1), [five.options(faulty=n) for n in (0, 1)]
    futures = [each.submit(abs, first) for _ in range(40) for each in executors]
    gate.touch()
    assert [tolerated(future) for future in futures] == [0, 1] * 40


def test_shutting_an_executor_down_waits_for_its_own_calls_and_leaves_the_grid(five, gate):
    others = five.options(faulty=0).submit(held_until, gate, "other")
    with five.options(faulty=1) as executor:
        own, mapped = executor.submit(abs, -1), executor.map(abs, range(50))
    assert (own.done(), others.done()) == (True, False)
    assert five.status().unfinished_calls <= 2
    with pytest.raises(RuntimeError, match="has been shut down"):
        executor.submit(int)

    second = five.options(faulty=1)
    waiting, spared = second.submit(len, others), five.submit(len, others)
    second.shutdown(cancel_futures=True)
    gate.touch()
    assert (waiting.cancelled(), spared.result(), list(mapped)) == (True, 5, list(range(50)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faulty": -1}, "faulty must be"),
        ({"time_limit": 0}, "time_limit must be"),
        ({"time_limit": "1"}, "time_limit must be"),
        ({"time_limit": float("nan")}, "time_limit must be"),
        ({"rtol": -1e-9}, "rtol must be"),
        ({"rtol": 1}, "rtol must be"),
        ({"atol": float("inf")}, "atol must be"),
        ({"atol": "0.1"}, "atol must be"),
        ({"credit": float("nan")}, "credit must be"),
        ({"credit": 10**400}, "credit must be"),
        ({"check": 0}, "check must be .* faulty=0"),
        ({"check": 10}, "check must be"),
        ({"check": True}, "check must be"),
    ],
)
def test_options_that_cannot_work_are_refused(grid, options, message):
    with pytest.raises(UsageError, match=message):
        grid.options(**options).submit(int)


def test_more_faults_than_the_domains_allow_are_refused():
    with (
        Grid(Threads(3), domain=lambda worker: worker.name, progress=False) as grid,
        pytest.raises(UsageError, match="3 domains, and it takes 5"),
    ):
        grid.options(faulty=2)


@pytest.mark.long
def test_a_call_past_its_time_limit_fails_alone(gate):
    def slow_at_two(number):
        return held_until(gate, number) if number == 2 else number

    with Grid(Threads(9), time_limit=0.5, grace=PATIENT_S, progress=False) as grid:
        try:
            results = grid.map(slow_at_two, range(4), chunksize=4)
            assert [next(results), next(results)] == [0, 1]
            with pytest.raises(JobFailed, match="time") as caught:
                next(results)
            assert isinstance(caught.value, TimeoutError)
            patient = grid.options(time_limit=float("inf"))
            assert patient.submit(lambda: time.sleep(0.7) or "slept").result() == "slept"
        finally:
            gate.touch()


def test_a_running_call_can_be_cancelled_where_replicas_can_be_halted(gate, monkeypatch):
    with Grid(Threads(3), progress=False) as grid:
        members = grid._driver.members
        monkeypatch.setattr(members.recruiter, "can_halt", True)
        monkeypatch.setattr(members, "halt", (halted := []).append)
        running = grid.submit(held_until, gate, 1)
        wait_for(running.running)
        dependent = grid.submit(abs, running)
        assert running.cancel()
        assert not running.running()
        assert cf.wait([running, dependent]).not_done == set()
        assert dependent.cancelled()
        wait_for(lambda: len(halted) == 2)
        gate.touch()
        assert grid.submit(abs, -1).result() == 1


@pytest.mark.long
def test_mapreduce_tolerates_what_its_grid_does_or_says_that_it_cannot(five, caplog):
    def faulty_of(**options):
        job = five.mapreduce(words, add, ["a b"], **options)
        return {it.terms.faulty_producers for it in job.certificates.values()}

    assert (faulty_of(), faulty_of(faulty=1)) == ({2}, {1})
    assert "tolerates" not in caplog.text
    assert faulty_of(replicas=3) == {1}
    with Grid(Threads(3), faulty=2, progress=False) as small:
        assert small.mapreduce(words, add, ["a b"]).results == {"a": 1, "b": 1}
    assert caplog.text.count("tolerates 1 faulty, and not the grid's 2") == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda grid: grid.submit(print, end="").result(),
        lambda grid: list(grid.map(time.sleep, [0] * 5)),
        lambda grid: grid.keep(time.sleep, 0).certificate(),
    ],
)
def test_a_result_of_none_is_warned_of_once(call, caplog):
    with Grid(Threads(1), faulty=0, progress=False) as grid:
        assert (grid.submit(int).result(), grid.keep(list).fetch().result()) == (0, [])
        assert isinstance(grid.submit(int, "x").exception(), ValueError)
        assert "None" not in caplog.text
        call(grid)
        call(grid.options(time_limit=60))
    assert caplog.text.count("returned None, so nothing that it did has been checked") == 1

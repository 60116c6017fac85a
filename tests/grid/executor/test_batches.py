"""How large a batch is, what its value holds, and which of its tracebacks are believed."""

import threading
from dataclasses import replace

import pytest

from nbart.errors import Malformed, UsageError
from nbart.grid import current_worker, scratch
from nbart.grid.driver.executor.arrivals import bounded_traces, common_trace
from nbart.grid.driver.executor.queue import Pace
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Spool
from nbart.grid.values import ship
from nbart.grid.worker import hosting, replica
from nbart.grid.worker.work import Part, Work


def sizes(calls, call_s, fixed_s, time_limit_s=None):
    pace, found = Pace(), []
    while calls:
        found.append(size := pace.size(calls, 2, time_limit_s))
        pace.learn(size, size * call_s, fixed_s + size * call_s, size)
        calls -= size
    return found


def test_a_fixed_cost_makes_batches_larger_and_slow_calls_stay_alone():
    assert len(sizes(100, 1e-5, fixed_s=0.6)) <= 4
    assert max(sizes(1000, 0.1, fixed_s=2)) > max(sizes(1000, 0.1, fixed_s=0.01)) == 10
    assert set(sizes(100, 0.6, fixed_s=0.01)) == {1}


def test_a_batch_stays_well_inside_the_time_limit_of_one_call():
    assert max(sizes(1000, 0.01, fixed_s=0.01, time_limit_s=0.2)) <= 5


@pytest.mark.parametrize("size_bytes", [10, 100_000])
def test_an_outcome_that_cannot_be_written_leaves_nothing_in_the_value(tmp_path, size_bytes):
    with Spool(tmp_path, "value") as spool:
        writer = outcomes.Writer(spool, plain=False)
        writer.add_returned("first", {})
        with pytest.raises(UsageError):
            writer.add_returned([bytes(size_bytes), threading.Lock()], {})
        writer.add_returned(bytes(size_bytes), {})
        writer.finish()
        content = spool.finish()
    found = [
        outcomes.read(content, it, {}, None, plain=False) for it in outcomes.entries(content, 2)
    ]
    assert found == ["first", bytes(size_bytes)]
    for count in (1, 3, 100_000):
        with pytest.raises(Malformed):
            outcomes.entries(content, count)


def test_a_replica_needs_no_node_and_a_failed_write_is_no_outcome(tmp_path):
    work = Work("task1", ("task1",), (Part(ship((bytes, [(100_000,)], {}))[0]),))
    ((path, fingerprint),) = replica.run(work, {}, tmp_path, "w0").outputs
    assert (path.parent, path.stat().st_size) == (tmp_path, fingerprint.size_bytes)
    report = replica.run(work, {}, tmp_path / "missing", "w0")
    assert report.outputs == ()
    assert "cannot write" in report.failure.summary


HONEST = 'Traceback:\n  File "{}/model.py", line 3, in fit\n    1 / 0\nZeroDivisionError'


def test_honest_tracebacks_from_other_folders_lose_only_those_folders():
    assert common_trace([HONEST.format("/a")] * 2) == HONEST.format("/a")
    assert common_trace([HONEST.format("/a"), HONEST.format("/b")]) == HONEST.replace("{}/", "")


@pytest.mark.parametrize(
    "lie",
    ["MADE UP", "", HONEST.format("/a") + "\nMADE UP", HONEST.format("/MADE UP") + "\n    1 / 0"],
)
def test_a_liar_can_take_lines_out_of_a_traceback_and_that_is_marked(lie):
    for traces in ([lie, HONEST.format("/a")], [HONEST.format("/a"), lie]):
        shown = common_trace(traces)
        assert "MADE UP" not in shown
        assert shown.count("1 / 0") <= 1
        assert shown.endswith("differ between the workers are left out.)")


def test_the_driver_keeps_no_more_traces_than_a_batch_can_have():
    flood = dict.fromkeys(range(-5, 250), "x" * 1000)
    assert list(bounded_traces(flood, 1)) == [0]
    assert len(bounded_traces(dict.fromkeys(range(250), "x" * 15_000), 250)) == 17


def test_a_traceback_that_names_a_scratch_folder_is_whole(grid):
    cause = str(grid.submit(lambda: (scratch() / "mesh").read_text()).exception().__cause__)
    assert cause.endswith("No such file or directory: '<scratch>/mesh'")


def test_a_buffered_map_batches_too(grid):
    before = sum(worker.ran for worker in grid.status())
    assert sum(grid.map(abs, range(2000), buffersize=400)) == sum(range(2000))
    assert sum(worker.ran for worker in grid.status()) - before < 2 * 200


def test_a_worker_that_votes_rightly_cannot_make_up_the_traceback(grid, monkeypatch):
    honest = hosting.vote

    def vote(work, inputs, holdings, worker, *more):
        voted = honest(work, inputs, holdings, worker, *more)
        return voted if worker == "w0" else replace(voted, traces={0: f"MADE UP by {worker}"})

    monkeypatch.setattr(hosting, "vote", vote)
    error = grid.submit(lambda: current_worker() and int("x")).exception()
    assert isinstance(error, ValueError)
    assert "MADE UP" not in str(error.__cause__)
    assert "left out" in str(error.__cause__)

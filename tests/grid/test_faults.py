"""Workers that raise, hang, dawdle, die or cheat, within the bounds and beyond them."""

import random
from functools import partial

import pytest

from nbart import NotFinished
from nbart.grid import Grid, JobFailed
from nbart.grid.worker import worker_node
from nbart.sim.faults.faulty_node import Liar
from tests.grid import scenes
from tests.grid.scenes import COUNTS, LINES, PATIENT_S, add, on, withheld, words
from tests.grid.threads import Threads


@pytest.fixture
def grid():
    with Grid(Threads(3), grace=PATIENT_S) as grid:
        yield grid


def count(grid, mapper=words, reducer=add, **options):
    return grid.mapreduce(mapper, reducer, LINES, **{"map_tasks": 2, **options})


def test_one_worker_that_raises_loses_only_that_reward(grid):
    job = count(grid, on(["w1"], scenes.complain, words))
    assert job.results == COUNTS
    assert withheld(job) == {"w1": {"silent"}}
    assert "w1" in job.certificates["job1-reduce0"].certified_producers


@pytest.mark.mostly_long
@pytest.mark.parametrize(("role", "task"), [("mapper", "map task"), ("reducer", "reduce task")])
def test_an_exception_on_too_many_workers_brings_its_traceback(grid, role, task):
    broken = on(["w0", "w2"], scenes.complain, {"mapper": words, "reducer": add}[role])
    with pytest.raises(JobFailed, match=f"^{task} .*w0 and w2 failed: LookupError") as caught:
        count(grid, **{role: broken})
    assert 'in complain\n    raise LookupError("no such shelf")' in str(caught.value)
    assert count(grid).results == COUNTS


@pytest.mark.long
def test_a_mapper_that_is_not_deterministic_is_named(grid):
    with pytest.raises(JobFailed, match="likely cause is a mapper that is not deterministic"):
        count(grid, lambda line: [("noise", random.random())])


def test_a_reducer_that_is_not_deterministic_is_named(grid):
    with pytest.raises(JobFailed, match="likely cause is a reducer that is not deterministic"):
        count(grid, reducer=lambda word, counts: random.random())


def test_a_liar_beside_a_failure_is_beyond_the_bounds(grid):
    with pytest.raises(JobFailed, match=r"results differ \(w0; w2\).*w1 failed"):
        count(grid, on(["w0"], scenes.invent, on(["w1"], scenes.complain, words)))


@pytest.mark.long
def test_five_replicas_withstand_two_liars_that_agree():
    with Grid(Threads(6), grace=PATIENT_S) as grid:
        job = count(grid, on(["w0", "w1"], scenes.invent, words), faulty=2)
    assert job.results == COUNTS
    assert withheld(job) == {"w0": {"other_manifest"}, "w1": {"other_manifest"}}


def test_a_replica_that_starts_after_the_result_is_in_keeps_every_reward(tmp_path):
    logs = tmp_path / "logs"
    result_is_in = logs / "state/driver/job1-reduce0/certificate.json"

    def late(line):
        scenes.wait_for(result_is_in.exists)
        return words(line)

    with Grid(Threads(3), logs=logs, grace=PATIENT_S) as grid:
        job = count(grid, on(["w2"], late, words))
    assert job.results == COUNTS
    assert {c.outcome for c in job.certificates.values()} == {"complete"}


@pytest.mark.long
def test_a_hung_worker_is_waited_for_once_and_then_passed_over():
    lines = []
    with Grid(4, grace=1, progress=lines.append) as grid:
        job = count(grid, on(["w1"], scenes.hang, words), partitions=2)
        assert job.results == COUNTS
        assert withheld(job)["w1"] == {"silent"}
        assert "job1: gave up on w1" in lines

        job = count(grid)
        assert job.results == COUNTS
        assert not any("w1" in c.terms.producers for c in job.certificates.values())

        assert grid.run(bytes, 3).path().read_bytes() == bytes(3)
        assert "job3: gave up on w1" not in lines
        assert [worker.state for worker in grid.status()][1] == "stuck"


@pytest.mark.long
def test_dead_workers_fail_a_job_only_if_nobody_may_replace_them():
    expected = "w0 and w1 failed: its process was killed by signal 9"
    with Grid(3) as grid:
        with pytest.raises(JobFailed, match=expected):
            grid.run(on(["w0", "w1"], scenes.die, bytes), producers=grid.workers)
        assert count(grid, on(["w2"], scenes.die, words)).results == COUNTS
        assert {"w3", "w4"} <= set(grid.workers)


@pytest.mark.long
def test_a_timeout_says_whom_the_job_waits_for(grid, tmp_path):
    gate = tmp_path / "gate"

    def stall():
        scenes.wait_for(gate.exists)
        return b""

    with pytest.raises(NotFinished, match=r"job1 is not finished after 3 s: .*waiting for .*w2"):
        grid.run(on(["w1", "w2"], stall, bytes), timeout=3)
    gate.touch()


def test_a_node_that_corrupts_its_block_is_caught(monkeypatch):
    honest = worker_node.Node

    def node(name, **options):
        return (partial(Liar, "corrupt-block") if name == "w0" else honest)(name, **options)

    monkeypatch.setattr(worker_node, "Node", node)
    with Grid(Threads(3), grace=PATIENT_S) as grid:
        delivery = grid.run(lambda: b"the whole truth" * 1000)
        assert delivery.path().read_bytes() == b"the whole truth" * 1000
    assert delivery.certificate.withheld_producers["w0"].cause == "bad_block"

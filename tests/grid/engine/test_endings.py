"""Replicas that are declined, cancelled or timed out, and pools that wait for their owners."""

from nbart.grid import explain
from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from tests.grid.engine.stage import WRONG, Stage


def failure(stage):
    (failed,) = stage.all(fx.Failed)
    return failed.fault.cause, explain.fault(failed.fault)


def test_a_team_takes_others_for_those_that_decline_and_blames_none():
    stage = Stage(6)
    stage.submit("t")
    for _ in range(4):
        stage.decline("t", stage.runners("t")[0])
    for worker in stage.runners("t"):
        stage.vote("t", worker)
    (observe,) = stage.all(fx.Observe)
    assert observe.shipment.producers == ("w4", "w5", "w0")
    assert observe.standby == ("w0",)
    assert not stage.offences()


def test_a_call_that_too_few_can_run_fails_at_once_with_what_was_lacking():
    stage = Stage(4, strict=True)
    stage.tell(ev.WorkerLeft("w3"))
    stage.submit("t")
    stage.decline("t", "w0", "it lacks numpy")
    stage.decline("t", "w1", "it has Python 3.11")
    assert failure(stage) == (
        fx.Cause.DECLINED,
        "the function takes 2 workers that can run it, and too few can. "
        "w0 declined: it lacks numpy. w1 declined: it has Python 3.11.",
    )


def test_another_machine_of_a_domain_is_asked_when_one_declines():
    stage = Stage(3)
    stage.tell(ev.WorkerJoined("w3", "host of w0", "w3"))
    stage.submit("t")
    stage.decline("t", "w0")
    stage.decline("t", "w2")
    assert stage.runners("t") == ["w1", "w3"]


def test_a_cancelled_task_is_halted_and_its_endings_are_no_votes():
    stage = Stage(3)
    stage.submit("t")
    stage.tell(ev.Released("t"))
    assert stage.all(fx.Halt) == [fx.Halt("t", "w0"), fx.Halt("t", "w1")]
    stage.vote("t", "w0")
    stage.vote("t", "w1")
    assert not stage.all(fx.Agreed)
    assert set(stage.states().values()) == {"idle"}


def test_the_time_limit_runs_from_when_a_replica_begins_and_one_voter_cannot_use_it_up():
    stage = Stage(3)
    stage.submit("t", time_limit_s=2)
    stage.wait(10)
    stage.tell(ev.ReplicaBegan("t", "w0"))
    assert not stage.wait(1.9)
    assert stage.wait(0.2) == [fx.Halt("t", "w0"), fx.Start("t", "w2", {})]
    stage.vote("t", "w0", WRONG)
    stage.vote("t", "w1")
    stage.vote("t", "w2")
    assert stage.all(fx.Agreed)
    assert not stage.offences()


def test_a_task_fails_once_its_time_limit_has_passed_on_more_voters_than_are_tolerated():
    stage = Stage(5)
    stage.submit("t", time_limit_s=2)
    stage.begin("t")
    stage.wait(2)
    assert failure(stage) == (
        fx.Cause.TIMED_OUT,
        "the function did not end within its time limit of 2 s. w0 and w1 ran past the time limit.",
    )
    assert len(stage.all(fx.Start)) == len(stage.all(fx.Halt)) == 2


def test_a_call_with_a_time_limit_does_not_wait_for_ever_for_workers_that_cannot_be_halted():
    stage = Stage(3)
    stage.submit("first", time_limit_s=2)
    stage.begin("first")
    stage.wait(2)
    stage.submit("second", time_limit_s=2)
    stage.wait(100)
    assert [it.fault.cause for it in stage.all(fx.Failed)] == [
        fx.Cause.TIMED_OUT,
        fx.Cause.TOO_FEW_WORKERS,
    ]


def test_a_pool_waits_for_a_whole_team_of_domains_and_says_so():
    stage = Stage(2, strict=True)
    stage.tell(ev.WorkerJoined("w2", "host of w0", "w2"))
    stage.submit("t")
    (warning,) = stage.wait(10_000)
    assert explain.note(warning).endswith("and the grid has 2. Waiting for more to join.")
    stage.join("w3")
    assert len(stage.runners("t")) == 2


def test_a_tasks_seconds_are_its_quickest_agreeing_replicas_whenever_that_says_it_began():
    stage = Stage(3)
    stage.submit("t")
    stage.wait(2)
    stage.vote("t", "w0")
    stage.wait(1)
    stage.vote("t", "w1")
    assert stage.all(fx.Agreed)[0].seconds == 2

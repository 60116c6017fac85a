"""Offences: what counts as one, who is named for it, and what is remembered."""

from nbart.grid import explain
from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.notes import Harm, Harmed
from tests.grid.engine.stage import WRONG, Stage


def warnings(stage):
    return [explain.note(effect) for effect in stage.all(fx.Warn)]


def test_floating_point_is_no_excuse_for_a_difference_that_is_not_rounding():
    warning = fx.Warn(Harmed("w1", None, Harm.DIFFERED, "square", 0, 0))
    assert "floating point" in explain.note(warning)
    assert "floating point" not in explain.note(warning, explain.Where("9 on w0, 10 on w1"))


def test_a_liar_that_cannot_be_benched_is_named_and_not_for_every_task():
    stage = Stage(3)
    for number in range(120):
        stage.run(f"t{number}", liar="w1")
    assert stage.offences()["host of w1"] >= 40
    assert 2 <= len(warnings(stage)) <= 5
    assert warnings(stage)[0] == (
        "w1 was outvoted in the function, and its domain host of w1 is not benched, "
        "because the grid has too few others"
    )


def test_a_lie_that_comes_after_the_task_has_finished_is_an_offence():
    stage = Stage(4)
    stage.submit("t", standby=False)
    stage.vote("t", "w0")
    stage.vote("t", "w1")
    stage.deliver("t")
    assert stage.all(fx.Finished)
    stage.vote("t", "w2", WRONG)
    assert stage.states()["w2"] == "benched"


def test_one_death_is_an_accident_and_the_next_an_offence():
    stage = Stage(4)
    for task, offences in (("first", {}), ("second", {"host of w0": 1})):
        stage.wait(1)
        stage.submit(task, team=("w0", "w1", "w2"), standby=False)
        stage.tell(ev.WorkerLeft("w0"))
        stage.join("w0")
        stage.vote(task, "w1")
        stage.vote(task, "w2")
        assert stage.offences() == offences
    assert stage.states()["w0"] == "benched"
    assert "w0 died in the function" in warnings(stage)[0]


def test_calls_that_kill_everybody_are_nobodys_offence():
    stage = Stage(5)
    for task in ("first", "second", "third"):
        stage.submit(task)
        while runners := stage.runners(task):
            stage.wait(1)
            stage.tell(ev.WorkerLeft(runners[0]))
            stage.join(runners[0])
    assert [it.fault.cause for it in stage.all(fx.Failed)] == [fx.Cause.KILLED] * 3
    assert not stage.offences()


def test_a_worker_that_dies_in_a_loop_and_then_hangs_is_one_fault():
    stage = Stage(3)
    stage.tell(ev.WorkerSilent("w2", True))
    stage.submit("t")
    stage.begin("t")
    for _ in range(6):
        stage.tell(ev.WorkerLeft("w0"))
        stage.join("w0")
        assert "w0" in stage.runners("t")
    stage.begin("t")
    stage.tell(ev.WorkerSilent("w2", False))
    stage.vote("t", "w1")
    stage.wait(5)
    stage.vote("t", "w2")
    assert stage.all(fx.Agreed)[0].workers == ("w1", "w2")


def test_a_replica_that_never_began_is_replaced_and_stands_by():
    stage = Stage(3)
    stage.submit("t")
    stage.vote("t", "w0")
    stage.wait(5)
    stage.vote("t", "w2")
    stage.tell(ev.Arrived("t", "driver"))
    stage.wait(20)
    agreeing = {"w0": "host of w0", "w2": "host of w2"}
    assert stage.all(fx.Expect)[-1] == fx.Expect("t", ("w1",), (), (), agreeing)
    assert stage.all(fx.Halt) == [fx.Halt("t", "w1")]
    assert not stage.all(fx.Note) + stage.all(fx.Warn)


def test_a_holder_that_has_refused_a_copy_is_asked_last():
    stage = Stage(3)
    for name in ("first", "second"):
        stage.wait(1)
        stage.submit(name, ("w0", "w1"), team=("w0", "w1", "w2"), faulty_consumers=1)
        stage.vote(name, "w0")
        stage.vote(name, "w1")
        stage.connect()
        stage.tell(ev.Arrived(name, "w0"), ev.Arrived(name, "w1"))
        stage.certify(name)
        stage.submit(f"{name} user", inputs=(name,), team=("driver",), faulty=0, replicas=1)
        while stage.all(fx.Copy)[-1].source == "w0":
            stage.wait(5)
        stage.tell(ev.Arrived(name, "driver"))
        stage.vote(f"{name} user", "driver")
        stage.deliver(f"{name} user")
    assert [copy.source for copy in stage.all(fx.Copy)] == ["w0", "w1", "w1"]
    assert not stage.offences()


def test_a_standby_that_is_certified_for_a_guess_has_offended():
    stage = Stage(4)
    stage.submit("t")
    stage.vote("t", "w0")
    stage.vote("t", "w1")
    stage.tell(ev.TransferEnded("t", True, unpaid=()))
    assert stage.offences() == {"host of w2": 1}


def test_a_liar_cannot_go_on_by_claiming_a_kind_of_its_own():
    stage = Stage(0)
    for number in range(4):
        stage.join(f"w{number}", kind=str(number))
    for number in range(10):
        stage.run(f"t{number}", liar="w1")
    assert stage.states()["w1"] == "benched"
    assert not stage.offences()


def test_the_drivers_own_finding_is_an_offence():
    stage = Stage(4)
    stage.tell(ev.WorkerLeft("w3"), ev.Misbehaved("w3", "it floods its link"))
    stage.join("w3")
    assert stage.states()["w3"] == "benched"
    assert warnings(stage)[0].startswith("w3 misbehaved (it floods its link)")


def test_a_standing_outlasts_its_engine():
    first = Stage(4)
    first.run("t", liar="w1")
    stored = {effect.voter: effect.standing for effect in first.all(fx.StandingChanged)}
    assert stored["host of w1"] == fx.Standing(0, 1, 60.0)
    assert stored["host of w0"] == fx.Standing(1, 0, 0.0, streak=1)
    second = Stage(4, stored)
    assert second.states()["w1"] == "benched"
    second.wait(61)
    for number in range(4):
        second.run(f"t{number}", liar="w1")
    assert warnings(second)[0].endswith("is benched for 120 s (2 offences so far)")


def test_a_worker_that_joins_again_keeps_its_domain_and_its_one_vote():
    stage = Stage(3)
    stage.submit("t")
    stage.vote("t", "w0", WRONG)
    stage.tell(ev.WorkerJoined("w0", "another host", "another place"))
    stage.begin("t")
    stage.wait(100)
    assert stage.runners("t") == ["w1", "w2"]

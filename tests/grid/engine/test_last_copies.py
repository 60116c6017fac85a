"""A kept result is not given up, nor put at risk, while it has an honest holder."""

import pytest

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.notes import Loss
from nbart.grid.steps import DRIVER
from tests.grid.engine.stage import Stage


def test_a_call_that_has_killed_does_not_start_on_the_worker_that_has_just_remade_a_value():
    stage = Stage(3)
    stage.submit("kept", ())
    stage.vote("kept", "w0")
    stage.vote("kept", "w1")
    stage.connect()
    stage.tell(ev.Arrived("kept", "w0"), ev.Arrived("kept", "w1"))
    stage.certify("kept")
    stage.submit("killer", inputs=("kept",))
    assert sorted(stage.runners("killer")) == ["w0", "w1"]
    stage.tell(ev.WorkerLeft("w0"), ev.WorkerLeft("w1"))
    stage.vote("kept", "w2")
    assert not stage.runners("killer")
    stage.tell(ev.Arrived("kept", DRIVER))
    assert stage.runners("killer") == ["w2"]


def test_a_new_call_does_not_start_on_all_the_first_holders_of_a_given_teams_result():
    stage, team = Stage(3), ("w0", "w1", "w2")
    stage.submit("kept", (), team=team)
    stage.submit("new", team=team, inputs=("kept",))
    stage.vote("kept", "w0")
    stage.vote("kept", "w1")
    assert len(stage.runners("new")) == 1
    stage.vote("new", *stage.runners("new"))
    assert stage.runners("new")


def ask_for_a_value_that_does_not_come(busy):
    stage = Stage(1, faulty=0)
    stage.submit("kept", (), faulty=0, replicas=1)
    stage.vote("kept", "w0")
    stage.tell(ev.Arrived("kept", "w0"))
    stage.certify("kept")
    if busy:  # with a transfer that stays open
        stage.submit("other", faulty=0, replicas=1)
        stage.vote("other", "w0")
    stage.tell(ev.Asked("kept"))
    return stage


def test_a_value_is_not_lost_because_its_copy_waits_in_the_drivers_backlog():
    stage = ask_for_a_value_that_does_not_come(busy=True)
    stage.wait(100)
    assert fx.Ready("kept") in stage.tell(ev.Arrived("kept", DRIVER))
    assert not stage.all(fx.Failed)


@pytest.mark.parametrize(("busy", "seconds"), [(False, 35), (True, 155)])
def test_a_value_that_its_holder_never_sends_is_given_up(busy, seconds):
    stage = ask_for_a_value_that_does_not_come(busy)
    stage.wait(seconds - 1)
    assert not stage.all(fx.Failed)
    stage.wait(2)
    assert [it.fault.reason.loss for it in stage.all(fx.Failed)] == [Loss.NOT_SENT]

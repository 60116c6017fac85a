"""An agreed task is run again when its holders die."""

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from tests.grid.engine.stage import Stage


def agree_on_a_kept_value(stage):
    stage.vote("kept", "w0")
    stage.vote("kept", "w1")
    stage.connect()


def test_a_value_whose_holders_die_before_it_has_spread_is_made_again():
    stage = Stage(4)
    stage.submit("kept", ())
    agree_on_a_kept_value(stage)
    stage.tell(ev.Arrived("kept", "w0"), ev.Arrived("kept", "w1"))
    stage.certify("kept")
    stage.tell(ev.WorkerLeft("w0"), ev.WorkerLeft("w1"))
    stage.vote("kept", "w2")
    assert not stage.all(fx.Failed)
    assert stage.all(fx.Copy)[-1].source == "w2"
    assert len(stage.all(fx.Observe)) == 1


def test_a_consumer_of_a_failed_transfer_runs_the_task_only_once_nobody_can_be_paid():
    stage = Stage(4, join_s=10)
    stage.submit("kept", ("w2", "w3", "w0"), faulty_consumers=1)
    agree_on_a_kept_value(stage)
    assert stage.all(fx.Observe)[0].shipment.consumers == ("w3", "w0")
    stage.tell(ev.WorkerLeft("w0"), ev.WorkerLeft("w1"), ev.TransferEnded("kept", False))
    stage.begin("kept")
    stage.wait(9)
    assert stage.runners("kept") == ["w2"]
    stage.wait(2)
    assert stage.all(fx.Settled) == [fx.Settled("kept", "")]
    assert stage.runners("kept") == ["w2", "w3"]

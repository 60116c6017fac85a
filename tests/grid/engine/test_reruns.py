"""An agreed task is run again when its holders die."""

from decimal import Decimal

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


def test_a_domain_that_runs_a_task_again_earns_its_credit_as_the_same_voter():
    stage = Stage(3)
    stage.submit("t", earning_calls=3, credit=Decimal("0.3"))
    stage.wait(1)
    stage.vote("t", "w0")
    stage.wait(1)
    stage.vote("t", "w1")
    stage.tell(ev.WorkerJoined("w0.1", "host of w0", "other"))
    stage.tell(ev.WorkerLeft("w2"), ev.WorkerLeft("w0"), ev.TransferEnded("t", False))
    stage.vote("t", "w0.1")
    first, second = stage.all(fx.Observe)
    assert first.earnings == second.earnings == fx.Earnings("t", 3, Decimal("0.3"), 1.0)
    assert first.agreeing["w0"] == second.agreeing["w0.1"] != second.agreeing["w1"]


def test_a_rerun_is_waited_for_while_the_last_holder_is_silent():
    stage = Stage(5, faulty=2, join_s=5)
    stage.submit("t", faulty=2, replicas=5)
    for worker in ("w0", "w1", "w2"):
        stage.vote("t", worker)
    stage.tell(ev.WorkerLeft("w0"), ev.WorkerLeft("w1"), ev.TransferEnded("t", False))
    stage.tell(ev.WorkerSilent("w2", True))
    stage.begin("t")
    stage.decline("t", "w3")
    stage.wait(9)
    stage.tell(ev.WorkerLeft("w2"))
    stage.vote("t", "w4")
    assert not stage.all(fx.Failed)

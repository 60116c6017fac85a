"""With a tolerance, close results agree, and all who are near take the winner's bytes."""

import pytest

from nbart.grid import explain
from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.events import Closeness
from nbart.grid.engine.notes import Loss
from nbart.grid.steps import DRIVER
from tests.grid.engine.stage import RIGHT, WRONG, Stage

ROUNDED = ev.Vote((ev.Fingerprint(1, b"rounded"),))
LONGER = ev.Vote((ev.Fingerprint(2, b"longer"),))


def differing(workers=3, **options):
    stage = Stage(workers)
    stage.submit("t", tolerant=True, **options)
    stage.vote("t", "w0", RIGHT)
    stage.vote("t", "w1", ROUNDED)
    return stage


def produced(stage):
    return {it.node: it.adopted for it in stage.all(fx.Produce)}


def test_equal_votes_and_votes_of_other_sizes_are_not_compared():
    stage = Stage(3)
    stage.submit("t", tolerant=True)
    stage.vote("t", "w0")
    stage.vote("t", "w1", LONGER)
    stage.vote("t", "w2")
    assert not stage.all(fx.Compare)
    assert stage.offences() == {"host of w1": 1}


def test_a_size_that_only_liars_have_given_is_not_fetched():
    stage = Stage(5, faulty=2)
    stage.submit("t", tolerant=True, faulty=2, replicas=5)
    stage.vote("t", "w0", ev.Vote((ev.Fingerprint(2**40, b"one"),)))
    stage.vote("t", "w1", ev.Vote((ev.Fingerprint(2**40, b"other"),)))
    stage.vote("t", "w2")
    assert not stage.all(fx.Compare)


def test_a_close_replica_takes_the_winners_bytes_from_the_driver_and_earns():
    stage = differing()
    assert not stage.all(fx.Copy)
    stage.compared(Closeness.CLOSE)
    assert stage.all(fx.Copy) == [fx.Copy("w1", "t", RIGHT.outputs[0], DRIVER)]
    stage.tell(ev.Arrived("t", "w1"))
    assert produced(stage) == {"w0": False, "w1": True}
    assert stage.all(fx.Observe)[0].agreeing.keys() == {"w0", "w1"}
    stage.tell(ev.Arrived("t", DRIVER))
    assert stage.all(fx.Agreed)[0].workers == ("w0", "w1")
    assert len(stage.all(fx.Start)) == 2


def test_near_makes_no_quorum_and_is_not_outvoted():
    stage = differing()
    stage.compared(Closeness.NEAR)
    assert not stage.all(fx.Copy)
    stage.vote("t", "w2", RIGHT)
    stage.tell(ev.Arrived("t", "w1"))
    assert produced(stage) == {"w0": False, "w1": True, "w2": False}
    assert not stage.all(fx.Disputed)


def test_far_is_a_lie_whatever_kind_it_claims_to_be():
    stage = Stage(0)
    for number in range(3):
        stage.join(f"w{number}", kind=f"kind{number}")
    stage.submit("t", tolerant=True)
    stage.vote("t", "w0", RIGHT)
    stage.vote("t", "w1", WRONG)
    stage.compared(Closeness.FAR)
    stage.vote("t", "w2", RIGHT)
    (dispute,) = stage.all(fx.Disputed)
    assert [(side.workers, side.outputs) for side in dispute.sides] == [
        (("w0", "w2"), RIGHT.outputs),
        (("w1",), WRONG.outputs),
    ]
    (warning,) = stage.all(fx.Warn)  # and none about mixed kinds
    assert stage.effects.index(dispute) < stage.effects.index(warning)
    assert warning.about.task == "t"
    assert stage.offences() == {"host of w1": 1}


def test_a_late_replica_is_not_told_the_digest_until_it_has_been_compared():
    stage = Stage(3)
    stage.submit("t", tolerant=True, standby=False)
    stage.vote("t", "w0")
    stage.vote("t", "w1")
    assert [type(it) for it in stage.vote("t", "w2", ROUNDED)] == [fx.Compare]
    stage.compared(Closeness.NEAR)
    stage.tell(ev.Arrived("t", "w2"))
    assert "w2" in stage.all(fx.Expect)[-1].agreeing


def test_withholding_from_a_comparison_is_an_offence_and_another_runs():
    stage = differing()
    stage.compared(None, ("w1",))
    assert stage.offences() == {"host of w1": 1}
    assert stage.runners("t") == ["w2"]


def test_a_silent_worker_keeps_its_vote_and_is_compared_when_it_answers():
    stage = differing()
    stage.tell(ev.WorkerSilent("w1", True))
    stage.compared(None, ("w1",))
    stage.wait(100)
    stage.tell(ev.WorkerSilent("w1", False))
    assert len(stage.all(fx.Compare)) == 2
    stage.compared(Closeness.CLOSE)
    assert [it.node for it in stage.all(fx.Copy)] == ["w1"]
    assert not stage.offences()


def test_a_driver_that_can_compare_nothing_fails_the_task_and_blames_nobody():
    stage = differing()
    answered = 0
    while not stage.all(fx.Failed):
        assert stage.now < 100
        for worker in stage.runners("t"):
            stage.vote("t", worker, ev.Vote((ev.Fingerprint(1, worker.encode()),)))
        for asked in stage.all(fx.Compare)[answered:]:
            answered += 1
            stage.tell(ev.Compared("t", asked.one, asked.other, None))
        stage.wait(1)
    assert not stage.offences()
    assert "could not be compared" in explain.fault(stage.all(fx.Failed)[0].fault)


def test_not_taking_the_winners_bytes_is_an_offence_and_another_runs_meanwhile():
    stage = differing()
    stage.compared(Closeness.CLOSE)
    stage.wait(6)
    assert stage.runners("t") == ["w2"]
    assert not stage.offences()
    stage.begin("t")
    stage.wait(30)
    assert stage.offences() == {"host of w1": 1}


def test_only_the_outputs_that_differ_are_compared_and_copied():
    stage, same = Stage(3), ev.Fingerprint(1, b"same")
    stage.tell(ev.Submitted(ev.Plan("t", ("a", "b"), consumers=(DRIVER,), tolerant=True)))
    stage.vote("t", "w0", ev.Vote((same, *RIGHT.outputs)))
    stage.vote("t", "w1", ev.Vote((same, *ROUNDED.outputs)))
    stage.compared(Closeness.CLOSE)
    assert stage.all(fx.Compare)[0].values == ("b",)
    assert [it.value for it in stage.all(fx.Copy)] == ["b"]
    stage.tell(ev.Arrived("b", "w1"))
    assert {it.shipment.value for it in stage.all(fx.Observe)} == {"a", "b"}


def lose_the_holders(consumers):
    stage = Stage(4, join_s=10)
    stage.submit("t", consumers, tolerant=True)
    stage.vote("t", "w0")
    stage.vote("t", "w1")
    stage.connect()
    stage.tell(ev.WorkerLeft("w0"), ev.WorkerLeft("w1"), ev.TransferEnded("t", False))
    stage.tell(ev.Missed("t", DRIVER, "t"))
    stage.vote("t", "w2", ROUNDED)
    stage.vote("t", "w3", ROUNDED)
    return stage


def test_a_result_that_is_lost_before_anyone_has_heard_of_it_is_agreed_afresh():
    stage = lose_the_holders((DRIVER,))
    stage.tell(ev.Arrived("t", DRIVER))
    assert [it.outputs for it in stage.all(fx.Agreed)] == [ROUNDED.outputs]
    assert stage.all(fx.Ready) == [fx.Ready("t")]


def test_a_kept_result_is_never_replaced_by_other_bytes():
    stage = lose_the_holders(())
    stage.wait(60)
    assert [it.outputs for it in stage.all(fx.Agreed)] == [RIGHT.outputs]
    assert stage.all(fx.Failed)[0].fault.reason.loss is Loss.NOT_REPRODUCED
    assert not stage.offences()


def test_a_kept_result_is_made_again_from_the_bytes_that_the_driver_has_compared():
    stage = differing(4, consumers=())
    stage.compared(Closeness.CLOSE)
    stage.tell(ev.WorkerLeft("w0"), ev.WorkerLeft("w1"))
    stage.vote("t", "w2", ROUNDED)
    assert stage.all(fx.Copy)[-1] == fx.Copy("w2", "t", RIGHT.outputs[0], DRIVER)
    assert not stage.all(fx.Failed)


@pytest.mark.parametrize("tolerant", [False, True])
def test_a_failed_task_is_disputed_before_its_bytes_are_dropped(tolerant):
    stage = Stage(3)
    stage.submit("t", tolerant=tolerant)
    for size, worker in enumerate(("w0", "w1", "w2")):
        effects = stage.vote("t", worker, ev.Vote((ev.Fingerprint(size, b""),)))
    kinds = [type(effect) for effect in effects]
    assert kinds.index(fx.Disputed) < min(kinds.index(fx.Failed), kinds.index(fx.Drop))
    assert [side.domains for side in effects[0].sides] == [(f"host of w{k}",) for k in range(3)]

"""Whether two workers can connect is found out first, and not on one worker's word."""

import pytest

from nbart.grid import explain
from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from tests.grid.engine.stage import Stage


def send(stage, name, *answers):
    """Send a value from w0 to w1. Returns its consumers, and whether the pair was probed."""
    stage.submit(name, ("w1",), faulty=0, replicas=1, team=("w0",))
    probed = any(isinstance(effect, fx.Probe) for effect in stage.vote(name, "w0"))
    for node, peer, connected in zip(("w0", "w1"), ("w1", "w0"), answers, strict=False):
        stage.tell(ev.Probed(node, peer, connected))
    stage.wait(5)
    shipment = next(it.shipment for it in stage.all(fx.Observe) if it.shipment.name == name)
    return shipment.consumers, probed


@pytest.mark.parametrize(
    ("answers", "consumer"),
    [((False, True), "w1"), ((True,), "w1"), ((False, False), "driver"), ((), "driver")],
)
def test_a_value_goes_round_a_pair_only_if_neither_says_that_it_is_connected(answers, consumer):
    stage = Stage(2)
    assert send(stage, "value", *answers) == ((consumer,), True)
    warnings = [explain.note(it)[:24] for it in stage.all(fx.Warn)]
    assert warnings == ["w0 and w1 cannot connect"] * (answers == (False, False))


def test_two_workers_that_do_not_listen_take_no_probe_and_no_warning():
    stage = Stage(0)
    for name in ("w0", "w1"):
        stage.join(name, listens=False)
    assert send(stage, "value") == (("driver",), False)
    assert not stage.all(fx.Warn)


def test_a_pair_that_cannot_connect_is_probed_again_and_ever_less_often():
    stage, probes = Stage(2), []
    for minute in range(45):
        stage.now = 60 * minute
        if send(stage, f"v{minute}", False, False)[1]:
            probes.append(minute)
        stage.deliver(f"v{minute}")
    assert probes == [0, 5, 15, 35]

"""Workers that could not connect are tried again, since a network may be mended."""

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.rules import Rules

VOTE = ev.Vote((ev.Fingerprint(1, b"digest"),))


def goes_directly(engine, name, now):
    """Send a value from w0 to w1, who finds that it cannot connect if it is told to try."""
    plan = ev.Plan(name, (name,), faulty=0, replicas=1, consumers=("w1",), team=("w0",))
    engine.handle(ev.Submitted(plan), now)
    effects = engine.handle(ev.ReplicaEnded(name, "w0", VOTE), now)
    (consumer,) = (effect.node for effect in effects if isinstance(effect, fx.Consume))
    engine.handle(ev.Unreachable(name, "w1", "w0"), now + 3)
    return consumer == "w1"


def test_a_pair_that_cannot_connect_is_tried_again_and_ever_less_often():
    engine = Engine(Rules())
    for name in ("w0", "w1"):
        engine.handle(ev.WorkerJoined(name, name, name), 0)
    tries = [minute for minute in range(45) if goes_directly(engine, f"v{minute}", 60 * minute)]
    assert tries == [0, 6, 17, 38]

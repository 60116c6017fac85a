"""What the engine holds and does is bounded, however much is asked or said."""

import cProfile
import gc
import pstats
import random
from collections import Counter

import pytest

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from tests.grid.engine.stage import Stage
from tests.grid.simulator.scenario import fan_in
from tests.grid.simulator.world import World


@pytest.mark.long
def test_a_wide_fan_in_takes_steps_in_proportion_and_opens_few_transfers_at_once():
    def steps(values):
        world = World(fan_in(4, values), random.Random(0), thorough=False)
        with cProfile.Profile() as profile:
            world.run()
        assert world.observer.most_open <= 4 * world.scenario.rules.open_transfers
        assert sum(world.observer.certified.values()) == values + 1
        return pstats.Stats(profile).total_calls

    assert steps(600) < 4.4 * steps(150)


def size(engine):
    """How many references the engine's data holds."""
    seen, todo, count = {id(engine)}, [engine], 0
    while todo:
        for thing in gc.get_referents(todo.pop()):
            count += 1
            if id(thing) not in seen and not isinstance(thing, type):
                seen.add(id(thing))
                todo.append(thing)
    return count


def test_a_flood_of_notices_does_not_grow_the_engine_nor_multiply():
    stage, chance = Stage(4), random.Random(0)
    stage.submit("kept", ())
    stage.vote("kept", "w0")
    stage.vote("kept", "w1")
    stage.tell(
        ev.Probed("w0", "w1", True), ev.Probed("w0", "w2", True), ev.Probed("w1", "w2", True)
    )
    assert stage.all(fx.Observe)
    effects, before = Counter(), size(stage.engine)
    for number in range(5000):
        name = chance.choice(("kept", f"made up {number}"))
        peer = chance.choice(("w0", "w1", "w2", "w3", "driver", name))
        notices = (
            ev.Moved(name, "w1"),
            ev.Missed(name, "w1", peer, name),
            ev.Unreachable(name, "w1", peer),
            ev.Probed("w1", peer, chance.random() < 0.5),
            ev.ReplicaBegan(name, "w1"),
            ev.ReplicaDeclined(name, "w1", name),
            ev.ReplicaEnded(name, "w1", ev.Vote((), ev.Failure(name))),
        )
        effects.update(map(type, stage.engine.handle(chance.choice(notices), number / 1000)))
    assert size(stage.engine) < before + 50
    assert effects.total() < 5


def test_copies_are_queued_and_no_clock_runs_on_those_that_wait():
    stage = Stage(1, faulty=0, open_copies=2)
    names = tuple(f"v{number}" for number in range(20))
    stage.tell(*(ev.Shared(name, ev.Fingerprint(1, b"")) for name in names))
    stage.submit("t", inputs=names, faulty=0, replicas=1)
    for arrived, name in enumerate(names):
        assert [copy.value for copy in stage.all(fx.Copy)] == [*names[: arrived + 2]]
        stage.wait(2)
        stage.tell(ev.Arrived(name, "w0"))
    assert stage.runners("t") == ["w0"]


def test_a_consumer_that_takes_only_other_values_cannot_hold_a_transfer_for_ever():
    stage = Stage(3)
    stage.submit("kept", (), standby=False)
    for worker in stage.runners("kept"):
        stage.vote("kept", worker)
    stage.connect()
    stage.tell(ev.Arrived("kept", "w0"), ev.Arrived("kept", "w1"))
    names = tuple(f"v{number}" for number in range(20))
    stage.tell(*(ev.Shared(name, ev.Fingerprint(1, b"")) for name in names))
    stage.submit("t", inputs=names)
    for name in names:
        stage.wait(3)
        stage.tell(ev.Arrived(name, "w2"))
        if stage.all(fx.Expire):
            break
    assert 15 < stage.now < 45

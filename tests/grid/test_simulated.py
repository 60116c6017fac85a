"""The engine keeps its promises under seeded faults, and the simulator notices when it does not."""

import cProfile
import dataclasses
import math
import pstats
import random
from collections import Counter

import pytest

from nbart.grid.engine import effects as fx
from nbart.grid.engine import voting
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.events import Plan
from nbart.grid.engine.pool import Pool
from nbart.protocol.timers import Timers
from tests.grid.simulator.scenario import steady
from tests.grid.simulator.world import World, simulate


def test_no_result_is_wrong_every_future_ends_and_nothing_is_left_held():
    endings = Counter()
    for seed in range(400):
        outcomes = simulate(seed).caller.outcomes.values()
        endings.update(fault and fault.cause for fault, _ in outcomes)
    assert endings.keys() == {None, *fx.Cause}  # the seeds reach every way to end
    assert endings[None] > endings.total() / 2


@pytest.mark.long
def test_many_more_seeds():
    for seed in range(400, 8000):
        simulate(seed, thorough=False)


def test_a_seed_tells_the_same_story_twice():
    first, second = [], []
    simulate(462, narrate=first.append)
    simulate(462, narrate=second.append)
    assert first == second


@pytest.mark.long
def test_a_task_takes_no_more_steps_with_a_thousand_workers_than_with_ten():
    def steps(workers):
        world = World(steady(workers, 1500, liar=True), random.Random(0), thorough=False)
        with cProfile.Profile() as profile:
            world.run()
        return pstats.Stats(profile).total_calls

    assert steps(1000) < 1.25 * steps(10)


def assert_caught(complaint, **options):
    for seed in range(1500):
        try:
            simulate(seed, thorough=False, **options)
        except AssertionError as error:
            if str(error).startswith(complaint):
                return
    pytest.fail(f"no seed showed {complaint!r}")


def test_liars_beyond_the_bound_win():
    assert_caught("wrong result", extra_liars=1)


def without(kind):
    def handle(engine, event, now, handle=Engine.handle):
        return [effect for effect in handle(engine, event, now) if not isinstance(effect, kind)]

    return Engine, "handle", handle


def never_standing_by(engine, event, now, handle=Engine.handle):
    if plan := getattr(event, "plan", None):
        event = dataclasses.replace(event, plan=dataclasses.replace(plan, standby=False))
    return handle(engine, event, now)


BREAKAGES = {
    "a team may share a domain": ((Pool, "apart", lambda *_: False), "wrong result"),
    "F votes are enough": ((Plan, "quorum", property(lambda p: p.faulty or 1)), "wrong result"),
    "no replica is ever late": ((voting, "_mark_late", lambda *_: None), "waits for a hung"),
    "no timer fires": ((Timers, "next", math.inf), "never ends"),
    "no transfer is ended": (without(fx.Expire), "never ends"),
    "no copy is made": (without(fx.Copy), "needless failure"),
    "no value is dropped": (without(fx.Drop), "left held"),
    "no role is given up": (without(fx.Abandon), "left held"),
    "standbys always run": ((Engine, "handle", never_standing_by), "waste"),
}


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_engine_is_caught(monkeypatch, name):
    change, complaint = BREAKAGES[name]
    monkeypatch.setattr(*change)
    assert_caught(complaint)

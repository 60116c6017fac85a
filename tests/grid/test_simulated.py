"""The engine keeps its promises under seeded faults, and the simulator notices when it does not."""

import cProfile
import dataclasses
import itertools
import math
import pstats
import random
from collections import Counter

import pytest

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.core import standings
from nbart.grid.engine.core.limits import Limit
from nbart.grid.engine.core.workers import Workers
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.events import Plan
from nbart.grid.engine.notes import Harm
from nbart.grid.engine.tasks import (
    announcing,
    clocks,
    comparing,
    placement,
    prospects,
    starting,
    voting,
)
from nbart.grid.engine.values import adoption, deliveries, last_copies, parties, routes
from nbart.protocol.timers import Timers
from tests.grid.simulator.scenario import steady
from tests.grid.simulator.themes import THEMES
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
    for seed in range(400, 4000):
        simulate(seed, thorough=False)


def test_the_promises_hold_with_a_tolerance_and_with_spot_checks():
    worlds = [simulate(seed, theme=theme) for theme in THEMES for seed in range(40)]
    assert sum(world.comparer.count for world in worlds) > 100
    assert sum(len(world.caller.unchecked) for world in worlds) > 100
    assert any(world.trust.named for world in worlds)


@pytest.mark.long
def test_more_seeds_with_a_tolerance_and_with_spot_checks():
    for theme, seed in itertools.product(THEMES, range(40, 200)):
        simulate(seed, theme=theme, thorough=False)


RARE_SEEDS = {
    "a consumer works off its backlog": (33442, 35895, 45333, 56628, 58794, 68839),
    "the only rerun waits in the backend's queue": (54356,),
    "a call kills the holders of a given team's result": (25640, 97001),
    "the last holder to die has only a copy": (72106, 81623),
    "a given team has too few that neither decline nor withhold": (52449,),
}


@pytest.mark.parametrize("name", RARE_SEEDS)
def test_a_rare_story_ends_well(name):
    for seed in RARE_SEEDS[name]:
        simulate(seed)


RARE_THEMED_SEEDS = {
    "a call would kill both holders of a result that cannot be made again": 5651,
    "a replica adopts an exception that has failed its value": 5799,
    "a voter agrees twice in one task": 8954,
}


@pytest.mark.parametrize("name", RARE_THEMED_SEEDS)
def test_a_rare_story_with_a_tolerance_and_spot_checks_ends_well(name):
    simulate(RARE_THEMED_SEEDS[name], theme="both")


def test_a_domain_earns_trust_as_one_once_enough_domains_have_joined():
    assert simulate(23573, theme="spot-checked").caller.unchecked


def test_a_kept_result_outlives_a_crashing_call_while_the_driver_has_a_backlog():
    simulate(22208, theme="spot-checked")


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


def first_to_show(complaint, seeds, **options):
    for seed in seeds:
        try:
            simulate(seed, thorough=False, **options)
        except AssertionError as error:
            if str(error).startswith(complaint):
                return seed
    return None


def assert_caught(complaint, start=0, **options):
    """`start` is a seed that has shown it, which saves the search until the simulator changes."""
    seeds = range(start, start + 5000)
    assert first_to_show(complaint, seeds, **options) is not None, f"no seed showed {complaint!r}"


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


def nothing(*_):
    return None


def believing_one_denial(state, node, pair, linked, take_answer=routes.take_answer):
    for worker in (node,) if linked else (pair.one, pair.other):
        take_answer(state, worker, pair, linked)


def believing_every_arrival(engine, event, now, handle=Engine.handle):
    if isinstance(event, ev.Arrived):
        value = engine._state.values.get(event.value)
        if value and value.fingerprint and event.node in value.nodes:
            value.fetching.add(event.node)
    return handle(engine, event, now)


def always_begun(engine, event, now, handle=Engine.handle):
    effects = handle(engine, event, now)
    for start in [effect for effect in effects if isinstance(effect, fx.Start)]:
        effects += always_begun(engine, ev.ReplicaBegan(start.task, start.worker), now)
    return effects


def blaming_every_death(state, worker, take_death=voting.take_death):
    for replica in worker.running.values():
        standings.accident(state, worker, Harm.DIED, "", replica.since)
    take_death(state, worker)


def asking_a_dead_worker_again(state, task, others):
    task.setbacks.most_losses = math.inf


def excusing(harm, accident=standings.accident, offence=standings.offence):
    def unless(judge):
        return lambda *args, **more: None if args[2] is harm else judge(*args, **more)

    return (standings, "accident", unless(accident)), (standings, "offence", unless(offence))


# For each: the complaint that it must lead to, the seed to start from, and the changes.
BREAKAGES = {
    "a team may share a domain": ("wrong result", 525, (Workers, "apart", lambda *_: False)),
    "F votes are enough": ("wrong result", 14, (Plan, "quorum", property(lambda p: p.faulty or 1))),
    "no replica is ever late": ("waits for a hung", 44, (clocks, "mark_late", nothing)),
    "no timer fires": ("never ends", 16, (Timers, "next", math.inf)),
    "no transfer is ended": ("never ends", 3, without(fx.Expire)),
    "no copy is made": ("needless failure", 3, without(fx.Copy)),
    "no value is dropped": ("left held", 0, without(fx.Drop)),
    "no role is given up": ("left held", 3, without(fx.Abandon)),
    "standbys always run": ("waste", 124, (Engine, "handle", never_standing_by)),
    "each death is a fault": (
        "needless failure",
        90,
        (prospects, "_repeats", lambda *_: 0),
        (
            placement,
            "_pass_over_losers",
            asking_a_dead_worker_again,
        ),
    ),
    "a producer may consume": (
        "paid for nothing",
        29,
        (parties, "consumers", lambda *args: args[-1]),
    ),
    "a producer may copy": ("paid for nothing", 13, (parties, "is_secret_from", nothing)),
    "a producer may run the next call": (
        "paid for nothing",
        13,
        (starting, "_gives_away", nothing),
    ),
    "any node may say it has a value": (
        "paid for nothing",
        87,
        (Engine, "handle", believing_every_arrival),
    ),
    "one worker's word reroutes": ("rerouted", 469, (routes, "take_answer", believing_one_denial)),
    "no pair is probed": ("honest unpaid", 202, (routes, "connected", lambda *_: True)),
    "a lie is no offence": ("never named", 21, *excusing(Harm.LIED)),
    "a hang is no offence": ("never named", 165, *excusing(Harm.HUNG)),
    "a death is no offence": ("never named", 530, *excusing(Harm.DIED)),
    "a withheld block is no offence": ("never named", 43, (deliveries, "_blame", nothing)),
    "a worker need never begin": ("never named", 117, (standings, "absent", nothing)),
    "every death is an offence": (
        "wrongly blamed",
        23,
        (voting, "take_death", blaming_every_death),
    ),
    "every transfer opens at once": ("honest unpaid", 1428, (Limit, "full", False)),
    "a clock runs in the backend's queue": ("honest unpaid", 132, (Engine, "handle", always_begun)),
    "a call may take the last copy": ("needless loss", 83, (last_copies, "must_wait", nothing)),
    "no time limit is kept": ("too late", 283, (clocks, "time_out", nothing)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_engine_is_caught(monkeypatch, name):
    complaint, start, *changes = BREAKAGES[name]
    for change in changes:
        monkeypatch.setattr(*change)
    assert_caught(complaint, start)


def taking(found, instead):
    def take_answer(state, task, answer, take_answer=comparing.take_answer):
        if answer.closeness is found:
            answer = dataclasses.replace(answer, closeness=instead)
        take_answer(state, task, answer)

    return comparing, "take_answer", take_answer


def trusting_whatever_happens(state, task, value, tentative, review=announcing.review):
    tentative.streaks_ended = state.records[tentative.agreed.unchecked].streaks_ended
    review(state, task, value, tentative)


def naming_nobody(state, worker, title, outvoted):
    standings.end_streak(state, worker)
    state.do(fx.Caught((), worker.name, title, outvoted))


NEAR = ev.Closeness.NEAR

# For each: the theme, and then as above.
THEMED_BREAKAGES = {
    "near is close": ("tolerant", "wrong result", 56, taking(NEAR, ev.Closeness.CLOSE)),
    "near is far": ("tolerant", "wrong", 61, taking(NEAR, ev.Closeness.FAR)),
    "nobody adopts": ("tolerant", "never ends", 0, (adoption, "tend", nothing)),
    "no dispute is told": ("tolerant", "silent dispute", 3, without(fx.Disputed)),
    "a liar keeps its trust": ("both", "trusted too soon", 125, (standings, "end_streak", nothing)),
    "a liar's results are not named": (
        "both",
        "never named",
        101,
        (standings, "caught", naming_nobody),
    ),
    "a caught liar's result still arrives": (
        "both",
        "not run again",
        125,
        (announcing, "review", trusting_whatever_happens),
    ),
}


@pytest.mark.parametrize("name", THEMED_BREAKAGES)
def test_a_broken_tolerance_or_spot_check_is_caught(monkeypatch, name):
    theme, complaint, start, change = THEMED_BREAKAGES[name]
    monkeypatch.setattr(*change)
    assert_caught(complaint, start, theme=theme)

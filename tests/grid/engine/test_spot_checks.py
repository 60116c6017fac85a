"""A trusted domain runs a task alone, and a draw after its vote says whether it is checked."""

import math
import random

import pytest

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.steps import DRIVER
from tests.grid.engine.stage import RIGHT, WRONG, Stage
from tests.grid.simulator.scenario import Lie
from tests.grid.simulator.themes import long_map
from tests.grid.simulator.world import World

NEVER, ALWAYS = 0.0, 1 - 2**-40  # drawn
HUGE = ev.Vote((ev.Fingerprint(2**30, b"huge"),))
RAISED = ev.Vote(RIGHT.outputs, ev.Failure("ValueError"))


def trusted(workers=3, **rules):
    standings = {f"host of w{k}": fx.Standing(streak=10) for k in range(workers)}
    return Stage(workers, standings, **rules)


def streaks(stage):
    return {it.voter: it.standing.streak for it in stage.all(fx.StandingChanged)}


def test_ten_checked_agreements_earn_trust_and_unchecked_ones_add_nothing():
    stage = Stage(2, faulty=0)  # so that the same two run every task
    stage.join("w2")
    stage.tell(ev.WorkerLeft("w2"))
    for k in range(14):
        stage.run(f"t{k}", check=NEVER)
    assert [bool(it.unchecked) for it in stage.all(fx.Agreed)] == [False] * 10 + [True] * 4
    assert set(streaks(stage).values()) == {10}


def test_agreeing_with_nobody_else_earns_no_trust():
    stage = Stage(3)
    stage.run("t", faulty=0, replicas=1)
    assert streaks(stage) == {"host of w0": 0}


def test_an_unchecked_results_terms_tolerate_no_liar():
    stage = trusted()
    stage.run("t", check=NEVER)
    shipment = stage.all(fx.Observe)[0].shipment
    assert (shipment.producers, shipment.faulty_producers) == (("w0",), 0)
    assert stage.all(fx.Agreed)[0].unchecked == "host of w0"
    assert stage.all(fx.Settled) == [fx.Settled("t", "t")]


def test_nothing_before_the_vote_depends_on_the_draw():
    before, checked = [], set()
    for seed in range(20):
        stage = trusted(seed=bytes([seed]))
        before.append(stage.submit("t", check=0.5) + stage.begin("t") + stage.wait(3))
        stage.vote("t", "w0")
        checked.add(bool(stage.runners("t")))
    assert before == [[fx.Start("t", "w0", {})]] * 20
    assert checked == {False, True}


def test_a_kept_result_is_always_checked():
    stage = trusted()
    stage.submit("t", (), check=NEVER)
    assert stage.runners("t") == ["w0", "w1"]


TROUBLES = {
    "fails": lambda stage: stage.vote("t", "w0", ev.Vote((), ev.Failure("no disk"))),
    "raises": lambda stage: stage.vote("t", "w0", RAISED),
    "gives a huge result": lambda stage: stage.vote("t", "w0", HUGE),
    "declines": lambda stage: stage.decline("t", "w0"),
    "dies": lambda stage: stage.tell(ev.WorkerLeft("w0")),
    "hangs": lambda stage: (stage.begin("t"), stage.wait(4)),
    "votes and dies": lambda stage: (
        stage.vote("t", "w0", WRONG),
        stage.tell(ev.WorkerLeft("w0"), ev.TransferEnded("t", False), ev.Missed("t", DRIVER, "t")),
    ),
    "sends other bytes": lambda stage: (
        stage.vote("t", "w0", WRONG),
        stage.tell(ev.TransferEnded("t", True), ev.Missed("t", DRIVER, "t")),
    ),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_domain_that_goes_wrong_alone_gets_the_full_team(trouble):
    stage = trusted()
    stage.submit("t", check=NEVER)
    TROUBLES[trouble](stage)
    stage.vote("t", "w1")
    stage.vote("t", "w2")
    (agreed,) = stage.all(fx.Agreed)
    assert (agreed.outputs, agreed.workers, agreed.unchecked) == (RIGHT.outputs, ("w1", "w2"), "")
    assert stage.all(fx.Observe)[-1].shipment.faulty_producers == 1


def test_a_lie_that_arrives_after_its_transfer_has_ended_is_not_taken_for_the_teams_result():
    stage = trusted()
    stage.submit("t", check=NEVER)
    stage.vote("t", "w0", WRONG)
    stage.tell(ev.WorkerLeft("w0"), ev.TransferEnded("t", False))
    stage.wait(20)
    assert not stage.runners("t")  # until the driver's node has said what it has got
    stage.tell(ev.Arrived("t", DRIVER))
    assert [(it.outputs, it.unchecked) for it in stage.all(fx.Agreed)] == [
        (WRONG.outputs, "host of w0")
    ]


def test_a_long_task_runs_alone_once_one_as_long_has_been_checked():
    stage = trusted()
    for task in ("first", "second"):
        stage.submit(task, check=NEVER)
        for _ in range(10):
            stage.begin(task)
            stage.wait(10)
        for worker in stage.runners(task):
            stage.vote(task, worker)
        stage.deliver(task)
    assert [bool(it.unchecked) for it in stage.all(fx.Agreed)] == [False, True]


def test_a_result_that_is_on_its_way_when_its_domain_is_caught_is_run_again():
    stage = trusted()
    stage.submit("unchecked", check=NEVER)
    stage.vote("unchecked", "w0", WRONG)
    while not stage.all(fx.Caught):
        stage.run(f"t{stage.now}", liar="w0")
    assert "host of w0" in stage.all(fx.Caught)[0].voters
    assert streaks(stage)["host of w0"] == 0
    stage.tell(ev.Arrived("unchecked", DRIVER), ev.TransferEnded("unchecked", True))
    assert fx.Ready("unchecked") not in stage.effects
    while runners := stage.runners("unchecked"):
        stage.vote("unchecked", runners[0])
    assert [it.outputs for it in stage.all(fx.Agreed) if it.task == "unchecked"] == [RIGHT.outputs]


@pytest.mark.parametrize("leaves", [False, True])
def test_a_liar_that_keeps_its_drawn_result_from_the_comparison_is_caught(leaves):
    stage = trusted()
    stage.submit("t", check=ALWAYS, tolerant=True)
    stage.vote("t", "w0", WRONG)
    stage.vote("t", "w1")
    if leaves:
        stage.tell(ev.WorkerLeft("w0"))
    stage.compared(None, ("w0",))
    stage.vote("t", "w2")
    assert [(it.worker, it.outvoted) for it in stage.all(fx.Caught)] == [("w0", False)]


@pytest.mark.parametrize("found", [None, ev.Closeness.FAR, ev.Closeness.CLOSE])
def test_a_drawn_task_has_no_result_until_the_lone_workers_has_been_judged(found):
    stage = trusted()
    stage.submit("t", check=ALWAYS, tolerant=True, standby=False)
    stage.vote("t", "w0", WRONG)
    stage.vote("t", "w1")
    stage.vote("t", "w2")
    stage.tell(ev.Arrived("t", DRIVER))
    assert not stage.all(fx.Agreed)
    stage.compared(found, () if found else ("w0",))
    told = [type(it) for it in stage.effects if isinstance(it, fx.Caught | fx.Agreed)]
    assert told == [fx.Caught] * (found is not ev.Closeness.CLOSE) + [fx.Agreed]


def test_a_liar_that_answers_at_once_takes_few_tasks_while_it_is_being_checked():
    stage = trusted(seed=b"any")
    for k in range(300):
        stage.submit(f"t{k}", check=0.1)
    while tasks := [task for task, worker in stage.running if worker == "w0"]:
        stage.vote(tasks[0], "w0", WRONG)
    assert len(stage.all(fx.Observe)) + len(stage.engine._state.queued) < 60


def test_a_long_map_costs_a_tenth_more_and_keeps_every_worker_busy():
    tasks, world = 900, World(long_map(900, 0.1, trusted=False), random.Random(0), thorough=False)
    world.run()
    replicas = world.caller.runs.total()
    assert 1.08 < replicas / tasks < 1.15  # the first fifteen tasks earn the trust
    # A replica takes 0.1 s, and its two messages 0.01 s. The last delivery may take 2 s.
    assert max(at for _, at in world.caller.outcomes.values()) < 1.02 * replicas * 0.11 / 3 + 2


def until_caught(scenario, seed):
    """How many tasks the liar has run, and how many lies it has told, with the one that fails."""
    world = World(scenario, random.Random(seed), thorough=False)
    world.run(until=lambda: world.trust.outvoted_in)
    ran, fatal = world.trust.votes["host0"], world.trust.outvoted_in[0]
    return ran.index(fatal) + 1, world.trust.lies["host0"].index(fatal) + 1


def assert_within_odds(counts, chance, bounds):
    """It may be caught sooner, since it also lies when it checks another."""
    assert sum(counts) / len(counts) > 0.3 / chance  # or its tasks have not gone unchecked
    for most, share in bounds.items():
        assert 1 - (1 - chance) ** most >= share
        error = math.sqrt(share * (1 - share) / len(counts))
        assert sum(count <= most for count in counts) / len(counts) >= share - 2.5 * error


@pytest.mark.long
def test_a_domain_that_always_lies_is_caught_as_soon_as_the_docs_say():
    scenario = long_map(200, 0.1, [Lie.WRONG])
    lies = [until_caught(scenario, seed)[1] for seed in range(100)]
    assert_within_odds(lies, 0.1, {7: 0.5, 29: 0.95, 44: 0.99})


@pytest.mark.long
def test_a_domain_that_lies_on_a_tenth_of_its_tasks_is_caught_as_soon_as_the_docs_say():
    scenario = long_map(1500, 0.1, [Lie.WRONG, *[Lie.NONE] * 9])
    tasks, lies = zip(*(until_caught(scenario, seed) for seed in range(40)), strict=True)
    assert_within_odds(tasks, 0.01, {69: 0.5, 299: 0.95, 459: 0.99})
    assert_within_odds(lies, 0.1, {7: 0.5, 29: 0.95, 44: 0.99})

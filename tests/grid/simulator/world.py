"""One seed's run: the clock, the engine, and workers that come and go."""

import heapq
import itertools
import math
import random
from collections import Counter
from dataclasses import replace

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.core import invariants
from nbart.grid.engine.engine import Engine
from nbart.grid.steps import DRIVER
from tests.grid.simulator.accounts import Accounts
from tests.grid.simulator.caller import Caller
from tests.grid.simulator.nodes import NOTICE_S, Node
from tests.grid.simulator.numbers import Comparer
from tests.grid.simulator.scenario import Lie, Seat, draw
from tests.grid.simulator.themes import THEMES
from tests.grid.simulator.transfers import Observer
from tests.grid.simulator.trust import TRUSTED_AFTER, Trust

MAX_EVENTS_PER_CALL = 3000


def simulate(seed, extra_liars=0, theme=None, **options):
    """Raises AssertionError if a promise is broken."""
    chance = random.Random(seed)
    scenario = draw(chance, extra_liars)
    world = World(THEMES[theme](chance, scenario) if theme else scenario, chance, **options)
    world.run()
    return world


class World:
    def __init__(self, scenario, chance, thorough=True, narrate=None):
        """`thorough` checks the engine's invariants after each event, and not only at the end."""
        self.scenario, self.chance = scenario, chance
        self._thorough, self._narrate = thorough, narrate
        self.now, self.events = 0.0, 0
        trusted = [seat for seat in scenario.seats if seat.domain in scenario.trusted]
        voters = [it for seat in trusted for it in (seat.domain, f"{seat.domain} {seat.name}")]
        draws = any(call.plan.check < 1 for call in scenario.calls)
        self.engine = Engine(
            replace(scenario.rules, seed=chance.randbytes(8) if draws else b""),
            dict.fromkeys(voters, fx.Standing(streak=TRUSTED_AFTER)),
        )
        self.comparer, self.trust = Comparer(self), Trust(self, scenario)
        self.caller, self.observer = Caller(self, scenario), Observer(self)
        self.accounts = Accounts(self, scenario)
        self._apart = (
            len({s.domain for s in scenario.seats if not s.joins_at}) > 2 * scenario.faulty
        )
        self.nodes = {DRIVER: Node(self, DRIVER, Seat(DRIVER, DRIVER))}
        self._agenda, self._order = [], itertools.count()
        self._seated, self._restarts, self._lies = {}, Counter(), {}
        self._errors = {}

    def at(self, time, action, *args):
        heapq.heappush(self._agenda, (time, next(self._order), action, args))

    def later(self, seconds, action, *args):
        self.at(self.now + seconds, action, *args)

    def soon(self):
        """When a message that is sent now arrives."""
        luck = self.chance.random()
        return self.now + (luck / 100 if luck > self.scenario.delayed else self.chance.random() / 2)

    def travel_s(self):
        return 5 * (self.soon() - self.now) / 2

    def lie_about(self, task):
        if task not in self._lies:
            self._lies[task] = self.chance.choice(self.scenario.lies)
        return self._lies[task]

    def error_in(self, task):
        """Of the faulty workers' results."""
        if task not in self._errors:
            self._errors[task] = self.chance.choice(self.scenario.liars_errors)
        return self._errors[task]

    def party(self, node):
        """Who fails or lies as one."""
        return node.seat.domain if self._apart else node.seat.name

    def show(self, name, value, fingerprint):
        seer = self.nodes[name]
        lazy = seer.seat.faulty and Lie.LAZY in self.scenario.lies
        for node in list(self.nodes.values()) if lazy else ():
            if node.alive and self.party(node) == self.party(seer):
                node.later(0, node.see, value, fingerprint)

    def run(self, until=lambda: False):
        if self._narrate:
            for part in (*self.scenario.seats, *self.scenario.calls, *self.scenario.mishaps):
                self._narrate(part)
            self._narrate(replace(self.scenario, seats=[], calls=[], mishaps=[]))
        for seat in self.scenario.seats:
            self.at(seat.joins_at, self._join, seat)
        for call in self.scenario.calls:
            self.at(call.at, self.caller.submit, call)
        for mishap in self.scenario.mishaps:
            self.at(mishap.at, self._befall, mishap)
        most = MAX_EVENTS_PER_CALL * len(self.scenario.calls)
        while (deadline := self.engine.deadline) < math.inf or self._agenda:
            if until():
                return
            assert self.events < most, "never ends: the engine keeps busy"
            if self._agenda and self._agenda[0][0] <= deadline:
                self.now, _, action, args = heapq.heappop(self._agenda)
                action(*args)
            else:
                self.now = max(self.now, deadline)
                self.tell(ev.Tick())
        self._check_at_the_end()

    def hear(self, node, event):
        """The driver does not take a dead node's words for those of its successor."""
        if self.nodes[node.name] is node:
            self.tell(event)

    def tell(self, event):
        self.events += 1
        if self._narrate:
            self._narrate(f"{self.now:10.3f} {event}")
        self.trust.voted(event)
        for effect in (effects := self.engine.handle(event, self.now)):
            if self._narrate:
                self._narrate(f"{'':14}{effect}")
            self.trust.hear(effect, effects)
            self._carry_out(effect)
        if self._thorough:
            invariants.check(self.engine._state)

    def _carry_out(self, effect):
        match effect:
            case fx.Drop() | fx.Produce() | fx.Consume() | fx.Abandon():
                self.nodes[effect.node].order(effect)
            case fx.Copy(node=node, value=value, fingerprint=fingerprint):
                self.nodes[node].order(effect)
                self.show(node, value, fingerprint)
            case fx.Probe(node=node, peer=peer):
                self.nodes[node].order(effect)
                self.nodes[peer].order(effect)
            case fx.Halt(worker=worker):
                self.nodes[worker].order(effect)
                self.accounts.hear(effect)
            case fx.Start(task=task, worker=worker, inputs=inputs):
                self.nodes[worker].start(self.caller.calls[task], inputs)
                for value, fingerprint in (inputs | self.caller.started(task)).items():
                    self.show(worker, value, fingerprint)
            case fx.StandingChanged() | fx.Disputed() | fx.Caught():
                pass
            case fx.Compare():
                self.comparer.compare(effect)
            case fx.Finished(task=task):
                self.comparer.finished(task)
                self.caller.hear(effect)
            case fx.Observe():
                self.observer.observe(effect)
            case fx.Expect():
                self.observer.expect(effect)
            case fx.Expire(transfer=transfer):
                self.observer.expire(transfer)
            case _:
                self.caller.hear(effect)
                self.accounts.hear(effect)

    # Workers.

    def _join(self, seat):
        """A faulty worker comes back as another, as far as it can: of another kind."""
        count, kind = self._restarts[seat.name], seat.kind
        self._restarts[seat.name] += 1
        name = f"{seat.name}.{count}" if count and not self.scenario.pool else seat.name
        if count and seat.faulty and self.chance.random() < 0.2:
            kind = f"new{count}"
        if name in self.nodes:  # the driver may learn of its death only by its return
            self._report_death(self.nodes[name])
        self.nodes[name] = self._seated[seat.name] = Node(self, name, seat)
        self.tell(ev.WorkerJoined(name, seat.domain, seat.name, kind, seat.slots, {}, seat.listens))

    def _befall(self, mishap):
        node = self._seated.get(mishap.seat.name)
        if not node or not node.alive or self.now <= node.paused_until:
            return
        if mishap.kills:
            self.kill(node, mishap.over_after_s)
            return
        node.paused_until = self.now + mishap.over_after_s
        if mishap.over_after_s > NOTICE_S:
            self.later(NOTICE_S, self.hear, node, ev.WorkerSilent(node.name, True))
            self.at(node.paused_until, self.hear, node, ev.WorkerSilent(node.name, False))

    def kill(self, node, restart_s):
        """The backend reports it at once, or only well after its node has fallen silent."""
        node.alive, reported_s = False, self.chance.choice((0.01, 0.01, 1, 30))
        if reported_s > NOTICE_S:
            self.later(NOTICE_S, self.hear, node, ev.WorkerSilent(node.name, True))
        self.later(reported_s, self._report_death, node)
        if restart_s is not None:
            self.later(restart_s, self._join, node.seat)

    def _report_death(self, node):
        if not node.seat.faulty:
            self.caller.lost_replicas(list(node.running))
        node.running.clear()
        self.hear(node, ev.WorkerLeft(node.name))

    def _check_at_the_end(self):
        self.caller.check_at_the_end()
        self.accounts.check_at_the_end()
        self.trust.check_at_the_end()
        invariants.check(self.engine._state)
        state = self.engine._state
        held = [
            *state.tasks,
            *state.values,
            *self.observer.open,
            *state.queued,
            *state.awaiting_probes,
        ]
        for node in self.nodes.values():
            if node.alive and not node.seat.faulty:
                things = [*node.computed, *node.values, *node.copies]
                things += [*node.consuming, *node.producing]
                held += [f"{thing} on {node.name}" for thing in things]
        assert not held, f"left held: {held}"

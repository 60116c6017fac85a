"""One mind behind all the faulty nodes. It sees every honest step, and times its moves by them."""

import math
from collections.abc import Collection
from random import Random

from nbart.model.messages import Busy, Mismatch, Pull
from nbart.model.names import Party, Role
from nbart.protocol.effects import Announce, Effect, Judge, Log, Rebuild, Recheck, Send
from nbart.protocol.events import Event, Received
from nbart.sim.faults.false_messages import FalseMessages
from nbart.sim.world import Watcher, World
from nbart.sim.world.host import Host
from nbart.sim.world.network import LATENCY_S

BUSY_EVERY_S = 2.0


class Adversary(Watcher):
    def __init__(self, world: World, faulty: Collection[Party], moves: int, rng: Random) -> None:
        self._world, self._rng = world, rng
        self._faulty = faulty
        self._lies = FalseMessages(world, faulty, rng)
        self._moves = moves
        # Some spend their moves at the start, and some keep them for the observer's turn.
        self._eagerness = rng.choice((0.1, 0.25, 0.6))
        consumers = [party for party in self._faulty if party.role is Role.CONSUMER]
        if consumers and world.grace_s < math.inf and rng.random() < 0.5:
            world.agenda.at(0.0, self._stay_busy, consumers[0])

    def event(self, host: Host, event: Event) -> None:
        if host.party in self._faulty and isinstance(event, Received):
            self._lies.heard.append(event.message)

    def effect(self, host: Host, effect: Effect) -> None:
        if host.party in self._faulty:
            if isinstance(effect, Send):
                self._lies.heard.append(effect.message)
        elif self._moves and _is_an_opening(effect) and self._rng.random() < self._eagerness:
            when = self._world.agenda.now
            if isinstance(effect, Announce) and host.machine and host.machine.deadline < math.inf:
                when = host.machine.deadline - LATENCY_S  # to race with the close
            self._moves -= 1
            self._world.agenda.at(when, self._strike, host.party)

    def _strike(self, victim: Party) -> None:
        rng, lies = self._rng, self._lies
        liars = [party for party in self._faulty if party.role is not victim.role]
        liar = rng.choice(liars if liars and rng.random() < 0.95 else list(self._faulty))
        moves = [lies.replayed, lies.from_earlier_transfer, lies.nonsense, lies.nonsense]
        if (liar.role, victim.role) == (Role.CONSUMER, Role.OBSERVER):
            moves += [lies.false_report] * 8
        message = rng.choice(moves)(liar)
        other_terms = rng.random() < (0.9 if isinstance(message, Mismatch) else 0.05)
        terms = lies.earlier if other_terms else self._world.roster
        self._world.carry(liar, victim, message, terms.digest)

    def _stay_busy(self, liar: Party) -> None:
        world = self._world
        if not (world.observer.machine and world.observer.machine.closed):
            world.carry(liar, world.roster.observer, Busy(), world.roster.digest)
            world.agenda.at(world.agenda.now + BUSY_EVERY_S, self._stay_busy, liar)


def _is_an_opening(effect: Effect) -> bool:
    """Whether the node has just changed its state, or has begun to wait for something."""
    if isinstance(effect, Send):
        return isinstance(effect.message, Pull)
    return isinstance(effect, Log | Judge | Rebuild | Recheck | Announce)

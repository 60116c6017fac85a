"""Honest nodes crash at their busiest moments, and start again, until the network heals."""

from collections.abc import Collection
from random import Random

from nbart.model.names import Party
from nbart.protocol.effects import Deliver, Effect, Judge, Log, Rebuild, SignLog
from nbart.protocol.events import Reconnected
from nbart.sim.world import Watcher, World
from nbart.sim.world.host import Host
from nbart.sim.world.network import DISK_S


class Crashes(Watcher):
    def __init__(self, world: World, faulty: Collection[Party], crashes: int, rng: Random) -> None:
        self._world, self._rng = world, rng
        self._faulty, self._heal_s = faulty, world.site.network.weather.heal_s
        self._crashes = crashes
        # Spread over the whole transfer, however many steps that has.
        self._risk = crashes / (4 * len(world.hosts) + 10)

    def effect(self, host: Host, effect: Effect) -> None:
        if not self._crashes or host.party in self._faulty:
            return
        # A crash at a random time would mostly find the node idle.
        if isinstance(effect, Log | Judge | Rebuild | Deliver | SignLog):
            risk = self._risk * (1 if isinstance(effect, Log) else 3)
            when = self._world.agenda.now + 4 * DISK_S * self._rng.random() ** 2
            if self._rng.random() < risk and when < self._heal_s:
                self._crashes -= 1
                self._world.agenda.at(when, self._crash, host)

    def _crash(self, host: Host) -> None:
        host.crash()
        agenda = self._world.agenda
        down_s = (self._heal_s - agenda.now) * self._rng.random() ** 4
        agenda.at(agenda.now + down_s, self.start, host)

    def start(self, host: Host) -> None:
        host.start()
        # Peers are told of the new connection only sometimes, so that nothing relies on it.
        if self._world.agenda.now and self._rng.random() < 0.5:
            for other in self._world.hosts.values():
                if other.party.role is not host.party.role:
                    other.handle(Reconnected(host.party.node))

"""What befalls a whole honest node at a set time, in all of its transfers."""

from collections.abc import Sequence
from dataclasses import dataclass

from nbart.model.records import Closing
from nbart.protocol.events import Reconnected
from nbart.protocol.grace import Workload
from nbart.sim.world import Host, World

_REDIAL_S = 0.01


@dataclass(frozen=True)
class Pause:
    """The node does not run. If its peers hang up, what they send meanwhile is lost."""

    node: str
    start_s: float
    seconds: float
    hang_up: bool = False

    def strike(self, worlds: Sequence[World]) -> None:
        for world, host in _hosts(worlds, self.node):
            world.note(host, f"pauses for {self.seconds:.3f} s")
        worlds[0].site.computers[self.node].pause(self.seconds, self.hang_up)
        if self.hang_up:
            worlds[0].agenda.at(self.start_s + self.seconds + _REDIAL_S, _redial, worlds, self.node)

    def __str__(self) -> str:
        return f"{self.node} pauses{', and its peers hang up' if self.hang_up else ''}"


@dataclass(frozen=True)
class Restart:
    """The node is killed, and is started again on what its disk holds, or on an empty one."""

    node: str
    start_s: float
    seconds: float
    loses_state: bool = False

    def strike(self, worlds: Sequence[World]) -> None:
        site = worlds[0].site
        site.computers[self.node].workload = Workload()
        for _, host in _hosts(worlds, self.node):
            if host.running:
                # An observer that forgot a verdict would give a second, and nothing can stop that.
                decided = any(isinstance(record, Closing) for record in host.journal.records)
                (host.lose_state if self.loses_state and not decided else host.crash)()
                site.agenda.at(self.start_s + self.seconds, host.start)
        site.agenda.at(self.start_s + self.seconds + _REDIAL_S, _redial, worlds, self.node)

    def __str__(self) -> str:
        return f"{self.node} is down{', and loses its state' if self.loses_state else ''}"


Mishap = Pause | Restart


def _hosts(worlds: Sequence[World], node: str) -> list[tuple[World, Host]]:
    return [(w, host) for w in worlds for party, host in w.hosts.items() if party.node == node]


def _redial(worlds: Sequence[World], node: str) -> None:
    for world, host in _hosts(worlds, node):
        for peer in world.roster.peers(host.party.role):
            world.hosts[peer].handle(Reconnected(node))
            host.handle(Reconnected(peer.node))

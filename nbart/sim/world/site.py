"""What the transfers of one simulation share: the time, the network, and the computers."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from random import Random
from typing import Any

from nbart.protocol.grace import Workload
from nbart.protocol.reporting import Inflow
from nbart.protocol.stalls import Stalls
from nbart.sim.world.agenda import Agenda
from nbart.sim.world.links import SimulatedLink
from nbart.sim.world.network import Network, Weather

CALM = Weather()


@dataclass(frozen=True)
class Speeds:
    """In bytes a second. `work` is hashing, decoding and writing, shared by a node's jobs."""

    upload: float = math.inf
    download: float = math.inf
    work: float = math.inf


class Computer:
    """One node, under all the roles that it plays in all transfers."""

    def __init__(self, agenda: Agenda, speeds: Speeds) -> None:
        self.uplink, self.downlink, self.processor = (
            SimulatedLink(agenda, rate) if rate < math.inf else None
            for rate in (speeds.upload, speeds.download, speeds.work)
        )
        self.stalls, self.workload, self.inflow = Stalls(), Workload(), Inflow()
        self.paused = False
        self.hung_up = False  # what arrives now is lost
        self.paused_s = 0.0  # in all
        self._agenda = agenda
        self._put_off: list[tuple[Callable[..., None], tuple[Any, ...]]] = []

    @property
    def awake_s(self) -> float:
        return self._agenda.now - self.paused_s

    def pause(self, seconds: float, hang_up: bool = False) -> None:
        """Run nothing for this long. Messages wait in its sockets, unless its peers hang up."""
        if not self.paused:
            self.stalls.note_reading(self._agenda.now, unread=False)
            self.paused, self.hung_up = True, hang_up
            self._agenda.at(self._agenda.now + seconds, self._wake, seconds)

    def put_off(self, action: Callable[..., None], *arguments: Any) -> None:
        self._put_off.append((action, arguments))

    def _wake(self, seconds: float) -> None:
        """In the order in which things fell due, so a timer comes before the news that voids it."""
        self.paused = self.hung_up = False
        self.paused_s += seconds
        self.stalls.note_pause(seconds, self._agenda.now)
        waiting, self._put_off = self._put_off, []
        for action, arguments in waiting:
            action(*arguments)


class Site:
    def __init__(
        self, weather: Weather = CALM, seed: int = 0, speeds: Mapping[str, Speeds] | None = None
    ) -> None:
        """`speeds` limits some nodes. The others' links and jobs take next to no time."""
        self.agenda, self.rng = Agenda(), Random(seed)
        self.network = Network(weather, self.rng)
        self.computers = defaultdict[str, Computer](lambda: Computer(self.agenda, Speeds()))
        self.computers.update((n, Computer(self.agenda, s)) for n, s in (speeds or {}).items())
        self.limited = bool(speeds)

    def transmit(self, sender: str, to: str, size_bytes: int, then: Callable[[], None]) -> None:
        """Two nodes have one connection, so a message waits behind other transfers' chunks."""
        uplink, downlink = self.computers[sender].uplink, self.computers[to].downlink
        if sender == to:
            then()
        else:
            _through(uplink, to, size_bytes, lambda: _through(downlink, sender, size_bytes, then))


def _through(
    link: SimulatedLink | None, connection: Hashable, size: int, then: Callable[[], None]
) -> None:
    if link:
        link.put(connection, size, then)
    else:
        then()

"""The game's clock. It has no randomness, so two runs differ only by what the players chose."""

from collections.abc import Collection
from random import Random

from nbart.model.names import Party
from nbart.model.terms import Roster
from nbart.sim.world.network import Network, Weather

# Nothing is lost, and a run ends before the first resend, so no time goes on timers.
_LATENCY_S = 0.001
_DISK_S = 1e-8
GATHER_S = 0.0  # so each report and each answer that a cheat could use goes out by itself
BRIEF_S = 0.05  # ample for the honest to finish
LATE_S = 0.08
GRACE_S = 0.1
NO_CLOSE_S = 0.3  # by now a close that was due has come, even one that the late put off
END_S = 0.6


class GameNetwork(Network):
    """Byzantine nodes are the quickest, and each honest producer is slower than the one before.

    So a consumer's first B blocks include the Byzantine ones, and the surplus is honest: the order
    that is worst for a consumer that stops early.
    """

    def __init__(self, roster: Roster, byzantine: Collection[str]) -> None:
        super().__init__(Weather(), Random(0))
        self._slowness = dict.fromkeys(roster.members, 1.0)
        self._slowness |= {p: 1 + i / len(roster.producers) for p, i in roster.producers.items()}
        self._slowness |= dict.fromkeys(byzantine, 0.1)

    def arrivals(self, sender: Party, to: Party, now: float) -> list[float]:
        return [now + _LATENCY_S * self._slowness[sender.node] * self._slowness[to.node]]

    def disk_s(self, now: float) -> float:
        return _DISK_S

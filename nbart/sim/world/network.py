"""When a message arrives, if it does, and how long disks take."""

from dataclasses import dataclass
from random import Random

from nbart.model.names import Party

LATENCY_S = 0.002
DISK_S = 0.001


@dataclass(frozen=True)
class Partition:
    """Nothing leaves these parties for the others, nor, if `both_ways`, reaches them."""

    inside: frozenset[Party]
    start_s: float
    end_s: float
    both_ways: bool = True

    def cuts(self, sender: Party, to: Party, now: float) -> bool:
        if not self.start_s <= now < self.end_s:
            return False
        leaves, enters = sender in self.inside, to in self.inside
        return leaves != enters and (leaves or self.both_ways)

    def __str__(self) -> str:
        inside = ", ".join(f"{party.role} {party.node}" for party in sorted(self.inside))
        how = "cut off" if self.both_ways else "unheard"
        return f"from {self.start_s:.3f} s to {self.end_s:.3f} s: {how}: {inside}"


@dataclass(frozen=True)
class Weather:
    """What goes wrong until `heal_s`. By default nothing does. Rates are per message or job."""

    heal_s: float = 0.0
    drop: float = 0.0
    repeat: float = 0.0
    delay: float = 0.0  # a delayed message is overtaken, so this also reorders
    stall: float = 0.0  # of a job or a sync
    longest_delay_s: float = 0.0
    partitions: tuple[Partition, ...] = ()

    def describe(self, crashes: int) -> list[str]:
        storm = (
            f"until {self.heal_s:.3f} s: {self.drop:.0%} of messages dropped, "
            f"{self.repeat:.0%} repeated, {self.delay:.0%} delayed, "
            f"{self.stall:.0%} of jobs stalled, up to {crashes} crashes"
        )
        return [storm, *map(str, self.partitions)] if self.heal_s else []


class Network:
    def __init__(self, weather: Weather, rng: Random) -> None:
        self.weather = weather
        self._random = rng.random
        self._last_arrival: dict[tuple[Party, Party], float] = {}

    def arrivals(self, sender: Party, to: Party, now: float) -> list[float]:
        """When each copy of a message sent now arrives. A healed link keeps the order."""
        weather, random, link = self.weather, self._random, (sender, to)
        arrival = max(now + LATENCY_S * (0.5 + random()), self._last_arrival.get(link, 0.0))
        self._last_arrival[link] = arrival
        if now >= weather.heal_s:
            return [arrival]
        if random() < weather.drop or any(p.cuts(sender, to, now) for p in weather.partitions):
            return []
        first = arrival + self._delay_s() if random() < weather.delay else arrival
        return [first, arrival + self._delay_s()] if random() < weather.repeat else [first]

    def disk_s(self, now: float) -> float:
        """How long a job or a sync that starts now takes."""
        stalls = now < self.weather.heal_s and self._random() < self.weather.stall
        return DISK_S * (0.5 + self._random()) + (self._delay_s() if stalls else 0.0)

    def _delay_s(self) -> float:
        # Mostly a few round trips, where the races are, and sometimes past a resend.
        return self.weather.longest_delay_s * self._random() ** 4

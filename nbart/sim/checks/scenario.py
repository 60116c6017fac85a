"""All that a seed decides before its run starts."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from random import Random

from nbart.crypto.keys import SecretKey
from nbart.model.layout import Layout
from nbart.model.messages import Chunk, Offer, Report
from nbart.model.names import Party, Role, listed
from nbart.model.terms import Roster
from nbart.protocol.machine import Machine
from nbart.protocol.predicates import BUDGET_STEPS
from nbart.sim.faults import KINDS, Fault, misbehave, targets
from nbart.sim.faults.deviant import Slow
from nbart.sim.faults.mishaps import Mishap
from nbart.sim.faults.producers import Drip
from nbart.sim.world import Speeds
from nbart.sim.world.network import Weather

CHUNK_BYTES = 8

# More kinds of fault, which need what only a simulator has.
OTHER_VALUE = "other-value"  # really computes and serves another value
DRIP = "drip"  # serves some of its block, and the rest a chunk now and then
LAST_MOMENT = "last-moment"  # holds its block or its report until the grace period runs out
MEDDLE = "meddle"  # follows the protocol, besides the adversary's moves


@dataclass(frozen=True)
class Transfer:
    roster: Roster
    value: bytes
    produced_s: float = 0.0  # when its producers start

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.value), self.roster.shape.blocks, CHUNK_BYTES)

    @property
    def download_bytes(self) -> int:
        """What each consumer has to fetch."""
        shape = self.roster.shape
        return (shape.blocks + shape.faulty_producers) * self.layout.block_bytes

    @property
    def other_value(self) -> bytes:
        return bytes(reversed(self.value)) + b"?"


@dataclass(frozen=True)
class Scenario:
    transfers: tuple[Transfer, ...]  # among the same nodes
    faults: dict[Party, Fault]
    moves: int  # the adversary's, at most
    grace_s: float
    min_rate_bytes_per_s: float
    in_time: bool  # no honest member is slower or later than the observer must allow for
    busy_s: float = 0.0  # the longest that the slowest honest node may need
    weather: Weather = field(default_factory=Weather)
    crashes: int = 0  # of honest nodes, at most, until the weather heals
    speeds: dict[str, Speeds] = field(default_factory=dict)
    mishaps: tuple[Mishap, ...] = ()
    offers: bool = True  # whether a block of one chunk rides along with its summary
    drip: tuple[int, float] = (1, 0.3)  # from which chunk, and the time between two
    standby: frozenset[str] = frozenset()
    called_s: float = math.inf  # when those are asked to compute after all
    idle_transfer_s: float = math.inf  # when the observer opens one more, which nobody joins
    budget_steps: float = BUDGET_STEPS

    @cached_property
    def calm_s(self) -> float:
        """From here on, nothing more goes wrong for an honest node."""
        ends = [self.weather.heal_s, *(m.start_s + m.seconds + 0.1 for m in self.mishaps)]
        ends += [transfer.produced_s for transfer in self.transfers]
        return max(*ends, self.called_s if self.called_s < math.inf else 0.0)

    def wrap(self, machine: Machine, key: SecretKey) -> Machine:
        fault = self.faults[Party(machine.role, machine.node)]
        if fault.kind == LAST_MOMENT:
            delay_s = self.grace_s if self.grace_s < math.inf else self.weather.heal_s
            return Slow(machine, key, (Chunk, Offer, Report), delay_s).as_machine()
        if fault.kind == DRIP:
            return Drip(machine, key, *self.drip).as_machine()
        return machine if fault.kind in (OTHER_VALUE, MEDDLE) else misbehave(machine, key, fault)

    def describe(self) -> list[str]:
        shape = self.transfers[0].roster.shape
        faults = ", ".join(f"{p.role} {p.node}={fault}" for p, fault in self.faults.items())
        lines = [
            ", ".join(f"{name} {number}" for name, number in vars(shape).items()),
            *(
                f"{t.roster.transfer}: a value of {len(t.value)} bytes, in chunks of "
                f"{CHUNK_BYTES}, from {t.produced_s:.3f} s"
                for t in self.transfers
            ),
            f"faulty: {faults or 'nobody'}, with up to {self.moves} moves besides",
            f"grace {self.grace_s:g} s, min_rate {self.min_rate_bytes_per_s:.4g} bytes/s"
            + (", and every honest member is in time" if self.in_time else ""),
            *(f"{node}: {speeds}" for node, speeds in self.speeds.items()),
            *self.weather.describe(self.crashes),
            *(
                f"from {m.start_s:.3f} s to {m.start_s + m.seconds:.3f} s: {m}"
                for m in self.mishaps
            ),
        ]
        if self.standby:
            lines.append(
                f"standing by, until {self.called_s:.3f} s: {listed(sorted(self.standby))}"
            )
        if self.budget_steps < BUDGET_STEPS:
            lines.append(f"a judgement may take {self.budget_steps} steps")
        return lines


@lru_cache(maxsize=1024)
def value_of(chunks: int, blocks: int, short_bytes: int = 0) -> bytes:
    """There are few values, so that seeds share their signatures."""
    value_bytes = max(0, chunks * CHUNK_BYTES * blocks - short_bytes)
    return Random(value_bytes).randbytes(value_bytes)


def pick_faults(rng: Random, roster: Roster, drips: int = 1) -> dict[Party, Fault]:
    """`drips` is how many times likelier a drip is than each other kind."""
    faults = {}
    shape = roster.shape
    for role, names, bound, extra in (
        (Role.PRODUCER, roster.producers, shape.faulty_producers, [OTHER_VALUE] + [DRIP] * drips),
        (Role.CONSUMER, roster.consumers, shape.faulty_consumers, [MEDDLE]),
    ):
        kinds = [*KINDS[role], *extra, LAST_MOMENT, MEDDLE]
        count = bound if rng.random() < 0.75 else rng.randint(0, bound)
        in_concert, fault = rng.random() < 0.4, None
        for node in rng.sample(list(names), count):
            if fault is None or not in_concert:
                kind = rng.choice(kinds)
                fault = Fault(kind, rng.choice([*targets(kind, roster)] or [None]))
            faults[Party(role, node)] = fault
    return faults

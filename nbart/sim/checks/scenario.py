"""All that a seed decides before its run starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from random import Random

from nbart.crypto.keys import SecretKey
from nbart.model.limits import MAX_CONSUMERS, MAX_PRODUCERS
from nbart.model.messages import Chunk, Report
from nbart.model.names import Party, Role
from nbart.model.shape import Shape
from nbart.model.terms import Roster
from nbart.protocol.machine import Machine
from nbart.sim.faults import KINDS, Fault, misbehave, targets
from nbart.sim.faults.deviant import Slow
from nbart.sim.members import roster_of
from nbart.sim.world.network import Partition, Weather

CHUNK_BYTES = 8

# Three more kinds, which need what only a simulator has.
OTHER_VALUE = "other-value"  # really computes and serves another value
LAST_MOMENT = "last-moment"  # holds its block or its report until the grace period runs out
MEDDLE = "meddle"  # follows the protocol, besides the adversary's moves


@dataclass(frozen=True)
class Scenario:
    roster: Roster
    value: bytes
    faults: dict[Party, Fault]
    moves: int  # the adversary's, at most
    weather: Weather
    crashes: int  # of honest nodes, at most
    grace_s: float
    allowance_s: float  # by which busy consumers may postpone the close

    @property
    def other_value(self) -> bytes:
        return bytes(reversed(self.value)) + b"?"

    def wrap(self, machine: Machine, key: SecretKey) -> Machine:
        fault = self.faults[Party(machine.role, machine.node)]
        if fault.kind == LAST_MOMENT:
            delay_s = self.grace_s if self.grace_s < math.inf else self.weather.heal_s
            return Slow(machine, key, (Chunk, Report), delay_s).as_machine()
        return machine if fault.kind in (OTHER_VALUE, MEDDLE) else misbehave(machine, key, fault)

    def describe(self) -> list[str]:
        weather = self.weather
        faults = ", ".join(f"{p.role} {p.node}={fault}" for p, fault in self.faults.items())
        return [
            ", ".join(f"{field} {number}" for field, number in vars(self.roster.shape).items()),
            f"a value of {len(self.value)} bytes, in chunks of {CHUNK_BYTES}",
            f"faulty: {faults or 'nobody'}, with up to {self.moves} moves besides",
            f"grace {self.grace_s:g} s, and up to {self.allowance_s:g} s more for busy consumers",
            f"until {weather.heal_s:.3f} s: {weather.drop:.0%} of messages dropped, "
            f"{weather.repeat:.0%} repeated, {weather.delay:.0%} delayed, "
            f"{weather.stall:.0%} of jobs stalled, up to {self.crashes} crashes",
            *(
                f"from {cut.start_s:.3f} s to {cut.end_s:.3f} s: "
                f"{'cut off' if cut.both_ways else 'unheard'}: "
                + ", ".join(f"{party.role} {party.node}" for party in sorted(cut.inside))
                for cut in weather.partitions
            ),
        ]


def pick_scenario(rng: Random, fixed: Mapping[str, int]) -> Scenario:
    shape = pick_shape(rng, fixed)
    shared_nodes = min(shape.producers, shape.consumers) if rng.random() < 0.1 else 0
    roster = roster_of(shape, shared_nodes=shared_nodes)
    # Few sizes, so that seeds share their signatures. Twenty chunks outrun the credit.
    chunks = rng.choices((0, 1, 2, 3, 20), (1, 7, 7, 4, 0.7))[0]
    value_bytes = max(0, chunks * CHUNK_BYTES * shape.blocks - rng.choice((0, 5)))
    weather = _pick_weather(rng, roster)
    return Scenario(
        roster,
        Random(value_bytes).randbytes(value_bytes),
        _pick_faults(rng, roster),
        moves=rng.choice((0, 4, 12, 30)),
        weather=weather,
        crashes=rng.choice((0, 1, 2, 5)) if weather.heal_s else 0,
        grace_s=rng.choices((math.inf, 0.0, 0.02, 1.5, 30.0), (24, 2, 4, 6, 1))[0],
        allowance_s=rng.choice((0.01, 4.0)),
    )


def pick_shape(rng: Random, fixed: Mapping[str, int]) -> Shape:
    """Mostly small, and mostly tight against the bounds. Raises UsageError if none can fit."""
    large = rng.random() < 0.03
    faulty = (2, 3) if large else (0, 1, 1, 1, 1, 1, 2)
    spare = (0, 1, 2, 3) if large else (0, 0, 0, 1, 1, 2)
    most_p, most_c = fixed.get("producers", MAX_PRODUCERS), fixed.get("consumers", MAX_CONSUMERS)
    least_b = fixed.get("blocks", 1)
    room_p = min((most_p - 1) // 2, most_p - least_b)
    f_p = fixed.get("faulty_producers", max(0, min(rng.choice(faulty), room_p)))
    f_c = fixed.get("faulty_consumers", max(0, min(rng.choice(faulty), most_c - 1)))
    n_p = fixed.get("producers", min(most_p, f_p + max(f_p + 1, least_b) + rng.choice(spare)))
    n_c = fixed.get("consumers", min(most_c, f_c + 1 + rng.choice(spare)))
    most_b = max(1, n_p - f_p)
    blocks = fixed.get("blocks", rng.choice((most_b, rng.randint(1, most_b))))
    return Shape(n_p, n_c, f_p, f_c, blocks)


def _pick_faults(rng: Random, roster: Roster) -> dict[Party, Fault]:
    faults = {}
    for role, names, bound, extra in (
        (Role.PRODUCER, roster.producers, roster.shape.faulty_producers, [OTHER_VALUE]),
        (Role.CONSUMER, roster.consumers, roster.shape.faulty_consumers, [MEDDLE]),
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


def _pick_weather(rng: Random, roster: Roster) -> Weather:
    if rng.random() < 0.1:
        return Weather()
    heal_s = rng.choice((0.1, 1.5, 1.5, 3.0, 6.0)) * (0.5 + rng.random())
    partitions = []
    for _ in range(rng.choice((0, 0, 1, 2))):
        inside = rng.sample(list(roster.parties), rng.randint(1, len(roster.parties) // 2))
        start_s = heal_s * rng.random() ** 4
        end_s = rng.uniform(start_s, heal_s)
        partitions.append(Partition(frozenset(inside), start_s, end_s, rng.random() < 0.7))
    return Weather(
        heal_s,
        drop=rng.choice((0, 0, 0.03, 0.1, 0.3)),
        repeat=rng.choice((0, 0.05, 0.2)),
        delay=rng.choice((0, 0.1, 0.5)),
        stall=rng.choice((0, 0.1, 0.4)),
        longest_delay_s=rng.choice((0.02, 0.3, 3.0)),
        partitions=tuple(partitions),
    )

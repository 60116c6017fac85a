"""A seed's storm: one transfer, on a network that loses messages, among nodes that crash."""

import math
from random import Random

from nbart.model.names import Role
from nbart.model.shape import Shape
from nbart.model.terms import Roster
from nbart.protocol.predicates import BUDGET_STEPS
from nbart.sim.checks.scenario import Scenario, Transfer, pick_faults, value_of
from nbart.sim.faults.mishaps import Mishap, Pause, Restart
from nbart.sim.members import roster_of
from nbart.sim.world.network import Partition, Weather

AMPLE_GRACE_S = 30.0  # outlasts any storm, and the resending after it


def pick_storm(rng: Random, shape: Shape) -> Scenario:
    shared_nodes = min(shape.producers, shape.consumers) if rng.random() < 0.1 else 0
    roster = roster_of(shape, shared_nodes=shared_nodes)
    chunks = rng.choices((0, 1, 2, 3, 20), (1, 7, 7, 4, 0.5))[0]  # twenty outrun the credit
    transfer = Transfer(roster, value_of(chunks, shape.blocks, rng.choice((0, 5))))
    weather, faults = _pick_weather(rng, roster), pick_faults(rng, roster)
    grace_s = rng.choices((math.inf, 0.0, 0.02, 1.5, AMPLE_GRACE_S), (24, 2, 4, 6, 0.5))[0]
    standby = frozenset(rng.sample(list(roster.producers), shape.faulty_producers))
    if rng.random() < 0.85:
        standby = frozenset()
    missing = standby | {party.node for party in faults if party.role is Role.PRODUCER}
    called = standby and (len(missing) > shape.faulty_producers or rng.random() < 0.3)
    return Scenario(
        (transfer,),
        faults,
        moves=rng.choice((0, 4, 12, 30)),
        grace_s=grace_s,
        min_rate_bytes_per_s=transfer.download_bytes / rng.choice((0.01, 4.0)),
        in_time=grace_s >= AMPLE_GRACE_S or (grace_s > 1 and not weather.heal_s),
        weather=weather,
        crashes=rng.choice((0, 1, 2, 5)) if weather.heal_s else 0,
        mishaps=_pick_mishaps(rng, roster, weather.heal_s),
        offers=rng.random() < 0.6,
        drip=(rng.randrange(chunks + 1), rng.choice((0.02, 0.3))),
        standby=standby,
        called_s=(weather.heal_s or 0.1) * rng.random() ** 3 if called else math.inf,
        budget_steps=rng.choice((0, 20)) if rng.random() < 0.06 else BUDGET_STEPS,
    )


def _pick_mishaps(rng: Random, roster: Roster, heal_s: float) -> tuple[Mishap, ...]:
    if not heal_s or rng.random() < 0.8:
        return ()
    start_s = heal_s * rng.random() ** 2
    seconds = (heal_s - start_s) * rng.random() ** 2
    if rng.random() < 0.5:
        return (Restart(roster.observer.node, start_s, seconds, loses_state=True),)
    return (Pause(rng.choice(list(roster.members)), start_s, seconds, rng.random() < 0.5),)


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

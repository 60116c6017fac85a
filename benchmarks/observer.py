"""What a large cluster costs its observer, in the simulator."""

import random
from functools import partial

from benchmarks.report import heading, target
from nbart.model.names import Party, Role
from nbart.model.shape import Shape
from nbart.sim.faults import KINDS, Fault, misbehave, targets
from nbart.sim.members import roster_of
from nbart.sim.world import World
from nbart.sim.world.network import Weather

# Late messages make each consumer report many times, which is the observer's worst case.
SCATTERED = Weather(heal_s=20, delay=0.5, longest_delay_s=5)


def main() -> None:
    heading("31×100 in the simulator, with 10 and 33 faulty: the worst of three seeds")
    worlds = [_play(seed) for seed in range(3)]
    target("the observer's CPU", max(w.observer.counts.cpu_s for w in worlds), " s", most=5)
    log_bytes = max(sum(map(len, world.observer.journal.lines)) for world in worlds)
    target("the observer's log", log_bytes / 1e6, " MB", most=20)


def _play(seed: int) -> World:
    rng, roster = random.Random(seed), roster_of(Shape.of(31, 100, 10, 33), f"seed-{seed}")
    wraps = {}
    for role, members, count in (
        (Role.PRODUCER, roster.producers, 10),
        (Role.CONSUMER, roster.consumers, 33),
    ):
        for node in rng.sample(list(members), count):
            kind = rng.choice(list(KINDS[role]))
            fault = Fault(kind, rng.choice(targets(kind, roster) or [None]))
            wraps[Party(role, node)] = partial(misbehave, fault=fault)
    value = rng.randbytes(500)
    world = World(roster, value, wraps=wraps, weather=SCATTERED, seed=seed, logs=True, measure=True)
    world.run()
    closing = world.observer.certificate
    assert closing
    certified = {*closing.certified_producers, *closing.certified_consumers, "observer"}
    assert all(party.node in certified for party in roster.parties if party not in wraps)
    return world

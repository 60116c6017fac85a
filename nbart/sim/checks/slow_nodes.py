"""A seed without a storm: nothing is lost, but bytes take time, and transfers share the nodes.

Every honest member is in time by construction, so no close may cost one anything. `min_rate` is
set just under what the slowest consumer manages, and no producer is a grace period late.
"""

import math
from random import Random

from nbart.model.limits import MAX_CREDIT_CHUNKS
from nbart.model.names import Party, Role
from nbart.model.shape import Shape
from nbart.protocol.participant import PATIENCE_S
from nbart.sim.checks.scenario import CHUNK_BYTES, Scenario, Transfer, pick_faults, value_of
from nbart.sim.faults.mishaps import Mishap, Pause, Restart
from nbart.sim.members import roster_of
from nbart.sim.world import Speeds

MARGIN = 1.25  # of the slowest consumer's rate over min_rate


def pick_slow_nodes(rng: Random, shape: Shape) -> Scenario:
    grace_s = rng.choices((1.0, 4.0), (9, 1))[0]
    sizes = [rng.choices((1, 2, 3, 10, 20), (4, 4, 4, 1.5, 0.5))[0]]
    sizes += [rng.choice((1, 1, 2, 5)) for _ in range(rng.choice((0, 0, 0, 0, 1, 1, 1, 2)))]
    transfers = tuple(
        Transfer(
            roster_of(shape, f"simulated-{number + 1}" if number else "simulated"),
            value_of(chunks, shape.blocks),
            rng.choice((0.0, grace_s * rng.random())) if number else 0.0,
        )
        for number, chunks in enumerate(sizes)
    )
    roster = transfers[0].roster
    faults = pick_faults(rng, roster, drips=4) if rng.random() < 0.7 else {}
    total_bytes = sum(transfer.download_bytes for transfer in transfers)
    # How long the bottleneck needs for all of it. Now and then, the surplus alone outlasts a lease.
    slow_s = grace_s * rng.uniform(2, 5) + (rng.uniform(8, 14) if rng.random() < 0.2 else 0.0)
    speeds, hashed_s = _pick_speeds(rng, transfers, slow_s, grace_s)
    began_s = max(transfer.produced_s for transfer in transfers) + hashed_s
    honest = [p for p in roster.parties if p not in faults]
    mishaps = _pick_mishaps(rng, honest, began_s + 0.1 + slow_s * rng.random() ** 2, grace_s)
    busy_s = slow_s
    if any(isinstance(m, Restart) and m.node in roster.producers for m in mishaps):
        # What was on its way is sent again.
        window_bytes = sum(min(MAX_CREDIT_CHUNKS, chunks) * CHUNK_BYTES for chunks in sizes)
        busy_s += slow_s * window_bytes / total_bytes * shape.consumers
    return Scenario(
        transfers,
        faults,
        # A liar's pulls would take the uplinks' time from the honest.
        moves=0 if any(s.upload < math.inf for s in speeds.values()) else rng.choice((0, 4)),
        grace_s=grace_s,
        min_rate_bytes_per_s=total_bytes / busy_s / MARGIN,
        in_time=True,
        busy_s=hashed_s + busy_s,
        speeds=speeds,
        mishaps=mishaps,
        offers=False,  # here a chunk takes seconds, and a block that rides along is 1/64 of one
        drip=(rng.randrange(sizes[0]), slow_s / sizes[0] * rng.choice((0.5, 2, 5))),
        idle_transfer_s=began_s + slow_s * rng.random() if rng.random() < 0.3 else math.inf,
    )


def _pick_speeds(
    rng: Random, transfers: tuple[Transfer, ...], slow_s: float, grace_s: float
) -> tuple[dict[str, Speeds], float]:
    """One bottleneck that needs `slow_s`. Also returns how long the producers hash."""
    roster = transfers[0].roster
    shape, producers, consumers = roster.shape, list(roster.producers), list(roster.consumers)
    blocks_bytes = sum(transfer.layout.block_bytes for transfer in transfers)
    total_bytes = sum(transfer.download_bytes for transfer in transfers)
    slow = rng.sample(consumers, rng.choice((1, 1, len(consumers))))
    speeds: dict[str, Speeds] = {}
    upload = math.inf
    match rng.choice(("download", "download", "download", "upload", "work")):
        case "download":
            speeds = dict.fromkeys(slow, Speeds(download=total_bytes / slow_s))
        case "work":  # storing each chunk, and then decoding
            work_bytes = total_bytes + shape.blocks * blocks_bytes
            speeds = dict.fromkeys(slow, Speeds(work=work_bytes / slow_s))
        case _:  # at worst, the surplus goes only after the rest
            upload = 2 * shape.consumers * blocks_bytes / slow_s
    hashed_s = grace_s * rng.choices((0, 0.2, 3, 20), (10, 5, 3, 2))[0]
    work = shape.producers * blocks_bytes / hashed_s if hashed_s else math.inf
    if min(upload, work) < math.inf:
        speeds |= dict.fromkeys(producers, Speeds(upload=upload, work=work))
    return speeds, hashed_s


def _pick_mishaps(
    rng: Random, honest: list[Party], start_s: float, grace_s: float
) -> tuple[Mishap, ...]:
    """A member is away for a part of the grace period. The observer, for any time."""
    observer, brief_s = honest[-1].node, grace_s / 4 * rng.random()
    long_s = grace_s * rng.uniform(0.5, 6)
    match rng.randrange(9):
        case 0 | 1:
            return (Pause(observer, start_s, long_s, hang_up=rng.random() < 0.5),)
        case 2:
            return (Pause(rng.choice(honest).node, start_s, brief_s),)
        case 3:  # they all live on one machine, which sleeps
            return tuple(Pause(party.node, start_s, 2 * PATIENCE_S) for party in honest)
        case 4:
            producers = [party.node for party in honest if party.role is Role.PRODUCER]
            return (Restart(rng.choice(producers), start_s, brief_s),)
        case 5:
            return (Restart(observer, start_s, long_s, loses_state=rng.random() < 0.5),)
    return ()

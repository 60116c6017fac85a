"""Whether a finished run kept the paper's promises, and gave outsiders their due."""

from collections.abc import Iterator

from nbart.model.names import Party, Role
from nbart.model.records import BlockVerified, SummaryReceived
from nbart.protocol.observer import Observer
from nbart.sim.incentives.deviations import Deviation
from nbart.sim.incentives.symmetry import Nodes, without
from nbart.sim.world import World
from nbart.sim.world.disk import encoded


def certified(world: World) -> Nodes:
    certificate = world.observer.certificate
    return certificate.certified_producers + certificate.certified_consumers if certificate else ()


def delivered(world: World, consumer: str) -> list[bytes]:
    return world.hosts[Party(Role.CONSUMER, consumer)].disk.delivered


def harms(world: World, deviation: Deviation, byzantine: Nodes) -> Iterator[str]:
    """How the coalition's observable behaviour (section 4.2) falls short of the protocol's."""
    roster, observer = world.roster, world.observer.machine
    assert isinstance(observer, Observer)
    manifest, _ = encoded(roster, world.value)
    for consumer in without(roster.consumers, (*deviation.members, *byzantine)):
        summaries, blocks = _taken(world, consumer)
        for producer in deviation.producers.nodes:
            if (producer, manifest.digest) not in summaries:
                yield f"{consumer} never gets {producer}'s summary of the true value"
            elif producer not in blocks and producer in roster.prodset(consumer):
                yield f"{consumer} never gets {producer}'s block"
    for consumer in deviation.consumers.nodes:
        _, blocks = _taken(world, consumer)
        prodset = roster.prodset(consumer)
        for producer in without(roster.producers, byzantine):
            if producer not in observer.evidence.vouches.get(consumer, ()):
                yield f"{consumer} never vouches for {producer}"
            elif producer in prodset and producer not in (*blocks, *deviation.members):
                yield f"{consumer} never takes {producer}'s whole block"


def _taken(world: World, consumer: str) -> tuple[set[tuple[str, bytes]], set[str]]:
    records = world.hosts[Party(Role.CONSUMER, consumer)].journal.records
    return (
        {(r.producer, r.summary.digest) for r in records if isinstance(r, SummaryReceived)},
        {r.producer for r in records if isinstance(r, BlockVerified)},
    )


def violations(world: World, byzantine: Nodes, need_not_consume: Nodes) -> Iterator[str]:
    """NBART 1 to 7, for all but the Byzantine. Where 1 holds for all, so does 3."""
    consumers = without(world.roster.consumers, byzantine)
    for consumer in consumers:
        values = delivered(world, consumer)
        if any(value != world.value for value in values):
            yield f"NBART 1 (Validity): {consumer} consumes a wrong value"
        if len(values) > 1:
            yield f"NBART 2 (Integrity): {consumer} consumes twice"
        if not values and consumer not in need_not_consume:
            yield f"NBART 4 (Eventual Consumption): {consumer} never gets the value"
    if world.observer.certificate is None:
        yield "NBART 5 (Evidence): the observer certifies nobody"
    for producer in without(world.roster.producers, (*byzantine, *certified(world))):
        yield f"NBART 6 (Producer Certification): {producer} is not certified"
    for consumer in without(consumers, certified(world)):
        yield f"NBART 7 (Consumer Certification): {consumer} is not certified"

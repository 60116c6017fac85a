"""Each kind of fault, alone, on a network that loses nothing."""

from functools import partial
from random import Random

import pytest

from nbart.errors import TransferFailed, UsageError
from nbart.model.certificate import Outcome
from nbart.model.limits import CHUNK_BYTES
from nbart.model.names import Party, Role
from nbart.model.reasons import Cause
from nbart.model.shape import Shape
from nbart.sim.faults import KINDS, Fault, misbehave
from nbart.sim.members import roster_of
from nbart.sim.world import World

ROSTER = roster_of(Shape.of(5, 3, 1, 1))
P1, C1 = Party(Role.PRODUCER, "p1"), Party(Role.CONSUMER, "c1")

# With F_C = 1, a producer that snubs one consumer looks like one that this consumer omits.
WITHHELD = {
    (P1, "silent"): Cause.SILENT,
    (P1, "crash"): Cause.UNVOUCHED,
    (P1, "slow"): None,
    (P1, "wrong-value"): Cause.OTHER_MANIFEST,
    (P1, "corrupt-block"): Cause.BAD_BLOCK,
    (P1, "equivocate"): Cause.OTHER_MANIFEST,
    (P1, "skip-block"): Cause.UNVOUCHED,
    (P1, "snub:c0"): None,
    (C1, "silent"): Cause.SILENT,
    (C1, "crash"): Cause.SILENT,
    (C1, "slow"): None,
    (C1, "free-ride"): Cause.NO_RECEIPT,
    (C1, "omit:p0"): None,
    (C1, "forge:p0"): Cause.FORGERY,
}


def play(faults, value=b"a value of several chunks " * 9, **options):
    wraps = {
        party: partial(misbehave, fault=Fault.parse(text, party.role, ROSTER))
        for party, text in faults.items()
    }
    world = World(ROSTER, value, wraps=wraps, **options)
    world.run(until_s=100)
    return world


def test_the_table_has_every_kind():
    kinds = {(party.role, text.partition(":")[0]) for party, text in WITHHELD}
    assert kinds == {(role, kind) for role in KINDS for kind in KINDS[role]}


@pytest.mark.parametrize("value_bytes", [0, 1000, 5 * CHUNK_BYTES + 1])
@pytest.mark.parametrize(("party", "text"), WITHHELD)
def test_a_fault_costs_only_its_own_node_and_for_its_own_reason(party, text, value_bytes):
    value = Random(0).randbytes(value_bytes)
    world = play({party: text}, value, chunk_bytes=CHUNK_BYTES)
    certificate = world.observer.certificate
    withheld = certificate.withheld_producers | certificate.withheld_consumers
    cause = WITHHELD[party, text]
    assert certificate.closed
    assert {n: why.cause for n, why in withheld.items()} == ({party.node: cause} if cause else {})
    for other, host in world.hosts.items():
        assert not host.running
        if other.role is Role.CONSUMER and other != party:
            assert host.disk.delivered == [value]


@pytest.mark.parametrize("faults", [{P1: "snub:c1"}, {C1: "omit:p1"}])
def test_a_snub_and_an_omission_leave_the_same_gap(faults):
    vouches = play(faults).observer.machine.evidence.vouches
    assert {(c, p) for c in vouches for p in ROSTER.producers if p not in vouches[c]} == {
        ("c1", "p1")
    }


@pytest.mark.parametrize("party", [P1, C1])
def test_a_slow_node_finishes_a_second_or_two_late(party):
    world = World(ROSTER, b"v", wraps={party: partial(misbehave, fault=Fault("slow"))})
    world.run(until_s=1)
    assert not world.observer.machine.closed
    world.run(until_s=2)
    assert world.observer.certificate.outcome is Outcome.COMPLETE


def test_a_crash_comes_in_the_middle_of_the_bytes():
    world = play({P1: "crash", C1: "crash"})
    producer, consumer = world.hosts[P1], world.hosts[C1]
    assert isinstance(producer.stop.error, TransferFailed)
    assert isinstance(consumer.stop.error, TransferFailed)
    assert producer.counts.payload_bytes > 0
    assert consumer.counts.jobs["StoreChunk"] > 0
    assert not consumer.disk.delivered


@pytest.mark.parametrize("kind", ["wrong-value", "corrupt-block"])
@pytest.mark.parametrize("liars", [2, 4, 5])
def test_more_liars_than_the_bound_close_the_transfer_as_failed(kind, liars):
    world = play({Party(Role.PRODUCER, f"p{i}"): kind for i in range(liars)})
    assert world.observer.certificate.outcome is Outcome.FAILED


@pytest.mark.parametrize(
    ("text", "role", "says"),
    [
        ("free-ride", Role.PRODUCER, "skip-block and snub:CONSUMER"),
        ("omit", Role.CONSUMER, "omit:PRODUCER"),
        ("slow:p0", Role.CONSUMER, "The kinds are silent"),
        ("snub:p0", Role.PRODUCER, "The consumers are c0, c1 and c2"),
        ("silent", Role.OBSERVER, "the observer is trusted"),
    ],
)
def test_a_fault_that_cannot_be_is_refused_with_the_choices(text, role, says):
    with pytest.raises(UsageError, match=says):
        Fault.parse(text, role, ROSTER)

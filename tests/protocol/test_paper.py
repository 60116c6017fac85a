"""Section 3 of the paper, claim by claim."""

from dataclasses import replace
from itertools import combinations, permutations, product

import pytest

from nbart.errors import UsageError
from nbart.model import statements
from nbart.model.messages import Chunk, Pull, Report, Summary
from nbart.model.records import State
from nbart.model.shape import Shape
from nbart.protocol.effects import Announce, Deliver
from nbart.sim.members import roster_of
from nbart.sim.world.disk import encoded
from tests.protocol.bench import (
    CONSUMERS,
    OTHER_VALUE,
    PRODUCERS,
    ROSTER,
    VALUE,
    Bench,
    altered,
    chunks,
    corrupted,
    report,
    summary,
)

SHAPES = [
    Shape(n_p, n_c, f_p, 0, blocks)
    for n_p, n_c in product(range(1, 10), range(1, 10))
    for f_p in range((n_p + 1) // 2)
    for blocks in range(1, n_p - f_p + 1)
]


# The bounds, and who sends a block to whom.


def test_a_shape_exists_exactly_within_the_bounds():
    for n_p, n_c, f_p, f_c, blocks in product(range(7), range(4), range(4), range(4), range(8)):
        if n_p >= 2 * f_p + 1 and n_c >= f_c + 1 and 1 <= blocks <= n_p - f_p:
            Shape(n_p, n_c, f_p, f_c, blocks)
        else:
            with pytest.raises(UsageError):
                Shape(n_p, n_c, f_p, f_c, blocks)


def test_a_prodset_is_the_next_b_plus_f_producers_round_the_ring():
    assert [ROSTER.prodset(c) for c in CONSUMERS] == [
        ("p0", "p1", "p2"),
        ("p0", "p3", "p4"),
        ("p1", "p2", "p3"),
    ]
    for shape in SHAPES:
        size, ring = shape.blocks + shape.faulty_producers, [*range(shape.producers)] * 2
        for j in range(shape.consumers):
            k = j * size % shape.producers
            assert shape.prodset(j) == tuple(sorted(set(ring[k : k + size])))
            assert len(shape.prodset(j)) == size


def test_conset_is_the_inverse_of_prodset():
    for shape in SHAPES:
        for i, j in product(range(shape.producers), range(shape.consumers)):
            assert (j in shape.conset(i)) == (i in shape.prodset(j))


def test_the_loads_of_two_producers_differ_by_at_most_one():
    for shape in SHAPES:
        loads = [len(shape.conset(i)) for i in range(shape.producers)]
        assert max(loads) - min(loads) <= 1


# Algorithm 1.


def test_a_producer_sends_every_consumer_the_signed_hashes_of_all_blocks():
    producer = Bench("p4")
    manifest, _ = encoded(ROSTER, VALUE)
    for consumer in CONSUMERS:
        (sent,) = producer.sent(Summary, to=consumer)
        assert sent.manifest == manifest
        assert ROSTER.keys["p4"].verify(statements.summary(ROSTER, sent.digest), sent.signature)


def test_a_producer_sends_its_own_block_and_only_to_its_conset():
    producer = Bench("p3")
    for consumer in CONSUMERS:
        producer.hear(consumer, Pull(0, 8))
    got = {c: b"".join(k.payload for k in producer.sent(Chunk, to=c)) for c in CONSUMERS}
    block = encoded(ROSTER, VALUE)[1][3]
    assert got == {"c0": b"", "c1": block, "c2": block}


# Algorithms 2 and 3.


def test_a_consumer_leaves_init_when_f_plus_one_producers_sign_the_same_hashes():
    consumer = Bench("c0")
    consumer.hear_summaries("p0", value=OTHER_VALUE)
    consumer.hear_summaries("p1", "p1")
    assert consumer.machine.state is State.INIT
    assert not consumer.sent(Pull)
    consumer.hear_summaries("p4")
    assert consumer.machine.state is State.GOT_HASHES
    assert consumer.machine.manifest == summary("p1").manifest


def test_hashes_count_only_with_their_senders_signature():
    consumer = Bench("c0")
    for sender in PRODUCERS:
        consumer.hear(sender, summary("p0"))
    assert consumer.machine.state is State.INIT


def test_a_consumer_takes_blocks_only_from_its_prodset():
    consumer = Bench("c0")
    consumer.hear_summaries(*PRODUCERS)
    assert [p for p in PRODUCERS if consumer.sent(Pull, to=p)] == ["p0", "p1", "p2"]
    consumer.hear_blocks("p0")
    consumer.hear("p3", *chunks("p3", "c1"))
    assert consumer.machine.state is State.GOT_HASHES


@pytest.mark.parametrize("senders", [*combinations(PRODUCERS, 2)], ids="+".join)
def test_any_b_correct_blocks_take_a_consumer_to_consumed(senders):
    roster = roster_of(Shape(5, 5, 2, 0, 2))
    node = next(c for c in roster.consumers if set(senders) <= set(roster.prodset(c)))
    consumer = Bench(node, roster)
    consumer.hear_summaries(*PRODUCERS)
    consumer.hear_blocks(senders[0])
    assert consumer.machine.state is State.GOT_HASHES
    assert not consumer.sent(Report)
    consumer.hear_blocks(senders[1])
    assert consumer.machine.state is State.CONSUMED
    assert consumer.disk.delivered == [VALUE]


def test_a_block_that_fails_its_hash_neither_counts_nor_is_vouched_for():
    consumer = Bench("c0")
    consumer.hear_summaries(*PRODUCERS)
    consumer.hear("p0", *corrupted(chunks("p0", "c0")))
    consumer.hear_blocks("p0", "p1")
    assert consumer.machine.state is State.GOT_HASHES
    consumer.hear_blocks("p2")
    (sent,) = consumer.sent(Report)
    assert consumer.disk.delivered == [VALUE]
    assert (set(sent.seals), sent.bad_blocks) == ({"p1", "p2"}, ("p0",))


def test_the_first_report_holds_every_producer_that_sent_the_correct_hashes():
    consumer = Bench("c0")
    consumer.hear_summaries("p0", "p1", "p3")
    consumer.hear_summaries("p4", value=OTHER_VALUE)
    consumer.hear_blocks("p0", "p1")
    (sent,) = consumer.sent(Report)
    assert set(sent.dissents) == {"p4"}
    assert altered(sent, dissents={}) == report("c0", ["p0", "p1", "p3"])


@pytest.mark.parametrize("late", [*permutations(["p2", "p3", "p4"])], ids="+".join)
def test_a_consumer_reports_again_after_each_late_producer_and_consumes_once(late):
    consumer, done = Bench("c0"), ["p0", "p1"]
    consumer.hear_summaries(*done)
    consumer.hear_blocks(*done)
    for producer in late:
        consumer.acknowledge()
        consumer.hear_summaries(producer)
        consumer.hear_blocks(producer)
        consumer.acknowledge()
        done.append(producer)
        assert consumer.sent(Report)[-1] == report("c0", done)
    assert len(consumer.did(Deliver)) == 1


# Algorithm 4, and the predicates of section 3.3.


def certified(observer):
    certificate = observer.machine.certificate
    return (
        {*certificate.certified_producers, *certificate.certified_consumers}
        if certificate
        else set()
    )


def test_the_observer_ignores_a_report_that_its_consumer_did_not_sign():
    observer = Bench("observer")
    observer.hear("c0", replace(report("c0"), signature=report("c1").signature))
    observer.hear("c1", report("c0"))
    assert observer.machine.evidence.vouches == {}


def test_the_observer_certifies_again_as_evidence_comes():
    observer = Bench("observer")
    observer.hear_reports("c0", "c1", "c2", of=PRODUCERS[:4])
    observer.hear_reports("c0", "c1")
    certificates = [announce.certificate for announce in observer.did(Announce)]
    sizes = [(len(c.certified_producers), len(c.certified_consumers)) for c in certificates]
    assert sizes == [(4, 2), (4, 3), (5, 3)]


def test_nobody_is_certified_with_fewer_than_n_minus_f_consumers():
    observer = Bench("observer")
    observer.hear_reports("c0")
    assert certified(observer) == set()
    observer.hear_reports("c2")
    assert certified(observer) == {*PRODUCERS, "c0", "c2"}


def test_nobody_is_certified_unless_the_consumers_share_n_minus_f_producers():
    observer = Bench("observer")
    for consumer, missing in zip(CONSUMERS, PRODUCERS, strict=False):
        observer.hear_reports(consumer, of=[p for p in PRODUCERS if p != missing])
    assert certified(observer) == set()
    observer.hear_reports("c1")
    assert certified(observer) == {*PRODUCERS, *CONSUMERS}


def test_a_producer_in_the_prodset_is_certified_by_its_block_and_not_by_its_summary():
    observer = Bench("observer")
    for consumer in CONSUMERS:
        honest = report(consumer, PRODUCERS[1:])
        summaries = {**honest.summaries, "p0": summary("p0").signature}
        observer.hear(consumer, altered(honest, summaries=summaries))
    assert certified(observer) == {*PRODUCERS[1:], *CONSUMERS}
    assert [c for c, row in observer.machine.evidence.vouches.items() if "p0" in row] == ["c2"]

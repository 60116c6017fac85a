"""Terms that differ, and bounds that are broken."""

from dataclasses import replace

import pytest

from nbart.errors import TransferFailed
from nbart.model.messages import Alarm, Hello, Mismatch
from nbart.model.records import State
from nbart.protocol.effects import EndRole, Fail
from nbart.sim.members import roster_of
from tests.protocol.bench import OTHER_VALUE, ROSTER, SHAPE, Bench, chunks, corrupted, summary

OTHER_TERMS = roster_of(replace(SHAPE, blocks=3))


def differ(bench, peer):
    bench.hear(peer, Mismatch(OTHER_TERMS.outline, wants_answer=False), terms=OTHER_TERMS)


def test_two_nodes_with_other_terms_each_name_the_peer_and_the_field_and_fall_quiet():
    ours, theirs = Bench("c0"), Bench("p0", OTHER_TERMS)
    theirs.hear("c0", Hello(), terms=ROSTER)
    ours.hear("p0", *theirs.sent(Mismatch), terms=OTHER_TERMS)
    theirs.hear("c0", *ours.sent(Mismatch), terms=ROSTER)
    assert ours.machine.progress().warnings == ("p0 has other terms: blocks is 3 there and 2 here",)
    assert "c0 has other terms: blocks is 2 there" in theirs.machine.progress().warnings[0]
    assert len(theirs.sent(Mismatch)) == len(ours.sent(Mismatch)) == 1


def test_a_message_under_other_terms_is_not_acted_on():
    consumer = Bench("c0")
    for producer in ROSTER.producers:
        consumer.hear(producer, summary(producer), terms=OTHER_TERMS)
    assert consumer.machine.state is State.INIT


@pytest.mark.parametrize(
    ("node", "peers"),
    [
        ("c0", ["p0", "p0", "p1"]),
        ("p0", ["c0", "c1"]),
        ("observer", ["p0", "c0", "c1"]),
        ("c0", ["observer"]),
        ("p0", ["observer"]),
    ],
)
def test_other_terms_stop_a_node_only_on_a_word_that_cannot_be_a_lie(node, peers):
    bench = Bench(node)
    for peer in peers:
        assert not bench.did(EndRole)
        differ(bench, peer)
    assert isinstance(bench.error, TransferFailed)
    assert f"{peers[-1]}: blocks is 3 there and 2 here" in str(bench.error)


def test_a_peer_that_mends_its_terms_is_forgiven():
    producer = Bench("p0")
    differ(producer, "c0")
    producer.hear("c0", Hello())
    differ(producer, "c1")
    assert not producer.did(EndRole)


def test_a_consumer_fails_at_once_when_every_manifest_is_contradicted_and_says_who_signed_what():
    consumer = Bench("c0")
    consumer.hear_summaries("p0")
    consumer.hear_summaries("p1", value=OTHER_VALUE)
    assert not consumer.did(Fail)
    consumer.hear_summaries("p2", value=b"a third")
    (fail,) = consumer.did(Fail)
    assert f"p1 signed manifest {summary('p1', OTHER_VALUE).digest[:4].hex()}" in str(fail.error)
    assert "not deterministic" in str(fail.error)
    assert consumer.sent(Alarm, to="observer")
    consumer.wait(5)
    assert isinstance(consumer.error, TransferFailed)


def test_a_bad_block_contradicts_its_manifest_and_the_failure_outlives_a_restart():
    consumer = Bench("c0")
    consumer.hear_summaries("p0", "p1", "p2")
    consumer.hear("p0", *corrupted(chunks("p0", "c0")))
    assert not consumer.did(Fail)
    consumer.hear_summaries("p4", value=OTHER_VALUE)
    consumer.restart()
    consumer.hear_blocks("p1", "p2")
    assert "p0 sent a bad block" in str(consumer.did(Fail)[0].error)
    assert not consumer.disk.delivered


def test_one_liar_counts_once_however_many_ways_it_lies():
    consumer = Bench("c0")
    consumer.hear_summaries("p0", "p1", "p2")
    consumer.hear("p0", *corrupted(chunks("p0", "c0")))
    consumer.hear_summaries("p0", value=OTHER_VALUE)
    consumer.hear_blocks("p1", "p2")
    assert consumer.machine.state is State.CONSUMED
    assert not consumer.did(Fail)

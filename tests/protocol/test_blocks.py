"""Seals, chunks, and what a restart keeps."""

from dataclasses import replace
from functools import reduce
from itertools import combinations

import pytest

from nbart.crypto.hashes import xor
from nbart.errors import UsageError
from nbart.model import statements
from nbart.model.limits import MAX_CREDIT_CHUNKS
from nbart.model.messages import Ack, Chunk, Hello, Offer, Pull, Report, Summary
from nbart.model.records import BlockRejected, BlockVerified, SummaryReceived, ValueCommitted
from nbart.protocol.effects import Deliver, Log, Rebuild, StoreChunk, needs_sync
from nbart.protocol.stalls import Stalls
from nbart.sim.world.disk import Disk
from tests.protocol.bench import (
    CHUNK_BYTES,
    OTHER_VALUE,
    PRODUCERS,
    ROSTER,
    VALUE,
    Bench,
    chunks,
    corrupted,
    summary,
)


@pytest.fixture
def consumer():
    bench = Bench("c0")
    bench.hear_summaries(*PRODUCERS)
    return bench


def test_the_seal_needs_the_share_of_every_chunk_sent_to_this_consumer():
    own = [chunk.share for chunk in chunks("p0", "c0")]
    borrowed = [chunk.share for chunk in chunks("p0", "c1")]
    statement = statements.seal(ROSTER, summary("p0").digest, "c0")
    sealing = [
        list(shares)
        for count in range(1, 7)
        for shares in combinations(own + borrowed, count)
        if ROSTER.keys["p0"].verify(statement, reduce(xor, shares))
    ]
    assert len(own) == 3
    assert sealing == [own]


def test_a_surplus_block_earns_its_vouch_only_with_its_last_chunk(consumer):
    consumer.hear_blocks("p0", "p1")
    consumer.acknowledge()
    *first, last = chunks("p2", "c0")
    consumer.hear("p2", *first)
    assert "p2" not in consumer.sent(Report)[-1].seals
    consumer.hear("p2", last)
    assert "p2" in consumer.sent(Report)[-1].seals
    assert not any(job.keep for job in consumer.did(StoreChunk) if job.block == 2)


@pytest.mark.parametrize("change", [{"share": bytes(64)}, {"payload": bytes(9)}, {"payload": b""}])
def test_a_wrong_share_or_length_rejects_the_block(consumer, change):
    first, *rest = chunks("p0", "c0")
    consumer.hear("p0", replace(first, **change), *rest)
    assert consumer.logged(BlockRejected | BlockVerified) == [BlockRejected("p0")]
    assert all(
        len(job.payload) == job.layout.length(job.number) for job in consumer.did(StoreChunk)
    )


def test_only_the_next_chunk_is_taken_and_a_gap_is_asked_for_again(consumer):
    first, _, third = chunks("p0", "c0")
    consumer.hear("p0", first, first, third)
    assert [job.number for job in consumer.did(StoreChunk)] == [0]
    assert consumer.sent(Pull, to="p0")[-1] == Pull(1, 2, rewind=True)


def test_a_liars_late_write_ends_before_decoding_begins(consumer):
    consumer.holding = (StoreChunk,)
    consumer.hear("p0", corrupted(chunks("p0", "c0"))[0])
    consumer.holding = ()
    consumer.hear_blocks("p1", "p2")
    assert not consumer.did(Rebuild)
    consumer.release()
    assert consumer.disk.delivered == [VALUE]


def test_the_receipt_is_on_disk_before_the_value_is_delivered(consumer):
    consumer.hear_blocks("p1", "p2")
    (deliver,), (receipt,) = consumer.did(Deliver), consumer.logged(ValueCommitted)
    assert consumer.effects.index(Log(receipt)) < consumer.effects.index(deliver)
    assert needs_sync(deliver)


def test_a_restart_does_not_fetch_a_verified_block_again(consumer):
    consumer.hear_blocks("p2")
    consumer.restart()
    assert not consumer.sent(Pull, to="p2")
    consumer.hear_blocks("p0")
    assert consumer.disk.delivered == [VALUE]


def test_a_verified_block_that_a_crash_lost_is_fetched_again_without_blame(consumer):
    consumer.hear_blocks("p2")
    consumer.disk = Disk(ROSTER, b"", CHUNK_BYTES)
    consumer.restart()
    consumer.hear_blocks("p2", "p0")
    assert consumer.disk.delivered == [VALUE]
    assert not consumer.logged(BlockRejected)


def test_a_restart_finishes_a_delivery_and_never_repeats_one(consumer):
    consumer.holding = (Deliver,)
    consumer.hear_blocks("p1", "p2")
    consumer.holding = ()
    for _ in range(2):
        consumer.restart()
        consumer.hear_blocks("p0", "p1", "p2")
        assert consumer.disk.delivered == [VALUE]


def test_a_producer_cannot_fill_a_consumers_log_with_summaries():
    consumer = Bench("c0")
    consumer.hear("p0", *(summary("p0", bytes([k])) for k in range(9)))
    assert len(consumer.logged(SummaryReceived)) == 2


def test_a_producer_signs_one_manifest_for_a_transfer_across_restarts():
    producer = Bench("p0")
    producer.disk.value = OTHER_VALUE
    producer.restart()
    assert isinstance(producer.error, UsageError)
    assert not producer.sent(Summary)
    producer.disk.value = VALUE
    producer.restart()
    assert producer.sent(Summary, to="c0") == [summary("p0")]


def test_a_repeated_pull_costs_no_chunk_twice_and_credit_is_bounded():
    producer = Bench("p0", value=bytes(1000))
    producer.hear("c0", *[Pull(0, 2**32 - 1)] * 3)
    assert [chunk.number for chunk in producer.sent(Chunk)] == [*range(MAX_CREDIT_CHUNKS)]


def test_a_summary_is_resent_at_a_bounded_rate_until_it_is_acknowledged():
    producer = Bench("p0")
    producer.hear("c0", Ack(summary("p0").digest))
    producer.hear("c1", *[Hello()] * 100)
    producer.wait(400)
    assert len(producer.sent(Summary, to="c0")) == 1
    assert 100 <= len(producer.sent(Summary, to="c1")) <= 110


def test_a_restart_pulls_on_from_the_middle_of_a_block(consumer):
    *start, last = chunks("p1", "c0")
    consumer.hear("p1", *start)
    consumer.restart()
    assert consumer.sent(Pull, to="p1") == [Pull(2, 1)]
    consumer.hear("p1", last)
    assert [record.producer for record in consumer.logged(BlockVerified)] == ["p1"]


def test_a_resumed_block_that_fails_is_fetched_again_before_it_can_earn_blame(consumer):
    *start, last = bad = corrupted(chunks("p1", "c0"))
    consumer.hear("p1", *start)
    consumer.restart()
    consumer.hear("p1", last)
    assert not consumer.logged(BlockRejected)
    assert consumer.sent(Pull, to="p1")[-1] == Pull(0, 3)
    consumer.hear("p1", *bad)
    assert consumer.logged(BlockRejected) == [BlockRejected("p1")]


def test_a_small_block_rides_along_once_and_is_pulled_if_that_was_lost():
    producer = Bench("p0", value=b"small")
    producer.hear("c0", Hello())
    producer.wait(10)
    first, *repeats = producer.sent(Summary, to="c0")
    assert isinstance(first, Offer)
    assert set(map(type, repeats)) == {Summary}
    producer.hear("c0", Pull(0, 1))
    assert producer.sent(Chunk) == [first.chunk]


def test_a_consumer_tells_its_own_pause_from_a_block_that_stalls():
    value, stalls = bytes(40 * CHUNK_BYTES), Stalls()
    consumer = Bench("c0", stalls=stalls)
    consumer.hear_summaries(*PRODUCERS, value=value)
    blocks = {producer: chunks(producer, "c0", value) for producer in ("p0", "p1")}
    for number in range(4):
        consumer.now += 0.01
        if number == 2:
            consumer.now += 1000
            stalls.note_pause(1000, consumer.now)
        for producer, block in blocks.items():
            consumer.hear(producer, block[number])
    assert not consumer.sent(Pull, to="p2")
    consumer.wait(5)
    assert consumer.sent(Pull, to="p2")[-1].credit == MAX_CREDIT_CHUNKS

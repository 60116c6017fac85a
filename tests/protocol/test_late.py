"""Whose word a late consumer takes, and when it gives up."""

from dataclasses import replace

import pytest

from nbart.errors import NotFinished
from nbart.model.messages import Chunk, Pull, Report, Waiting
from nbart.protocol.effects import Announce, EndRole
from nbart.protocol.events import Started
from nbart.protocol.keeper import Keeper
from nbart.protocol.late import ANSWER_S, STALL_S, LateConsumer
from nbart.protocol.participant import GONE_S
from nbart.sim.members import key_of
from tests.protocol import bench
from tests.protocol.bench import (
    CHUNK_BYTES,
    OTHER_VALUE,
    ROSTER,
    VALUE,
    Bench,
    closing_certificate,
    summary,
)

CLOSING = closing_certificate()


@pytest.fixture
def late(monkeypatch):
    monkeypatch.setattr(bench, "Consumer", LateConsumer)
    return Bench("c0")


def keep(late, *producers, certificate=CLOSING):
    for producer in producers:
        late.hear(producer, certificate)


def kept_chunks(producer, consumer):
    keeper = Bench(producer)
    who = ROSTER, producer, key_of(producer)
    keeper.machine = Keeper(*who, summary(producer), CLOSING, 60, CHUNK_BYTES)
    keeper.handle(Started())
    keeper.hear(consumer, Pull(0, 8))
    return keeper.sent(Chunk)


def test_a_certificate_is_not_taken_from_as_few_as_may_lie(late):
    keep(late, "p0", "p0")
    keep(late, "p1", "p2", certificate=replace(CLOSING, manifest_digest=bytes(32)))
    assert not late.machine.closed
    keep(late, "p3")
    assert late.machine.closed


def test_an_observer_that_says_it_is_open_outweighs_the_producers(late):
    late.hear("observer", Waiting())
    keep(late, "p0", "p1", "p2")
    assert not late.machine.closed
    late.wait(GONE_S)
    keep(late, "p0")
    assert late.machine.closed


def test_only_the_certified_manifest_is_fetched_and_nothing_is_logged_or_reported(late):
    late.hear("observer", CLOSING)
    log = list(late.log)
    keep(late, "p2", "p3", "p4")
    late.hear_summaries("p2", "p3", value=OTHER_VALUE)
    assert not late.sent(Pull)
    late.hear_summaries("p4")
    late.hear_blocks("p2", value=OTHER_VALUE)
    for producer in ("p3", "p4"):  # which are outside its prodset
        late.hear(producer, *kept_chunks(producer, "c0"))

    assert (late.disk.delivered, late.error) == ([VALUE], None)
    assert (late.log, late.sent(Report)) == (log, [])


def test_with_too_few_keepers_it_soon_ends_with_the_certificate(late):
    late.hear("observer", CLOSING)
    keep(late, "p0")
    for _ in range(10):  # saying it again buys a liar no time
        assert not late.did(EndRole)
        keep(late, "p0")
        late.wait(ANSWER_S / 10)
    assert (late.did(Announce), late.error) == ([Announce(CLOSING)], None)


def test_keepers_that_fall_silent_leave_it_resumable(late):
    keep(late, "p0", "p1")
    late.hear_summaries("p0")
    late.wait(STALL_S)
    assert isinstance(late.error, NotFinished)

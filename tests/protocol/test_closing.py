"""When a transfer closes, and when a node gives up."""

import math

import pytest

from nbart.errors import NotFinished
from nbart.model.certificate import Certificate, Outcome
from nbart.model.messages import Ack, Busy, Hello, Waiting
from nbart.protocol.effects import Announce, Deliver, EndRole, Rebuild
from nbart.protocol.events import TimedOut
from nbart.protocol.reporting import Inflow
from tests.protocol.bench import (
    ANOTHER_TRANSFER,
    CONSUMERS,
    OTHER_VALUE,
    PRODUCERS,
    VALUE,
    Bench,
    alarm,
    chunks,
    closing_certificate,
    report,
)

DOWNLOAD_BYTES = 3 * 23  # B + F_P blocks


def outcome(observer):
    return observer.machine.certificate.outcome if observer.machine.certificate else None


def certifying(**options):
    """An observer that has certified all but c2, at time 0."""
    observer = Bench("observer", **options)
    observer.hear_reports("c0", "c1")
    return observer


def seconds_to_close(observer, busy=None, most_s=200):
    for second in range(most_s):
        if observer.machine.closed:
            return second
        if busy:
            observer.hear(busy, Busy())
        observer.wait(1)
    return math.inf


def test_it_closes_at_once_only_when_no_vouch_at_all_is_missing():
    observer = certifying()
    observer.hear_reports("c2", of=PRODUCERS[:4])
    assert not observer.machine.certificate.withheld_consumers
    assert outcome(observer) is Outcome.OPEN
    observer.hear_reports("c2")
    assert outcome(observer) is Outcome.COMPLETE


def test_members_learn_nothing_before_the_close_and_all_of_them_after():
    observer = certifying(grace_s=10)
    observer.hear("p0", Hello())
    assert observer.sent(Waiting, to="p0")
    assert not observer.sent(Certificate)
    observer.wait(10)
    for member in (*PRODUCERS, *CONSUMERS):
        assert observer.sent(Certificate, to=member) == [observer.machine.certificate]


def test_the_grace_period_runs_from_the_last_new_evidence():
    observer = certifying(grace_s=10)
    observer.wait(9)
    observer.hear_reports("c2", of=PRODUCERS[:2])
    observer.wait(9)
    observer.hear_reports("c2", of=PRODUCERS[:2])
    assert seconds_to_close(observer) == 1
    assert outcome(observer) is Outcome.GRACE


def test_the_grace_period_starts_again_with_the_observer():
    observer = certifying(grace_s=10)
    observer.wait(9)
    observer.restart()
    assert seconds_to_close(observer) == 10


def test_it_stays_open_while_nobody_is_certified_or_if_the_grace_is_infinite():
    nobody = Bench("observer", grace_s=1)
    nobody.hear_reports("c0")
    assert seconds_to_close(nobody) == math.inf
    assert seconds_to_close(certifying(grace_s=math.inf), busy="c2") == math.inf


@pytest.mark.parametrize(("busy", "seconds"), [("c2", 10 + 20), ("p0", 10)])
def test_a_busy_consumer_postpones_the_close_by_its_blocks_at_min_rate(busy, seconds):
    observer = certifying(grace_s=10, min_rate_bytes_per_s=DOWNLOAD_BYTES / 20)
    assert seconds_to_close(observer, busy) == seconds


def test_new_evidence_does_not_renew_the_postponement():
    observer = certifying(grace_s=10, min_rate_bytes_per_s=DOWNLOAD_BYTES / 20)
    assert seconds_to_close(observer, "c2", most_s=10 + 15) == math.inf
    observer.hear_reports("c2", of=PRODUCERS[:2])
    assert seconds_to_close(observer, "c2") == 10 + 5


def test_a_consumer_says_that_it_is_busy_each_second_from_opening_until_it_has_reported():
    consumer = Bench("c0")
    consumer.wait(9.5)
    assert len(consumer.sent(Busy)) == 10
    consumer.holding = (Rebuild,)
    consumer.hear_summaries(*PRODUCERS)
    consumer.wait(10)
    consumer.hear_blocks("p0", "p1", "p2")
    consumer.wait(5)
    consumer.release()
    consumer.wait(5)
    assert len(consumer.sent(Busy)) == 30
    consumer.acknowledge()
    consumer.wait(60)
    assert len(consumer.sent(Busy)) == 30


def test_it_stays_busy_for_a_surplus_block_as_long_as_the_value_shows_that_it_may_take():
    consumer = Bench("c0")
    consumer.hear_summaries(*PRODUCERS)
    consumer.wait(20)
    consumer.hear_blocks("p0", "p1")
    consumer.acknowledge()
    before = len(consumer.sent(Busy))
    consumer.wait(30)
    consumer.hear("p2", chunks("p2", "c0")[0])
    consumer.wait(500)
    assert len(consumer.sent(Busy)) - before == 30 + 2 * 20


@pytest.mark.parametrize("lacking", ["summary", "block"])
@pytest.mark.parametrize(("ahead", "beats"), [("p2", 60), ("p3", 0)])
def test_it_stays_busy_for_what_may_queue_behind_another_transfers_chunks(lacking, ahead, beats):
    inflow = Inflow()
    small, large = Bench("c0", inflow=inflow), Bench("c0", ANOTHER_TRANSFER, inflow=inflow)
    large.hear_summaries("p4", ahead)
    small.hear_summaries("p0", "p1", "p3", "p4", *["p2"] * (lacking == "block"))
    small.hear_blocks("p0", "p1")
    small.acknowledge()
    for second in range(70):
        large.wait(1)
        small.wait(1)
        if second == 9:
            small.effects.clear()
    assert len(small.sent(Busy)) == beats


def test_at_its_timeout_it_closes_if_anyone_is_certified():
    observer = certifying()
    observer.handle(TimedOut())
    assert outcome(observer) is Outcome.TIMEOUT


def test_at_its_timeout_with_nobody_certified_it_leaves_the_transfer_to_be_resumed():
    observer = Bench("observer")
    observer.hear_reports("c0")
    observer.handle(TimedOut())
    assert isinstance(observer.error, NotFinished)
    assert "reports from c1 and c2" in str(observer.error)
    observer.restart()
    observer.hear_reports("c1", "c2")
    assert outcome(observer) is Outcome.COMPLETE


def test_it_closes_as_failed_when_more_than_f_consumers_raise_the_alarm():
    observer = certifying()
    observer.hear("c0", alarm("c0"), alarm("c0"), alarm("c1"))
    assert outcome(observer) is Outcome.OPEN
    observer.hear("c1", alarm("c1"))
    observer.restart()
    assert outcome(observer) is Outcome.FAILED
    assert not observer.machine.certificate.certified_producers


def test_it_closes_as_failed_and_blames_nobody_when_two_manifests_have_a_quorum():
    observer = Bench("observer")
    observer.hear("c0", report("c0", ["p0", "p1"]))
    observer.hear("c1", report("c1", ["p3", "p4"], OTHER_VALUE))
    assert outcome(observer) is Outcome.FAILED
    assert {why.blame for why in observer.machine.certificate.withheld_producers.values()} == {
        "none"
    }


def test_closing_is_final_and_a_late_report_is_answered_with_the_certificate():
    observer = certifying(grace_s=1)
    observer.wait(1.5)
    closing, lines = observer.machine.certificate, len(observer.log)
    observer.hear_reports("c2")
    assert observer.sent(Certificate, to="c2") == [closing] * 2
    observer.restart()
    observer.hear_reports("c2")
    assert observer.did(Announce) == [Announce(closing)]
    assert len(observer.log) == lines


def test_it_lingers_briefly_and_only_for_members_that_lack_the_certificate():
    heard, unheard = certifying(grace_s=0), certifying(grace_s=0)
    for member in (*PRODUCERS, *CONSUMERS):
        assert not heard.did(EndRole)
        heard.hear(member, Ack(heard.machine.certificate.digest))
    unheard.wait(5)
    assert heard.did(EndRole) == unheard.did(EndRole) == [EndRole()]


@pytest.mark.parametrize("node", ["p0", "c0"])
def test_a_member_gives_up_only_after_ten_minutes_without_the_observer(node):
    member = Bench(node)
    member.wait(599)
    member.hear("observer", Waiting())
    member.wait(599)
    assert not member.did(EndRole)
    member.wait(1)
    assert isinstance(member.error, NotFinished)


@pytest.mark.parametrize("node", ["p0", "c0"])
def test_a_member_takes_only_a_closing_certificate(node):
    member = Bench(node)
    member.hear("observer", certifying().machine.certificate)
    assert not member.did(EndRole)
    member.hear("observer", closing_certificate())
    assert member.did(EndRole) == [EndRole()]


def test_a_consumer_that_is_decoding_at_the_close_still_delivers():
    consumer = Bench("c0")
    consumer.holding = (Rebuild,)
    consumer.hear_summaries(*PRODUCERS)
    consumer.hear_blocks("p1", "p2")
    consumer.hear("observer", closing_certificate())
    consumer.release()
    assert [type(effect) for effect in consumer.did(Deliver | EndRole)] == [Deliver, EndRole]
    assert consumer.disk.delivered == [VALUE]

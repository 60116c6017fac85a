"""The paper has no clock, so each use of time is a way for an honest node to lose."""

import pytest

from nbart.errors import NotFinished
from nbart.model.certificate import Certificate, Outcome
from nbart.model.messages import Ack, Busy, Fetching, Hello, Report, Waiting
from nbart.protocol.effects import EndRole, Judge
from nbart.protocol.events import Excuse, StandBy, Tick
from nbart.protocol.grace import Workload
from nbart.protocol.machine import GATHER_S
from nbart.protocol.stalls import MAX_HOLD_S, Stalls
from nbart.sim.members import roster_of
from tests.protocol.bench import (
    CONSUMERS,
    PRODUCERS,
    ROSTER,
    SHAPE,
    Bench,
    altered,
    party,
    report,
    summary,
)
from tests.protocol.test_closing import DOWNLOAD_BYTES, certifying, outcome, seconds_to_close

SLOW = {"grace_s": 10, "min_rate_bytes_per_s": DOWNLOAD_BYTES / 20}


def another(workload, name, reported=True):
    roster = roster_of(SHAPE, name)
    observer = Bench("observer", roster, workload=workload, **SLOW)
    if reported:
        observer.hear("c0", report("c0", roster=roster))
    return observer


@pytest.mark.parametrize("reported", [True, False])
def test_busy_buys_the_time_for_all_that_the_consumer_has_open(reported):
    workload = Workload()
    another(workload, "a", reported), another(workload, "b", reported)
    assert seconds_to_close(certifying(workload=workload, **SLOW), "c2") == 10 + 3 * 20


def test_a_transfer_that_turns_out_larger_than_it_was_guessed_counts_in_full():
    workload = Workload()
    larger = another(workload, "larger", reported=False)
    observer = certifying(workload=workload, **SLOW)
    larger.hear("c0", report("c0", value=bytes(4 * 46), roster=larger.roster))
    assert seconds_to_close(observer, "c2") == 10 + (1 + 4) * 20


def fetching(roster, value):
    """What a consumer says while it fetches."""
    consumer = Bench("c2", roster)
    for producer in PRODUCERS:
        consumer.hear(producer, summary(producer, value, roster))
    consumer.wait(1)
    return consumer.sent(Fetching)[0]


@pytest.mark.parametrize("early", [True, False], ids=["before", "after"])
def test_a_larger_transfer_counts_in_full_though_nobody_has_reported_in_it(early):
    workload = Workload()
    larger = another(workload, "larger", reported=False)
    proof = fetching(larger.roster, bytes(4 * 46))
    larger.hear("c2", proof if early else Busy())
    observer = certifying(workload=workload, **SLOW)
    larger.hear("c2", proof)
    assert seconds_to_close(observer, "c2") == 10 + (1 + 4) * 20


@pytest.mark.parametrize(
    "spoil",
    [
        lambda signatures: {"p0": signatures["p0"]},
        lambda signatures: signatures | {"p1": signatures["p0"]},
        lambda signatures: {"p0": signatures["p0"], "nobody": signatures["p1"]},
    ],
    ids=["too few signers", "a forgery", "a stranger"],
)
def test_a_size_without_proof_buys_nothing_and_its_teller_gets_no_second_try(spoil):
    workload = Workload()
    larger = another(workload, "larger", reported=False)
    proof = fetching(larger.roster, bytes(4 * 46))
    larger.hear("c2", Fetching(proof.manifest, spoil(proof.summaries)), proof)
    assert seconds_to_close(certifying(workload=workload, **SLOW), "c2") == 10 + 2 * 20


def test_a_consumer_repeats_the_size_now_and_then_and_at_once_for_a_new_observer():
    consumer = Bench("c0")
    consumer.hear_summaries(*PRODUCERS)
    consumer.wait(12)
    assert len(consumer.sent(Fetching)) == 3
    consumer.hear("observer", Hello())
    assert len(consumer.sent(Fetching)) == 4


def test_a_new_observer_asks_for_reports_well_within_a_short_grace_period():
    observer = Bench("observer", grace_s=1, gather_s=GATHER_S)
    observer.wait(0.25)
    assert len(observer.sent(Hello)) == len(CONSUMERS)


def test_transfers_that_have_closed_or_are_opened_after_the_first_certificate_buy_nothing():
    workload = Workload()
    closed = another(workload, "closed")
    for consumer in CONSUMERS:
        closed.hear(consumer, report(consumer, roster=closed.roster))
    observer = certifying(workload=workload, **SLOW)
    another(workload, "later")
    assert seconds_to_close(observer, "c2") == 10 + 20


def test_busy_buys_at_least_one_grace_period():
    assert seconds_to_close(certifying(grace_s=10), "c2") == 10 + 10


def test_a_liar_cannot_renew_its_allowance_by_seeming_done_for_a_moment():
    observer = certifying(**SLOW)
    seconds_to_close(observer, "c2", most_s=10 + 15)
    observer.hear_reports("c2", of=PRODUCERS[:2])  # with no block still owed
    assert seconds_to_close(observer, "c2") == 10 + 5


def test_a_consumer_that_has_reported_everything_holds_nothing_open():
    observer = Bench("observer", **SLOW)
    observer.hear_reports("c0", "c1", of=PRODUCERS[:4])
    observer.wait(9)
    observer.hear("c1", Busy())
    observer.hear_reports("c1", of=PRODUCERS[:4])
    assert seconds_to_close(observer) == 1


def pause(bench, stalls, seconds):
    bench.now += seconds
    stalls.note_pause(seconds, bench.now)
    bench.handle(Tick())


def test_an_observers_pause_is_no_part_of_the_grace_period():
    observer = certifying(grace_s=10, stalls=(stalls := Stalls()))
    observer.wait(4)
    pause(observer, stalls, 1000)
    assert seconds_to_close(observer) == 6


def test_after_a_pause_peers_have_time_to_dial_again():
    observer = certifying(grace_s=10, stalls=(stalls := Stalls()))
    observer.wait(9.99)
    pause(observer, stalls, 1000)
    observer.wait(2)
    observer.hear_reports("c2")
    assert outcome(observer) is Outcome.COMPLETE


@pytest.mark.parametrize("node", ["p0", "c0"])
def test_a_members_pause_is_no_part_of_its_patience(node):
    member = Bench(node, stalls=(stalls := Stalls()))
    pause(member, stalls, 10_000)
    member.wait(599)
    assert not member.did(EndRole)
    member.wait(1)
    assert isinstance(member.error, NotFinished)


def test_unread_messages_hold_the_close_but_a_flood_cannot_hold_it_for_ever():
    observer = certifying(grace_s=1, stalls=(stalls := Stalls()))
    while not observer.machine.closed:
        stalls.note_reading(observer.now, unread=True)
        observer.wait(0.005)
    assert observer.now == pytest.approx(MAX_HOLD_S, abs=0.02)


def consumed(**options):
    consumer = Bench("c0", **options)
    consumer.hear_summaries(*PRODUCERS)
    consumer.hear_blocks("p0", "p1", "p2")
    consumer.acknowledge()
    consumer.wait(5)
    consumer.acknowledge()
    return consumer


def test_an_observer_without_its_state_is_told_again_what_it_had_acknowledged():
    consumer, observer = consumed(), Bench("observer")
    lines, reports = len(consumer.log), len(consumer.sent(Report))
    observer.effects.clear()  # its first greeting is lost
    observer.hear("c0", Hello())
    consumer.hear("observer", *observer.sent(Hello, to="c0"))
    observer.hear("c0", *consumer.sent(Report)[reports:])
    assert observer.machine.evidence.vouches == {"c0": set(PRODUCERS)}
    consumer.hear("observer", *observer.sent(Ack))
    consumer.wait(20)
    assert (len(consumer.log), len(consumer.sent(Report))) == (lines, reports + 1)


def test_news_does_not_wait_for_an_observer_whose_disk_holds_up_its_acknowledgement():
    consumer = Bench("c0")
    consumer.hear_summaries(*PRODUCERS)
    consumer.hear_blocks("p0", "p1", "p2")
    consumer.wait(2)
    assert list(consumer.sent(Report)[-1].seals) == ["p0", "p1", "p2"]


def test_a_member_whose_observer_falls_silent_soon_says_that_it_may_have_missed_the_close():
    producer = Bench("p0")
    producer.hear("observer", Waiting())
    producer.wait(5)
    assert not producer.machine.progress().warnings
    producer.wait(10)
    assert "may have closed" in producer.machine.progress().warnings[0]
    producer.wait(600)
    assert "may have closed" in str(producer.error)


def test_a_standby_is_not_waited_for_nor_lingered_for():
    observer = Bench("observer", standby=frozenset({"p4"}))
    observer.hear_reports("c0", "c1", of=PRODUCERS[:4])
    assert outcome(observer) is Outcome.OPEN
    observer.hear_reports("c2", of=PRODUCERS[:4])
    assert outcome(observer) is Outcome.TIMEOUT
    assert not observer.sent(Certificate, to="p4")
    for member in (*PRODUCERS[:4], *CONSUMERS):
        observer.hear(member, Ack(observer.machine.certificate.digest))
    assert observer.did(EndRole) == [EndRole()]


def test_a_standby_that_is_taken_back_is_waited_for():
    observer = Bench("observer", standby=frozenset({"p4"}))
    observer.handle(StandBy(frozenset()))
    observer.hear_reports(*CONSUMERS, of=PRODUCERS[:4])
    assert outcome(observer) is Outcome.OPEN
    observer.hear_reports(*CONSUMERS)
    assert outcome(observer) is Outcome.COMPLETE


def test_excused_members_are_not_waited_for():
    observer = certifying()
    observer.handle(Excuse(frozenset({party("p0")})))
    assert outcome(observer) is Outcome.OPEN
    observer.handle(Excuse(frozenset({party("c2")})))
    assert outcome(observer) is Outcome.TIMEOUT


@pytest.mark.parametrize(("settle", "expected"), [(True, Outcome.TIMEOUT), (False, Outcome.OPEN)])
def test_only_an_observer_that_settles_gives_up_on_a_bad_block_at_once(settle, expected):
    observer = certifying(settle=settle)
    without = report("c2", [p for p in PRODUCERS if p != "p1"])
    observer.hear("c2", altered(without, bad_blocks=("p1",)))
    assert outcome(observer) is expected


def test_a_quick_transfer_needs_one_report_one_judgement_and_no_greeting():
    consumer = Bench("c0", gather_s=GATHER_S)
    for producer in PRODUCERS:
        consumer.hear_summaries(producer)
        consumer.wait(GATHER_S / 10)
    consumer.hear_blocks(*ROSTER.prodset("c0"))
    assert len(consumer.sent(Report)) == 1
    assert not consumer.sent(Hello | Ack)
    observer = Bench("observer", gather_s=GATHER_S)
    observer.hear_reports(*CONSUMERS)
    assert len(observer.did(Judge)) == 1
    assert not observer.sent(Hello)


def test_what_gathers_goes_out_after_all_when_nothing_makes_it_needless():
    consumer = Bench("c0", gather_s=GATHER_S)
    consumer.hear_summaries("p0", "p1")
    consumer.hear_blocks("p0", "p1")
    consumer.wait(1.1)
    assert consumer.sent(Report)
    assert consumer.sent(Ack, to="p0")
    assert consumer.sent(Hello, to="p2")

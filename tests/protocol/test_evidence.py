"""What the observer takes as evidence, and what lies achieve."""

from dataclasses import replace

import pytest

from nbart.crypto.signatures import Signer
from nbart.model import statements
from nbart.model.messages import Ack, Dissent
from nbart.model.reasons import Cause
from nbart.model.records import ReportReceived, ReportRejected, State
from nbart.model.shape import Shape
from nbart.protocol.effects import Judge, Log, Send, needs_sync
from nbart.protocol.events import TimedOut
from nbart.sim.members import key_of, roster_of
from nbart.sim.world.disk import encoded
from tests.protocol.bench import (
    ANOTHER_TRANSFER,
    OTHER_VALUE,
    PRODUCERS,
    ROSTER,
    VALUE,
    Bench,
    alarm,
    altered,
    closing_certificate,
    report,
    summary,
)

HONEST = report("c0")
MANIFEST = HONEST.manifest


def signed_elsewhere(producer):
    """The very same manifest, signed under another transfer's terms."""
    return key_of(producer).sign(statements.summary(ANOTHER_TRANSFER, MANIFEST.digest))


def dissent(said):
    return Dissent(said.digest, said.signature)


def verdict_after(*reports, of=PRODUCERS):
    observer = Bench("observer")
    observer.hear("c0", *reports)
    observer.hear_reports("c1", "c2", of=of)
    observer.handle(TimedOut())
    return observer.machine.certificate


@pytest.mark.parametrize(
    ("lie", "cause"),
    [
        (altered(HONEST, receipt=b""), Cause.NO_RECEIPT),
        (altered(HONEST, receipt=report("c1").receipt), Cause.NO_RECEIPT),
        (altered(HONEST, receipt=report("c0", roster=ANOTHER_TRANSFER).receipt), Cause.NO_RECEIPT),
        (altered(HONEST, summaries={"p3": signed_elsewhere("p3")}), Cause.FORGERY),
        (altered(HONEST, seals={"p0": report("c1").seals["p0"]}), Cause.FORGERY),
        (altered(HONEST, seals={"p0": summary("p0").signature}), Cause.FORGERY),
        (
            altered(HONEST, dissents={"p3": dissent(summary("p3", roster=ANOTHER_TRANSFER))}),
            Cause.FORGERY,
        ),
        (report("c0", ["p3"], OTHER_VALUE), Cause.INVENTED_MANIFEST),
    ],
    ids=[
        "no receipt",
        "another consumer's receipt",
        "another transfer's receipt",
        "another transfer's summary",
        "another consumer's seal",
        "a summary as a seal",
        "another transfer's summary as dissent",
        "a manifest that F_P signed",
    ],
)
def test_a_false_report_earns_nothing_and_proves_its_sender_faulty(lie, cause):
    verdict = verdict_after(lie)
    assert verdict.certified_producers == PRODUCERS
    assert verdict.certified_consumers == ("c1", "c2")
    assert verdict.withheld_consumers["c0"].cause is cause
    assert verdict.withheld_consumers["c0"].blame == "proven"


def test_messages_signed_for_another_transfer_leave_no_trace():
    observer, consumer = Bench("observer"), Bench("c0")
    for node in ROSTER.consumers:
        observer.hear(node, report(node, roster=ANOTHER_TRANSFER), alarm(node, ANOTHER_TRANSFER))
    for node in PRODUCERS:
        consumer.hear(node, replace(summary(node), signature=signed_elsewhere(node)))
    consumer.hear("observer", closing_certificate(ANOTHER_TRANSFER))
    assert len(observer.log) == 1
    assert consumer.machine.state is State.INIT
    assert not consumer.machine.closed


def test_the_manifest_does_not_give_away_the_receipt_key_when_one_block_is_the_value():
    manifest, _ = encoded(roster_of(Shape(3, 1, 1, 0, 1)), VALUE)
    assert manifest.receipt_key not in [Signer(seed).verify_key for seed in manifest.block_hashes]


def test_a_stale_report_cannot_undo_a_newer_one():
    observer = Bench("observer")
    observer.hear("c0", report("c0", PRODUCERS[:4]), report("c0", PRODUCERS[:2]))
    assert observer.machine.evidence.vouches == {"c0": set(PRODUCERS[:4])}
    observer.hear("c0", report("c0", PRODUCERS[3:]))
    assert observer.machine.evidence.vouches == {"c0": set(PRODUCERS)}


def test_repeats_are_acknowledged_and_do_not_fill_the_log():
    observer = Bench("observer")
    observer.hear("c0", *[HONEST] * 5)
    observer.hear("c1", *(altered(report("c1"), receipt=bytes([k])) for k in range(5)))
    assert len(observer.sent(Ack, to="c0")) == 5
    assert not observer.sent(Ack, to="c1")
    assert len(observer.logged(ReportReceived)) == len(observer.logged(ReportRejected)) == 1


def test_a_report_is_on_disk_before_it_is_acknowledged():
    observer = Bench("observer")
    observer.hear("c0", HONEST)
    (ack,) = (send for send in observer.did(Send) if isinstance(send.message, Ack))
    assert observer.effects.index(Log(ReportReceived(HONEST))) < observer.effects.index(ack)
    assert needs_sync(ack)


def test_reports_that_arrive_during_a_judgement_share_the_next():
    observer = Bench("observer")
    observer.holding = (Judge,)
    observer.hear_reports("c0", "c1", "c2", of=PRODUCERS[:4])
    observer.release()
    assert len(observer.did(Judge)) == 2
    assert observer.machine.certificate.certified_consumers == ("c0", "c1", "c2")


@pytest.mark.parametrize(
    ("accusation", "blame"),
    [
        ({"dissents": {"p4": dissent(summary("p4", OTHER_VALUE))}}, "proven"),
        ({"dissents": {"p4": dissent(summary("p4"))}}, "none"),
        ({"bad_blocks": ("p4",)}, "reported"),
        ({}, "none"),
    ],
)
def test_only_its_own_signature_proves_a_producer_faulty(accusation, blame):
    verdict = verdict_after(altered(report("c0", PRODUCERS[:4]), **accusation), of=PRODUCERS[:4])
    assert verdict.withheld_producers["p4"].blame == blame

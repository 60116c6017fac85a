"""The trusted observer: Algorithm 4 of the paper, and the close that the paper does not have."""

import math
from dataclasses import replace

from nbart.crypto.keys import SecretKey
from nbart.errors import CheckFailed, NotFinished
from nbart.model import statements
from nbart.model.certificate import Certificate, Outcome, Pair, check_certificate
from nbart.model.layout import Layout
from nbart.model.messages import Ack, Alarm, Busy, Hello, Message, Report, Waiting
from nbart.model.names import Party, Role
from nbart.model.progress import Progress
from nbart.model.records import (
    AlarmReceived,
    Certified,
    Closing,
    Record,
    ReportReceived,
    ReportRejected,
)
from nbart.model.terms import Roster
from nbart.protocol.effects import Announce, Judge, SignLog
from nbart.protocol.events import Event, Judged, Started, TimedOut
from nbart.protocol.evidence import Evidence
from nbart.protocol.grace import GRACE_S, MIN_RATE_BYTES_PER_S, Grace
from nbart.protocol.machine import LINGER_S, Machine
from nbart.protocol.predicates import qualifying_pairs


class Observer(Machine):
    role = Role.OBSERVER

    def __init__(
        self,
        roster: Roster,
        key: SecretKey | None = None,
        grace_s: float = GRACE_S,
        min_rate_bytes_per_s: float = MIN_RATE_BYTES_PER_S,
    ) -> None:
        super().__init__(roster, roster.observer.node, key)
        # What the log holds.
        self.evidence = Evidence(roster)
        self.alarms: set[str] = set()
        self._outcome = Outcome.OPEN
        # What a crash may forget.
        self._grace = Grace(grace_s, min_rate_bytes_per_s)
        self._unjudged = self._judging = self._timed_out = False
        self._held: dict[str, Report | Alarm] = {}
        self._announced: Certificate | None = None
        self._linger_until = math.inf

    # What it learns. Each of these runs live, and again in every replay.

    def _apply(self, record: Record) -> None:
        if isinstance(record, Certified):
            if self.objection(record.certificate) is None:
                self._take_certificate(record)
        elif self._outcome is Outcome.OPEN:
            match record:
                case ReportReceived(report) | ReportRejected(report):
                    self._take_report(report)
                case AlarmReceived(alarm):
                    self._take_alarm(alarm)
                case Closing(outcome) if self._may_close(outcome):
                    self._log(record)
                    self._outcome, self._unjudged = outcome, True

    def _take_report(self, report: Report) -> bool:
        """Lines 3 to 5. Returns whether the evidence now holds the report."""
        evidence = self.evidence
        if not evidence.authentic(report):
            return False
        if flaw := evidence.flaw(report):
            if report.consumer not in evidence.rejected:  # one proof is enough
                self._log(ReportRejected(report))
                evidence.rejected[report.consumer] = flaw
            return False
        if not evidence.holds(report):
            self._log(ReportReceived(report))
            evidence.merge(report)
            self._unjudged = True
            self._grace.restart(self._now)
        return True

    def _take_alarm(self, alarm: Alarm) -> None:
        consumer = alarm.consumer
        if (
            consumer in self.roster.consumers
            and consumer not in self.alarms
            and self._signed_by(consumer, statements.alarm(self.roster, consumer), alarm.signature)
        ):
            self._log(AlarmReceived(alarm))
            self.alarms.add(consumer)

    def _take_certificate(self, record: Certified) -> None:
        self._log(record)
        self.certificate = record.certificate

    def objection(self, certificate: Certificate) -> str | None:
        """Why this certificate does not follow from the evidence so far, if it does not."""
        try:
            check_certificate(certificate, self.roster)
        except CheckFailed as error:
            return str(error)
        vouches = self.evidence.snapshot()
        if not all(vouches.support(pair) for pair in certificate.pairs):
            return "the certificate certifies members without the evidence for it"
        pairs = qualifying_pairs(vouches, certificate.pairs)
        due = self.evidence.certificate(pairs, self._outcome, certificate.log)
        if _certified(due) - _certified(certificate):
            return "the certificate withholds a reward that the evidence earns"
        if replace(due, pairs=certificate.pairs, signature=certificate.signature) != certificate:
            return "the certificate's outcome or reasons do not follow from the evidence"
        return None if self._is_news(certificate) else "the certificate says nothing new"

    def _is_news(self, certificate: Certificate) -> bool:
        before = _certified(self.certificate) if self.certificate else set()
        return certificate.closed or _certified(certificate) != before

    def _may_close(self, outcome: Outcome) -> bool:
        if forced := self._forced_outcome():
            return outcome is forced
        return outcome in (Outcome.GRACE, Outcome.TIMEOUT) and self.certificate is not None

    def _forced_outcome(self) -> Outcome | None:
        """The two ends that need no clock."""
        if self.evidence.split or len(self.alarms) > self.roster.shape.faulty_consumers:
            return Outcome.FAILED
        return Outcome.COMPLETE if self.evidence.complete else None

    # What it hears.

    def _on(self, event: Event) -> None:
        match event:
            case Started():
                self._grace.restart(self._now)
                for consumer in self.roster.consumers if not self.closed else ():
                    self._send(Party(Role.CONSUMER, consumer), Hello())
            case Judged():
                self._certify(event)
            case TimedOut():
                self._timed_out = True

    def _on_message(self, sender: Party, message: Message) -> None:
        from_consumer = sender.role is Role.CONSUMER
        if self.certificate and self.closed:
            self._outbox.post(sender, self.certificate, self._now)
        elif isinstance(message, Hello):
            self._send(sender, Waiting())
        elif isinstance(message, Busy) and from_consumer:
            self._grace.note_busy(self._now)
        elif (
            isinstance(message, Report | Alarm)
            and from_consumer
            and message.consumer == sender.node
        ):
            # Nothing is logged while a judgement runs, so each certificate covers all before it.
            self._held[sender.node] = message

    # What it does about it.

    def _advance(self) -> None:
        if not self._judging and not self.closed:
            self._take_held()
            if self._outcome is Outcome.OPEN and (outcome := self._due_outcome()):
                self._record(Closing(outcome))
            if self._unjudged:
                self._unjudged, self._judging = False, True
                self._do(Judge(self.evidence.snapshot(), self._pairs))
            elif self._timed_out:
                self._give_up()
        if self.certificate and self.certificate is not self._announced:
            self._announce(self.certificate)
        if self.closed and (not self._outbox or self._now >= self._linger_until):
            self._stop()

    def _take_held(self) -> None:
        held, self._held = self._held, {}
        for consumer, message in held.items() if self._outcome is Outcome.OPEN else ():
            sender = Party(Role.CONSUMER, consumer)
            if isinstance(message, Alarm):
                self._take_alarm(message)
                if consumer in self.alarms:
                    self._send(sender, Ack(message.digest))
            elif self._take_report(message):
                signature = self._key.sign(statements.acknowledgement(self.roster, message.digest))
                self._send(sender, Ack(message.digest, signature))

    def _due_outcome(self) -> Outcome | None:
        if forced := self._forced_outcome():
            return forced
        if self.certificate and self._timed_out:
            return Outcome.TIMEOUT
        return Outcome.GRACE if self._now >= self._grace_deadline() else None

    def _grace_deadline(self) -> float:
        manifest, shape = self.evidence.manifest, self.roster.shape
        if self.certificate is None or manifest is None:
            return math.inf
        block_bytes = Layout(manifest.value_bytes, shape.blocks).block_bytes
        return self._grace.deadline((shape.blocks + shape.faulty_producers) * block_bytes)

    def _certify(self, judged: Judged) -> None:
        """Line 6. A verdict that certifies nobody new is not worth a certificate."""
        self._judging = False
        if self.certificate is None:
            self._grace.forgive()
        if judged.pairs or self._outcome is not Outcome.OPEN:
            verdict = self.evidence.certificate(judged.pairs, self._outcome, judged.log)
            if self._is_news(verdict):
                signature = self._key.sign(verdict.digest)
                self._take_certificate(Certified(replace(verdict, signature=signature)))

    def _announce(self, certificate: Certificate) -> None:
        self._announced = certificate
        # Members learn nothing earlier: one that knew its reward safe would stop serving the slow.
        if certificate.closed:
            self._do(SignLog())
            self._linger_until = self._now + LINGER_S
            for member in self.roster.peers(self.role):
                self._outbox.post(member, certificate, self._now)
        self._do(Announce(certificate))

    def _give_up(self) -> None:
        progress = self.progress()
        self._stop(
            NotFinished(
                f"{self.roster.transfer}: {self.node} timed out with nobody certified, "
                f"{'; '.join([progress.waiting, *progress.warnings])}. Run it again to resume."
            )
        )

    @property
    def _pairs(self) -> tuple[Pair, ...]:
        return self.certificate.pairs if self.certificate else ()

    def _own_deadline(self) -> float:
        if self.closed:
            return self._linger_until
        return math.inf if self._judging else self._grace_deadline()

    def progress(self) -> Progress:
        vouches = self.evidence.vouches
        state = "certifying" if self.certificate else "gathering"
        if unheard := [c for c in self.roster.consumers if c not in vouches]:
            return self._progress(state, "reports from {}", unheard)
        owing = [p for p in self.roster.producers if any(p not in row for row in vouches.values())]
        return self._progress(state, "every consumer to vouch for {}" if owing else "", owing)


def _certified(certificate: Certificate) -> set[Party]:
    return {
        *(Party(Role.PRODUCER, p) for p in certificate.certified_producers),
        *(Party(Role.CONSUMER, c) for c in certificate.certified_consumers),
    }

"""The trusted observer: Algorithm 4 of the paper, and the close that the paper does not have."""

import math
from dataclasses import replace

from nbart.crypto.keys import SecretKey
from nbart.errors import CheckFailed, NotFinished
from nbart.model import statements
from nbart.model.certificate import Certificate, Outcome, Pair, check_certificate
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest
from nbart.model.messages import Ack, Alarm, Busy, Fetching, Hello, Message, Report, Waiting
from nbart.model.names import Party, Role
from nbart.model.progress import Progress
from nbart.model.records import (
    Abandoned,
    AlarmReceived,
    Certified,
    Closing,
    Peeled,
    Record,
    ReportReceived,
    ReportRejected,
)
from nbart.model.terms import Roster
from nbart.protocol.effects import Announce, Judge, SignLog
from nbart.protocol.events import Abandon, Event, Excuse, Judged, StandBy, Started, TimedOut
from nbart.protocol.evidence import Evidence
from nbart.protocol.grace import GRACE_S, MIN_RATE_BYTES_PER_S, Grace, Workload
from nbart.protocol.machine import GATHER_S, LINGER_S, Machine, Refusal
from nbart.protocol.predicates import qualifying_pairs
from nbart.protocol.stalls import Stalls


class Observer(Machine):
    role = Role.OBSERVER

    def __init__(
        self,
        roster: Roster,
        key: SecretKey | None = None,
        grace_s: float = GRACE_S,
        min_rate_bytes_per_s: float = MIN_RATE_BYTES_PER_S,
        standby: frozenset[str] = frozenset(),
        workload: Workload | None = None,
        stalls: Stalls | None = None,
        gather_s: float = GATHER_S,
        settle: bool = False,
    ) -> None:
        super().__init__(roster, roster.observer.node, key, stalls, gather_s)
        # What the log holds.
        self.evidence = Evidence(roster)
        self.alarms: set[str] = set()
        self._outcome = Outcome.OPEN
        # What a crash may forget.
        self.standby = standby
        self._excused: frozenset[Party] = frozenset()
        self._settle = settle
        self._grace = Grace(grace_s, min_rate_bytes_per_s)
        self._workload = workload or Workload()
        self._unjudged = self._judging = self._timed_out = False
        self.abandoning = False
        self._judgement_due = math.inf
        self._survivors = False  # peeling has left some
        self._heard: set[Party] = set()  # in this run, like the next
        self._reporters: set[str] = set()
        self._size_tellers: set[str] = set()
        self._fetched: Manifest | None = None  # as a Busy has proved it, before any report
        self._held: dict[str, Report | Alarm] = {}
        self._announced: Certificate | None = None
        self._linger_until = math.inf

    # What it learns. Each of these runs live, and again in every replay.

    def _apply(self, record: Record) -> Refusal:
        match record:
            case Certified(certificate):
                if not (objection := self.objection(certificate)):
                    self._take_certificate(record)
                return objection
            case Peeled():
                if self.evidence.peeled or self._judge_now() is not None:
                    return "it gives up an exact search that is within the budget, or is over"
                self._start_peeling()
                return None
            case _ if self.closing:
                return "it comes after the decision to close, which only the certificate may follow"
            case ReportReceived(report) | ReportRejected(report):
                return self._take_report(report)[1]
            case AlarmReceived(alarm):
                return self._take_alarm(alarm)
            case Closing(outcome):
                if not self._may_close(outcome):
                    return f"the evidence does not allow a close with the outcome {outcome}"
                self._log(record)
                self._outcome, self._unjudged = outcome, True
                return None
            case Abandoned():
                if self._forced_outcome() or self.certificate or self._judge_now() != ():
                    return "it abandons a transfer whose evidence earns a reward, or decides it"
                self._log(record)
                self._outcome = Outcome.FAILED
                self.evidence.abandoned = self._unjudged = True
                return None
        return self._out_of_place(record)

    def _take_report(self, report: Report) -> tuple[bool, Refusal]:
        """Lines 3 to 5. Returns whether the evidence now holds it, and why it is not logged."""
        evidence = self.evidence
        if not evidence.authentic(report):
            return False, "its report is not well formed, or is not signed by its consumer"
        if flaw := evidence.flaw(report):
            if report.consumer in evidence.rejected:  # one proof is enough
                return False, "its report is invalid, and is not its consumer's first such"
            self._log(ReportRejected(report))
            evidence.rejected[report.consumer] = flaw
            return False, None
        if evidence.holds(report):
            return True, "its report adds nothing to the evidence"
        self._log(ReportReceived(report))
        evidence.merge(report)
        self._unjudged = True
        self._grace.restart(self._awake)
        return True, None

    def _take_alarm(self, alarm: Alarm) -> Refusal:
        consumer = alarm.consumer
        if consumer not in self.roster.consumers or consumer in self.alarms:
            return "its alarm is not from a consumer, or repeats one"
        if not self._signed_by(consumer, statements.alarm(self.roster, consumer), alarm.signature):
            return f"its alarm is not signed by {consumer}"
        self._log(AlarmReceived(alarm))
        self.alarms.add(consumer)
        return None

    def _start_peeling(self) -> None:
        self._log(Peeled())
        self.evidence.peeled = self._unjudged = True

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
        if vouches.peeled:
            pairs = self._judge_now() or ()
            if not certificate.closed or certificate.pairs not in ((), pairs):
                return "after peeling, only a closing certificate of the survivors may be signed"
        elif not all(vouches.support(pair) for pair in certificate.pairs):
            return "the certificate certifies members without the evidence for it"
        else:
            # Release 1 had no budget. This repeats no more than the search that the observer ended.
            pairs = qualifying_pairs(vouches, certificate.pairs, math.inf) or ()
        due = self.evidence.certificate(pairs, self._outcome, certificate.log)
        if _certified(due) - _certified(certificate):
            return "the certificate withholds a reward that the evidence earns"
        if replace(due, pairs=certificate.pairs, signature=certificate.signature) != certificate:
            return "the certificate's outcome or reasons do not follow from the evidence"
        return None if self._is_news(certificate) else "the certificate says nothing new"

    def _judge_now(self) -> tuple[Pair, ...] | None:
        return qualifying_pairs(self.evidence.snapshot(), self._pairs)

    def _is_news(self, certificate: Certificate) -> bool:
        if self.evidence.peeled:  # survivors may be in no pair, so only the close lists them
            return certificate.closed
        before = _certified(self.certificate) if self.certificate else set()
        return certificate.closed or _certified(certificate) != before

    def _may_close(self, outcome: Outcome) -> bool:
        if forced := self._forced_outcome():
            return outcome is forced
        return outcome in (Outcome.GRACE, Outcome.TIMEOUT) and (
            self._anyone_qualifies or (self.evidence.peeled and bool(self._judge_now()))
        )

    def _forced_outcome(self) -> Outcome | None:
        """The two ends that need no clock."""
        if self.evidence.split or len(self.alarms) > self.roster.shape.faulty_consumers:
            return Outcome.FAILED
        return Outcome.COMPLETE if self.evidence.complete else None

    # What it hears.

    def _on(self, event: Event) -> None:
        match event:
            case Started():
                self._grace.restart(self._awake)
                # Reports that an earlier run took, and this one lacks, must be back well in time.
                self._greeting_due = min(self._greeting_due, self._now + self._grace.period_s / 4)
                self._unjudged |= self.evidence.peeled
                self._note_workload()
            case StandBy(producers) if not self.closing:
                self.standby = producers
            case Excuse(members):
                self._excused = members
            case Judged():
                self._certify(event)
            case TimedOut():
                self._timed_out = True
            case Abandon():  # whoever has earned a reward keeps it, as at a timeout
                self._timed_out = self.abandoning = True

    def _on_message(self, sender: Party, message: Message) -> None:
        from_consumer = sender.role is Role.CONSUMER
        self._heard.add(sender)
        if self.certificate and self.closed:
            self._outbox.post(sender, self.certificate, self._now)
        elif isinstance(message, Hello):
            self._send(sender, Waiting())
            if from_consumer and sender.node not in self._reporters:
                self._send(sender, Hello())  # its report may be in a log that this run lacks
        elif isinstance(message, Busy) and from_consumer:
            self._grace.note_busy(sender.node, self._awake)
            if isinstance(message, Fetching):
                self._take_size(sender.node, message)
        elif (
            isinstance(message, Report | Alarm)
            and from_consumer
            and message.consumer == sender.node
        ):
            # Nothing is logged while a judgement runs, so each certificate covers all before it.
            self._held[sender.node] = message
            self._reporters.add(sender.node)
            if isinstance(message, Alarm) or not self.evidence.awaits_blocks(message):
                self._grace.note_done(sender.node)

    def _take_size(self, consumer: str, proof: Fetching) -> None:
        """Each consumer has one try, which is all that an honest one needs."""
        if not self._sized and consumer not in self._size_tellers:
            self._size_tellers.add(consumer)
            if self.evidence.proves_size(proof):
                self._fetched = proof.manifest
                self._note_workload()

    def _unheard(self) -> list[Party]:
        unheard = (c for c in self.roster.consumers if c not in self._reporters)
        return [Party(Role.CONSUMER, consumer) for consumer in unheard]

    # What it does about it.

    def _advance(self) -> None:
        if not self._judging and not self.closed:
            self._take_held()
            if not self.closing and (outcome := self._due_outcome()):
                self._record(Closing(outcome))
            if self.abandoning and not self.closing and not self._unjudged:
                self._record(Abandoned())
            if self._unjudged:
                self._judge_when_due()
            elif self._timed_out:
                self._give_up()
        if self.certificate and self.certificate is not self._announced:
            self._announce(self.certificate)
        if self.closed and (not self._outbox or self._now >= self._stalls.real(self._linger_until)):
            self._stop()

    def _take_held(self) -> None:
        held, self._held, sized = self._held, {}, self.evidence.manifest is not None
        for consumer, message in held.items() if not self.closing else ():
            sender = Party(Role.CONSUMER, consumer)
            if isinstance(message, Alarm):
                self._take_alarm(message)
                if consumer in self.alarms:
                    self._send(sender, Ack(message.digest))
            elif self._take_report(message)[0]:
                signature = self._key.sign(statements.acknowledgement(self.roster, message.digest))
                self._send(sender, Ack(message.digest, signature))
        if not sized and self.evidence.manifest:
            self._note_workload()

    @property
    def closing(self) -> bool:
        """Whether the outcome is decided."""
        return self._outcome is not Outcome.OPEN

    @property
    def value_bytes(self) -> int:
        return self.evidence.manifest.value_bytes if self.evidence.manifest else 0

    @property
    def _sized(self) -> Manifest | None:
        return self.evidence.manifest or self._fetched

    def _note_workload(self) -> None:
        self._workload.note(self.roster, self._download_bytes)

    @property
    def _download_bytes(self) -> int:
        """What one consumer has to fetch, or 0 while that is unknown."""
        manifest, shape = self._sized, self.roster.shape
        block_bytes = Layout(manifest.value_bytes, shape.blocks).block_bytes if manifest else 0
        return (shape.blocks + shape.faulty_producers) * block_bytes

    def _fix_allowances(self) -> None:
        if not self._grace.fixed:
            workload = self._workload
            self._grace.fix(workload.of(self.roster, self._download_bytes), workload.unsized())

    @property
    def _anyone_qualifies(self) -> bool:
        return self.certificate is not None or self._survivors

    @property
    def _not_awaited(self) -> frozenset[Party]:
        return self._excused.union(Party(Role.PRODUCER, producer) for producer in self.standby)

    @property
    def _nothing_missing(self) -> bool:
        if not (self.standby or self._excused or self._settle):
            return False  # then only complete evidence will do, and that closes by itself
        return not any(self.evidence.owed(self._not_awaited, self._settle))

    def _due_outcome(self) -> Outcome | None:
        if forced := self._forced_outcome():
            return forced
        if not self._anyone_qualifies:
            return None
        if self._timed_out or self._nothing_missing:
            return Outcome.TIMEOUT
        if self._now >= self._stalls.real(self._grace.ends):
            self._fix_allowances()  # after a restart, when the other transfers are open again
        if self._now >= self._stalls.real(self._grace.deadline):
            self._grace.correct(self._download_bytes)
        return Outcome.GRACE if self._now >= self._stalls.real(self._grace.deadline) else None

    def _judge_when_due(self) -> None:
        """Reports come in a bunch, so a judgement waits a moment, unless the close waits for it."""
        self._judgement_due = min(self._judgement_due, self._now + self._gather_s)
        urgent = self.closing or self._timed_out or self._nothing_missing
        if urgent or self._now >= self._judgement_due:
            self._unjudged, self._judging, self._judgement_due = False, True, math.inf
            self._do(Judge(self.evidence.snapshot(), self._pairs))

    def _certify(self, judged: Judged) -> None:
        """Line 6. A verdict that certifies nobody new is not worth a certificate."""
        self._judging = False
        if judged.pairs is None:
            return self._start_peeling()
        if judged.pairs and not self._anyone_qualifies:
            self._fix_allowances()
        self._survivors = self.evidence.peeled and bool(judged.pairs)
        if judged.pairs or self.closing:
            verdict = self.evidence.certificate(judged.pairs, self._outcome, judged.log)
            if self._is_news(verdict):
                signature = self._key.sign(verdict.digest)
                self._take_certificate(Certified(replace(verdict, signature=signature)))

    def _announce(self, certificate: Certificate) -> None:
        self._announced = certificate
        # Members learn nothing earlier: one that knew its reward safe would stop serving the slow.
        if certificate.closed:
            self._do(SignLog())
            self._workload.forget(self.roster.transfer)
            self._linger_until = self._awake + LINGER_S
            absent = self._not_awaited
            for member in self.roster.peers(self.role):
                if member not in absent:
                    self._outbox.post(member, certificate, self._now)
                elif member in self._heard or self.evidence.has_signed(member.node):
                    self._send(member, certificate)  # once: if that is lost, it will ask
        self._do(Announce(certificate))

    def _give_up(self) -> None:
        progress = self.progress()
        self._stop(
            NotFinished(
                f"{self.roster.transfer}: {self.node} timed out with nobody certified, "
                f"{'; '.join([progress.waiting, *progress.warnings])}. Run it again to resume, "
                "or with --abandon to end it for good."
            )
        )

    @property
    def _pairs(self) -> tuple[Pair, ...]:
        return self.certificate.pairs if self.certificate else ()

    def _own_deadline(self) -> float:
        if self.closed:
            return self._stalls.real(self._linger_until)
        if self._judging:
            return math.inf
        closes = self._stalls.real(self._grace.deadline) if self._anyone_qualifies else math.inf
        return min(closes, self._judgement_due)

    def progress(self) -> Progress:
        owed = set(self.evidence.owed(self._not_awaited, self._settle))
        state = "certifying" if self._anyone_qualifies else "gathering"
        if unheard := [c for c in self.roster.consumers if (Role.CONSUMER, c) in owed]:
            return self._progress(state, "reports from {}", unheard)
        owing = [p for p in self.roster.producers if (Role.PRODUCER, p) in owed]
        return self._progress(state, "every consumer to vouch for {}" if owing else "", owing)


def _certified(certificate: Certificate) -> set[Party]:
    return {
        *(Party(Role.PRODUCER, p) for p in certificate.certified_producers),
        *(Party(Role.CONSUMER, c) for c in certificate.certified_consumers),
    }

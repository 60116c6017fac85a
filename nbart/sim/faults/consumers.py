"""What a faulty consumer does."""

from collections.abc import Iterable
from dataclasses import replace

from nbart.crypto.keys import SecretKey
from nbart.model import statements
from nbart.model.manifest import Manifest
from nbart.model.messages import Ack, Offer, Pull, Report, Summary
from nbart.model.records import BlockVerified, Record, SummaryReceived, ValueCommitted
from nbart.model.terms import Roster
from nbart.protocol.effects import Effect, Send, StoreChunk
from nbart.protocol.events import Event, Received
from nbart.protocol.machine import Machine
from nbart.protocol.outbox import Outbox
from nbart.protocol.votes import Votes
from nbart.sim.faults.deviant import Deviant


def signed(report: Report, roster: Roster, key: SecretKey) -> Report:
    return replace(report, signature=key.sign(statements.report(roster, report.digest)))


def without_block(event: Event) -> Event:
    """The event, as one hears it who ignores a block that rides along with its summary."""
    if isinstance(event, Received) and isinstance(offer := event.message, Offer):
        return replace(event, message=Summary(offer.manifest, offer.signature))
    return event


class CrashInDownload(Deviant):
    """Dies on the chunk that would bring it half of the value."""

    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._taken_bytes = 0

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if isinstance(effect, StoreChunk):
            self._taken_bytes += len(effect.payload)
            if 2 * self._taken_bytes >= effect.layout.value_bytes:
                return (self._crash(),)
        return (effect,)


class Misreport(Deviant):
    """Writes its own reports, from the honest machine's log.

    Editing that machine's reports would not do: it sends the next only once the observer has
    signed for the last, word for word.
    """

    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._votes = Votes(self.roster.shape.faulty_producers)
        self._manifest: Manifest | None = None
        self._seals: dict[str, bytes] = {}
        self._receipt = b""
        self._has_news = False
        self._outbox = Outbox()

    def _tell(self, truth: Report) -> Report | None:
        """What it reports, if anything. Until it has consumed, `truth` has no receipt."""
        return truth if truth.receipt else None

    def _learn(self, record: Record) -> None:
        match record:
            case SummaryReceived(producer, summary):
                self._votes.add(producer, summary)
                if self._manifest is None and self._votes.agree_on(summary.manifest):
                    self._manifest = summary.manifest
            case BlockVerified(producer, seal):
                self._seals[producer] = seal
            case ValueCommitted(receipt):
                self._receipt = receipt
            case _:
                return
        self._has_news = True

    def _hear(self, event: Event) -> Event:
        match event:
            case Received(sender, _, Ack(digest)) if self._outbox.awaiting(sender, digest):
                self._outbox.settle(sender)
        return event

    def _act(self, effect: Effect) -> Iterable[Effect]:
        return () if isinstance(effect, Send) and isinstance(effect.message, Report) else (effect,)

    def _add(self) -> Iterable[Effect]:
        if self._has_news and (manifest := self._manifest):
            self._has_news = False
            signatures = self._votes.signatures(manifest)
            summaries = {p: signatures[p] for p in signatures if p not in self._seals}
            truth = Report(self.node, manifest, self._receipt, summaries, dict(self._seals), {}, ())
            if report := self._tell(truth):
                report = signed(report, self.roster, self._key)
                self._outbox.post(self.roster.observer, report, self._now)
        sends = self._outbox.due(self._now)
        self._wake = self._outbox.deadline
        return sends


class FreeRide(Misreport):
    """Pulls nothing. Lacking the receipt key, it signs the receipt with its own."""

    def _hear(self, event: Event) -> Event:
        return super()._hear(without_block(event))

    def _act(self, effect: Effect) -> Iterable[Effect]:
        pulls = isinstance(effect, Send) and isinstance(effect.message, Pull)
        return () if pulls else super()._act(effect)

    def _tell(self, truth: Report) -> Report | None:
        statement = statements.receipt(self.roster, truth.manifest.digest, self.node)
        return replace(truth, receipt=self._key.sign(statement))


class Omit(Misreport):
    def __init__(self, machine: Machine, key: SecretKey, producer: str) -> None:
        super().__init__(machine, key)
        self._target = producer

    def _tell(self, truth: Report) -> Report | None:
        summaries = {p: s for p, s in truth.summaries.items() if p != self._target}
        seals = {p: s for p, s in truth.seals.items() if p != self._target}
        if len(summaries) + len(seals) <= self.roster.shape.faulty_producers:
            return None  # too few signers would give it away
        return super()._tell(replace(truth, summaries=summaries, seals=seals))


class Forge(Omit):
    """Vouches for the producer with a signature of its own making."""

    def _tell(self, truth: Report) -> Report | None:
        if (report := super()._tell(truth)) is None:
            return None
        digest = report.manifest.digest
        if self._target in self.roster.prodset(self.node):
            seal = self._key.sign(statements.seal(self.roster, digest, self.node))
            return replace(report, seals={**report.seals, self._target: seal})
        summary = self._key.sign(statements.summary(self.roster, digest))
        return replace(report, summaries={**report.summaries, self._target: summary})

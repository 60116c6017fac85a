"""The consumer: Algorithms 2 and 3 of the paper.

    init --(F_P + 1 summaries agree)--> gotHashes --(B blocks verify)--> consumed

It reports once it has consumed, and again whenever a late producer completes. This page is what
it knows and what follows from that. `fetch.py` is how the bytes reach its disk.
"""

import math
from dataclasses import replace

from nbart.crypto.keys import SecretKey
from nbart.crypto.signatures import verify
from nbart.errors import TransferFailed
from nbart.model import statements
from nbart.model.layout import Layout
from nbart.model.limits import CHUNK_BYTES
from nbart.model.manifest import Manifest
from nbart.model.messages import Ack, Acknowledged, Alarm, Busy, Hello, Message, Report, Summary
from nbart.model.names import Party, Role, listed
from nbart.model.progress import Progress
from nbart.model.records import (
    BlockRejected,
    BlockVerified,
    BoundsBroken,
    Record,
    ReportAcknowledged,
    State,
    StateChanged,
    SummaryReceived,
    ValueCommitted,
)
from nbart.model.terms import Roster
from nbart.protocol.effects import Fail
from nbart.protocol.events import Event, Started, Tick, TimedOut
from nbart.protocol.fetch import Fetch
from nbart.protocol.machine import LINGER_S
from nbart.protocol.participant import PATIENCE_S, Participant
from nbart.protocol.votes import Votes

BUSY_EVERY_S = 1.0


class Consumer(Participant):
    role = Role.CONSUMER

    def __init__(
        self,
        roster: Roster,
        node: str,
        key: SecretKey | None = None,
        patience_s: float = PATIENCE_S,
        chunk_bytes: int = CHUNK_BYTES,
    ) -> None:
        super().__init__(roster, node, key, patience_s)
        self._prodset = roster.prodset(node)
        self._chunk_bytes = chunk_bytes
        # What the log holds. Algorithm 2, lines 1 to 7.
        self.state = State.INIT
        self.manifest: Manifest | None = None  # correcthashvec
        self._votes = Votes(roster.shape.faulty_producers)  # hashvecs
        self._seals: dict[str, bytes] = {}  # correctproducers
        self._bad_blocks: set[str] = set()
        self._receipt = b""
        self._broken = False
        self._acknowledged = b""  # the digest of the last report that the observer has
        # What a crash may forget.
        self._fetch: Fetch | None = None
        self._has_news = False
        self._next_busy = -math.inf
        self._alarm_until = math.inf

    # What it learns. Each of these runs live, and again in every replay.

    def _open(self) -> None:
        self._enter(State.INIT)

    def _apply(self, record: Record) -> None:
        match record:
            case SummaryReceived() if not self._broken:
                self._take_summary(record)
            case BlockVerified() | BlockRejected() if not self._broken:
                self._take_block(record)
            case ValueCommitted() if not self._broken:
                self._consume(record)
            case ReportAcknowledged():
                self._take_acknowledgement(record)
            case _:
                super()._apply(record)

    def _take_summary(self, record: SummaryReceived) -> None:
        """Algorithm 3, lines 19 to 33. Here every producer sends one, in the prodset or not."""
        producer, summary = record.producer, record.summary
        if (
            producer in self.roster.producers
            and self._votes.has_room(producer)
            and not self._votes.holds(producer, summary)
            and summary.manifest.fits(self.roster.shape)
            and self._signed_by(
                producer, statements.summary(self.roster, summary.digest), summary.signature
            )
        ):
            self._learn(record)
            self._votes.add(producer, summary)
            if self.state is State.INIT and self._votes.agree_on(summary.manifest):
                self.manifest = summary.manifest
                self._enter(State.GOT_HASHES)
            self._check_bounds()

    def _take_block(self, record: BlockVerified | BlockRejected) -> None:
        """Algorithm 3, lines 1 to 18. Only a whole block yields the seal that vouches for it."""
        producer = record.producer
        if self.manifest is None or producer not in self._sources():
            return
        if isinstance(record, BlockRejected):
            self._learn(record)
            self._bad_blocks.add(producer)
            self._check_bounds()
        elif producer not in self._seals and self._signed_by(
            producer, statements.seal(self.roster, self.manifest.digest, self.node), record.seal
        ):
            self._learn(record)
            self._seals[producer] = record.seal

    def _consume(self, record: ValueCommitted) -> None:
        """Algorithm 2, lines 16 to 19. Logging the receipt is the one moment of consumption."""
        if self.manifest and self.state is State.GOT_HASHES:
            statement = statements.receipt(self.roster, self.manifest.digest, self.node)
            enough = len(self._seals) >= self.roster.shape.blocks
            if enough and verify(self.manifest.receipt_key, statement, record.receipt):
                self._learn(record)
                self._receipt = record.receipt
                self._enter(State.CONSUMED)

    def _take_acknowledgement(self, record: ReportAcknowledged) -> None:
        report = record.report
        if (
            self.state is State.CONSUMED
            and report.consumer == self.node
            and report.digest != self._acknowledged
            and self._signed_by(
                self.roster.observer.node,
                statements.acknowledgement(self.roster, report.digest),
                record.signature,
            )
        ):
            self._log(record)
            self._acknowledged = report.digest
            self._outbox.settle(self.roster.observer)

    def _check_bounds(self) -> None:
        if self._votes.contradict_all(self._bad_blocks):
            self._broken = True
            self._log(BoundsBroken())

    def _enter(self, state: State) -> None:
        self.state = state
        self._learn(StateChanged(state))

    def _learn(self, record: Record) -> None:
        self._log(record)
        self._has_news = True

    def _sources(self) -> list[str]:
        """Those of the prodset that signed the agreed manifest and have sent no bad block."""
        signers = self._votes.signatures(self.manifest) if self.manifest else {}
        return [p for p in self._prodset if p in signers and p not in self._bad_blocks]

    # What it hears.

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender.role is Role.OBSERVER:
            super()._on_message(sender, message)
        elif isinstance(message, Summary):
            if self._votes.holds(sender.node, message):
                self._resend(sender)  # it may have restarted, and forgotten the pull
            self._record(SummaryReceived(sender.node, message))
            if self._votes.holds(sender.node, message):
                self._send(sender, Ack(message.digest))
        elif self._fetch and self._fetch.on_message(sender.node, message, self._now):
            self._last_news = self._now
            self._say_busy()

    def _on_ack(self, peer: Party, letter: Acknowledged, ack: Ack) -> None:
        if isinstance(letter, Report):
            self._record(ReportAcknowledged(letter, ack.signature))
        else:
            super()._on_ack(peer, letter, ack)

    def _on(self, event: Event) -> None:
        if isinstance(event, Started):
            if manifest := self._wanted:
                self._fetch = self._new_fetch(manifest, resumed=True)
            for producer in self.roster.producers if not self.closed else ():
                self._send(Party(Role.PRODUCER, producer), Hello())
        elif self._fetch and not isinstance(event, Tick | TimedOut):
            self._fetch.on_result(event)
        super()._on(event)

    def _resend(self, peer: Party) -> None:
        super()._resend(peer)
        if self._fetch and peer.role is Role.PRODUCER:
            self._fetch.downloads.hurry(peer.node, self._now)

    # What it does about it.

    def _work(self) -> None:
        if self._broken:
            self._raise_alarm()
        elif manifest := self._wanted:
            fetch = self._fetch = self._fetch or self._new_fetch(manifest, resumed=False)
            fetch.advance(self._sources(), self._seals, bool(self._receipt), self._now)
            if fetch.working:
                self._say_busy()
            # While one report is on its way, news gathers for the next.
            if self._receipt and self._has_news and self.roster.observer not in self._outbox:
                self._report(manifest)

    @property
    def _wanted(self) -> Manifest | None:
        """The agreed manifest, unless the transfer closed before its value came."""
        return self.manifest if self._receipt or not self.closed else None

    def _new_fetch(self, manifest: Manifest, resumed: bool) -> Fetch:
        layout = Layout(manifest.value_bytes, self.roster.shape.blocks, self._chunk_bytes)
        callbacks = self._do, self._record, self._stop
        return Fetch(self.roster, self.node, manifest, layout, resumed, *callbacks)

    def _report(self, manifest: Manifest) -> None:
        """Algorithm 2, lines 13 to 15 and 20 to 23."""
        self._has_news = False
        signatures = self._votes.signatures(manifest)
        report = Report(
            self.node,
            manifest,
            self._receipt,
            summaries={p: signatures[p] for p in signatures if p not in self._seals},
            seals=dict(self._seals),
            dissents=self._votes.dissents(manifest),
            bad_blocks=tuple(sorted(self._bad_blocks)),
        )
        if report.digest != self._acknowledged:
            signature = self._key.sign(statements.report(self.roster, report.digest))
            self._outbox.post(self.roster.observer, replace(report, signature=signature), self._now)

    def _say_busy(self) -> None:
        if self._now >= self._next_busy and self._fetch and self._fetch.sizeable:
            self._next_busy = self._now + BUSY_EVERY_S
            self._send(self.roster.observer, Busy())

    def _raise_alarm(self) -> None:
        """Fail at once, and stay a moment to tell the observer."""
        if self._alarm_until == math.inf:
            self._fetch, self._alarm_until = None, self._now + LINGER_S
            signature = self._key.sign(statements.alarm(self.roster, self.node))
            self._outbox.post(self.roster.observer, Alarm(self.node, signature), self._now)
            self._do(Fail(self._broken_bounds()))
        elif self._now >= self._alarm_until:
            self._stop(self._broken_bounds())

    def _broken_bounds(self) -> TransferFailed:
        bad = f"; {listed(sorted(self._bad_blocks))} sent a bad block" if self._bad_blocks else ""
        return TransferFailed(
            f"{self.roster.transfer}: more than faulty_producers = "
            f"{self.roster.shape.faulty_producers} producers contradict every manifest: "
            f"{self._votes}{bad}. The usual cause is a computation that is not deterministic: "
            "every producer must compute the very same bytes."
            + (" Do not trust the value that was delivered." if self._receipt else "")
        )

    @property
    def _working(self) -> bool:
        return self._fetch is not None and self._fetch.working

    def _own_deadline(self) -> float:
        deadline = min(super()._own_deadline(), self._alarm_until)
        if fetch := self._fetch:
            deadline = min(deadline, fetch.downloads.deadline)
            if fetch.working and fetch.sizeable:
                deadline = min(deadline, self._next_busy)
        return deadline

    def progress(self) -> Progress:
        total = self.manifest.value_bytes if self.manifest else 0
        verified = (
            total * min(len(self._seals), self.roster.shape.blocks) // self.roster.shape.blocks
        )
        done = self._fetch.done_bytes if self._fetch and not self._receipt else verified
        unheard = [p for p in self.roster.producers if not self._votes.heard_from(p)]
        owing = [p for p in self._sources() if p not in self._seals]
        if self._broken or self._working:
            return self._progress("failed" if self._broken else self.state, "", (), done, total)
        if owing:
            return self._progress(self.state, "blocks from {}", owing, done, total)
        if unheard:
            return self._progress(self.state, "summaries from {}", unheard, done, total)
        return self._progress(self.state, *self._for_observer(), done, total)

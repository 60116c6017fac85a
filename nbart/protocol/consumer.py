"""The consumer: Algorithms 2 and 3 of the paper.

    init --(F_P + 1 summaries agree)--> gotHashes --(B blocks verify)--> consumed

It reports once it has consumed, and again whenever a late producer completes. This page is what
it knows and what follows from that. `fetch.py` is how the bytes reach its disk, and
`reporting.py` is when it speaks to the observer.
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
from nbart.model.messages import (
    Ack,
    Acknowledged,
    Alarm,
    Busy,
    Chunk,
    Fetching,
    Hello,
    Message,
    Offer,
    Report,
    Summary,
)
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
from nbart.protocol.machine import GATHER_S, LINGER_S, Refusal
from nbart.protocol.participant import PATIENCE_S, Participant
from nbart.protocol.reporting import Inflow, Reporting
from nbart.protocol.stalls import Stalls
from nbart.protocol.votes import Votes

_ROUNDING_S = 1e-6  # or a deadline, turned into real time and back, could fall just short


class Consumer(Participant):
    role = Role.CONSUMER

    def __init__(
        self,
        roster: Roster,
        node: str,
        key: SecretKey | None = None,
        patience_s: float = PATIENCE_S,
        chunk_bytes: int = CHUNK_BYTES,
        stalls: Stalls | None = None,
        gather_s: float = GATHER_S,
        inflow: Inflow | None = None,
    ) -> None:
        super().__init__(roster, node, key, patience_s, stalls, gather_s)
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
        self._offered_blocks: dict[str, Chunk] = {}
        self._unacknowledged: dict[Party, bytes] = {}  # the digest of each producer's summary
        self._reporting, self._inflow = Reporting(gather_s), inflow or Inflow()
        self._acks_due = self._alarm_until = math.inf

    # What it learns. Each of these runs live, and again in every replay.

    def _open(self) -> None:
        self._enter(State.INIT)

    def _apply(self, record: Record) -> Refusal:
        match record:
            case SummaryReceived() if not self._broken:
                return self._take_summary(record)
            case BlockVerified() | BlockRejected() if not self._broken:
                return self._take_block(record)
            case ValueCommitted() if not self._broken:
                return self._consume(record)
            case ReportAcknowledged():
                return self._take_acknowledgement(record)
        return super()._apply(record)

    def _take_summary(self, record: SummaryReceived) -> Refusal:
        """Algorithm 3, lines 19 to 33. Here every producer sends one, in the prodset or not."""
        producer, summary = record.producer, record.summary
        if producer not in self.roster.producers:
            return "its summary is from a node that is not a producer"
        if self._votes.holds(producer, summary) or not self._votes.has_room(producer):
            return f"it repeats a summary of {producer}, or is a third"
        if not summary.manifest.fits(self.roster.shape):
            return "its manifest does not fit the terms"
        statement = statements.summary(self.roster, summary.digest)
        if not self._signed_by(producer, statement, summary.signature):
            return f"its summary is not signed by {producer}"
        self._learn(record)
        self._votes.add(producer, summary)
        if self.state is State.INIT and self._votes.agree_on(summary.manifest):
            self.manifest = summary.manifest
            self._enter(State.GOT_HASHES)
        self._check_bounds()
        return None

    def _take_block(self, record: BlockVerified | BlockRejected) -> Refusal:
        """Algorithm 3, lines 1 to 18. Only a whole block yields the seal that vouches for it."""
        producer = record.producer
        if self.manifest is None or producer not in self._sources():
            return "its block is not from a producer of the prodset that signed the agreed manifest"
        if isinstance(record, BlockRejected):
            self._learn(record)
            self._bad_blocks.add(producer)
            self._check_bounds()
            return None
        if producer in self._seals:
            return f"it repeats the block of {producer}"
        statement = statements.seal(self.roster, self.manifest.digest, self.node)
        if not self._signed_by(producer, statement, record.seal):
            return f"its seal is not signed by {producer}"
        self._learn(record)
        self._seals[producer] = record.seal
        return None

    def _consume(self, record: ValueCommitted) -> Refusal:
        """Algorithm 2, lines 16 to 19. Logging the receipt is the one moment of consumption."""
        if self.state is State.CONSUMED:
            return "it consumes the value a second time"
        if self.manifest is None or len(self._seals) < self.roster.shape.blocks:
            return "it consumes the value before enough blocks are verified"
        statement = statements.receipt(self.roster, self.manifest.digest, self.node)
        if not verify(self.manifest.receipt_key, statement, record.receipt):
            return "its receipt is not signed by the manifest's receipt key"
        self._learn(record)
        self._receipt = record.receipt
        self._enter(State.CONSUMED)
        return None

    def _take_acknowledgement(self, record: ReportAcknowledged) -> Refusal:
        report, observer = record.report, self.roster.observer
        if self.state is not State.CONSUMED or report.consumer != self.node:
            return "its report is another consumer's, or comes before the value is consumed"
        statement = statements.acknowledgement(self.roster, report.digest)
        if not self._signed_by(observer.node, statement, record.signature):
            return f"its acknowledgement is not signed by {observer.node}"
        self._outbox.settle(observer)
        if report.digest == self._acknowledged:
            return "it repeats the last acknowledgement"
        self._log(record)
        self._acknowledged = report.digest
        return None

    def _check_bounds(self) -> None:
        if self._votes.contradict_all(self._bad_blocks):
            self._broken = True
            self._log(BoundsBroken())

    def _enter(self, state: State) -> None:
        self.state = state
        self._learn(StateChanged(state))

    def _learn(self, record: Record) -> None:
        self._log(record)
        self._reporting.has_news = True

    def _sources(self) -> list[str]:
        """Those of the prodset that signed the agreed manifest and have sent no bad block."""
        signers = self._votes.signatures(self.manifest) if self.manifest else {}
        return [p for p in self._prodset if p in signers and p not in self._bad_blocks]

    # What it hears.

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender.role is Role.OBSERVER:
            super()._on_message(sender, message)
            if isinstance(message, Hello):  # it is new, and may have lost what it acknowledged
                self._reporting.note_new_observer()
                self._reporting.asked_again = bool(self._receipt) and sender not in self._outbox
        elif isinstance(message, Summary):
            self._on_summary(sender, message)
        elif self._fetch and self._fetch.on_message(sender.node, message, self._awake):
            self._last_news = self._awake
            self._inflow.note([sender.node], self._awake)

    def _on_summary(self, sender: Party, message: Summary) -> None:
        producer, summary = sender.node, Summary(message.manifest, message.signature)
        if repeated := self._votes.holds(producer, summary):
            self._resend(sender)  # it may have restarted, and forgotten the pull
        elif self._record(SummaryReceived(producer, summary)):
            return
        if isinstance(message, Offer) and producer in self._prodset and not repeated:
            self._offered_blocks[producer] = message.chunk
            self._inflow.note([producer], self._awake)
        # The close stops a producer's resending too, and for a small value it comes first.
        self._unacknowledged[sender] = summary.digest
        self._acks_due = min(self._acks_due, self._now if repeated else self._in_a_while)

    def _on_ack(self, peer: Party, letter: Acknowledged, ack: Ack) -> None:
        if isinstance(letter, Report):
            self._record(ReportAcknowledged(letter, ack.signature))
        else:
            super()._on_ack(peer, letter, ack)

    def _on(self, event: Event) -> None:
        if isinstance(event, Started):
            if manifest := self._wanted:
                self._fetch = self._new_fetch(manifest, resumed=True)
        elif self._fetch and not isinstance(event, Tick | TimedOut):
            self._fetch.on_result(event)
        super()._on(event)

    def _unheard(self) -> list[Party]:
        unheard = (p for p in self.roster.producers if not self._votes.heard_from(p))
        return [Party(Role.PRODUCER, producer) for producer in unheard]

    def _resend(self, peer: Party) -> None:
        super()._resend(peer)
        if self._fetch and peer.role is Role.PRODUCER:
            self._fetch.downloads.hurry(peer.node, self._awake)

    # What it does about it.

    def _work(self) -> None:
        reporting = self._reporting
        if self._now >= self._acks_due:
            self._acks_due = math.inf
            while self._unacknowledged:
                producer, digest = self._unacknowledged.popitem()
                self._send(producer, Ack(digest))
        if self._broken:
            return self._raise_alarm()
        if manifest := self._wanted:
            fetch = self._fetch = self._fetch or self._new_fetch(manifest, resumed=False)
            offered, consumed = self._offered_blocks, bool(self._receipt)
            fetch.advance(self._sources(), self._seals, offered, consumed, self._awake)
            if consumed and (reporting.has_news or reporting.asked_again):
                one_on_its_way = self.roster.observer in self._outbox
                if reporting.reports_now(self._now, one_on_its_way, bool(self._missing())):
                    self._report(manifest)
        if self._now >= reporting.busy_due and self._busy:
            reporting.note_busy(self._now)
            self._send(self.roster.observer, self._busy_message())
            self._inflow.note(self._fetch.senders(self._awake) if self._fetch else (), self._awake)

    @property
    def _wanted(self) -> Manifest | None:
        """The agreed manifest, unless the transfer closed before its value came."""
        return self.manifest if self._receipt or not self.closed else None

    def _new_fetch(self, manifest: Manifest, resumed: bool) -> Fetch:
        layout = Layout(manifest.value_bytes, self.roster.shape.blocks, self._chunk_bytes)
        callbacks = self._do, self._record, self._stop
        return Fetch(self.roster, self.node, manifest, layout, resumed, self._awake, *callbacks)

    def _report(self, manifest: Manifest) -> None:
        """Algorithm 2, lines 13 to 15 and 20 to 23."""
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
        if report.digest != self._acknowledged or self._reporting.asked_again:
            signature = self._key.sign(statements.report(self.roster, report.digest))
            self._outbox.post(self.roster.observer, replace(report, signature=signature), self._now)
        self._reporting.note_report(self._now)

    def _busy_message(self) -> Busy:
        """Until a report comes, the observer has no other way to learn the value's size."""
        if not self.manifest or self._acknowledged or not self._reporting.tells_size(self._now):
            return Busy()
        return Fetching(self.manifest, self._votes.quorum(self.manifest))

    def _owing(self) -> list[str]:
        return [producer for producer in self._sources() if producer not in self._seals]

    def _missing(self) -> list[str]:
        """Those for whom a later report may yet vouch."""
        return self._owing() + [producer.node for producer in self._unheard()]

    @property
    def _busy(self) -> bool:
        """Whether the observer has yet to hear of something that it should wait for.

        Chunks need not be coming: links are shared, summaries queue, and producers restart.
        """
        if self.closed or self._broken:
            return False
        if not self._receipt or self._reporting.has_news or self.roster.observer in self._outbox:
            return True
        if self._fetch and self._fetch.senders(self._awake):
            return True
        return self._inflow.from_any(self._missing(), self._awake)

    def _raise_alarm(self) -> None:
        """Fail at once, and stay a moment to tell the observer."""
        if self._alarm_until == math.inf:
            self._fetch, self._alarm_until = None, self._now + LINGER_S
            self._reporting.report_due = math.inf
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
        pull_due = self._fetch.downloads.deadline if self._fetch else math.inf
        deadline = min(
            super()._own_deadline(),
            self._alarm_until,
            self._acks_due,
            self._reporting.report_due,
            self._stalls.real(pull_due + _ROUNDING_S),
        )
        busy_due = self._reporting.busy_due
        return busy_due if busy_due < deadline and self._busy else deadline

    def progress(self) -> Progress:
        total = self.manifest.value_bytes if self.manifest else 0
        verified = (
            total * min(len(self._seals), self.roster.shape.blocks) // self.roster.shape.blocks
        )
        done = self._fetch.done_bytes if self._fetch and not self._receipt else verified
        unheard, owing = [producer.node for producer in self._unheard()], self._owing()
        if self._broken or self._working:
            return self._progress("failed" if self._broken else self.state, "", (), done, total)
        if owing:
            return self._progress(self.state, "blocks from {}", owing, done, total)
        if unheard:
            return self._progress(self.state, "summaries from {}", unheard, done, total)
        return self._progress(self.state, *self._for_observer(), done, total)

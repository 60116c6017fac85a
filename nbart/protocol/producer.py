"""The producer: Algorithm 1 of the paper, with blocks pulled rather than pushed."""

from dataclasses import dataclass

from nbart.crypto.hashes import xor
from nbart.crypto.keys import SecretKey
from nbart.crypto.signatures import SIGNATURE_BYTES
from nbart.errors import UsageError
from nbart.model import statements
from nbart.model.certificate import Outcome
from nbart.model.layout import Layout
from nbart.model.limits import CHUNK_BYTES, MAX_CREDIT_CHUNKS
from nbart.model.manifest import Manifest
from nbart.model.messages import Chunk, Hello, Message, Offer, Pull, Sent, Summary
from nbart.model.names import Party, Role
from nbart.model.progress import Progress
from nbart.model.records import Produced, Record
from nbart.model.terms import Roster
from nbart.protocol.effects import Encode, Keep, ReadChunk
from nbart.protocol.events import ChunkRead, Encoded, Event, Kept, Started
from nbart.protocol.machine import GATHER_S, Refusal
from nbart.protocol.participant import PATIENCE_S, Participant
from nbart.protocol.stalls import Stalls


@dataclass
class Upload:
    """One consumer's way through the block, in chunks. A crash may forget it."""

    next: int = 0
    limit: int = 0
    furthest: int = 0
    reading: bool = False


class Producer(Participant):
    role = Role.PRODUCER

    def __init__(
        self,
        roster: Roster,
        node: str,
        key: SecretKey | None = None,
        patience_s: float = PATIENCE_S,
        chunk_bytes: int = CHUNK_BYTES,
        stalls: Stalls | None = None,
        gather_s: float = GATHER_S,
        keeps: bool = False,
    ) -> None:
        """If it `keeps`, it hands its block over to a `Keeper` at the close."""
        super().__init__(roster, node, key, patience_s, stalls, gather_s)
        self.summary: Summary | None = None
        self._chunk_bytes = chunk_bytes
        self._encoding = self._handing_over = False
        self._keeps = keeps
        self._layout: Layout | None = None  # once this run has the block at hand
        self._uploads = {consumer: Upload() for consumer in roster.conset(node)}

    def _apply(self, record: Record) -> Refusal:
        if not isinstance(record, Produced):
            return super()._apply(record)
        if self.summary:
            return "a producer signs one summary, and this is a second"
        statement = statements.summary(self.roster, record.summary.digest)
        if not self._signed_by(self.node, statement, record.summary.signature):
            return f"its summary is not signed by {self.node}"
        self._take_summary(record.summary)
        return None

    def _take_summary(self, summary: Summary) -> None:
        self._log(Produced(summary))
        self.summary = summary

    def _on(self, event: Event) -> None:
        match event:
            case Started() if self.summary or not self.closed:
                self._encoding = True
                signed = self.summary.manifest if self.summary else None
                self._do(Encode(self.roster.producers[self.node], signed))
            case Encoded(manifest, block):
                self._produce(manifest, block)
            case ChunkRead():
                self._send_chunk(event)
            case Kept():
                self._handing_over = False
        super()._on(event)

    def _produce(self, manifest: Manifest, block: bytes | None) -> None:
        """Lines 4 to 13: sign the hashes, and tell every consumer."""
        self._encoding = False
        if self.summary is None:
            signature = self._key.sign(statements.summary(self.roster, manifest.digest))
            self._take_summary(Summary(manifest, signature))
        if self.summary is None or self.summary.manifest != manifest:
            # A second signature would prove this producer faulty.
            self._stop(
                UsageError(
                    f"{self.node} has already signed another value as {self.roster.transfer}. "
                    "Give it the same value to resume, or choose a new transfer name."
                )
            )
            return
        self._layout = Layout(manifest.value_bytes, self.roster.shape.blocks, self._chunk_bytes)
        for consumer in self.roster.consumers:
            offer = None
            if block is not None and self._layout.chunks == 1 and consumer in self._uploads:
                # Only once: copies of a block that is still queued would choke a slow link.
                chunk = Chunk(0, self._mask(consumer, 0), block)
                offer = Offer(manifest, self.summary.signature, chunk)
                self._uploads[consumer].furthest = 1
            self._outbox.post(Party(Role.CONSUMER, consumer), self.summary, self._now, offer)

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender.role is Role.OBSERVER:
            super()._on_message(sender, message)
        elif self.summary and self._layout:
            if isinstance(message, Hello):
                self._outbox.post(sender, self.summary, self._now)
            elif isinstance(message, Pull) and sender.node in self._uploads:
                self._on_pull(sender, message, self._layout)

    def _on_pull(self, consumer: Party, pull: Pull, layout: Layout) -> None:
        upload = self._uploads[consumer.node]
        offset = min(pull.offset, layout.chunks)
        upload.next = offset if pull.rewind else max(upload.next, offset)
        upload.limit = min(offset + min(pull.credit, MAX_CREDIT_CHUNKS), layout.chunks)
        self._read_on(consumer.node)
        if not upload.reading:
            self._send(consumer, Sent(upload.next))

    def _read_on(self, consumer: str) -> None:
        """One read at a time for each consumer, so that endless pulls cost no memory."""
        upload = self._uploads[consumer]
        if upload.next < upload.limit and not upload.reading:
            upload.reading = True
            self._do(ReadChunk(consumer, upload.next))

    def _send_chunk(self, read: ChunkRead) -> None:
        consumer, number = read.consumer, read.number
        upload = self._uploads[consumer]
        upload.reading = False
        if number == upload.next:  # or else a pull has moved it meanwhile
            upload.next += 1
            if upload.next > upload.furthest:
                upload.furthest, self._last_news = upload.next, self._awake
            share = xor(self._mask(consumer, number), self._mask(consumer, number + 1))
            self._send(Party(Role.CONSUMER, consumer), Chunk(number, share, read.payload))
        self._read_on(consumer)

    def _mask(self, consumer: str, number: int) -> bytes:
        """Chunk k carries mask k XOR mask k+1. All together, and no fewer, give the seal."""
        assert self.summary
        assert self._layout
        if number == 0:
            return self._key.sign(statements.seal(self.roster, self.summary.digest, consumer))
        if number == self._layout.chunks:
            return bytes(SIGNATURE_BYTES)
        return self._key.derive(
            "share", self.roster.digest, consumer, number, length=SIGNATURE_BYTES
        )

    @property
    def _working(self) -> bool:
        # A resumed producer must know that its value is the same before it claims the result.
        encoding = self._encoding and (self.summary is not None or self._offered is None)
        return encoding or self._handing_over

    def _stays(self) -> bool:
        """Only a block of the certified value is worth keeping, whether or not it earned pay."""
        summary, certificate = self.summary, self.certificate
        if self._keeps and summary and certificate and certificate.outcome is not Outcome.FAILED:
            self._keeps, self._handing_over = False, summary.digest == certificate.manifest_digest
            if self._handing_over:
                self._do(Keep(summary, certificate))
        return self._handing_over

    def _work(self) -> None:
        """Nothing is ever due: a producer only answers."""

    def progress(self) -> Progress:
        layout, uploads = self._layout, self._uploads
        if self._encoding or self.summary is None:
            return self._progress("encoding", "", ())
        if layout is None:
            return self._progress("produced", *self._for_observer())
        done = sum(layout.offset(upload.furthest) for upload in uploads.values())
        total = layout.block_bytes * len(uploads)
        if deaf := [c for c in self.roster.consumers if Party(Role.CONSUMER, c) in self._outbox]:
            return self._progress("serving", "{} to take the summary", deaf, done, total)
        if slow := [c for c, upload in uploads.items() if upload.furthest < layout.chunks]:
            return self._progress("serving", "{} to pull the block", slow, done, total)
        return self._progress("served", *self._for_observer(), done, total)

"""A producer after the close, which goes on serving its block to consumers that come late.

It logs nothing and earns nothing. `late.py` is the consumer's side.
"""

import math

from nbart.crypto.keys import SecretKey
from nbart.model.certificate import Certificate
from nbart.model.layout import Layout
from nbart.model.limits import CHUNK_BYTES
from nbart.model.messages import Hello, Message, Pull, Summary
from nbart.model.names import Party, Role
from nbart.model.progress import Progress
from nbart.model.records import CertificateReceived, Opened, Produced
from nbart.model.terms import Roster
from nbart.protocol.events import ChunkRead, Event, Started
from nbart.protocol.producer import Producer, Upload

MAX_COPIES = 4  # of its block, for each consumer. An honest one needs more than one after a loss.
TELL_EVERY_S = 0.5  # however often a consumer asks


class Keeper(Producer):
    def __init__(
        self,
        roster: Roster,
        node: str,
        key: SecretKey,
        summary: Summary,
        certificate: Certificate,
        keep_s: float,
        chunk_bytes: int = CHUNK_BYTES,
    ) -> None:
        """It serves for `keep_s` from its start. Raises CheckFailed if a signature is not good."""
        super().__init__(roster, node, key)
        for record in (Opened(roster.outline), Produced(summary), CertificateReceived(certificate)):
            self.replay(record)
        self._layout = Layout(summary.manifest.value_bytes, roster.shape.blocks, chunk_bytes)
        # Any B blocks will do for a late consumer, so it may pull from outside its prodset.
        self._uploads = {consumer: Upload() for consumer in roster.consumers}
        self._chunks_left = dict.fromkeys(roster.consumers, MAX_COPIES * self._layout.chunks)
        self._told_at: dict[str, float] = {}
        self._keep_s, self._until = keep_s, math.inf

    def _on(self, event: Event) -> None:
        if isinstance(event, Started):
            self._until = self._now + self._keep_s
        elif isinstance(event, ChunkRead):
            self._send_chunk(event)

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender.role is Role.CONSUMER and self._chunks_left[sender.node]:
            if isinstance(message, Hello) or sender.node not in self._told_at:
                self._tell(sender)
            if isinstance(message, Pull) and self._layout:
                self._on_pull(sender, message, self._layout)

    def _tell(self, consumer: Party) -> None:
        """The observer may be gone, so the certificate comes from here too."""
        assert self.certificate
        assert self.summary
        if self._now >= self._told_at.get(consumer.node, -math.inf) + TELL_EVERY_S:
            self._told_at[consumer.node] = self._now
            self._send(consumer, self.certificate)
            self._send(consumer, self.summary)

    def _read_on(self, consumer: str) -> None:
        upload = self._uploads[consumer]
        if self._chunks_left[consumer] and not upload.reading:
            super()._read_on(consumer)
            self._chunks_left[consumer] -= upload.reading

    def _advance(self) -> None:
        if self._now >= self._until:
            self._stop()

    def _own_deadline(self) -> float:
        return self._until

    def progress(self) -> Progress:
        return Progress("closed")

"""What the roles say to each other. proto/ gives the same messages as bytes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from nbart.crypto.hashes import tagged_hash
from nbart.model.certificate import Certificate
from nbart.model.manifest import Manifest
from nbart.model.names import Role
from nbart.model.terms import Outline

Payload: TypeAlias = bytes | bytearray | memoryview


@dataclass(frozen=True)
class Hello:
    """I have this transfer open: send me what you have for me."""


@dataclass(frozen=True)
class Waiting:
    """The observer's answer while a transfer is open. It says nothing of who is certified."""


@dataclass(frozen=True)
class Busy:
    """A consumer is here and has more to report, and asks the observer not to close."""


@dataclass(frozen=True)
class Fetching(Busy):
    """Busy, with proof of the value's size: F_P + 1 signatures on its manifest, by producer.

    Release 1 sees only the Busy.
    """

    manifest: Manifest
    summaries: dict[str, bytes]


@dataclass(frozen=True)
class Summary:
    """A producer's vote."""

    manifest: Manifest
    signature: bytes

    @property
    def digest(self) -> bytes:
        return self.manifest.digest


@dataclass(frozen=True)
class Pull:
    """I hold your chunks before `offset`, and have room for `credit` more.

    Repeating a pull costs no chunk twice. Only `rewind` says that those on their way were lost.
    """

    offset: int
    credit: int
    rewind: bool = False


@dataclass(frozen=True)
class Chunk:
    number: int
    share: bytes  # of the seal
    payload: Payload = field(repr=False)


@dataclass(frozen=True)
class Offer(Summary):
    """A summary with the producer's small block, whole, which saves the pull.

    Release 1 sees only the summary, and pulls.
    """

    chunk: Chunk


@dataclass(frozen=True)
class Sent:
    """The answer to a pull that asks for nothing new: this many chunks have gone before it."""

    chunks: int


@dataclass(frozen=True)
class Dissent:
    """A producer's summary of another manifest than the agreed one, cut down to the proof."""

    manifest_digest: bytes
    signature: bytes


@dataclass(frozen=True)
class Report:
    """All that a consumer holds, by producer. A seal stands in for its producer's summary."""

    consumer: str
    manifest: Manifest
    receipt: bytes
    summaries: dict[str, bytes]
    seals: dict[str, bytes]
    dissents: dict[str, Dissent]
    bad_blocks: tuple[str, ...]
    signature: bytes = b""

    @cached_property
    def digest(self) -> bytes:
        return tagged_hash(
            "report",
            self.consumer,
            self.manifest.digest,
            self.receipt,
            sorted(self.summaries.items()),
            sorted(self.seals.items()),
            sorted((p, d.manifest_digest, d.signature) for p, d in self.dissents.items()),
            self.bad_blocks,
        )


@dataclass(frozen=True)
class Alarm:
    """A consumer has found the bounds broken."""

    consumer: str
    signature: bytes

    @property
    def digest(self) -> bytes:
        return tagged_hash("alarm-message", self.consumer)


@dataclass(frozen=True)
class Ack:
    """The message with this digest is on my disk. For a report, the observer signs that."""

    digest: bytes
    signature: bytes = b""


@dataclass(frozen=True)
class Mismatch:
    """I know this transfer under other terms, namely these."""

    terms: Outline
    wants_answer: bool


Acknowledged: TypeAlias = Summary | Report | Alarm | Certificate
Message: TypeAlias = (
    Acknowledged | Ack | Hello | Waiting | Busy | Fetching | Pull | Chunk | Sent | Mismatch
)


@dataclass(frozen=True)
class Envelope:
    """A message and its address. It names no sender: the sender is who CURVE says."""

    transfer: str
    terms_digest: bytes
    sender_role: Role
    recipient_role: Role
    message: Message


@dataclass(frozen=True)
class Segment:
    """A piece of a message on a link, outside any transfer. With no piece in it, it is a beat."""

    opening: int  # which opening of the link this is, at the sender
    their_opening: int  # and at the recipient, as the sender knows it
    number: int  # in a beat, that of the next piece
    taken: int  # how many of the recipient's pieces the sender has
    rewind: bool  # and whether later ones were lost
    data: bytes = field(default=b"", repr=False)
    last: bool = False  # the message ends here

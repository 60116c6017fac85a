"""What a machine asks its driver to do."""

from dataclasses import dataclass, field
from typing import TypeAlias

from nbart.errors import Error
from nbart.model.certificate import Certificate, Pair
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest
from nbart.model.messages import Ack, Acknowledged, Message, Payload, Summary
from nbart.model.names import Party
from nbart.model.records import Record
from nbart.protocol.predicates import Vouches


@dataclass(frozen=True)
class Log:
    record: Record


@dataclass(frozen=True)
class SignLog:
    """End the log with a signature on its head, unless an earlier run has."""


@dataclass(frozen=True)
class Send:
    to: Party
    message: Message


@dataclass(frozen=True)
class Announce:
    """Keep this certificate. If it closes the transfer, hand it to the caller."""

    certificate: Certificate


@dataclass(frozen=True)
class Fail:
    """Tell the caller now that no result will come. The machine runs on until it stops."""

    error: Error


@dataclass(frozen=True)
class EndRole:
    """The machine is done. Without an error, the transfer is closed and its spool can go."""

    error: Error | None = None


# Jobs. The driver runs each away from the loop, and answers with an event.


@dataclass(frozen=True)
class Encode:
    """Hash all blocks of the value, and keep this one at hand. Answer: Encoded.

    A value that is known to be the one that an earlier run `signed` need not be hashed again.
    """

    block: int
    signed: Manifest | None = None


@dataclass(frozen=True)
class ReadChunk:
    """Read a chunk of its own block, once the consumer's link has room. Answer: ChunkRead."""

    consumer: str
    number: int


@dataclass(frozen=True)
class StoreChunk:
    """Hash a chunk and, if `keep`, write it. In order within a block. Answer: ChunkStored.

    A kept chunk, unless it is the block's last, may leave a Bookmark for the next run.
    """

    layout: Layout
    block: int
    number: int
    keep: bool
    shares: bytes  # the XOR of the block's shares, up to this chunk's
    payload: Payload = field(repr=False)


@dataclass(frozen=True)
class Recheck:
    """Hash what an earlier run left: these whole blocks, and these up to their bookmarks.

    Answer: Rechecked.
    """

    layout: Layout
    blocks: tuple[int, ...]
    begun: tuple[int, ...]


@dataclass(frozen=True)
class Rebuild:
    """Decode the data blocks missing from these B, hash them, sync the value. Answer: Rebuilt."""

    layout: Layout
    blocks: tuple[int, ...]


@dataclass(frozen=True)
class Deliver:
    """Move the value to its place, unless an earlier run has. Answer: Delivered.

    If it is `late`, the log has no receipt for it, so first note that the value is whole.
    """

    manifest: Manifest
    late: bool = False


@dataclass(frozen=True)
class Keep:
    """Put its own block aside, and start a `Keeper` to serve it. Answer: Kept."""

    summary: Summary
    certificate: Certificate


@dataclass(frozen=True)
class Judge:
    """Run `qualifying_pairs` on these. Answer: Judged."""

    vouches: Vouches
    known: tuple[Pair, ...]


Job: TypeAlias = Encode | ReadChunk | StoreChunk | Recheck | Rebuild | Deliver | Keep | Judge
Effect: TypeAlias = Log | SignLog | Send | Announce | Fail | EndRole | Job


def needs_sync(effect: Effect) -> bool:
    """Whether the effect is a promise: once it is made, a crash must not take it back."""
    if isinstance(effect, Send):
        return isinstance(effect.message, Acknowledged | Ack)
    return isinstance(effect, Keep | Announce | Deliver | EndRole)

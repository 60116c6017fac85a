"""What can happen to a machine."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from nbart.model.certificate import LogHead, Pair
from nbart.model.manifest import Manifest
from nbart.model.messages import Message, Payload
from nbart.model.names import Party


@dataclass(frozen=True)
class Started:
    """The first event of each run, after any replay of the log."""


@dataclass(frozen=True)
class Received:
    sender: Party  # as the transport authenticated it
    terms_digest: bytes
    message: Message


@dataclass(frozen=True)
class Tick:
    """The machine's `deadline` has come."""


@dataclass(frozen=True)
class Reconnected:
    """A new connection to this node is up, so what went over the old one may be lost."""

    node: str


@dataclass(frozen=True)
class TimedOut:
    """The caller's time is up."""


@dataclass(frozen=True)
class Abandon:
    """The observer's operator wants the transfer ended now, even if nobody is certified."""


@dataclass(frozen=True)
class StandBy:
    """The observer's operator has not asked these producers to compute, and has asked the rest."""

    producers: frozenset[str]


@dataclass(frozen=True)
class Excuse:
    """The observer's operator knows that these members have failed."""

    members: frozenset[Party]


# The results of the jobs in effects.py.


@dataclass(frozen=True)
class Encoded:
    manifest: Manifest
    block: bytes | None = field(default=None, repr=False)  # if it may ride with the summary


@dataclass(frozen=True)
class ChunkRead:
    consumer: str
    number: int
    payload: Payload = field(repr=False)


@dataclass(frozen=True)
class ChunkStored:
    block: int
    number: int
    fingerprint: bytes | None  # after the block's last chunk


class Bookmark(NamedTuple):
    """How far a block had come. It is never synced, so it may be wrong."""

    chunks: int
    shares: bytes


@dataclass(frozen=True)
class Rechecked:
    fingerprints: dict[int, bytes]
    bookmarks: dict[int, Bookmark]


@dataclass(frozen=True)
class Rebuilt:
    fingerprints: dict[int, bytes]


@dataclass(frozen=True)
class Delivered:
    pass


@dataclass(frozen=True)
class Kept:
    pass


@dataclass(frozen=True)
class Judged:
    pairs: tuple[Pair, ...] | None  # None if the search ran past its budget
    log: LogHead  # added by the driver, which keeps the chain


Event: TypeAlias = (
    Started
    | Received
    | Tick
    | Reconnected
    | TimedOut
    | Abandon
    | StandBy
    | Excuse
    | Encoded
    | ChunkRead
    | ChunkStored
    | Rechecked
    | Rebuilt
    | Delivered
    | Kept
    | Judged
)

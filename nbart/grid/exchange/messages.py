"""What travels on the grid's links. The first byte of a message says which kind it is.

Orders are pickles: they come from the driver's key alone, and the driver sends code anyway.
Whatever a worker sends is plain data, and is checked here.
"""

import json
import pickle
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from nbart.errors import Malformed
from nbart.grid import texts
from nbart.grid.engine import events
from nbart.grid.engine.effects import Copy, Drop
from nbart.grid.engine.events import Failure, Fingerprint, Vote
from nbart.model.certificate import Certificate
from nbart.model.control import Cancel, Consume, NamedTerms
from nbart.model.limits import MAX_VALUE_BYTES
from nbart.model.terms import Member

ORDERS, NOTICES, PULL, PIECE = b"O", b"N", b"P", b"D"
MAX_NOTICE_BYTES = 4 * 2**20
_PIECE = struct.Struct(">cQQ")

# From the driver. Roles are opened and cancelled by the requests that a service takes.


@dataclass(frozen=True)
class Meet:
    """Later orders call this member by name. With `link`, copies may pass between the two."""

    member: Member
    link: bool = False


@dataclass(frozen=True)
class Part:
    """That worker has left."""

    name: str


@dataclass(frozen=True)
class Supply:
    """A request to produce, which the node completes with the value that it computed."""

    value: str
    terms: NamedTerms


@dataclass(frozen=True)
class Take:
    value: str
    fingerprint: Fingerprint
    request: Consume


@dataclass(frozen=True)
class Certified:
    """The answer to a CertificateWanted."""

    value: str
    certificate: Certificate | None


@dataclass(frozen=True)
class Stop:
    pass


Order: TypeAlias = Meet | Part | Supply | Take | Cancel | Copy | Drop | Certified | Stop

# From a worker. The link says which, so no notice can speak for another.


@dataclass(frozen=True)
class Voted:
    task: str
    vote: Vote
    traces: Mapping[int, str]  # by the place of the call in its batch
    seconds: float = 0.0  # that the calls themselves took, by which later ones are batched


@dataclass(frozen=True)
class CertificateWanted:
    value: str


Notice: TypeAlias = (
    Voted | CertificateWanted | events.Arrived | events.Moved | events.Missed | events.Unreachable
)


def encode_orders(orders: list[Order]) -> bytes:
    return ORDERS + pickle.dumps(orders, 5)


def decode_orders(data: bytes) -> list[Order]:
    orders: list[Order] = pickle.loads(memoryview(data)[1:])
    return orders


def encode_notices(notices: Iterable[Notice]) -> bytes:
    return NOTICES + json.dumps([_plain(notice) for notice in notices]).encode()


def _plain(notice: Notice) -> list[Any]:
    match notice:
        case Voted(task, Vote(outputs, failure), traces, seconds):
            prints = [[size_bytes, digest.hex(), raw] for size_bytes, digest, raw in outputs]
            return ["voted", task, prints, failure, list(traces.items()), seconds]
        case CertificateWanted(value):
            return ["certificate", value]
        case events.Arrived(value):
            return ["arrived", value]
        case events.Moved(value):
            return ["moved", value]
        case events.Missed(value, _, route, why):
            return ["missed", value, route, why]
        case events.Unreachable(value, _, peer):
            return ["unreachable", value, peer]


def decode_notices(sender: str, data: bytes) -> list[Notice]:
    return [_notice(sender, item) for item in _list(data)]


def _notice(sender: str, item: object) -> Notice:
    match item:
        case ["voted", str(task), list(prints), failure, list(traces), float(seconds)] if (
            seconds >= 0
        ):
            vote = Vote(tuple(map(_fingerprint, prints)), _failure(failure))
            return Voted(task, vote, dict(map(_trace, traces)), seconds)
        case ["certificate", str(value)]:
            return CertificateWanted(value)
        case ["arrived", str(value)]:
            return events.Arrived(value, sender)
        case ["moved", str(value)]:
            return events.Moved(value, sender)
        case ["missed", str(value), str(route), str(why)]:
            return events.Missed(value, sender, route, texts.line(why))
        case ["unreachable", str(value), str(peer)]:
            return events.Unreachable(value, sender, peer)
    raise Malformed("it sent a notice that nbart does not know")


def _fingerprint(item: object) -> Fingerprint:
    match item:
        case [int(size), str(digest), bool(raw)] if 0 <= size <= MAX_VALUE_BYTES:
            if len(digest) == 64 and not digest.strip("0123456789abcdef"):
                return Fingerprint(size, bytes.fromhex(digest), raw)
    raise Malformed("it sent a vote that names no value")


def _failure(item: object) -> Failure | None:
    match item:
        case None:
            return None
        case [str(summary), str(details)]:
            return Failure(texts.line(summary), texts.lines(details))
    raise Malformed("it sent a failure that is not text")


def _trace(item: object) -> tuple[int, str]:
    match item:
        case [int(place), str(text)]:
            return place, texts.lines(text)
    raise Malformed("it sent a traceback that is not text")


def _list(data: bytes) -> list[object]:
    try:
        items = json.loads(data[1:]) if len(data) <= MAX_NOTICE_BYTES else None
    except (ValueError, RecursionError):
        items = None
    if not isinstance(items, list):
        raise Malformed("it sent a message that nbart cannot read")
    return items


# Between any two nodes.


class Pull(NamedTuple):
    copy: int  # the puller's own number for it
    value: str
    digest: bytes
    offset: int


class Piece(NamedTuple):
    copy: int
    offset: int
    data: bytes  # none if the source does not have the value


def encode_pull(pull: Pull) -> bytes:
    return PULL + json.dumps([pull.copy, pull.value, pull.digest.hex(), pull.offset]).encode()


def decode_pull(data: bytes) -> Pull:
    match _list(data):
        case [int(copy), str(value), digest, int(offset)] if 0 <= copy < 2**64:
            checked = _fingerprint([offset, digest, True])
            return Pull(copy, value, checked.digest, checked.size_bytes)
    raise Malformed("it sent a pull that nbart cannot read")


def encode_piece(piece: Piece) -> bytes:
    return _PIECE.pack(PIECE, piece.copy, piece.offset) + piece.data


def decode_piece(data: bytes) -> Piece:
    if len(data) < _PIECE.size:
        raise Malformed("it sent a piece that nbart cannot read")
    _, copy, offset = _PIECE.unpack_from(data)
    return Piece(copy, offset, data[_PIECE.size :])

"""Envelopes to packets and back.

A packet is read in two steps. `split` gives addresses, at a bounded cost. A node opens a message
only once it knows that the sender has a right to send it.
"""

from functools import lru_cache
from typing import Any, NamedTuple

from nbart.crypto.hashes import DIGEST_BYTES
from nbart.errors import Malformed, NewerFormat, UsageError
from nbart.model import messages as m
from nbart.model.certificate import Certificate
from nbart.model.limits import MAX_ENVELOPES_PER_PACKET, PROTOCOL_VERSION
from nbart.model.names import Role, transfer_name
from nbart.wire import messages_pb2 as pb
from nbart.wire.bodies import read_body, sized, write_body
from nbart.wire.bounded import MAX_JOINED_BYTES, parse

_ROLE_NUMBERS = {Role.PRODUCER: 1, Role.CONSUMER: 2, Role.OBSERVER: 3}
_ROLES = {number: role for role, number in _ROLE_NUMBERS.items()}
_PRODUCER, _CONSUMER, _OBSERVER = ((role,) for role in _ROLE_NUMBERS)
_ANYONE = tuple(Role)

# By its field in an Envelope: each kind of message, who may send it, and to whom.
_KINDS: dict[str, tuple[type[m.Message], tuple[Role, ...], tuple[Role, ...]]] = {
    "hello": (m.Hello, _ANYONE, _ANYONE),
    "ack": (m.Ack, _ANYONE, _ANYONE),
    "mismatch": (m.Mismatch, _ANYONE, _ANYONE),
    "summary": (m.Summary, _PRODUCER, _CONSUMER),
    "chunk": (m.Chunk, _PRODUCER, _CONSUMER),
    "sent": (m.Sent, _PRODUCER, _CONSUMER),
    "pull": (m.Pull, _CONSUMER, _PRODUCER),
    "busy": (m.Busy, _ANYONE, _OBSERVER),
    "report": (m.Report, _CONSUMER, _OBSERVER),
    "alarm": (m.Alarm, _CONSUMER, _OBSERVER),
    "waiting": (m.Waiting, _OBSERVER, _ANYONE),
    "certificate": (Certificate, _OBSERVER, _ANYONE),
}

_VERSION = pb.Packet(version=PROTOCOL_VERSION).SerializeToString()
_ENVELOPE_TAG = bytes([pb.Packet.ENVELOPES_FIELD_NUMBER << 3 | 2])


class Parcel(NamedTuple):
    """An envelope whose address has been read, and its message not yet."""

    transfer: str
    terms_digest: bytes
    sender_role: Role
    recipient_role: Role
    field: str
    raw: pb.Envelope
    payload: m.Payload | None

    @property
    def kind(self) -> type[m.Message]:
        return _KINDS[self.field][0]

    @property
    def fits_roles(self) -> bool:
        """Whether such a message ever goes from the one role to the other."""
        _, senders, recipients = _KINDS[self.field]
        if self.field == "certificate" and self.sender_role is Role.PRODUCER:  # one that keeps
            return self.recipient_role is Role.CONSUMER
        return self.sender_role in senders and self.recipient_role in recipients

    @property
    def size(self) -> int:
        """In bytes, less any payload. Opened, any but a certificate holds a few times that."""
        return self.raw.ByteSize()

    def open(self) -> m.Envelope:
        """Raises Malformed."""
        try:
            return m.Envelope(*self[:4], read_body(self.field, self.raw, self.payload))
        except (UsageError, UnicodeDecodeError) as error:
            raise _bad_name(error) from None

    def unopened(self) -> m.Envelope:
        """The address around a Hello, which is all that an answer about the terms needs."""
        return m.Envelope(*self[:4], m.Hello())


def encode(envelope: m.Envelope | m.Segment) -> bytes:
    """A packet of one envelope, less any payload. Packets joined end to end are one packet."""
    if isinstance(envelope, m.Segment):
        return pb.Packet(version=PROTOCOL_VERSION, segments=[vars(envelope)]).SerializeToString()
    roles = envelope.sender_role, envelope.recipient_role
    address = _write_address(envelope.transfer, envelope.terms_digest, *roles)
    body = _bodies.write(envelope.message)
    return b"".join((_VERSION, _ENVELOPE_TAG, _varint(len(address) + len(body)), address, body))


@lru_cache(maxsize=1024)
def _write_address(transfer: str, terms_digest: bytes, sender: Role, recipient: Role) -> bytes:
    roles: dict[str, Any] = {
        "sender_role": _ROLE_NUMBERS[sender],
        "recipient_role": _ROLE_NUMBERS[recipient],
    }
    return pb.Envelope(transfer=transfer, terms_digest=terms_digest, **roles).SerializeToString()


class _Bodies:
    """A summary or a certificate goes to many members in a row, and is written once."""

    def __init__(self) -> None:
        self._last: tuple[m.Message | None, bytes] = None, b""

    def write(self, message: m.Message) -> bytes:
        last, body = self._last
        if last is not message:
            body = write_body(message)
            if type(message) in (m.Summary, Certificate):  # these hold no part of a value
                self._last = message, body
        return body


_bodies = _Bodies()


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def split(frame: bytes, payload: m.Payload | None = None) -> list[Parcel | m.Segment]:
    """Raises Malformed, or NewerFormat. Kinds of message that a later release adds are left out."""
    packet = parse(pb.Packet, frame)
    version, envelopes, segments = packet.version, packet.envelopes, packet.segments
    if version > PROTOCOL_VERSION:
        raise NewerFormat.of("its protocol", version, PROTOCOL_VERSION)
    count = len(envelopes)
    total = count + len(segments)
    most = MAX_ENVELOPES_PER_PACKET if len(frame) <= MAX_JOINED_BYTES else 1
    if total > most or (total and version != PROTOCOL_VERSION):
        raise Malformed("the packet has no version, or too many envelopes")
    try:
        items: list[Parcel | m.Segment] = [
            _read_address(raw, field, payload if k == count else None)
            for k, raw in enumerate(envelopes[:], 1)
            if (field := raw.WhichOneof("message"))
        ]
    except (UsageError, UnicodeDecodeError) as error:
        raise _bad_name(error) from None
    return [*items, *map(_read_segment, segments[:])] if total > count else items


def decode(frame: bytes, payload: m.Payload | None = None) -> list[m.Envelope | m.Segment]:
    """Both steps at once, for a packet from a trusted source."""
    return [item.open() if isinstance(item, Parcel) else item for item in split(frame, payload)]


def _read_address(raw: pb.Envelope, field: str, payload: m.Payload | None) -> Parcel:
    sender, recipient = _ROLES.get(raw.sender_role), _ROLES.get(raw.recipient_role)
    if sender is None or recipient is None:
        raise Malformed("the envelope names no role")
    digest = sized(raw.terms_digest, DIGEST_BYTES)
    return Parcel(_known_name(raw.transfer), digest, sender, recipient, field, raw, payload)


_known_name = lru_cache(maxsize=1024)(transfer_name)  # it keeps only those that pass


def _read_segment(s: pb.Segment) -> m.Segment:
    return m.Segment(s.opening, s.their_opening, s.number, s.taken, s.rewind, s.data, s.last)


def _bad_name(error: Exception) -> Malformed:
    return Malformed(f"the packet holds a bad name: {error!a:.120}")

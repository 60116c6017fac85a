"""The grid's messages as the bytes of grid.proto, and back.

A message's fields have the same names in both forms. Every field that is read is checked here, and
its text is made safe to show, so the rest of the grid can take a worker's messages as they come.
"""

import math
import struct
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from nbart.errors import Malformed, UsageError
from nbart.grid import texts
from nbart.grid.engine import effects, events
from nbart.grid.engine.events import Failure, Fingerprint, Vote
from nbart.grid.exchange import messages
from nbart.grid.exchange.messages import (
    MAX_UNCHECKED_PARTS,
    Certified,
    Message,
    OtherVersion,
    Refused,
    Voted,
)
from nbart.grid.steps import DRIVER
from nbart.grid.values.beside import MAX_CALL_BYTES
from nbart.model.control import NamedTerms
from nbart.model.limits import MAX_TRANSFER_NAME_CHARS, MAX_VALUE_BYTES
from nbart.model.terms import Member
from nbart.wire import bounded, messages_pb2
from nbart.wire import grid_pb2 as pb
from nbart.wire.certificates import certificate_fields, read_certificate

VERSION = 1
MESSAGES_PER_PACKET = 256
# Of a worker. The longest is a vote with all its tracebacks and unchecked parts.
MAX_PACKET_BYTES = 6 * 2**20
SHARED_PACKET_BYTES = 2 * bounded.MAX_FIELDS  # too few for more fields than a packet may have
MAX_TRAITS = 64
MAX_TRACES_CHARS = 256_000  # for a whole batch

_FINGERPRINT = struct.Struct(">Q32s?")
_PART = struct.Struct(">IH")
_KINDS: dict[str, Any] = {
    "meet": messages.Meet,
    "part": messages.Part,
    "supply": messages.Supply,
    "take": messages.Take,
    "ignore": messages.Ignore,
    "abandon": effects.Abandon,
    "copy": messages.TicketedCopy,
    "drop": effects.Drop,
    "probe": effects.Probe,
    "certified": Certified,
    "earned": messages.Earned,
    "run": messages.Run,
    "halt": effects.Halt,
    "stop": messages.Stop,
    "began": events.ReplicaBegan,
    "voted": Voted,
    "declined": events.ReplicaDeclined,
    "arrived": events.Arrived,
    "moved": events.Moved,
    "missed": events.Missed,
    "unreachable": events.Unreachable,
    "probed": events.Probed,
    "certificate_wanted": messages.CertificateWanted,
    "pull": messages.Pull,
    "piece": messages.Piece,
    "enrol": messages.Enrol,
    "enrolled": messages.Enrolled,
    "knock": messages.Knock,
    "welcome": messages.Welcome,
    "join": messages.Join,
    "leave": messages.Leave,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
# Each field of a kind, and whether it is sent. The one that is not is the sender's name.
_FIELDS = {
    name: [(it.name, it.name in sent) for it in fields(kind)]
    for name, kind in _KINDS.items()
    for sent in [getattr(pb.Message(), name).DESCRIPTOR.fields_by_name]
}


class Packet(NamedTuple):
    session: int
    messages: list[Message]


def encode(session: int, sent: Iterable[Message]) -> bytes:
    packet = pb.Packet(version=VERSION, session=session)
    for message in sent:
        if isinstance(message, Refused):
            packet.refused = _utf8(message.why)
        else:
            name = _NAMES[type(message)]
            packet.messages.add(**{name: _write(name, message)})
    return packet.SerializeToString()


def packets(session: int, sent: Iterable[Message]) -> Iterator[bytes]:
    """At least one, and each within the bounds of `decode`: a long message goes alone."""
    head = encode(session, ())
    packet, count = head, 0
    for message in sent:
        field = encode(session, [message])[len(head) :]  # a packet is its fields, in order
        full = count == MESSAGES_PER_PACKET or len(packet) + len(field) > SHARED_PACKET_BYTES
        if count and full:
            yield packet
            packet, count = head, 0
        packet, count = packet + field, count + 1
    yield packet


def decode(data: bytes, sender: str, accepted: Collection[type]) -> Packet:
    """Raises Malformed, also for a kind of message that is not accepted from this sender."""
    if sender != DRIVER and len(data) > MAX_PACKET_BYTES:
        raise Malformed("it sent a message that is too long")
    try:
        # The driver's orders may have more fields than a stranger's, and it sends code anyway.
        packet = bounded.parse(pb.Packet, data, counted=sender != DRIVER)
    except Malformed:
        raise Malformed("it sent a message that nbart cannot read") from None
    if packet.refused and Refused in accepted:
        return Packet(packet.session, [Refused(texts.line(packet.refused))])
    if packet.version != VERSION:
        return Packet(packet.session, [OtherVersion(packet.version)])
    if len(packet.messages) > MESSAGES_PER_PACKET:
        raise Malformed("it sent too many messages at once")
    try:
        return Packet(packet.session, [_read(it, sender, accepted) for it in packet.messages])
    except UsageError as error:
        raise Malformed(f"it sent a message that makes no sense: {texts.brief(error)}") from None


def _write(name: str, message: Any) -> Mapping[str, Any]:
    if isinstance(message, Voted):
        outputs, failure = message.vote
        return {
            "task": message.task,
            "outputs": b"".join(map(_write_fingerprint, outputs)),
            "failure": failure and {key: _utf8(text) for key, text in failure._asdict().items()},
            "traces": [{"place": k, "text": _utf8(text)} for k, text in message.traces.items()],
            "seconds": message.seconds,
            "unlike": _utf8(message.unlike),
            "unchecked": b"".join(
                _PART.pack(k, len(it)) + it for k, it in message.unchecked.items()
            ),
        }
    if isinstance(message, Certified):
        if (certificate := message.certificate) is None:
            return {"value": message.value}
        signed = messages_pb2.Certificate(**certificate_fields(certificate)).SerializeToString()
        return {"value": message.value, "certificate": signed, "transfer": certificate.transfer}
    return {
        key: _WRITERS[key](getattr(message, key)) if key in _WRITERS else getattr(message, key)
        for key, sent in _FIELDS[name]
        if sent
    }


def _read(message: pb.Message, sender: str, accepted: Collection[type]) -> Message:
    name = message.WhichOneof("kind")
    if name is None or _KINDS[name] not in accepted:
        raise Malformed("it sent a message that it may not send")
    it = getattr(message, name)
    if name == "voted":
        return _read_vote(it)
    if name == "certified":
        signed = it.transfer and bounded.parse(messages_pb2.Certificate, it.certificate)
        return Certified(it.value, read_certificate(it.transfer, signed) if signed else None)
    read: Message = _KINDS[name](
        *(_READERS[key](getattr(it, key)) if sent else sender for key, sent in _FIELDS[name])
    )
    return read


def _read_vote(it: pb.Voted) -> Voted:
    size, joined = _FINGERPRINT.size, it.outputs
    outputs = tuple(_read_fingerprint(joined[at : at + size]) for at in range(0, len(joined), size))
    failure = None
    if it.HasField("failure"):
        failure = Failure(texts.line(it.failure.summary), texts.lines(it.failure.details))
    traces, room = {}, MAX_TRACES_CHARS
    for trace in it.traces:
        if (room := room - len(text := texts.lines(trace.text))) < 0:
            break
        traces[trace.place] = text
    if not 0 <= it.seconds < math.inf:
        raise Malformed("it sent a time that nothing takes")
    vote, unlike = Vote(outputs, failure), texts.line(it.unlike)
    return Voted(_name(it.task), vote, traces, it.seconds, unlike, _read_parts(it.unchecked))


def _read_parts(data: bytes) -> dict[int, bytes]:
    parts, at = {}, 0
    for _ in range(MAX_UNCHECKED_PARTS):
        if at + _PART.size > len(data):
            break
        place, size_bytes = _PART.unpack_from(data, at)
        at += _PART.size + size_bytes
        if size_bytes <= MAX_CALL_BYTES:
            parts[place] = data[at - size_bytes : at]
    return parts


def _write_fingerprint(fingerprint: Fingerprint) -> bytes:
    return _FINGERPRINT.pack(*fingerprint)


def _read_fingerprint(data: bytes) -> Fingerprint:
    if len(data) != _FINGERPRINT.size or int.from_bytes(data[:8]) > MAX_VALUE_BYTES:
        raise Malformed("it sent a fingerprint that names no value")
    return Fingerprint(*_FINGERPRINT.unpack(data))


def _write_terms(terms: NamedTerms) -> dict[str, Any]:
    return {it.name: getattr(terms, it.name) for it in pb.Terms.DESCRIPTOR.fields}


def _read_terms(it: pb.Terms) -> NamedTerms:
    names = tuple(it.producers), tuple(it.consumers), DRIVER
    return NamedTerms(it.transfer, *names, it.faulty_producers, it.faulty_consumers)


def _name(text: str) -> str:
    if len(text) > MAX_TRANSFER_NAME_CHARS or not text.isprintable():
        raise Malformed("it sent a name that nothing can have")
    return text


def _offset(number: int) -> int:
    if number > MAX_VALUE_BYTES:
        raise Malformed("it sent an offset that no value has")
    return number


def _utf8(text: str) -> str:
    """Protobuf takes only UTF-8, and a sentence may quote a file's name that is not."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _as_it_is(thing: object) -> object:
    return thing


_WRITERS: dict[str, Callable[[Any], Any]] = {
    "fingerprint": _write_fingerprint,
    "terms": _write_terms,
    "member": vars,
    "inputs": lambda inputs: [
        {"value": value, "fingerprint": _write_fingerprint(it)} for value, it in inputs.items()
    ],
    "traits": lambda traits: [{"name": _utf8(k), "text": _utf8(v)} for k, v in traits.items()],
    **dict.fromkeys(("why", "hostname"), lambda text: _utf8(text[: texts.MAX_SUMMARY_CHARS])),
}
_READERS: dict[str, Callable[[Any], Any]] = {
    "fingerprint": _read_fingerprint,
    "terms": _read_terms,
    "member": lambda it: Member(it.name, it.endpoint or None, it.key),
    "inputs": lambda inputs: {it.value: _read_fingerprint(it.fingerprint) for it in inputs},
    "traits": lambda traits: {texts.line(t.name): texts.line(t.text) for t in traits[:MAX_TRAITS]},
    "offset": _offset,
    "ignored": tuple,
    **dict.fromkeys(("name", "node", "worker", "peer", "source", "route"), _name),
    **dict.fromkeys(("task", "value", "transfer", "key", "release", "python"), _name),
    **dict.fromkeys(("why", "hostname", "endpoint", "owner"), texts.line),
    **dict.fromkeys(("statement", "last_statement"), _as_it_is),
    **dict.fromkeys(("link", "connected", "copy", "slots", "session"), _as_it_is),
    **dict.fromkeys(
        ("digest", "data", "work", "signature", "secret", "ticket", "leftovers"), _as_it_is
    ),
}

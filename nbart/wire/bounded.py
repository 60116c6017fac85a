"""Parsing what a peer has sent, at a cost that the peer cannot choose.

A field can be two bytes long, and a parser may spend a microsecond and hundreds of bytes on it.
No protobuf runtime can be told to stop, so the fields of a long frame are counted first.
"""

from typing import TypeVar

from google.protobuf.descriptor import Descriptor
from google.protobuf.message import DecodeError, Message

from nbart.errors import Malformed

MAX_FIELDS = 12_000  # the largest certificate has 11,320
MAX_JOINED_BYTES = 32 * 1024  # a longer packet holds one message

_M = TypeVar("_M", bound=Message)
_VARINT, _BYTES = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}  # by wire type


def parse(kind: type[_M], frame: bytes) -> _M:
    try:
        if len(frame) > 2 * MAX_FIELDS:
            _count_down(kind.DESCRIPTOR, frame, 0, len(frame), MAX_FIELDS)
        return kind.FromString(frame)
    except (DecodeError, UnicodeDecodeError, IndexError, RecursionError):  # nested groups recurse
        raise Malformed("the frame is not a packet") from None


def _count_down(kind: Descriptor, frame: bytes, at: int, end: int, allowed: int) -> int:
    """Returns how many more fields are allowed after those of this message."""
    while at < end:
        if (allowed := allowed - 1) < 0:
            raise Malformed("the frame has more fields than any packet")
        tag, at = _varint(frame, at)
        number, wire_type = divmod(tag, 8)
        if wire_type == _VARINT:
            _, at = _varint(frame, at)
        elif wire_type in _FIXED_BYTES:
            at += _FIXED_BYTES[wire_type]
        elif wire_type == _BYTES and tag < 2**32:
            length, at = _varint(frame, at)
            field = kind.fields_by_number.get(number)
            if field and field.message_type:
                allowed = _count_down(field.message_type, frame, at, min(at + length, end), allowed)
            at += length
        else:
            raise DecodeError
    if at != end:
        raise DecodeError
    return allowed


def _varint(frame: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        byte, at = frame[at], at + 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    raise DecodeError

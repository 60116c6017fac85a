"""Parsing what a peer has sent, at a cost that the peer cannot choose.

A field can be two bytes long, and a parser may spend a microsecond and hundreds of bytes on it.
No protobuf runtime can be told to stop, so the fields of a long frame are counted first.
"""

from functools import cache
from typing import Any, TypeAlias, TypeVar

from google import protobuf
from google.protobuf.message import DecodeError, Message

from nbart.errors import Malformed

MAX_FIELDS = 12_000  # the largest certificate has 11,320
MAX_JOINED_BYTES = 32 * 1024  # a longer packet holds one message

_Descriptor: TypeAlias = Any  # of a kind of message. Each runtime has its own class for it.
_M = TypeVar("_M", bound=Message)
_VARINT, _BYTES = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}  # by wire type
_KEY_AND_VALUE = (1 << 3 | _BYTES, 2 << 3 | _BYTES)  # the tags in an entry of any of our maps
# protobuf 4.21 can crash the process on any other tag there, so it sees no frame unchecked.
_UNCHECKED_BYTES = 0 if protobuf.__version__.startswith("4.21.") else 2 * MAX_FIELDS


def parse(kind: type[_M], frame: bytes, counted: bool = True) -> _M:
    """Leave the fields uncounted only for a sender that is trusted."""
    try:
        if counted and len(frame) > _UNCHECKED_BYTES:
            _count_down(kind.DESCRIPTOR, frame, 0, len(frame), MAX_FIELDS)
        return kind.FromString(frame)
    except (DecodeError, UnicodeDecodeError, IndexError, RecursionError):  # nested groups recurse
        raise Malformed("the frame is not a packet") from None


def _count_down(kind: _Descriptor, frame: bytes, at: int, end: int, allowed: int) -> int:
    """Returns how many more fields are allowed after those of this message."""
    inner, is_map_entry = _outline(kind)
    while at < end:
        if (allowed := allowed - 1) < 0:
            raise Malformed("the frame has more fields than any packet")
        tag, at = _varint(frame, at)
        if is_map_entry and tag not in _KEY_AND_VALUE:
            raise DecodeError
        number, wire_type = divmod(tag, 8)
        if wire_type == _VARINT:
            _, at = _varint(frame, at)
        elif wire_type in _FIXED_BYTES:
            at += _FIXED_BYTES[wire_type]
        elif wire_type == _BYTES and tag < 2**32:
            length, at = _varint(frame, at)
            if number in inner:
                allowed = _count_down(inner[number], frame, at, min(at + length, end), allowed)
            at += length
        else:
            raise DecodeError
    if at != end:
        raise DecodeError
    return allowed


@cache
def _outline(kind: _Descriptor) -> tuple[dict[int, _Descriptor], bool]:
    inner = {field.number: field.message_type for field in kind.fields if field.message_type}
    return inner, kind.GetOptions().map_entry


def _varint(frame: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        byte, at = frame[at], at + 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    raise DecodeError

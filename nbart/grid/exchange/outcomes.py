"""The outcomes of a task's calls, as one value: for each a kind, a length, and that many bytes."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import BinaryIO, NamedTuple

from nbart.errors import Malformed

_HEADER = struct.Struct(">BQ")


class Kind(IntEnum):
    RETURNED = 1  # a canonical pickle
    RAISED = 2  # the same
    FILE = 3  # the bytes of a file that the call returned


class Frame(NamedTuple):
    kind: Kind
    data: bytes


def header(kind: Kind, size_bytes: int) -> bytes:
    return _HEADER.pack(kind, size_bytes)


def headers(file: BinaryIO) -> Iterator[tuple[Kind, int]]:
    """Each outcome's kind and length, with the file at its first byte."""
    while start := file.read(_HEADER.size):
        try:
            number, size_bytes = _HEADER.unpack(start)
            kind = Kind(number)
        except (struct.error, ValueError):
            raise Malformed("a result is not in the form that this nbart writes.") from None
        end = file.tell() + size_bytes
        yield kind, size_bytes
        file.seek(end)

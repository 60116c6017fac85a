"""The write-ahead file's format, and what its pieces make of a file. docs/formats.md is its spec.

Nothing here touches the disk, so a node that starts and an auditor come to the same files.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from blake3 import blake3

from nbart.errors import NewerFormat

FORMAT = 1
FOLDER = ".write-ahead"
HEADING = b"nbart write-ahead %d\n" % FORMAT
WHOLE, REMOVED = -1, -2  # in place of an offset

_RECORD, _PIECE = struct.Struct(">I32s"), struct.Struct(">HqI")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*/[a-z]+\.[a-z]+")


class Piece(NamedTuple):
    name: str  # TRANSFER/FILE
    offset: int
    data: bytes

    @property
    def is_of_a_log(self) -> bool:
        return self.offset >= 0

    @property
    def stays_inside(self) -> bool:
        """Whether it names a file in a transfer's folder, as each piece of a node's own does."""
        return _NAME.fullmatch(self.name) is not None


class Replaced(Exception):
    """The log on disk is another than the one that the pieces were written for."""


def record_of(pieces: Iterable[Piece]) -> bytes:
    body = b"".join(
        _PIECE.pack(len(name), offset, len(data)) + name.encode() + data
        for name, offset, data in pieces
    )
    return _RECORD.pack(len(body), blake3(body).digest()) + body


def in_order(names: Iterable[str]) -> list[str]:
    """The write-ahead files among a folder's names, the oldest first."""
    return sorted((name for name in names if name.isdecimal()), key=int)


def pieces_in(data: bytes, path: object) -> Iterator[Piece]:
    """Up to the first record that is not whole, which nobody was promised. Raises NewerFormat."""
    if (heading := re.match(rb"nbart write-ahead (\d{1,6})\n", data)) is None:
        return
    if int(heading[1]) > FORMAT:
        raise NewerFormat.of(str(path), int(heading[1]), FORMAT)
    at = heading.end()
    while at + _RECORD.size <= len(data):
        length, digest = _RECORD.unpack_from(data, at)
        at += _RECORD.size + length
        body = data[at - length : at]
        if blake3(body).digest() != digest:
            return
        yield from _pieces_of(body)


def _pieces_of(body: bytes) -> Iterator[Piece]:
    at = 0
    while at + _PIECE.size <= len(body):
        name_length, offset, size = _PIECE.unpack_from(body, at)
        start = at + _PIECE.size + name_length
        name, at = body[start - name_length : start].decode("latin-1"), start + size
        yield Piece(name, offset, body[start:at])


def by_transfer(pieces: Iterable[Piece]) -> dict[str, dict[str, list[Piece]]]:
    """For each transfer and each of its files' names, the pieces that no later one overrules."""
    transfers: defaultdict[str, dict[str, list[Piece]]] = defaultdict(dict)
    for piece in (piece for piece in pieces if piece.stays_inside):
        by_name = transfers[piece.name.partition("/")[0]]
        if piece.offset == 0 and piece.name in by_name:  # its folder was removed, and used anew
            for name in [name for name, some in by_name.items() if not some[0].is_of_a_log]:
                del by_name[name]
        if piece.offset > 0:
            by_name.setdefault(piece.name, []).append(piece)
        else:
            by_name[piece.name] = [piece]
    return dict(transfers)


def patched(found: bytes | None, pieces: Sequence[Piece]) -> bytes | None:
    """What a file must hold, or None if it must not be there. Raises Replaced.

    A crash leaves a log short, or with zeros in it, and never with other bytes.
    """
    if not pieces[0].is_of_a_log:
        return None if pieces[0].offset == REMOVED else pieces[0].data
    content = bytearray(found or b"")
    for _, offset, data in pieces:
        there = content[offset : offset + len(data)]
        if there != data:
            differs = any(a and a != b for a, b in zip(there, data, strict=False))
            if offset > len(content) or differs:
                raise Replaced
            content[offset : offset + len(data)] = data
    return bytes(content)

"""The bytes of an output, in memory or in a file that may be larger than memory."""

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager

from nbart.grid.exchange.holdings import Content
from nbart.store import files

PIECE_BYTES = 2**19
_SMALL_BYTES = 2**16


class Data:
    def __init__(self, view: bytes | mmap.mmap, descriptor: int | None = None) -> None:
        self.view, self._descriptor = view, descriptor

    def piece(self, at: int, size_bytes: int) -> bytes:
        """A large one is read from the file, since pages of the map would stay in memory."""
        if self._descriptor is None or size_bytes < _SMALL_BYTES:
            return self.view[at : at + size_bytes]
        return os.pread(self._descriptor, size_bytes, at)


@contextmanager
def opened(content: Content) -> Iterator[Data]:
    if isinstance(content, bytes):
        yield Data(content)
        return
    with files.failing_as("read", content), content.open("rb") as file:
        if os.fstat(file.fileno()).st_size < _SMALL_BYTES:
            yield Data(file.read())
            return
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
            yield Data(view, file.fileno())


def unequal_pieces(
    one: Data, one_at: int, other: Data, other_at: int, size_bytes: int, item_bytes: int = 1
) -> Iterator[tuple[int, bytes, bytes]]:
    """Of two stretches of items: the number of each piece's first item, and its bytes in both."""
    step = max(1, PIECE_BYTES // item_bytes) * item_bytes
    for start in range(0, size_bytes, step):
        size = min(step, size_bytes - start)
        ours, theirs = one.piece(one_at + start, size), other.piece(other_at + start, size)
        if ours != theirs:
            yield start // item_bytes, ours, theirs


def are_equal(one: Data, one_at: int, other: Data, other_at: int, size_bytes: int) -> bool:
    if size_bytes < _SMALL_BYTES:
        return (
            one.view[one_at : one_at + size_bytes] == other.view[other_at : other_at + size_bytes]
        )
    return not any(unequal_pieces(one, one_at, other, other_at, size_bytes))

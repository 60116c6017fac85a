"""Room for chunks, used over and over: fresh memory costs more to map than a chunk to read."""

import ctypes
import weakref
from collections import deque

from nbart.model.limits import CHUNK_BYTES

MAX_SPARE = 16

_Loan = ctypes.c_char * CHUNK_BYTES  # every view of the room keeps this alive


class Buffers:
    """Any thread may call."""

    def __init__(self) -> None:
        self._spare: deque[bytearray] = deque(maxlen=MAX_SPARE)

    def lend(self, length: int) -> memoryview:
        """Room with any content. It comes back by itself once nothing refers to it."""
        if 2 * length < CHUNK_BYTES:
            return memoryview(bytearray(length))
        try:
            room = self._spare.pop()
        except IndexError:
            room = bytearray(CHUNK_BYTES)
        loan = _Loan.from_buffer(room)
        weakref.finalize(loan, self._spare.append, room)
        return memoryview(loan).cast("B")[:length]

    def shrink(self) -> None:
        self._spare.clear()

"""Intel ISA-L's vector code, driven by zfec's matrix so that it writes zfec's bytes."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

from blake3 import blake3

from nbart.coding import reference
from nbart.coding.reference import Kernel


class Isal:
    def __init__(self, path: str) -> None:
        library = ctypes.CDLL(path)
        number, pointer = ctypes.c_int, ctypes.c_void_p
        self._init_tables = library.ec_init_tables
        self._init_tables.argtypes = [number, number, pointer, pointer]
        self._encode = library.ec_encode_data
        self._encode.argtypes = [number, number, number, pointer, pointer, pointer]
        self._init_tables.restype = self._encode.restype = None
        self._tables = lru_cache(maxsize=16)(self._make_tables)

    def _make_tables(self, total: int, have: tuple[int, ...], want: tuple[int, ...]) -> bytes:
        """The code is linear, so coding unit vectors yields its matrix."""
        units = [bytes(k == row for k in range(len(have))) for row in range(len(have))]
        matrix = b"".join(reference.compute(total, have, units, want))
        tables = ctypes.create_string_buffer(32 * len(matrix))
        self._init_tables(len(have), len(want), matrix, tables)
        return tables.raw

    def kernel(
        self, total: int, have: Sequence[int], want: Sequence[int], rows: Sequence[memoryview]
    ) -> Kernel:
        tables = self._tables(total, tuple(have), tuple(want))
        addresses = [ctypes.addressof(ctypes.c_char.from_buffer(row)) for row in rows]
        sources = (ctypes.c_void_p * len(have))(*addresses[: len(have)])
        targets = (ctypes.c_void_p * len(want))(*addresses[len(have) :])

        def run(width: int) -> None:
            assert width <= len(rows[0])  # which also keeps the rows' memory alive
            self._encode(width, len(have), len(want), tables, sources, targets)

        return run


@cache
def load() -> Isal | None:
    """ISA-L, if it loads and agrees with zfec, and NBART_CODER does not ask for zfec."""
    if os.environ.get("NBART_CODER") == "zfec":
        return None
    for path in _candidates():
        try:
            isal = Isal(path)
        except (OSError, AttributeError):
            continue
        if _agrees(isal, (0, 1, 2), (3, 4)) and _agrees(isal, (1, 3, 4), (0, 2)):
            return isal
    return None


def _candidates() -> Iterator[str]:
    if (spec := find_spec("pyeclib")) and spec.origin:
        yield from map(str, sorted(Path(spec.origin).parents[1].glob("pyeclib.libs/libisal*.so*")))
    yield from ("libisal.so.2", "libisal.2.dylib")


def _agrees(isal: Isal, have: tuple[int, ...], want: tuple[int, ...]) -> bool:
    width = 1021  # long enough for the vector code, and odd enough for its tail
    rows = [memoryview(bytearray(blake3(bytes([k])).digest(width))) for k in range(5)]
    isal.kernel(5, have, want, rows)(width)
    return [bytes(row) for row in rows[3:]] == reference.compute(5, have, rows[:3], want)

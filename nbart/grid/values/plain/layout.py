"""The bytes of plain data.

    value   "nbd", the format's number, entries, and then END and one item, which is the value
    entry   a tag, and what that kind holds. Entries are numbered from 0
    item    None, a boolean, a float, a short int, text or bytes, or an earlier entry's number
    run     a count, and that many items. From PACKED_COUNT on, a byte comes between them: ITEMS,
            or the `struct` code of the numbers that follow in their place
    size    a count or a number: seven bits in each byte, lowest first, with the top bit for more
    blob    a size, and that many bytes

An entry can name only earlier ones, so there are no cycles, and reading needs no recursion.
Numbers of a fixed width are little-endian.
"""

import struct
from typing import Any

FORMAT = 1
MAGIC = b"nbd"
HEADER = MAGIC + bytes([FORMAT])

# Items. A short int is a size, with its sign in the lowest bit. Short text and bytes have their
# length in one byte.
NONE, FALSE, TRUE, SHORT_INT, FLOAT, SHORT_TEXT, SHORT_BYTES, EARLIER = b"-ftidsb#"
SHORT_INT_LIMIT = 2**62
SHORT_LENGTH = 48

# Entries. A container holds a run, and a dict one of keys and one of values.
END, LIST, TUPLE, SET, FROZENSET, DICT = b".[(<>{"
# Each of these holds a blob, which `scalars` reads.
INT, TEXT, BYTES, BYTEARRAY, COMPLEX, DECIMAL, FRACTION = b"ISBYCDF"
DATE, TIME, DATETIME, TIMEDELTA = b"ymMw"
PATH = ord("P")  # the name of a file or a folder that travels with the value
UNCHECKED = ord("?")  # the number of a part that travels beside the vote
# These are NumPy's, which `arrays` reads.
ARRAY, OBJECT_ARRAY, STRING_ARRAY, NUMPY_SCALAR, NUMPY_TEXT, NUMPY_BYTES = b"AOGNUV"
# The kinds of their dtypes, which `dtypes` reads.
SIMPLE, SUBARRAY, PACKED, ALIGNED = b"sapl"
MAX_DTYPE_DEPTH = 16

ALIGNMENT, LARGE_BYTES = 64, 2**16  # where a large array starts, counted from the value's start
PACKED_COUNT = 8
ITEMS, PACKED_FLOATS, PACKED_INTS = "*", "d", "bhiq"
DOUBLE = struct.Struct("<d")

_MAX_SIZE_BITS = 63
_ONE_BYTE = [bytes([number]) for number in range(128)]


class NotPlain(Exception):
    """Why a value can be neither written nor read. Its text follows "it" in a sentence."""

    def __init__(self, why: str) -> None:
        super().__init__(why)
        self.where: list[str] = []  # the steps that lead to the part, from the last one up


def size(number: int) -> bytes:
    if number < 128:
        return _ONE_BYTE[number]
    spelt = bytearray()
    while number >= 128:
        spelt.append(number & 127 | 128)
        number >>= 7
    spelt.append(number)
    return bytes(spelt)


def blob(data: bytes) -> bytes:
    return size(len(data)) + data


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def decoded(data: Any) -> str:
    return str(data, "utf-8", "surrogatepass")


def name_of(kind: type) -> str:
    module = "" if kind.__module__ == "builtins" else f"{kind.__module__}."
    return module + kind.__qualname__


class Cursor:
    """Reading past the end raises IndexError."""

    def __init__(self, view: memoryview) -> None:
        self.view, self.at = view, 0

    def byte(self) -> int:
        self.at += 1
        return self.view[self.at - 1]

    def take(self, size_bytes: int) -> memoryview:
        start, self.at = self.at, self.at + size_bytes
        if self.at > len(self.view):
            raise IndexError
        return self.view[start : self.at]

    def size(self) -> int:
        view, at, number, shift = self.view, self.at, 0, 0
        while (byte := view[at]) >= 128:
            number |= (byte & 127) << shift
            at, shift = at + 1, shift + 7
            if shift >= _MAX_SIZE_BITS:
                raise NotPlain("has a size that is too long")
        self.at = at + 1
        return number | byte << shift

    def count(self) -> int:
        """Of things that take a byte or more each."""
        if (count := self.size()) > len(self.view) - self.at:
            raise IndexError
        return count

    def blob(self) -> memoryview:
        return self.take(self.size())

    def text(self) -> str:
        return decoded(self.blob())

    def rest(self) -> memoryview:
        return self.take(len(self.view) - self.at)

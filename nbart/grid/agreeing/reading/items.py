"""What the bytes of an array's item mean. It is a NumPy dtype, told without NumPy."""

import platform
import re
import sys
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

NATIVE = "<" if sys.byteorder == "little" else ">"
MAX_FIELDS = 4096
MAX_ITEM_BYTES = 2**23  # an item is never split between pieces

_CODE = re.compile(r"([<>|=]?)([a-zA-Z])([0-9]{1,9})(\[\w{1,16}\])?")
_NAMES = {"f": "float", "c": "complex", "i": "int", "u": "uint", "m": "timedelta", "M": "datetime"}
_X87_BYTES = 10 if platform.machine() in ("x86_64", "i386", "i686") else None


class Field(NamedTuple):
    """Some numbers of one type, side by side in each item."""

    offset: int
    order: str  # < or >
    kind: str  # f for a float, B for a bfloat, and i, u or b as in NumPy
    width: int  # in bytes, of a real number or of half a complex one
    imag: int = 0  # how far a complex number's second half is from its first
    repeat: int = 1
    name: str = ""

    @property
    def is_float(self) -> bool:
        return self.kind in "fB"

    @property
    def step(self) -> int:
        return self.imag + self.width


class Item(NamedTuple):
    name: str
    size_bytes: int
    fields: tuple[Field, ...] = ()
    rest: tuple[tuple[int, int], ...] = ()  # where each stretch that is no float starts and ends

    @property
    def has_floats(self) -> bool:
        return self.rest != ((0, self.size_bytes),) and self.size_bytes > 0


def opaque(name: str, size_bytes: int) -> Item:
    return Item(name, size_bytes, (), ((0, size_bytes),))


def of_fields(name: str, size_bytes: int, fields: Iterable[Field]) -> Item:
    fields, rest, at = tuple(fields), [], 0
    for start, end in sorted(it for field in fields if field.is_float for it in _used(field)):
        if start > at:
            rest.append((at, start))
        at = end
    return Item(name, size_bytes, fields, (*rest, *[(at, size_bytes)] * (at < size_bytes)))


def _used(field: Field) -> list[tuple[int, int]]:
    width, start = field.width, field.offset
    if field.repeat > 1:  # only what has no padding is repeated
        return [(start, start + field.step * field.repeat)]
    if width > 8 and _X87_BYTES:
        start, width = start + (width - _X87_BYTES) * (field.order == ">"), _X87_BYTES
    return [(at, at + width) for at in {start, start + field.imag}]


@lru_cache(256)
def simple(code: str) -> Item:
    """From a dtype's `str`, such as "<f8". The kind B is a bfloat, which NumPy lacks."""
    if not (match := _CODE.fullmatch(code)):
        raise ValueError(code)
    order, kind, size_bytes = (
        match[1] if match[1] in ("<", ">") else NATIVE,
        match[2],
        int(match[3]),
    )
    name = f"{_NAMES.get(kind)}{8 * size_bytes}{match[4] or ''}"
    if kind == "f" and size_bytes in (2, 4, 8, 12, 16):
        field = Field(0, order, "f", size_bytes)
    elif kind == "c" and size_bytes in (4, 8, 16, 24, 32):
        field = Field(0, order, "f", size_bytes // 2, size_bytes // 2)
    elif kind in "iumM" and size_bytes in (1, 2, 4, 8):
        field = Field(0, order, "u" if kind == "u" else "i", size_bytes)
    elif (kind, size_bytes) in (("b", 1), ("B", 2)):
        name, field = "bool" if kind == "b" else "bfloat16", Field(0, order, kind, size_bytes)
    else:
        return opaque(f"{kind}{size_bytes}", size_bytes * (4 if kind == "U" else 1))
    return of_fields(name, size_bytes, [field])


def repeated(item: Item, times: int) -> Item:
    """A field that is itself an array."""
    name, size_bytes = f"{times} of {item.name}"[:80], item.size_bytes * times
    if not 0 < size_bytes <= MAX_ITEM_BYTES or not item.fields:
        return opaque(name, size_bytes)
    first = item.fields[0]
    if first.step * first.repeat == item.size_bytes and not (first.is_float and item.rest):
        return of_fields(name, size_bytes, [first._replace(repeat=first.repeat * times)])
    if times * len(item.fields) > MAX_FIELDS:
        return opaque(name, size_bytes)
    return structure(size_bytes, [("", n * item.size_bytes, item) for n in range(times)])


def structure(size_bytes: int, members: list[tuple[str, int, Item]]) -> Item:
    """Each member has a name and an offset. If they overlap, no bytes count as floats."""
    if size_bytes < 0:
        raise ValueError("its size is negative")
    spans = sorted((offset, offset + item.size_bytes) for _, offset, item in members)
    overlap = any(a[1] > b[0] for a, b in pairwise([(0, 0), *spans, (size_bytes, size_bytes)]))
    many = sum(len(item.fields) for _, _, item in members) > MAX_FIELDS
    if overlap or many or size_bytes > MAX_ITEM_BYTES:
        return opaque("records", size_bytes)
    fields = (
        it._replace(offset=offset + it.offset, name=(f"[{name!r}]" * bool(name) + it.name)[:80])
        for name, offset, item in members
        for it in item.fields
    )
    return of_fields("records", size_bytes, fields)

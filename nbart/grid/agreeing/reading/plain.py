"""Following plain data, as `values/plain/layout.py` describes it, without making its values.

The reader of plain data is safe too, but needs NumPy, and memory for all of a value.
No step here depends on the bytes of a float, which is what `closeness` relies on.
"""

import math
import struct
from typing import Any

from nbart.grid.agreeing.reading import items
from nbart.grid.agreeing.reading.items import Item
from nbart.grid.agreeing.reading.parts import (
    PART,
    RUN,
    SHORT_BYTES,
    SHORT_INT_BYTES,
    Blob,
    Items,
    Leaf,
    Numbers,
    Pairs,
    Reading,
)
from nbart.grid.values.plain import layout, scalars
from nbart.grid.values.plain.layout import Cursor, NotPlain

_FLOAT, _COMPLEX = items.simple("<f8")._replace(name="float"), items.simple("<c16")
_CONSTANTS = {layout.NONE: None, layout.FALSE: False, layout.TRUE: True}
_CONTAINERS = {
    layout.LIST: "list",
    layout.TUPLE: "tuple",
    layout.SET: "set",
    layout.FROZENSET: "frozenset",
}
_BLOBS = {
    **{scalar.tag: kind.__name__ for kind, scalar in scalars.BY_TYPE.items()},
    layout.NUMPY_TEXT: "str",
    layout.NUMPY_BYTES: "bytes",
}
_SHOWN = (
    *(layout.DECIMAL, layout.FRACTION),
    *(layout.DATE, layout.TIME, layout.DATETIME, layout.TIMEDELTA),
)


def read(reading: Reading, start: int, end: int) -> None:
    # The view is released at once, since a map cannot be closed while one is left.
    with memoryview(reading.data.view) as whole, whole[start:end] as view:
        try:
            reading.root = _Reader(reading, view, start).value()
        except (NotPlain, struct.error, ArithmeticError):
            raise ValueError("it is not plain data") from None


class _Reader:
    def __init__(self, reading: Reading, view: memoryview, start: int) -> None:
        self._reading, self._cursor, self._start = reading, Cursor(view), start
        self._entries: list[Any] = []

    def value(self) -> Any:
        if self._bytes(len(layout.HEADER)) != layout.HEADER:
            raise ValueError("it is not plain data")
        while (tag := self._cursor.byte()) != layout.END:
            self._reading.spend(1 + 2 * PART)
            self._entries.append(self._entry(tag))
        return self._items(1)[0]

    def _skip(self, size_bytes: int) -> int:
        """Returns where those bytes are."""
        cursor = self._cursor
        cursor.at += size_bytes
        if cursor.at > len(cursor.view):
            raise ValueError("it is cut short")
        return self._start + cursor.at - size_bytes

    def _bytes(self, size_bytes: int) -> bytes:
        return self._reading.data.piece(self._skip(size_bytes), size_bytes)

    def _text(self) -> str:
        """Only its start, if it is long."""
        at = self._skip(size_bytes := self._cursor.size())
        return self._reading.data.piece(at, min(size_bytes, SHORT_BYTES)).decode(errors="replace")

    def _entry(self, tag: int) -> Any:
        if kind := _CONTAINERS.get(tag):
            made = Items(kind, self._run())
            if tag in (layout.SET, layout.FROZENSET):
                self._reading.keys.append(made)
            return made
        if tag == layout.DICT:
            keys, values = self._run(), self._run()
            self._reading.keys += [key for key in keys if type(key) is not str]
            return Pairs(keys, values)
        if tag in (layout.ARRAY, layout.OBJECT_ARRAY, layout.STRING_ARRAY):
            return self._array(tag)
        size_bytes = self._cursor.size()
        if tag == layout.NUMPY_SCALAR:
            end, item = self._cursor.at + size_bytes, self._item(0)
            scalar = Numbers(f"numpy.{item.name}", self._skip(item.size_bytes), 1, item)
            if self._cursor.at != end:
                raise ValueError("a scalar has the wrong size")
            return self._reading.add(scalar)
        return self._scalar(tag, size_bytes)

    def _scalar(self, tag: int, size_bytes: int) -> Any:
        kind = _BLOBS[tag]
        if tag == layout.COMPLEX and size_bytes == _COMPLEX.size_bytes:
            return self._reading.add(Numbers(kind, self._skip(size_bytes), 1, _COMPLEX))
        if tag == layout.INT and size_bytes <= SHORT_INT_BYTES:
            return int.from_bytes(self._bytes(size_bytes), "little", signed=True)
        if size_bytes <= SHORT_BYTES:
            if kind == "str":
                return layout.decoded(self._bytes(size_bytes))
            if tag == layout.PATH:
                return Leaf("path", layout.decoded(self._bytes(size_bytes)))
            if tag in _SHOWN:
                self._reading.spend(2 * PART)
                return Leaf(
                    kind, str(scalars.BY_TAG[tag].read(memoryview(self._bytes(size_bytes))))
                )
        return Blob(kind, self._skip(size_bytes), size_bytes)

    def _run(self) -> list[Any]:
        count = self._cursor.count()
        if count < layout.PACKED_COUNT or (code := chr(self._cursor.byte())) == layout.ITEMS:
            return self._items(count)
        if code not in layout.PACKED_FLOATS + layout.PACKED_INTS:
            raise ValueError("it has numbers of an unknown kind")
        is_float = code == layout.PACKED_FLOATS
        item = _FLOAT if is_float else items.simple(f"<i{struct.calcsize(f'<{code}')}")
        return [self._reading.add(Numbers(RUN, self._skip(count * item.size_bytes), count, item))]

    def _items(self, count: int) -> list[Any]:
        cursor, reading, found = self._cursor, self._reading, list[Any]()
        reading.spend(count)
        for _ in range(count):
            tag = cursor.byte()
            if tag == layout.FLOAT:
                found.append(reading.add(Numbers("float", self._skip(8), 1, _FLOAT)))
            elif tag == layout.SHORT_INT:
                number = cursor.size()
                found.append(~(number >> 1) if number & 1 else number >> 1)
            elif tag == layout.EARLIER:
                found.append(self._entries[cursor.size()])
            elif tag in (layout.SHORT_TEXT, layout.SHORT_BYTES):
                reading.spend(PART)
                own = layout.TEXT if tag == layout.SHORT_TEXT else layout.BYTES
                found.append(self._scalar(own, cursor.byte()))
            else:
                found.append(_CONSTANTS[tag])
        return found

    def _shape(self) -> tuple[int, ...]:
        self._reading.spend(dimensions := self._cursor.byte())
        return tuple(self._cursor.size() for _ in range(dimensions))

    def _array(self, tag: int) -> Any:
        cursor = self._cursor
        cursor.byte()  # whether it is writable
        axes = tuple(self._bytes(len(shape := self._shape())))
        count, in_order = math.prod(shape), tuple(range(len(shape)))
        if tuple(sorted(axes)) != in_order:
            raise ValueError("it has axes in no order")
        if tag == layout.OBJECT_ARRAY:
            return Items("array", self._run())
        if tag == layout.STRING_ARRAY:
            cursor.byte()  # whether it coerces
            self._reading.spend((1 + PART) * count)
            return Items("array", [self._string() for _ in range(1 + count)][1:])
        item = self._item(0)
        if (size_bytes := count * item.size_bytes) >= layout.LARGE_BYTES:
            self._skip(-cursor.at % layout.ALIGNMENT)
        at, axes = self._skip(size_bytes), () if axes == in_order else axes
        return self._reading.add(Numbers("array", at, count, item, shape, axes))

    def _string(self) -> Any:
        is_text = self._cursor.byte() == layout.SHORT_TEXT
        return self._scalar(layout.TEXT, self._cursor.size()) if is_text else None

    def _item(self, depth: int) -> Item:
        """As `values/plain/dtypes.py` writes a dtype."""
        cursor = self._cursor
        if depth > layout.MAX_DTYPE_DEPTH:
            raise ValueError("a dtype is nested too deeply")
        if (kind := cursor.byte()) == layout.SIMPLE:
            item = items.simple(self._text())
            if item.fields and item.fields[0].width > 8:
                cursor.byte()  # a long double's precision
        elif kind == layout.SUBARRAY:
            times = math.prod(self._shape())
            item = items.repeated(self._item(depth + 1), times)
        else:
            size_bytes, count = cursor.size(), cursor.count()
            members = [(self._text(), cursor.size(), self._item(depth + 1)) for _ in range(count)]
            item = items.structure(size_bytes, members)
        self._reading.spend(PART + 4 * PART * len(item.fields) * (kind != layout.SIMPLE))
        return item

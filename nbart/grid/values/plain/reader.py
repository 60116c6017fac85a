"""From any bytes at all to a plain value, or to Malformed."""

import os
import struct
from typing import Any, BinaryIO

from nbart.errors import Malformed
from nbart.grid.values import sections
from nbart.grid.values.plain import layout, scalars
from nbart.grid.values.plain.bounds import Bounds
from nbart.grid.values.plain.layout import Cursor, NotPlain

_PIECE_BYTES = 2**20
_CUT_SHORT = "is cut short, or names a part that it lacks"
_CONSTANTS = {layout.NONE: None, layout.FALSE: False, layout.TRUE: True}
_ARRAYS = (layout.ARRAY, layout.OBJECT_ARRAY, layout.STRING_ARRAY)
_NUMPY_SCALARS = (layout.NUMPY_SCALAR, layout.NUMPY_TEXT, layout.NUMPY_BYTES)


def loads(data: bytes | bytearray | memoryview) -> Any:
    return Reader(memoryview(data).cast("B").toreadonly()).read()


def load(file: BinaryIO, size_bytes: int) -> Any:
    """The value in the file's next `size_bytes`. An error of the file itself stays an OSError."""
    data = bytearray()
    while len(data) < size_bytes:  # in pieces, since the size may be the sender's word
        if not (piece := file.read(min(_PIECE_BYTES, size_bytes - len(data)))):
            raise malformed(_CUT_SHORT)
        data += piece
    return Reader(memoryview(data)).read()


def load_mapped(path: str | os.PathLike[str], offset: int, size_bytes: int) -> Any:
    """As `load`, but large arrays are mapped. What is written to them stays in this one copy.

    They are read instead unless `offset` is a multiple of ALIGNMENT. While the value lives, the
    file may be renamed or removed, but those bytes must not be changed or cut off.
    """
    with open(path, "rb") as file:
        if not 0 <= offset <= offset + size_bytes <= os.fstat(file.fileno()).st_size:
            raise malformed(_CUT_SHORT)
        large = size_bytes >= layout.LARGE_BYTES
        if large and (mapped := sections.map_part(file, offset, offset + size_bytes)):
            return Reader(mapped).read()
        file.seek(offset)
        return load(file, size_bytes)


def malformed(why: str) -> Malformed:
    return Malformed(f"a result is not plain data: it {why}.")


class Reader:
    """If `view` can be written, the value's large arrays take it as their memory."""

    def __init__(self, view: memoryview) -> None:
        self.bounds = Bounds()
        self._cursor = Cursor(view)
        self._entries: list[Any] = []

    def read(self) -> Any:
        try:
            return self._value()
        except NotPlain as refusal:
            raise malformed(str(refusal)) from None
        except (IndexError, struct.error):
            raise malformed(_CUT_SHORT) from None
        except ImportError:
            raise Malformed("a result holds NumPy's values. Install NumPy to read it.") from None
        except Exception as error:  # whose text may be the sender's, and of any length
            raise malformed(f"has a part that cannot be made ({type(error).__name__})") from None

    def _value(self) -> Any:
        cursor = self._cursor
        if cursor.take(len(layout.MAGIC)) != layout.MAGIC:
            raise NotPlain("does not start as that does")
        if (found := cursor.byte()) != layout.FORMAT:
            raise NotPlain(f"uses format {found}, and this nbart knows {layout.FORMAT}")
        while (tag := cursor.byte()) != layout.END:
            self._entries.append(self._entry(tag))
        (value,) = self._items(1, [])
        if cursor.rest():
            raise NotPlain("goes on after its end")
        return value

    def _entry(self, tag: int) -> Any:
        part: Any
        entries: list[Any] = []
        if tag == layout.LIST or tag == layout.TUPLE:
            items = self._run(entries)
            part = items if tag == layout.LIST else tuple(items)
            self.bounds.add_container(part, len(part), entries, self._cursor.at)
        elif tag == layout.DICT or tag == layout.SET or tag == layout.FROZENSET:
            part = self._keyed(tag)
        elif scalar := scalars.BY_TAG.get(tag):
            part = scalar.read(data := self._cursor.blob())
            self.bounds.add_scalar(part, len(data))
        elif tag in _ARRAYS or tag in _NUMPY_SCALARS:
            part = self._numpy(tag)
        else:
            raise NotPlain("has a part of an unknown kind")
        return part

    def _keyed(self, tag: int) -> Any:
        entries: list[Any] = []
        keys, is_dict = self._run(entries), tag == layout.DICT
        values = self._run(entries) if is_dict else []
        collisions = self.bounds.check_keys(keys, is_dict, self._cursor.at)
        part: Any
        if is_dict:
            part = dict(zip(keys, values, strict=True))
        else:
            part = set(keys) if tag == layout.SET else frozenset(keys)
        if len(part) != len(keys):
            raise NotPlain("has a key twice")
        self.bounds.add_container(part, len(part), entries, self._cursor.at, collisions)
        return part

    def _numpy(self, tag: int) -> Any:
        from nbart.grid.values.plain import arrays

        cursor, start = self._cursor, self._cursor.at - 1
        if tag in _NUMPY_SCALARS:
            scalar = arrays.read_scalar(tag, data := cursor.blob())
            self.bounds.add_scalar(scalar, len(data))
            return scalar
        form = arrays.Form.read(cursor)
        if tag == layout.OBJECT_ARRAY:
            entries: list[Any] = []
            array = arrays.of_objects(self._run(entries), form)
            self.bounds.add_container(array, array.size, entries, cursor.at)
        else:
            read = arrays.read_numbers if tag == layout.ARRAY else arrays.read_strings
            array = read(cursor, form)
            self.bounds.add_scalar(array, cursor.at - start)
        return array

    def _run(self, entries: list[Any]) -> list[Any]:
        """It adds those that are entries to `entries`."""
        count = self._cursor.count()
        if count < layout.PACKED_COUNT or (code := chr(self._cursor.byte())) == layout.ITEMS:
            return self._items(count, entries)
        if code not in layout.PACKED_FLOATS + layout.PACKED_INTS:
            raise NotPlain("has numbers of an unknown kind")
        numbers = struct.Struct(f"<{count}{code}")
        return list(numbers.unpack(self._cursor.take(numbers.size)))

    def _items(self, count: int, entries: list[Any]) -> list[Any]:
        cursor, items = self._cursor, []
        item: Any
        for _ in range(count):
            tag = cursor.byte()
            if tag == layout.SHORT_TEXT:
                item = str(cursor.take(cursor.byte()), "utf-8", "surrogatepass")
            elif tag == layout.SHORT_INT:
                number = cursor.size()
                item = ~(number >> 1) if number & 1 else number >> 1
            elif tag == layout.FLOAT:
                (item,) = layout.DOUBLE.unpack_from(cursor.view, cursor.at)
                cursor.at += layout.DOUBLE.size
            elif tag == layout.EARLIER:
                entries.append(item := self._entries[cursor.size()])
            elif tag == layout.SHORT_BYTES:
                item = bytes(cursor.take(cursor.byte()))
            elif tag in _CONSTANTS:
                item = _CONSTANTS[tag]
            else:
                raise NotPlain("has an item of an unknown kind")
            items.append(item)
        return items

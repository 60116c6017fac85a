"""NumPy's arrays and scalars, to and from bytes. It is imported only when one is met.

An array's entry starts with its *form*: whether it is writable, its shape, and the order of its
axes in memory. Its items follow in that order:

    ARRAY          a dtype and the items' bytes. Large ones start at a multiple of ALIGNMENT
    OBJECT_ARRAY   a run
    STRING_ARRAY   whether it coerces, what stands for a missing item, and each item or MISSING
"""

import math
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy

from nbart.grid.values.buffers import raw
from nbart.grid.values.plain import dtypes, layout
from nbart.grid.values.plain.layout import ALIGNMENT, LARGE_BYTES, Cursor, NotPlain, blob, encoded

MAX_EMPTY_ITEMS = 2**24  # an array without bytes may still have rows, which `tolist` would make

_TEXT, _NO_MISSING, _NONE, _NAN = b"s-nf"
_MISSING = b"?"


class Form(NamedTuple):
    writable: bool
    shape: tuple[int, ...]
    axes: tuple[int, ...]  # from the slowest to the quickest

    @classmethod
    def of(cls, array: Any) -> "Form":
        """As pickle has it, which keeps more of an array whose memory it can take as it is."""
        axes = tuple(range(array.ndim))
        is_buffer = _is_buffer(array)
        if array.flags.f_contiguous and not array.flags.c_contiguous:
            axes = axes[::-1]
        elif not array.flags.c_contiguous and is_buffer:
            by_stride = tuple(sorted(axes, key=lambda axis: -abs(array.strides[axis])))
            is_buffer = array.transpose(by_stride).flags.c_contiguous
            axes = by_stride if is_buffer else axes
        return cls(array.flags.writeable or not is_buffer, array.shape, axes)._checked()

    @classmethod
    def read(cls, cursor: Cursor) -> "Form":
        writable, shape = bool(cursor.byte()), dtypes.read_shape(cursor)
        return cls(writable, shape, tuple(cursor.take(len(shape))))._checked()

    def _checked(self) -> "Form":
        if sorted(self.axes) != list(range(len(self.shape))):
            raise NotPlain("has axes in no order")
        if not self.items:
            _check_empty(math.prod(filter(None, self.shape)))
        return self

    @property
    def items(self) -> int:
        return math.prod(self.shape)

    def spelt(self) -> bytes:
        return bytes([self.writable]) + dtypes.write_shape(self.shape) + bytes(self.axes)

    def given_to(self, flat: Any) -> Any:
        stored = flat.reshape([self.shape[axis] for axis in self.axes])
        array = stored.transpose(sorted(range(len(self.axes)), key=self.axes.__getitem__))
        array.flags.writeable = self.writable
        return array


def _is_buffer(array: Any) -> bool:
    try:
        return bool(memoryview(array).itemsize) and not array.dtype.hasobject
    except ValueError:
        return False


def _check_empty(items: int) -> None:
    if items > MAX_EMPTY_ITEMS:
        raise NotPlain(f"is an array with no bytes, and a shape of more than {MAX_EMPTY_ITEMS}")


def _check_items(flat: Any) -> None:
    """Of a character past the last, NumPy makes a str that Python does not expect."""
    if not flat.itemsize:
        _check_empty(flat.size)
    elif flat.size:
        for column in dtypes.columns(flat):
            if column.dtype.kind == "U":
                codes = column[..., None].view(column.dtype.str[0] + "u4")
                if codes.max() > sys.maxunicode:
                    raise NotPlain("has text with a character that Unicode lacks")


def padding(at: int, size_bytes: int) -> int:
    return -at % ALIGNMENT if size_bytes >= LARGE_BYTES else 0


# Writing.


def is_scalar(thing: Any) -> bool:
    return isinstance(thing, numpy.generic) and type(thing) is thing.dtype.type


def write_scalar(scalar: Any) -> tuple[int, bytes]:
    """Text goes as text, since an array would drop the zeros at its end."""
    if type(scalar) is numpy.str_:
        return layout.NUMPY_TEXT, encoded(str.__str__(scalar))
    if type(scalar) is numpy.bytes_:
        return layout.NUMPY_BYTES, bytes.__getitem__(scalar, slice(None))
    spelt = dtypes.write(scalar.dtype) if type(scalar) is numpy.void else _simple(scalar.dtype.str)
    _check_items(flat := numpy.asarray(scalar).reshape(1))
    return layout.NUMPY_SCALAR, spelt + raw(flat)


@lru_cache(64)
def _simple(name: str) -> bytes:
    return dtypes.write(numpy.dtype(name))


def write_numbers(array: Any, form: Form) -> tuple[bytes, memoryview]:
    """Its dtype, and its items."""
    spelt = dtypes.write(array.dtype)
    if not array.nbytes:
        _check_empty(array.size)
        return spelt, memoryview(b"")
    data = raw(array.transpose(form.axes))
    _check_items(numpy.frombuffer(data, array.dtype))
    return spelt, data


def objects(array: Any, form: Form) -> list[Any]:
    if array.dtype.metadata is not None:
        raise NotPlain("has a dtype with metadata")
    return list(array.transpose(form.axes).reshape(-1))


def place_of(number: int, form: Form) -> str:
    """Of the item that `objects` gives at that place."""
    stored = numpy.unravel_index(number, [form.shape[axis] for axis in form.axes])
    return str([int(index) for _, index in sorted(zip(form.axes, stored, strict=True))])


def write_strings(array: Any, form: Form) -> bytes:
    missing = getattr(array.dtype, "na_object", ...)
    if type(missing) is str:
        stand_in = bytes([_TEXT]) + blob(encoded(missing))
    elif missing is ... or missing is None:
        stand_in = bytes([_NO_MISSING if missing else _NONE])
    elif type(missing) is float and math.isnan(missing):
        stand_in = bytes([_NAN])
    else:
        raise NotPlain(f"marks missing strings with a {layout.name_of(type(missing))}")
    items = (
        bytes([_TEXT]) + blob(encoded(item)) if isinstance(item, str) else _MISSING
        for item in objects(array, form)
    )
    return bytes([array.dtype.coerce]) + stand_in + b"".join(items)


# Reading.


def read_scalar(tag: int, data: memoryview) -> Any:
    if tag == layout.NUMPY_TEXT:
        return numpy.str_(layout.decoded(data))
    if tag == layout.NUMPY_BYTES:
        return numpy.bytes_(bytes(data))
    dtype = dtypes.read(cursor := Cursor(data))
    if len(item := cursor.rest()) != dtype.itemsize:
        raise NotPlain("has a NumPy scalar of the wrong size")
    return _flat(bytearray(item), dtype, 1)[0]


def read_numbers(cursor: Cursor, form: Form) -> Any:
    """A large array stays where it is, if that memory is the reader's own."""
    dtype = dtypes.read(cursor)
    cursor.take(padding(cursor.at, size_bytes := form.items * dtype.itemsize))
    data = cursor.take(size_bytes)
    stays = size_bytes >= LARGE_BYTES and not data.readonly
    return form.given_to(_flat(data if stays else bytearray(data), dtype, form.items))


def _flat(data: Any, dtype: Any, items: int) -> Any:
    if len(data):
        flat = numpy.frombuffer(data, dtype)
    else:
        _check_empty(items)
        flat = numpy.ndarray((items,), dtype, bytearray(1))
    _check_items(flat)
    return flat


def of_objects(items: Sequence[Any], form: Form) -> Any:
    flat = numpy.empty(len(items), object)
    for place, item in enumerate(items):
        flat[place] = item
    return form.given_to(flat)


def read_strings(cursor: Cursor, form: Form) -> Any:
    options: dict[str, Any] = {"coerce": bool(cursor.byte())}
    if (kind := cursor.byte()) == _TEXT:
        options["na_object"] = cursor.text()
    elif kind != _NO_MISSING:
        options["na_object"] = {_NONE: None, _NAN: math.nan}[kind]
    items = []
    for _ in range(form.items):
        if cursor.byte() == _TEXT:
            items.append(cursor.text())
        elif kind in (_NONE, _NAN):
            items.append(options["na_object"])
        else:
            raise NotPlain("lacks a string")
    return form.given_to(numpy.array(items, numpy.dtypes.StringDType(**options)))

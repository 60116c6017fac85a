"""The calls in a pickle that make numbers of bytes, and those that make sets.

Bytes count as floats only where a call that is listed here says so. All others must be equal.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from nbart.grid.agreeing.reading import arrow_streams, items
from nbart.grid.agreeing.reading.items import Item
from nbart.grid.agreeing.reading.parts import (
    PART,
    UNREADABLE,
    Blob,
    Call,
    Global,
    Items,
    Numbers,
    Reading,
    is_call,
)

MAX_DEPTH = 32
MAX_DIMENSIONS = 64

_TORCH_CODES = {
    "float16": "f2",
    "bfloat16": "B2",
    "float32": "f4",
    "float64": "f8",
    "complex32": "c4",
    "complex64": "c8",
    "complex128": "c16",
    "int8": "i1",
    "int16": "i2",
    "int32": "i4",
    "int64": "i8",
    "uint8": "u1",
    "bool": "b1",
}
_ARROW_CODES = {"halffloat": "f2", "float": "f4", "double": "f8", "int32": "i4", "int64": "i8"}
_ARRAY_MODULE_CODES = {14: "<f4", 15: ">f4", 16: "<f8", 17: ">f8"}


def recognise(reading: Reading, calls: list[Call]) -> None:
    """A call that has not the form which its library writes is left as it is."""
    known = _Known(reading)
    for call in calls:
        if type(call.make) is Global and (see := _CALLS.get(call.make)):
            with suppress(*UNREADABLE):
                call.seen_as = see(known, call)


def whole_numbers(part: Any) -> tuple[int, ...]:
    """A shape, or the like."""
    found = part.items
    if len(found) > MAX_DIMENSIONS or not all(type(it) is int and 0 <= it < 2**63 for it in found):
        raise ValueError("it is no shape")
    return tuple(found)


class _Known:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._dtypes: dict[int, Item] = {}

    def _numbers(self, kind: str, blob: Any, item: Item, shape: tuple[int, ...] | None) -> Numbers:
        count = math.prod(shape or ())
        if blob.kind not in ("bytes", "bytearray") or blob.size_bytes != count * item.size_bytes:
            raise ValueError("its bytes do not fit its shape")
        # Bytes that are named twice may mean something else in the other place.
        return self._reading.add(Numbers(kind, blob.at, count, item, shape, exact=blob.uses != 1))

    def _flat(self, kind: str, blob: Any, code: str) -> Numbers:
        item = items.simple(code)
        return self._numbers(kind, blob, item, (blob.size_bytes // item.size_bytes,))

    def _array(self, blob: Any, dtype: Any, shape: Any, fortran: bool) -> Numbers:
        array = self._numbers("array", blob, self._item(dtype), whole_numbers(shape))
        if fortran:
            array.axes = tuple(reversed(range(len(shape.items))))
        return array

    def _item(self, dtype: Any, depth: int = 0) -> Item:
        if id(dtype) not in self._dtypes:
            if depth > MAX_DEPTH or not is_call(dtype, "numpy", "dtype"):
                raise ValueError("it is no dtype")
            self._reading.spend(4 * PART)
            item = self._dtypes[id(dtype)] = self._new_item(dtype, depth + 1)
            self._reading.spend(4 * PART * len(item.fields))
        return self._dtypes[id(dtype)]

    def _new_item(self, dtype: Call, depth: int) -> Item:
        code = dtype.arguments[0]  # for a record array's, a class
        if dtype.state is None:
            return items.simple(_text(code))
        _, order, subarray, names, fields, size_bytes = dtype.state.items[:6]
        if subarray is not None:
            base, shape = subarray.items
            return items.repeated(self._item(base, depth), math.prod(whole_numbers(shape)))
        if names is None:
            return items.simple(_text(order) + _text(code))
        self._reading.spend(PART * (len(names.items) + len(fields.keys)))
        by_name, members = dict(zip(map(_text, fields.keys), fields.values, strict=True)), []
        for name in map(_text, names.items):
            member, offset = by_name[name].items[:2]
            members.append((name, int.__index__(offset), self._item(member, depth)))
        return items.structure(int.__index__(size_bytes), members)

    def from_buffer(self, call: Call) -> Numbers:
        blob, dtype, shape, order, *more = call.arguments
        array = self._array(blob, dtype, shape, order == "F")
        if order == "K":  # its shape is that of its memory
            axes, stored = whole_numbers(more[0]), array.shape or ()
            if sorted(axes) == list(range(len(stored))):
                array.shape = tuple(stored[axis] for axis in axes)
                array.axes = tuple(map(axes.index, range(len(axes))))
        return array

    def new_array(self, call: Call) -> Numbers:
        shape, dtype, blob, offset, strides, order = call.arguments
        if (offset, strides) != (0, None):
            raise ValueError("nbart writes no such call")
        return self._array(blob, dtype, shape, order == "F")

    def filled_array(self, call: Call) -> Numbers | Items:
        _, shape, dtype, fortran, data = call.state.items[:5]
        if type(data) is Items:
            return data
        return self._array(data, dtype, shape, fortran is True)

    def scalar(self, call: Call) -> Numbers:
        dtype, blob = call.arguments
        item = self._item(dtype)
        return self._numbers(f"numpy.{item.name}", blob, item, None)

    def complex_number(self, call: Call) -> Numbers:
        """Its halves are two floats, with at most the start of a frame between them."""
        real, imag = call.arguments
        if real.kind != "float" or imag.kind != "float" or imag.at - real.at not in (9, 18):
            raise ValueError("it is not made of two floats")
        real.exact = imag.exact = True  # they are compared as one number instead
        return self._reading.add(Numbers("complex", real.at, 1, _COMPLEX[imag.at - real.at]))

    def torch_storage(self, call: Call) -> Numbers:
        blob, dtype, _ = call.arguments
        return self._flat("tensor", blob, _TORCH_CODES[dtype.name])

    def standard_array(self, call: Call) -> Numbers:
        _, _, number, blob = call.arguments
        return self._flat("array.array", blob, _ARRAY_MODULE_CODES[number])

    def arrow_array(self, call: Call) -> Numbers | None:
        """Its children are tuples of the same form, and no calls."""
        waiting, found = call.arguments[:1], None
        while waiting:
            self._reading.spend(4 * PART)
            kind, _, _, _, buffers, children, dictionary = (part := waiting.pop()).items
            self._reading.spend(len(children.items))
            waiting += *children.items, *filter(None, [dictionary])
            code = is_call(kind, "pyarrow", "type_for_alias") and _ARROW_CODES.get(
                kind.arguments[0]
            )
            if code and is_call(buffer := buffers.items[1], "pyarrow", "py_buffer"):
                blob, item = buffer.arguments[0], items.simple(code)
                count = blob.size_bytes // item.size_bytes
                whole = Blob(blob.kind, blob.at, count * item.size_bytes, blob.uses)
                buffer.seen_as = self._numbers("array", whole, item, (count,))
                found = buffer.seen_as if part is call.arguments[0] else found
        return found

    def polars_data(self, call: Call) -> Any:
        if call.state.kind != "bytes" or call.state.uses != 1:
            raise ValueError("it is no stream of its own")
        return arrow_streams.columns(self._reading, call.state, f"polars.{call.make.name}")

    def members(self, call: Call) -> Items:
        (found,) = call.arguments or [call.state]
        self._reading.keys.append(found)
        return Items("frozenset" if call.make.name == "frozenset" else "set", found.items)


def _text(part: Any) -> str:
    if type(part) is not str:
        raise ValueError("it is no short text")
    return part


_COMPLEX = {
    apart: items.of_fields("complex", apart + 9, [items.Field(1, ">", "f", 8, apart)])
    for apart in (9, 18)
}
_CALLS: dict[tuple[str, str], Callable[[_Known, Call], Any]] = {
    ("numpy", "_frombuffer"): _Known.from_buffer,
    ("numpy", "ndarray"): _Known.new_array,
    ("numpy", "_reconstruct"): _Known.filled_array,
    ("numpy", "_mareconstruct"): _Known.filled_array,
    ("numpy", "_mrreconstruct"): _Known.filled_array,
    ("numpy", "scalar"): _Known.scalar,
    ("builtins", "complex"): _Known.complex_number,
    ("nbart", "_storage"): _Known.torch_storage,
    ("array", "_array_reconstructor"): _Known.standard_array,
    ("pyarrow", "_restore_array"): _Known.arrow_array,
    ("polars", "DataFrame"): _Known.polars_data,
    ("polars", "Series"): _Known.polars_data,
    ("builtins", "set"): _Known.members,
    ("builtins", "frozenset"): _Known.members,
    ("nbart", "_members"): _Known.members,
}

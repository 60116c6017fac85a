"""The bytes of a buffer, without what differs between processes: addresses and padding."""

import ctypes
import re
import sys
from typing import Any

from nbart.errors import UsageError

_FIELD_NAME = re.compile(":[^:]*:")
_ADDRESS = re.compile("[OPz&X]|Z(?![efdg])")  # Z before a float's code means complex
_X87_MANTISSA_BITS, _X87_BYTES = 63, 10


def raw(value: Any) -> memoryview:
    """A buffer's bytes, flat and in C order. Not a copy, unless it is strided or padded."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, numpy.ndarray | numpy.void | numpy.inexact):
        array = numpy.asarray(value)
        if array.dtype.hasobject:
            raise _holds_addresses(value)
        # Dates and durations have no buffer format, so they are viewed as bytes first.
        flat = numpy.ascontiguousarray(array).reshape(-1)
        view = memoryview(flat.view(numpy.uint8) if flat.nbytes else b"")
        return memoryview(without_padding(view, array.dtype)) if is_padded(array.dtype) else view
    try:
        view = memoryview(value)
    except (TypeError, ValueError):
        raise UsageError(
            f"the function returned a {type(value).__name__}. "
            "It must return bytes, another buffer, or a pathlib.Path."
        ) from None
    if _ADDRESS.search(_FIELD_NAME.sub("", view.format)) or _points(type(view.obj)):
        raise _holds_addresses(value)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _holds_addresses(value: Any) -> UsageError:
    return UsageError(
        f"the function returned a {type(value).__name__} whose buffer holds addresses of objects, "
        "which mean nothing in another process. Convert it to numbers or fixed-width text, "
        "or call the function with grid.submit, which takes any value that pickles."
    )


def _points(kind: type) -> bool:
    """ctypes gives a union or a packed structure the format of plain bytes, whatever is in it."""
    if issubclass(kind, ctypes.Structure | ctypes.Union):
        fields = (field for base in kind.__mro__ for field in vars(base).get("_fields_", ()))
        return any(_points(field[1]) for field in fields)
    if issubclass(kind, ctypes.Array):
        return _points(kind._type_)  # type: ignore[arg-type]
    if issubclass(kind, ctypes._SimpleCData):
        return getattr(kind, "_type_", "") in "OPzZ"
    return issubclass(kind, ctypes._Pointer) or hasattr(kind, "_restype_")


def without_padding(data: Any, dtype: Any) -> bytearray:
    """A copy of these items' bytes, with zeros where NumPy leaves whatever was in memory."""
    numpy, copy = sys.modules["numpy"], bytearray(data)
    numpy.frombuffer(copy, numpy.uint8).reshape(-1, dtype.itemsize)[:, ~_used_bytes(dtype)] = 0
    return copy


def is_padded(dtype: Any) -> bool:
    may_be = dtype.names is not None or dtype.char in "gG"
    return may_be and not dtype.hasobject and not _used_bytes(dtype).all()


def _used_bytes(dtype: Any) -> Any:
    """For each byte of an item, whether it is part of the value."""
    numpy = sys.modules["numpy"]
    if dtype.subdtype:
        return numpy.resize(_used_bytes(dtype.base), dtype.itemsize)
    if dtype.names is not None and dtype.kind == "V":  # a number with fields uses all its bytes
        used = numpy.zeros(dtype.itemsize, bool)
        for field, offset, *_ in dtype.fields.values():
            used[offset : offset + field.itemsize] |= _used_bytes(field)
        return used
    if dtype.char in "gG" and numpy.finfo(numpy.longdouble).nmant == _X87_MANTISSA_BITS:
        used = numpy.arange(numpy.dtype("g").itemsize) < _X87_BYTES
        return numpy.resize(used if dtype.isnative else used[::-1], dtype.itemsize)
    return numpy.ones(dtype.itemsize, bool)

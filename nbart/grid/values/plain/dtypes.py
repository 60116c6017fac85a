"""NumPy's dtypes, to and from bytes. NumPy is shown only descriptions that have been checked here.

simple      SIMPLE, and a blob with its `str`, such as "<f8"
subarray    SUBARRAY, a shape, and a dtype
structure   PACKED or ALIGNED, its size, a count, and for each field a name, an offset, a dtype
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy

from nbart.grid.values.plain.layout import (
    ALIGNED,
    MAX_DTYPE_DEPTH,
    PACKED,
    SIMPLE,
    SUBARRAY,
    Cursor,
    NotPlain,
    blob,
    encoded,
    size,
)

MAX_DIMENSIONS = 64
MAX_ITEM_BYTES = 2**31 - 1  # NumPy counts some of them in a C int

_UNIT = r"\[([1-9][0-9]{0,8})?(Y|M|W|D|h|m|s|ms|us|ns|ps|fs|as)\]"
_NAME = re.compile(
    rf"\|(b1|[iu]1|[SV][0-9]{{1,9}})|[<>]([iu][248]|f(2|4|8|12|16)|c(8|16|24|32)|U[0-9]{{1,8}}"
    rf"|[mM]8({_UNIT})?)"
)


def write(dtype: Any) -> bytes:
    spelt = _spelt(dtype, 0)
    try:
        same = read(Cursor(memoryview(spelt))) == dtype
    except (TypeError, ValueError):
        same = False
    if not same:
        raise NotPlain(f"has the dtype {dtype}")
    return spelt


def _spelt(dtype: Any, depth: int) -> bytes:
    _check_depth(depth)
    if dtype.metadata is not None:
        raise NotPlain("has a dtype with metadata")
    if dtype.subdtype:
        return bytes([SUBARRAY]) + write_shape(dtype.shape) + _spelt(dtype.base, depth + 1)
    if dtype.names is None:
        if not _NAME.fullmatch(dtype.str) or numpy.dtype(dtype.str).kind != dtype.kind:
            raise NotPlain(f"has {'a field of ' if depth else ''}the dtype {dtype}")
        return bytes([SIMPLE]) + blob(dtype.str.encode()) + _precision(dtype)
    if dtype.type is not numpy.void or len(dtype.fields) != len(dtype.names):
        raise NotPlain("has a dtype with titles, or with fields on another type than void")
    kind = ALIGNED if dtype.isalignedstruct else PACKED
    parts = [bytes([kind]), size(dtype.itemsize), size(len(dtype.names))]
    for name in dtype.names:
        field, offset = dtype.fields[name]
        parts += [blob(encoded(name)), size(offset), _spelt(field, depth + 1)]
    return b"".join(parts)


def _precision(dtype: Any) -> bytes:
    """Machines give a long double the same name, and different bits."""
    return bytes([numpy.finfo(numpy.longdouble).nmant]) if dtype.char in "gG" else b""


def read(cursor: Cursor, depth: int = 0) -> Any:
    _check_depth(depth)
    kind = cursor.byte()
    if kind == SIMPLE:
        if not _NAME.fullmatch(name := cursor.text()):
            raise NotPlain("has an unknown dtype")
        dtype = numpy.dtype(name)
        if cursor.take(len(precision := _precision(dtype))) != precision:
            raise NotPlain("has long doubles of another kind of machine")
        if not dtype.itemsize and (depth or dtype.kind != "V"):
            raise NotPlain("has a dtype of no size")
        return dtype
    if kind == SUBARRAY and depth:
        shape, base = read_shape(cursor), read(cursor, depth + 1)
        if not 0 < math.prod(shape) * base.itemsize <= MAX_ITEM_BYTES:
            raise NotPlain("has a field that is an array of no size, or of too great a one")
        return numpy.dtype((base, shape))
    if kind not in (PACKED, ALIGNED):
        raise NotPlain("has an unknown dtype")
    return _read_structure(cursor, depth, kind == ALIGNED)


def _read_structure(cursor: Cursor, depth: int, aligned: bool) -> Any:
    size_bytes = cursor.size()
    fields = [
        (cursor.text(), cursor.size(), read(cursor, depth + 1)) for _ in range(cursor.count())
    ]
    end = 0
    for offset, field_bytes in sorted((offset, field.itemsize) for _, offset, field in fields):
        if offset < end:
            raise NotPlain("has a dtype whose fields overlap")
        end = offset + field_bytes
    if not end <= size_bytes <= MAX_ITEM_BYTES or (depth and not size_bytes):
        raise NotPlain("has a dtype whose size does not suit its fields")
    names, offsets, formats = ([field[part] for field in fields] for part in range(3))
    parts: Any = {"names": names, "offsets": offsets, "formats": formats, "itemsize": size_bytes}
    return numpy.dtype(parts, align=aligned)


def _check_depth(depth: int) -> None:
    if depth > MAX_DTYPE_DEPTH:
        raise NotPlain(f"has a dtype that is nested more than {MAX_DTYPE_DEPTH} deep")


def write_shape(shape: Sequence[int]) -> bytes:
    return bytes([len(shape)]) + b"".join(map(size, shape))


def read_shape(cursor: Cursor) -> tuple[int, ...]:
    if (dimensions := cursor.byte()) > MAX_DIMENSIONS:
        raise NotPlain("has too many dimensions")
    return tuple(cursor.size() for _ in range(dimensions))


def columns(array: Any) -> Iterator[Any]:
    """Views of each of its fields that has none of its own, or else the array itself."""
    if array.dtype.names is None:
        yield array
    else:
        for name in array.dtype.names:
            yield from columns(array[name])

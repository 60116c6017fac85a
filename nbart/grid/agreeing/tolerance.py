"""How close numbers are. A few are compared in Python, and many with NumPy if it is installed."""

import math
import struct
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from nbart.grid.agreeing.reading.items import Field

_FEW = 16
_STRUCT_CODES = {
    ("f", 2): "e",
    ("f", 4): "f",
    ("f", 8): "d",
    ("b", 1): "?",
    ("i", 1): "b",
    ("i", 2): "h",
    ("i", 4): "i",
    ("i", 8): "q",
    ("u", 1): "B",
    ("u", 2): "H",
    ("u", 4): "I",
    ("u", 8): "Q",
}
# Numbers above _HUGE are measured in a larger unit, in which no gap or length overflows.
_HUGE, _SHRINK = 2.0**1000, 0.125


class Tolerance(NamedTuple):
    rtol: float = 0.0
    atol: float = 0.0


class Distance(NamedTuple):
    """Between two numbers, or item by item between two arrays. All three are times `scale`."""

    gap: Any  # NaN where a NaN or an infinity is not matched by its like
    low: Any  # the smaller of the two lengths
    high: Any
    scale: Any = 1.0

    def is_close(self, tolerance: Tolerance) -> Any:
        """As `numpy.isclose` with `equal_nan` has it, both ways round."""
        return self._is_within(1, self.low, tolerance)

    def is_near(self, tolerance: Tolerance) -> Any:
        """It holds for any two that are close to a third."""
        return self._is_within(2, self.high, tolerance)

    def _is_within(self, times: int, length: Any, tolerance: Tolerance) -> Any:
        allowed = times * (tolerance.atol * self.scale + tolerance.rtol * length)
        return (self.gap <= allowed) | (self.gap == 0)


@cache
def numpy_or_none() -> Any:
    try:
        return import_module("numpy")
    except ImportError:
        return None


def is_for_numpy(piece: bytes, item_bytes: int, field: Field) -> bool:
    many = len(piece) // item_bytes * field.repeat > _FEW
    return (many or field.width > 8) and numpy_or_none() is not None


def is_readable(field: Field) -> bool:
    """A long double is not, without NumPy or if this machine's has another size."""
    if field.width <= 8:
        return True
    numpy = numpy_or_none()
    return bool(numpy and numpy.dtype(numpy.longdouble).itemsize == field.width)


# In Python.


def offsets(piece: bytes, item_bytes: int, field: Field) -> Iterator[int]:
    for start in range(field.offset, len(piece), item_bytes):
        yield from range(start, start + field.step * field.repeat, field.step)


def number_at(piece: bytes, at: int, field: Field) -> Any:
    if field.kind == "B":  # the upper half of a float of four bytes
        half = piece[at : at + 2]
        return struct.unpack(">f", (half if field.order == ">" else half[::-1]) + bytes(2))[0]
    if field.width > 8:
        dtype = f"{field.order}{'c' if field.imag else 'f'}{field.step}"
        return numpy_or_none().frombuffer(piece, dtype, 1, at)[0]
    code = field.order + _STRUCT_CODES[field.kind, field.width]
    (real,) = struct.unpack_from(code, piece, at)
    return complex(real, *struct.unpack_from(code, piece, at + field.imag)) if field.imag else real


def distance(one: Any, other: Any) -> Distance:
    halves = [one.real, other.real, one.imag, other.imag]
    for at in (0, 2):
        a, b = halves[at : at + 2]
        if not (math.isfinite(a) and math.isfinite(b)):
            if a != b and not (math.isnan(a) and math.isnan(b)):
                return Distance(math.nan, 0.0, 0.0)
            halves[at : at + 2] = 0.0, 0.0
    scale = 1.0
    if max(map(abs, halves)) > _HUGE:
        halves, scale = [half * _SHRINK for half in halves], _SHRINK
    a, b, c, d = halves
    low, high = sorted((math.hypot(a, c), math.hypot(b, d)))
    return Distance(math.hypot(a - b, c - d), low, high, scale)


# With NumPy. The caller silences its warnings about NaNs and overflow.


def column(piece: bytes, item_bytes: int, field: Field, dtype: str, offset: int = 0) -> Any:
    """The field's place in each item, read as that type."""
    shape, strides = (len(piece) // item_bytes, field.repeat), (item_bytes, field.step)
    return numpy_or_none().ndarray(shape, dtype, piece, field.offset + offset, strides).reshape(-1)


def halves_of(piece: bytes, item_bytes: int, field: Field) -> list[Any]:
    """Its real numbers, and then any imaginary ones."""
    if field.kind == "B":
        return [
            (column(piece, item_bytes, field, f"{field.order}u2").astype("u4") << 16).view("f4")
        ]
    dtype = f"{field.order}{field.kind}{field.width}"
    return [column(piece, item_bytes, field, dtype, at) for at in sorted({0, field.imag})]


def distances(ones: list[Any], others: list[Any]) -> Distance:
    """As `distance`, in doubles or long doubles. So a short float neither overflows nor rounds."""
    numpy = numpy_or_none()
    wide = numpy.promote_types(ones[0].dtype, "f8").newbyteorder("=")
    ones, others = ([half.astype(wide) for half in side] for side in (ones, others))
    unmatched, scale = None, 1.0
    huge = numpy.finfo(wide).max * 2.0**-24
    if not all(numpy.abs(half).max() <= huge for half in (*ones, *others)):
        unmatched, large = numpy.zeros((2, len(ones[0])), bool)
        for a, b in zip(ones, others, strict=True):
            odd = ~(numpy.isfinite(a) & numpy.isfinite(b))
            unmatched |= odd & (a != b) & ~(numpy.isnan(a) & numpy.isnan(b))
            a[odd] = b[odd] = 0
            large |= (numpy.abs(a) > huge) | (numpy.abs(b) > huge)
        scale = numpy.where(large, _SHRINK, 1.0)
        ones, others = ([half * scale for half in side] for side in (ones, others))
    length = numpy.abs if len(ones) == 1 else numpy.hypot
    gap = length(*(a - b for a, b in zip(ones, others, strict=True)))
    if unmatched is not None:
        gap[unmatched] = numpy.nan
    a, b = length(*ones), length(*others)
    return Distance(gap, numpy.minimum(a, b), numpy.maximum(a, b), scale)

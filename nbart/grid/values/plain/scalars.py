"""The standard library's values that hold no others, each to and from a blob."""

import decimal
import struct
import zoneinfo
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from fractions import Fraction
from functools import cache
from pathlib import PosixPath
from typing import Any, NamedTuple

from nbart.errors import Malformed
from nbart.grid.values import attachments, beside
from nbart.grid.values.plain import layout
from nbart.grid.values.plain.layout import Cursor, NotPlain, blob, decoded, encoded

MAX_FRACTION_BITS = 2**18  # of its shorter part. Reducing a fraction takes quadratic time

_COMPLEX, _DATE = struct.Struct("<dd"), struct.Struct("<HBB")
_TIME, _TIMEDELTA = struct.Struct("<BBBIB"), struct.Struct("<iII")
_NAIVE, _OFFSET, _NAMED_OFFSET, _ZONE = b"-onz"
_STRICT = decimal.Context(traps=[decimal.InvalidOperation], capitals=1)


class Scalar(NamedTuple):
    tag: int
    write: Callable[[Any], bytes]
    read: Callable[[memoryview], Any]


def _write_int(number: int) -> bytes:
    return number.to_bytes(number.bit_length() // 8 + 1, "little", signed=True)


def _read_int(data: memoryview) -> int:
    return int.from_bytes(data, "little", signed=True)


def _write_fraction(fraction: Fraction) -> bytes:
    above, below = fraction.numerator, fraction.denominator
    if type(above) is not int or type(below) is not int:
        raise NotPlain("is a Fraction whose parts are not of type int")
    _check_fraction(above, below)
    return blob(_write_int(above)) + _write_int(below)


def _read_fraction(data: memoryview) -> Fraction:
    cursor = Cursor(data)
    above, below = _read_int(cursor.blob()), _read_int(cursor.rest())
    _check_fraction(above, below)
    return Fraction(above, below)


def _check_fraction(above: int, below: int) -> None:
    if min(above.bit_length(), below.bit_length()) > MAX_FRACTION_BITS:
        raise NotPlain(f"is a Fraction with more than {MAX_FRACTION_BITS} bits in both its parts")


def _write_date(day: date) -> bytes:
    return _DATE.pack(day.year, day.month, day.day)


def _write_time(moment: time | datetime) -> bytes:
    clock = _TIME.pack(moment.hour, moment.minute, moment.second, moment.microsecond, moment.fold)
    return clock + _write_zone(moment.tzinfo)


def _read_time(data: memoryview) -> time:
    hour, minute, second, microsecond, fold = _TIME.unpack_from(data)
    return time(hour, minute, second, microsecond, _read_zone(data[_TIME.size :]), fold=fold)


def _read_datetime(data: memoryview) -> datetime:
    return datetime.combine(date(*_DATE.unpack_from(data)), _read_time(data[_DATE.size :]))


def _write_timedelta(span: timedelta) -> bytes:
    return _TIMEDELTA.pack(span.days, span.seconds, span.microseconds)


def _read_timedelta(data: memoryview) -> timedelta:
    return timedelta(*_TIMEDELTA.unpack(data))


def _write_zone(zone: tzinfo | None) -> bytes:
    if zone is None:
        return bytes([_NAIVE])
    if type(zone) is timezone:
        offset, *name = zone.__getinitargs__()  # type: ignore[attr-defined]
        kind = _NAMED_OFFSET if name else _OFFSET
        return bytes([kind]) + _write_timedelta(offset) + encoded("".join(name))
    if type(zone) is not zoneinfo.ZoneInfo:
        raise NotPlain(f"has a time zone of type {layout.name_of(type(zone))}")
    if zone.key not in _zones() or zoneinfo.ZoneInfo(zone.key) is not zone:
        raise NotPlain("has a time zone that ZoneInfo(name) does not give for a standard name")
    return bytes([_ZONE]) + encoded(zone.key)


def _read_zone(data: memoryview) -> tzinfo | None:
    kind, rest = data[0], data[1:]
    if kind == _NAIVE and not rest:
        return None
    if kind == _OFFSET:
        return timezone(_read_timedelta(rest))
    if kind == _NAMED_OFFSET:
        return timezone(_read_timedelta(rest[: _TIMEDELTA.size]), decoded(rest[_TIMEDELTA.size :]))
    if kind != _ZONE or (key := decoded(rest)) not in _zones():
        raise NotPlain("has a time zone that this machine does not know")
    return zoneinfo.ZoneInfo(key)


@cache
def _zones() -> frozenset[str]:
    """ZoneInfo would look for any other name among files and modules."""
    return frozenset(zoneinfo.available_timezones() - {"localtime"})


def _write_path(path: PosixPath) -> bytes:
    if (name := attachments.name_of(path)) is None:
        raise NotPlain(f"is of type {layout.name_of(PosixPath)}, and is not in scratch()")
    return encoded(name)


def _read_path(data: memoryview) -> Any:
    try:
        return attachments.path_of(decoded(data))
    except Malformed:
        raise NotPlain("names a file that did not come with it") from None


def _write_unchecked(part: beside.Unchecked) -> bytes:
    if (number := beside.number_of(part)) is None:
        raise NotPlain("is marked as unchecked inside a part that is unchecked already")
    return layout.size(number)


def _read_unchecked(data: memoryview) -> Any:
    try:
        return beside.part_of(Cursor(data).size())
    except Malformed:
        raise NotPlain("names an unchecked part that did not come with it") from None


BY_TYPE: dict[type, Scalar] = {
    int: Scalar(layout.INT, _write_int, _read_int),
    str: Scalar(layout.TEXT, encoded, decoded),
    bytes: Scalar(layout.BYTES, lambda data: data, bytes),
    bytearray: Scalar(layout.BYTEARRAY, lambda data: data, bytearray),
    complex: Scalar(
        layout.COMPLEX,
        lambda number: _COMPLEX.pack(number.real, number.imag),
        lambda data: complex(*_COMPLEX.unpack(data)),
    ),
    decimal.Decimal: Scalar(
        layout.DECIMAL,
        lambda number: _STRICT.to_sci_string(number).encode(),
        lambda data: decimal.Decimal(str(data, "ascii"), _STRICT),
    ),
    Fraction: Scalar(layout.FRACTION, _write_fraction, _read_fraction),
    date: Scalar(layout.DATE, _write_date, lambda data: date(*_DATE.unpack(data))),
    time: Scalar(layout.TIME, _write_time, _read_time),
    datetime: Scalar(layout.DATETIME, lambda at: _write_date(at) + _write_time(at), _read_datetime),
    timedelta: Scalar(layout.TIMEDELTA, _write_timedelta, _read_timedelta),
    PosixPath: Scalar(layout.PATH, _write_path, _read_path),
    beside.Unchecked: Scalar(layout.UNCHECKED, _write_unchecked, _read_unchecked),
}
BY_TAG = {scalar.tag: scalar for scalar in BY_TYPE.values()}

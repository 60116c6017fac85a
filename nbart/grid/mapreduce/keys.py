"""Keys as text that every replica agrees on, so that Python's own sort puts them in order.

Ordinary text stands for itself. Any other key is a mark, and then its CBOR in hexadecimal.
"""

import numbers
import re
import sys
import zlib
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from importlib import import_module
from typing import Any

import cbor2

from nbart.errors import Malformed, UsageError
from nbart.grid.values.plain.bounds import Bounds
from nbart.grid.values.plain.layout import NotPlain

SEPARATOR = "\0"  # is in no encoded key
_MARK = "\1"
_EPOCHS = {"local": datetime(1970, 1, 1), "utc": datetime(1970, 1, 1, tzinfo=UTC)}
_MICROSECOND = timedelta(microseconds=1)
_NUMPY_UNITS = ("D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as")
_NUMPY_TIME = re.compile(r"[mM]8(\[([1-9][0-9]{0,8})?[A-Za-z]{1,2}\])?")
_MAX_DEPTH = 100
_OTHER_TAGS_AND_MAPS = frozenset(range(0xA0, 0xE0)) - {0xA1, 0xC2, 0xC3}  # but long ints


def are_plain(keys: Collection[Any]) -> bool:
    """Whether all stand for themselves."""
    return set(map(type, keys)) <= {str} and _is_plain("".join(keys))


def _is_plain(text: str) -> bool:
    if not text.isascii():
        try:
            text.encode()
        except UnicodeError:
            return False
    return SEPARATOR not in text and _MARK not in text


def encode(key: Any) -> str:
    """Keys that Python holds equal, such as 1, 1.0 and True, get the same text."""
    simple = key if type(key) in (int, str) else _simplified(key)
    if type(simple) is str and _is_plain(simple):
        return simple
    try:
        return _MARK + cbor2.dumps(simple, canonical=True).hex()
    except (cbor2.CBOREncodeError, UnicodeError) as error:
        raise UsageError(f"the key {key!r:.80} cannot be sent: {error}.") from None


def decode_all(encoded: list[str], plain: bool) -> list[Any]:
    """With `plain`, the text may be anyone's."""
    if _MARK not in "".join(encoded):
        return encoded
    if plain:
        return [_decode_checked(e) if _MARK in e else e for e in encoded]
    return [_restored(cbor2.loads(bytes.fromhex(e[1:]))) if _MARK in e else e for e in encoded]


def _decode_checked(encoded: str) -> Any:
    try:
        _check_heads(data := bytes.fromhex(encoded[1:]))
        hash(key := _restored(cbor2.loads(data, max_depth=_MAX_DEPTH)))
    except Exception:
        raise Malformed("a MapReduce task's output has a key that no mapper can give.") from None
    return key


def _check_heads(data: bytes) -> None:
    """cbor2 acts on many tags, and can be given a map whose keys all have one hash."""
    at = 0
    while at < len(data):
        head, at = data[at], at + 1
        if head in _OTHER_TAGS_AND_MAPS or (length := head & 31) > 27:
            raise ValueError
        if length >= 24:
            start, at = at, at + (1 << length - 24)
            length = int.from_bytes(data[start:at])
        if 0x40 <= head < 0x80:  # bytes or text
            at += length


def check_hashes(batches: Sequence[tuple[list[str], list[Any]]]) -> None:
    """Before keys that may be anyone's go in one dict. A batch has them encoded, and decoded."""
    bounds, size_bytes = Bounds(), 0
    for encoded, decoded in batches:
        size_bytes += sum(map(len, encoded)) + len(encoded)
        if decoded is not encoded:
            for text, key in zip(encoded, decoded, strict=True):
                bounds.add_scalar(key, len(text))
    try:
        bounds.check_keys([key for _, decoded in batches for key in decoded], True, size_bytes)
    except NotPlain as refusal:
        raise Malformed(f"a MapReduce job's result {refusal}.") from None


def partitions_of(encoded: Iterable[str], partitions: int) -> list[int]:
    # hash() differs from one process to the next.
    return [number % partitions for number in map(zlib.crc32, map(str.encode, encoded))]


def refusal(key: Any) -> UsageError:
    return UsageError(
        f"{key!r:.80} cannot be a key. Use text, bytes, None, a number other than NaN, "
        "a date, a time or a duration other than NaT, or a tuple of those."
    )


def _simplified(key: Any) -> Any:
    """What CBOR spells in one way only. No key is a dict, so a dict of one entry names a type."""
    if key is None or isinstance(key, bytes):
        return None if key is None else bytes(key)
    if isinstance(key, str):
        return str.__str__(key)  # of an enum's member, its text and not its name
    if isinstance(key, tuple):
        return [_simplified(part) for part in key]
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(key, numpy.datetime64 | numpy.timedelta64) and key == key:
        return _numpy_time(key, numpy)
    if isinstance(key, date | time | timedelta) and key == key:
        return _time(key)
    if numpy and isinstance(key, numpy.bool_):
        return int(key)
    if isinstance(key, numbers.Complex) and key == key:
        return _number(key)
    raise refusal(key)


def _number(key: Any) -> Any:
    if isinstance(key, numbers.Integral):
        return int(key)
    if key.imag:
        return {"complex": [_number(key.real), _number(key.imag)]}
    if (real := float(key.real)) != key:
        raise refusal(key)
    return int(real) if real.is_integer() else real


def _time(key: date | time | timedelta) -> Any:
    """pandas' Timestamp and Timedelta are among these, with nanoseconds added."""
    if isinstance(key, datetime):
        kind = "local" if key.utcoffset() is None else "utc"
        since = datetime.__sub__(key, _EPOCHS[kind])
        return {kind: [since // _MICROSECOND, getattr(key, "nanosecond", 0)]}
    if isinstance(key, timedelta):
        whole = timedelta(key.days, key.seconds, key.microseconds)
        return {"duration": [whole // _MICROSECOND, getattr(key, "nanoseconds", 0)]}
    if isinstance(key, date):
        return {"date": [key.toordinal()]}
    if key.tzinfo is not None:
        raise refusal(key)
    return {"time": [key.hour, key.minute, key.second, key.microsecond]}


def _numpy_time(key: Any, numpy: Any) -> Any:
    """In the coarsest unit that holds it, since the same moment is equal in all of them."""
    code, (own, _) = key.dtype.char, numpy.datetime_data(key.dtype)
    if own != "generic" and (code == "M" or own not in ("Y", "M")):  # a month has no fixed length
        units = _NUMPY_UNITS[4:] if own in _NUMPY_UNITS[7:] else _NUMPY_UNITS  # or they overflow
        key = next(same for unit in units if (same := key.astype(f"{code}8[{unit}]")) == key)
    return {"numpy": [key.dtype.str[1:], int(key.astype("i8"))]}


def _restored(simple: Any) -> Any:
    match simple:
        case list():
            return tuple(map(_restored, simple))
        case {"complex": parts}:
            return complex(*parts)
        case {"date": [ordinal]}:
            return date.fromordinal(ordinal)
        case {"time": parts}:
            return time(*parts)
        case {"numpy": [str(dtype), int(count)]} if _NUMPY_TIME.fullmatch(dtype):
            return import_module("numpy").int64(count).astype(dtype)
        case dict():
            ((kind, (microseconds, nanoseconds)),) = simple.items()
            if type(microseconds) is not int or type(nanoseconds) is not int:
                raise TypeError
            if nanoseconds:
                pandas, count = import_module("pandas"), 1000 * microseconds + nanoseconds
                zone = UTC if kind == "utc" else None
                return (
                    pandas.Timestamp(count, tz=zone) if kind in _EPOCHS else pandas.Timedelta(count)
                )
            since = microseconds * _MICROSECOND
            return _EPOCHS[kind] + since if kind in _EPOCHS else since
        case None | int() | float() | str() | bytes():
            return simple
    raise TypeError

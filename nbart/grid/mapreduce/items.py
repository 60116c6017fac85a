"""Values as *items* that every replica agrees on, and that sort in the order of their CBOR.

A count, which is the commonest value by far, is its own item. Any other value is its canonical
CBOR. CBOR spells counts in their own order and before all else, so nothing has to be encoded to
be sorted.

On a grid that takes only plain data, cbor2 is not trusted with containers and tags. Such an item's
CBOR serves only to sort it. The value follows as plain data, and then the length of that.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias

import cbor2

from nbart.errors import Malformed, UsageError
from nbart.grid import values
from nbart.grid.values import plain

Item: TypeAlias = int | bytes

COUNTS = range(2**64)
# Tags of nbart's own, for what CBOR has no spelling for.
_NUMPY_SCALAR, _PICKLE = 0x6E620001, 0x6E620002
_SIMPLE = frozenset({int, float, str, bytes, bool, type(None)})
_COMPOUND = range(0x80, 0xE0)  # the first byte of an array, a map or a tag
_LENGTH_BYTES = 8


def encode(value: Any) -> Item:
    if type(value) is int and value in COUNTS:
        return value
    try:
        if type(value) in _SIMPLE:
            return cbor2.dumps(value, canonical=True)
        encoded = cbor2.dumps(value, canonical=True, default=_encode_other, encoders=_ENCODERS)
    except (cbor2.CBOREncodeError, UnicodeError, RecursionError) as error:
        raise UsageError(
            f"{value!r:.80} cannot be sent: {error}. Use numbers, text, bytes, None, dates and "
            "times, NumPy's scalars and arrays, and lists, sets and dicts of those."
        ) from None
    return int(value) if isinstance(value, int) and encoded[0] < 0x20 else encoded  # an IntEnum


def decode(item: Item) -> Any:
    return item if isinstance(item, int) else cbor2.loads(item, tag_hook=_decode_tag)


def _encode_plain(value: Any) -> Item:
    item = encode(value)
    if isinstance(item, int) or item[0] not in _COMPOUND:
        return item
    data = plain.dumps(decode(item))  # so that it comes back as it would on any other grid
    return item + data + len(data).to_bytes(_LENGTH_BYTES)


def _decode_plain(item: Item) -> Any:
    if isinstance(item, int):
        return item
    if item and item[0] in _COMPOUND:
        rest = memoryview(item)[:-_LENGTH_BYTES]
        return plain.loads(rest[-int.from_bytes(item[-_LENGTH_BYTES:]) :])
    with suppress(cbor2.CBORDecodeError):
        if type(value := cbor2.loads(item, max_depth=1)) in _SIMPLE:
            return value
    raise Malformed("a MapReduce task's output has a value that is not plain data.")


class Codec(NamedTuple):
    encode: Callable[[Any], Item]
    decode: Callable[[Item], Any]


def codec(only_plain: bool) -> Codec:
    return Codec(_encode_plain, _decode_plain) if only_plain else Codec(encode, decode)


def are_counts(found: Iterable[Any]) -> bool:
    """For items. Of other values it says only that they are ints."""
    return set(map(type, found)) <= {int}


def order(item: Item) -> tuple[bool, Item]:
    return isinstance(item, bytes), item


def sort_each(groups: list[list[Item]]) -> None:
    try:
        exhaust(map(list.sort, groups))
    except TypeError:  # a key has counts and other values too
        for group in groups:
            group.sort(key=order)


def exhaust(calls: Iterator[Any]) -> None:
    """Runs a `map` for its effects, with no Python code between one call and the next."""
    deque(calls, maxlen=0)


def _encode_datetime(encoder: cbor2.CBOREncoder, moment: datetime) -> None:
    if moment.tzinfo is None:
        _encode_other(encoder, moment)
    else:
        encoder.encode_datetime(moment)


_ENCODERS: dict[type, Any] = {datetime: _encode_datetime}


def _encode_other(encoder: cbor2.CBOREncoder, value: Any) -> None:
    numpy, pandas = sys.modules.get("numpy"), sys.modules.get("pandas")
    if numpy and isinstance(value, numpy.number | numpy.bool_ | numpy.datetime64):
        encoder.encode_semantic(_NUMPY_SCALAR, [value.dtype.str, bytes(values.raw(value))])
    elif (
        isinstance(value, date | time | timedelta)
        or (numpy and isinstance(value, numpy.ndarray | numpy.generic))
        or (pandas and (value is pandas.NA or isinstance(value, pandas.Period)))
    ):
        encoder.encode_semantic(_PICKLE, values.dumps(value))
    else:
        raise cbor2.CBOREncodeError(f"a {type(value).__name__} has no encoding")


def _decode_tag(tag: cbor2.CBORTag, _immutable: bool) -> Any:
    if tag.tag == _NUMPY_SCALAR:
        dtype, data = tag.value
        return import_module("numpy").frombuffer(data, dtype)[0]
    return values.loads(tag.value) if tag.tag == _PICKLE else tag

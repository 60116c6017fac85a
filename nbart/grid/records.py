"""Keys and values as bytes that every replica agrees on, and files of sorted records.

A run is a series of batches: an 8-byte length, then a CBOR array of keys and values by turns, each
already encoded. Records are sorted by those bytes, so a file does not depend on the order in which
they were emitted.
"""

import heapq
import numbers
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import cbor2

from nbart.errors import UsageError

Record: TypeAlias = tuple[bytes, bytes]  # an encoded key and an encoded value

BATCH_BYTES = 32 * 1024
MAX_FAN_IN = 32
_LENGTH_BYTES = 8
_SMALL_NUMBERS = {number: cbor2.dumps(number) for number in range(1024)}


def encode_value(value: Any) -> bytes:
    if type(value) is int and (small := _SMALL_NUMBERS.get(value)):
        return small
    try:
        return cbor2.dumps(value, canonical=True)
    except (cbor2.CBOREncodeError, UnicodeError) as error:
        raise UsageError(
            f"{value!r:.80} cannot be sent: {error}. Use numbers, text, bytes, None, and lists, "
            "sets and dicts of those."
        ) from None


def decode_value(encoded: bytes) -> Any:
    return cbor2.loads(encoded)


def encode_key(key: Any) -> bytes:
    """Keys that Python holds equal, such as 1, 1.0 and True, get the same bytes."""
    return encode_value(key if type(key) is str else _plain(key))


def _plain(key: Any) -> Any:
    if key is None or isinstance(key, bytes):
        return None if key is None else bytes(key)
    if isinstance(key, str):
        return str.__str__(key)  # of an enum's member, its text and not its name
    if isinstance(key, tuple):
        return [_plain(part) for part in key]
    if isinstance(key, numbers.Integral):
        return int(key)
    if isinstance(key, numbers.Real) and (real := float(key)) == key:
        return int(real) if real.is_integer() else real
    raise bad_key(key)


def bad_key(key: Any) -> UsageError:
    return UsageError(
        f"{key!r:.80} cannot be a key. Use text, bytes, None, a number other than NaN, "
        "or a tuple of those."
    )


def decode_key(encoded: bytes) -> Any:
    return _hashable(cbor2.loads(encoded))


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if type(key) is list else key


def partition_of(key: bytes, partitions: int) -> int:
    return zlib.crc32(key) % partitions  # hash() differs from one process to the next


def write_run(path: Path, records: Iterable[Record]) -> Path:
    with path.open("wb") as file:
        for batch in _batches(records):
            encoded = cbor2.dumps(batch)
            file.write(len(encoded).to_bytes(_LENGTH_BYTES))
            file.write(encoded)
    return path


def _batches(records: Iterable[Record]) -> Iterator[list[bytes]]:
    batch: list[bytes] = []
    size = 0
    for record in records:
        batch += record
        size += len(record[0]) + len(record[1])
        if size >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def read_run(path: Path) -> Iterator[Record]:
    halves = chain.from_iterable(_read_batches(path))
    return zip(halves, halves, strict=True)


def _read_batches(path: Path) -> Iterator[list[bytes]]:
    with path.open("rb") as file:
        while length := file.read(_LENGTH_BYTES):
            yield cbor2.loads(file.read(int.from_bytes(length)))


def merge(runs: Sequence[Path], folder: Path) -> Iterator[Record]:
    """All their records, in order, with at most MAX_FAN_IN runs open at once."""
    queue, made = list(runs), 0
    while len(queue) > MAX_FAN_IN:
        count = min(MAX_FAN_IN, len(queue) - MAX_FAN_IN + 1)
        group, queue, made = queue[:count], queue[count:], made + 1
        queue.append(write_run(folder / f"merged{made}", _merged(group)))
    return _merged(queue)


def _merged(runs: Sequence[Path]) -> Iterator[Record]:
    return heapq.merge(*map(read_run, runs))

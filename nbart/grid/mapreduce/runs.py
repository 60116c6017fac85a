"""Files of sorted records, which are written, read and merged a batch at a time.

A run is a series of batches: an 8-byte length, then a CBOR array of the format's number, the keys
as one text, and an item for each. Records are sorted by key and item, and where a batch ends
depends on the records alone. So a run shows neither their order of arrival nor any spill.
"""

import heapq
import os
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, chain, islice, repeat
from operator import add, length_hint
from pathlib import Path
from typing import BinaryIO, NamedTuple

import cbor2

from nbart.errors import Malformed, NewerFormat
from nbart.grid.mapreduce import items
from nbart.grid.mapreduce.items import Item
from nbart.grid.mapreduce.keys import SEPARATOR

FORMAT = 2
BATCH_RECORDS, BATCH_BYTES = 2048, 32 * 1024
MAX_FAN_IN = 32
_LENGTH_BYTES = 8
_TEXTS, _ARRAYS = range(0x60, 0x7C), range(0x80, 0x9C)  # the first bytes of those, in CBOR


class Records(NamedTuple):
    keys: list[str]  # in order, a key once for each of its items
    items: list[Item]


class Groups(NamedTuple):
    """Some keys in order, each with all of its items in order."""

    keys: list[str]
    items: list[list[Item]]
    counts_only: bool

    def records(self) -> Iterator[Records]:
        found = list(chain.from_iterable(self.items))
        keys = chain.from_iterable(map(repeat, self.keys, map(len, self.items)))
        yield Records(self.keys if len(found) == len(self.keys) else list(keys), found)


class Stream(NamedTuple):
    """One key, whose items may not fit in memory. They can be read until the next group is."""

    key: str
    items: Iterator[Item]

    def records(self) -> Iterator[Records]:
        while found := list(islice(self.items, 64)):
            yield Records([self.key] * len(found), found)


def write(path: Path, parts: Iterable[Records]) -> Path:
    keys: list[str] = []
    found: list[Item] = []
    ends = [0]  # of the records not yet written, in bytes
    with path.open("wb") as file:
        for part in parts:
            keys += part.keys
            found += part.items
            sizes: Iterator[int] = map(len, part.keys)
            if not items.are_counts(part.items):
                sizes = map(add, sizes, map(length_hint, part.items))
            ends += accumulate(sizes, initial=ends.pop())
            start = 0
            while (stop := _batch_end(ends, start)) <= len(keys):
                _write_batch(file, keys[start:stop], found[start:stop])
                start = stop
            del keys[:start], found[:start], ends[:start]
        if keys:
            _write_batch(file, keys, found)
    return path


def _batch_end(ends: list[int], start: int) -> int:
    return min(start + BATCH_RECORDS, bisect_left(ends, ends[start] + BATCH_BYTES, start))


def _write_batch(file: BinaryIO, keys: list[str], found: list[Item]) -> None:
    encoded = cbor2.dumps([FORMAT, SEPARATOR.join(keys), found])
    file.write(len(encoded).to_bytes(_LENGTH_BYTES))
    file.write(encoded)


def read(path: Path) -> Iterator[tuple[Records, bool]]:
    """Each batch, and whether it has only counts.

    The file may be anyone's. Keys that were out of order could make a merge go on for ever.
    """
    with path.open("rb") as file:
        size_bytes, last = os.fstat(file.fileno()).st_size, ""
        while length := file.read(_LENGTH_BYTES):
            batch = _batch(file.read(min(int.from_bytes(length), size_bytes)))
            kinds = set(map(type, batch.items))
            in_order = kinds and batch.keys[0] >= last and batch.keys == sorted(batch.keys)
            if not in_order or len(batch.keys) != len(batch.items) or kinds - {int, bytes}:
                raise Malformed("a MapReduce task's output is not in the form that nbart writes.")
            last = batch.keys[-1]
            yield batch, bytes not in kinds


def _batch(data: bytes) -> Records:
    """It has no records if these bytes are no batch.

    cbor2 must meet no tag or map. First bytes rule those out, and among the items, the depth does.
    """
    with suppress(IndexError, cbor2.CBORDecodeError):
        if data[0] in _ARRAYS and data[1] != FORMAT and data[1] < 24:
            raise NewerFormat.of("a map task's output", data[1], FORMAT)
        if data[:2] != bytes([0x83, FORMAT]) or data[2] not in _TEXTS:
            return Records([], [])
        width = 1 << data[2] - 0x78 if data[2] >= 0x78 else 0
        text_bytes = int.from_bytes(data[3 : 3 + width]) if width else data[2] & 31
        if data[3 + width + text_bytes] in _ARRAYS:
            _, text, found = cbor2.loads(data, max_depth=2)
            return Records(text.split(SEPARATOR), found)
    return Records([], [])


def merge(runs: Sequence[Path], folder: Path) -> Iterator[Groups | Stream]:
    """All their keys in order, with at most MAX_FAN_IN runs open at once."""
    queue, made = list(runs), 0
    while len(queue) > MAX_FAN_IN:
        count = min(MAX_FAN_IN, len(queue) - MAX_FAN_IN + 1)
        some, queue, made = queue[:count], queue[count:], made + 1
        parts = (part for group in _merged(some) for part in group.records())
        queue.append(write(folder / f"merged{made}", parts))
    return _merged(queue)


def _merged(runs: Sequence[Path]) -> Iterator[Groups | Stream]:
    readers = [_Reader(run) for run in runs]
    while readers := [reader for reader in readers if reader.has_more()]:
        # Every key before this one lies wholly in the batches that have been read.
        edge = min(reader.batch.keys[-1] for reader in readers)
        table: defaultdict[str, list[Item]] = defaultdict(list)
        counts_only = True
        for reader in readers:
            keys, found = reader.take(bisect_left(reader.batch.keys, edge))
            items.exhaust(map(list.append, map(table.__getitem__, keys), found))
            counts_only &= reader.counts_only
        if table:
            groups = list(map(table.__getitem__, keys := sorted(table)))
            items.sort_each(groups)
            yield Groups(keys, groups, counts_only)
        rest = _in_order(edge, readers)
        yield Stream(edge, rest)
        items.exhaust(rest)


def _in_order(key: str, readers: list["_Reader"]) -> Iterator[Item]:
    each = (chain.from_iterable(reader.items_of(key)) for reader in readers)
    return heapq.merge(*each, key=items.order)


class _Reader:
    def __init__(self, run: Path) -> None:
        self._batches = read(run)
        self.batch, self.counts_only, self._start = Records([], []), True, 0

    def has_more(self) -> bool:
        if self._start == len(self.batch.keys):
            self.batch, self.counts_only = next(self._batches, (Records([], []), True))
            self._start = 0
        return bool(self.batch.keys)

    def take(self, stop: int) -> Records:
        start, self._start = self._start, max(self._start, stop)
        return Records(self.batch.keys[start:stop], self.batch.items[start:stop])

    def items_of(self, key: str) -> Iterator[list[Item]]:
        while self.has_more() and self.batch.keys[self._start] == key:
            yield self.take(bisect_right(self.batch.keys, key)).items

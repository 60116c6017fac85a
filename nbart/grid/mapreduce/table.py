"""What a map task has emitted since it last spilled, grouped by key."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from nbart.errors import UsageError
from nbart.grid.mapreduce import items, keys
from nbart.grid.mapreduce.items import COUNTS, Item
from nbart.grid.mapreduce.runs import BATCH_RECORDS, Groups, Records

T = TypeVar("T")

# Roughly what CPython spends on each, beyond its bytes.
_KEY_BYTES, _VALUE_BYTES = 250, 40
_MAX_STRIDE = 512
_MIN_TALLY_KEYS = 20_000


class Table:
    def __init__(self, memory_bytes: int, encode: Callable[[Any], Item]) -> None:
        self._memory_bytes, self._encode = memory_bytes, encode
        # How many pairs come between one look at the size and the next.
        self._stride = max(1, min(_MAX_STRIDE, memory_bytes // (16 * _KEY_BYTES)))
        self._empty()

    def _empty(self) -> None:
        self._groups: defaultdict[Any, list[Item]] = defaultdict(list)
        self._size_bytes = self._keys_sized = self._pairs_unsized = 0
        self._counts_only = True

    def __bool__(self) -> bool:
        return bool(self._groups)

    def add(self, emitted: Any, spill: Callable[[], None]) -> None:
        """Takes what a mapper returned, and calls `spill` whenever the table is full."""
        if isinstance(emitted, dict):
            emitted = emitted.items()
        if not isinstance(emitted, Iterable):
            raise UsageError(
                f"the mapper returned {emitted!r:.80}. It must yield (key, value) pairs."
            )
        pairs = iter(emitted)
        while self._add_some(pairs):
            if self._is_full():
                spill()

    def _add_some(self, pairs: Iterator[Any]) -> bool:
        """False if they have run out. This loop is most of what a job costs."""
        groups, limit, count = self._groups, COUNTS.stop, self._pairs_unsized
        for count, pair in enumerate(islice(pairs, self._stride), self._pairs_unsized + 1):  # noqa: B007
            # A word of two letters would otherwise pass for a pair.
            if type(pair) is not tuple and not isinstance(pair, tuple | list):
                raise _not_a_pair(pair)
            try:
                key, value = pair
                group = groups[key]
            except ValueError:
                raise _not_a_pair(pair) from None
            except TypeError:
                raise keys.refusal(pair[0]) from None
            if type(value) is int and 0 <= value < limit:
                group.append(value)
            else:  # encoded at once, since the mapper may go on to change it
                group.append(item := self._encode(value))
                self._counts_only = False
                self._size_bytes += 0 if isinstance(item, int) else len(item)
                if self._size_bytes > self._memory_bytes:
                    return True
        self._pairs_unsized = count
        return count >= self._stride

    def _is_full(self) -> bool:
        new = list(islice(reversed(self._groups), len(self._groups) - self._keys_sized))
        length = sum(map(len if set(map(type, new)) == {str} else _length, new))
        self._size_bytes += _VALUE_BYTES * self._pairs_unsized + _KEY_BYTES * len(new) + 2 * length
        self._keys_sized, self._pairs_unsized = len(self._groups), 0
        return self._size_bytes > self._memory_bytes

    def drain(self, partitions: int) -> list[Iterator[Groups]]:
        """For each partition, its groups in order. The table is then empty."""
        table, counts_only = _with_encoded_keys(self._groups), self._counts_only
        self._empty()
        shares = _shares(table, table, partitions)
        return [_in_order(share, table, counts_only) for share in shares]


def is_tally(emitted: Any) -> bool:
    """Whether it is a large dict from text to counts, which has each key once already."""
    if not isinstance(emitted, dict) or len(emitted) < _MIN_TALLY_KEYS:
        return False
    counts = emitted.values()
    in_range = items.are_counts(counts) and min(counts) >= 0 and max(counts) in COUNTS
    return in_range and keys.are_plain(emitted)


def tally_records(tally: dict[str, Item], partitions: int) -> Iterator[Records]:
    """For each partition, its records in order."""
    # The tally's own keys lie scattered in memory. Fresh ones lie together, and sort far quicker.
    texts, counts = keys.SEPARATOR.join(tally).split(keys.SEPARATOR), list(tally.values())
    for share in _shares(range(len(texts)), texts, partitions):
        share.sort(key=texts.__getitem__)
        yield Records(list(map(texts.__getitem__, share)), list(map(counts.__getitem__, share)))


def _shares(things: Iterable[T], their_keys: Iterable[str], partitions: int) -> list[list[T]]:
    if partitions == 1:
        return [list(things)]
    shares: list[list[T]] = [[] for _ in range(partitions)]
    places = map(shares.__getitem__, keys.partitions_of(their_keys, partitions))
    items.exhaust(map(list.append, places, things))
    return shares


def _in_order(share: list[str], table: dict[str, list[Item]], counts: bool) -> Iterator[Groups]:
    share.sort()
    for start in range(0, len(share), BATCH_RECORDS):
        some = share[start : start + BATCH_RECORDS]
        items.sort_each(groups := list(map(table.pop, some)))
        yield Groups(some, groups, counts)


def _with_encoded_keys(groups: dict[Any, list[Item]]) -> dict[str, list[Item]]:
    if keys.are_plain(groups):
        return groups
    table: dict[str, list[Item]] = {}
    for key, group in groups.items():
        if (first := table.setdefault(keys.encode(key), group)) is not group:
            first += group
    return table


def _length(key: Any) -> int:
    if isinstance(key, tuple):
        return sum(_VALUE_BYTES + _length(part) for part in key)
    return len(key) if isinstance(key, str | bytes) else 0


def _not_a_pair(thing: Any) -> UsageError:
    return UsageError(f"the mapper gave {thing!r:.80}. It must yield (key, value) pairs.")

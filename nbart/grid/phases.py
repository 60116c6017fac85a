"""What a map task and a reduce task do on a worker, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeAlias

from nbart.errors import UsageError
from nbart.grid import records
from nbart.grid.records import Record, decode_key, decode_value, encode_value

Mapper: TypeAlias = Callable[[Any], Iterable[tuple[Any, Any]]]
Reducer: TypeAlias = Callable[[Any, Iterator[Any]], Any]

# Roughly what CPython spends on each, beyond its bytes.
_KEY_BYTES, _VALUE_BYTES = 300, 50


def map_task(
    mapper: Mapper,
    combiner: Reducer | None,
    items: Sequence[Any],
    partitions: int,
    memory_bytes: int,
    _inputs: Sequence[Path],
    folder: Path,
) -> list[Path]:
    """One sorted run for each partition."""
    pairs = chain.from_iterable(_emitted(mapper, item) for item in items)
    spills = []
    for number, table in enumerate(_tables(pairs, memory_bytes)):
        spills.append(_spill(table, combiner, partitions, folder / f"spill{number}"))
    if len(spills) == 1:
        return spills[0]
    outputs = []
    for partition, runs in enumerate(zip(*spills, strict=True)):
        merged = records.merge(runs, folder)
        if combiner:  # again, so that the output does not show where the spills fell
            merged = _combined(combiner, merged)
        outputs.append(records.write_run(folder / f"partition{partition}", merged))
        for run in runs:
            run.unlink()
    return outputs


def reduce_task(reducer: Reducer, inputs: Sequence[Path], folder: Path) -> list[Path]:
    results = (
        (key, _fold(reducer, key, map(itemgetter(1), group)))
        for key, group in groupby(records.merge(inputs, folder), itemgetter(0))
    )
    return [records.write_run(folder / "results", results)]


def read_results(path: Path) -> Iterator[tuple[Any, Any]]:
    return ((decode_key(key), decode_value(value)) for key, value in records.read_run(path))


def _emitted(mapper: Mapper, item: Any) -> Iterable[tuple[Any, Any]]:
    pairs: Any = mapper(item)
    if isinstance(pairs, dict):
        return pairs.items()
    if not isinstance(pairs, Iterable):
        raise UsageError(f"the mapper returned {pairs!r:.80}. It must yield (key, value) pairs.")
    return pairs


def _tables(
    pairs: Iterable[tuple[Any, Any]], memory_bytes: int
) -> Iterator[dict[Any, list[bytes]]]:
    """The encoded values of each key, as many as fit in memory at a time. At least one table."""
    table: dict[Any, list[bytes]] = {}
    size = 0
    for pair in pairs:
        # A word of two letters would otherwise pass for a pair.
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise UsageError(f"the mapper gave {pair!r:.80}. It must yield (key, value) pairs.")
        if size > memory_bytes:
            yield table
            table.clear()
            size = 0
        key, value = pair[0], encode_value(pair[1])
        size += len(value) + _VALUE_BYTES
        try:
            table[key].append(value)
        except KeyError:
            table[key] = [value]
            size += _KEY_BYTES + 2 * _length(key)
        except TypeError:
            raise records.bad_key(key) from None
    yield table


def _length(key: Any) -> int:
    if isinstance(key, tuple):
        return sum(_VALUE_BYTES + _length(part) for part in key)
    return len(key) if isinstance(key, str | bytes) else 0


def _spill(
    table: dict[Any, list[bytes]], combiner: Reducer | None, partitions: int, stem: Path
) -> list[Path]:
    shares: list[list[tuple[bytes, list[bytes]]]] = [[] for _ in range(partitions)]
    for plain, values in table.items():
        key = records.encode_key(plain)
        values.sort()
        if combiner and len(values) > 1:
            values = [_fold(combiner, key, values)]
        shares[records.partition_of(key, partitions)].append((key, values))
    return [
        records.write_run(
            stem.with_suffix(f".{partition}"),
            ((key, value) for key, values in sorted(share, key=itemgetter(0)) for value in values),
        )
        for partition, share in enumerate(shares)
    ]


def _combined(combiner: Reducer, merged: Iterable[Record]) -> Iterator[Record]:
    for key, group in groupby(merged, itemgetter(0)):
        values = map(itemgetter(1), group)
        first, second = next(values), next(values, None)
        yield key, first if second is None else _fold(combiner, key, chain((first, second), values))


def _fold(function: Reducer, key: bytes, values: Iterable[bytes]) -> bytes:
    return encode_value(function(decode_key(key), map(decode_value, values)))

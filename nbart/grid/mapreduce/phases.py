"""What a map task and a reduce task do on a worker, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

from nbart.errors import UsageError
from nbart.grid.mapreduce import items, keys, runs
from nbart.grid.mapreduce.items import Item
from nbart.grid.mapreduce.runs import Groups, Records, Stream
from nbart.grid.mapreduce.table import Table, is_tally, tally_records

Mapper: TypeAlias = Callable[[Any], Iterable[tuple[Any, Any]]]
Reducer: TypeAlias = Callable[[Any, Iterator[Any]], Any]


def map_task(
    mapper: Mapper,
    combiner: Reducer | None,
    inputs: Sequence[Any],
    partitions: int,
    memory_bytes: int,
    _files: Sequence[Path],
    folder: Path,
    *,
    plain: bool,
) -> list[Path]:
    """One sorted run for each partition."""
    table = Table(memory_bytes, items.codec(plain).encode)
    spills: list[list[Path]] = []

    def write(name: str, groups: Iterable[Groups | Stream]) -> Path:
        parts = (part for group in groups for part in _combined(combiner, group, plain))
        return runs.write(folder / name, parts)

    def spill() -> None:
        shares = enumerate(table.drain(partitions))
        spills.append([write(f"spill{len(spills)}.{j}", share) for j, share in shares])

    for each in inputs:
        emitted: Any = mapper(each)
        # A table of that size is too large for the processor's cache, so merging is twice as quick.
        if len(spills) < runs.MAX_FAN_IN - 1 and is_tally(emitted):
            shares, name = enumerate(tally_records(emitted, partitions)), f"tally{len(spills)}"
            spills.append([runs.write(folder / f"{name}.{j}", [share]) for j, share in shares])
        else:
            table.add(emitted, spill)
        del emitted
    if table or not spills:
        spill()
    if len(spills) == 1:
        return spills[0]
    outputs = []
    for partition, spilled in enumerate(zip(*spills, strict=True)):
        # Combined again, so that the output does not show where the spills fell.
        outputs.append(write(f"partition{partition}", runs.merge(spilled, folder)))
        for run in spilled:
            run.unlink()
    return outputs


def reduce_task(
    reducer: Reducer, inputs: Sequence[Path], folder: Path, *, plain: bool
) -> list[Path]:
    results = (_folded(reducer, group, plain, least=1) for group in runs.merge(inputs, folder))
    return [runs.write(folder / "results", results)]


def collect(outputs: Iterable[Path], *, plain: bool) -> dict[Any, Any]:
    """The results in the reduce tasks' outputs, by key."""
    results: dict[Any, Any] = {}
    decode = items.codec(plain).decode
    batches: Iterable[tuple[list[str], list[Any], list[Item], bool]] = (
        (encoded, keys.decode_all(encoded, plain), found, counts_only)
        for (encoded, found), counts_only in chain.from_iterable(map(runs.read, outputs))
    )
    if plain:
        batches = list(batches)
        keys.check_hashes([batch[:2] for batch in batches])
    for encoded, decoded, found, counts_only in batches:
        if decoded is not encoded:
            _check_distinct(decoded, results)
        results.update(zip(decoded, found if counts_only else map(decode, found), strict=True))
    return results


def _check_distinct(new: list[Any], results: dict[Any, Any]) -> None:
    """NumPy's times equal Python's in some units and not in others, so they are separate keys."""
    for key in new:
        if key in results:
            raise UsageError(
                f"the mapper gave the key {key!r:.80} both as NumPy's type and as Python's or "
                "pandas', so it was reduced twice. Give times as one type."
            )
        results[key] = None


def _combined(combiner: Reducer | None, group: Groups | Stream, plain: bool) -> Iterable[Records]:
    return [_folded(combiner, group, plain, least=2)] if combiner else group.records()


def _folded(function: Reducer, group: Groups | Stream, plain: bool, least: int) -> Records:
    """One record for each key. A key with fewer than `least` items keeps the one that it has."""
    encode, decode = items.codec(plain)
    if isinstance(group, Stream):
        first, (key,) = next(group.items), keys.decode_all([group.key], plain)
        head = [first] if (second := next(group.items, None)) is None else [first, second]
        if len(head) >= least:
            first = encode(function(key, map(decode, chain(head, group.items))))
        return Records([group.key], [first])

    def decoded(found: list[Item]) -> Iterator[Any]:
        return map(decode, found)

    values_of: Callable[[list[Item]], Iterator[Any]] = iter if group.counts_only else decoded
    folded = [
        found[0] if len(found) < least else encode(function(key, values_of(found)))
        for key, found in zip(keys.decode_all(group.keys, plain), group.items, strict=True)
    ]
    return Records(group.keys, folded)

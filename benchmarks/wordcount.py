"""A word count through nbart, beside one process with a Counter, and beside Dask's bag.

Run `python -m benchmarks.wordcount [MEGABYTES]`. CPU is that of every process. Starting the
workers and their nodes is not counted.
"""

import itertools
import random
import string
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.cpu import Cost, cost_of, dask_client
from benchmarks.report import ROUNDS, heading, show, target
from examples.wordcount import SPLIT_BYTES, Split, add, count_words, splits_of
from nbart.grid import Grid
from nbart.grid.mapreduce import Mapper

WORKERS = 3
VOCABULARY = 200_000


def write_text(path: Path, megabytes: int) -> None:
    """Words drawn by Zipf's law, the common ones short."""
    chance = random.Random(0)
    words = [
        "".join(chance.choices(string.ascii_lowercase, k=len(str(rank)) + chance.randint(1, 4)))
        for rank in range(VOCABULARY)
    ]
    weights = list(itertools.accumulate(1 / rank for rank in range(1, VOCABULARY + 1)))
    with path.open("w") as file:
        while file.tell() < megabytes * 10**6:
            file.write(" ".join(chance.choices(words, cum_weights=weights, k=10_000)) + "\n")


def with_a_counter(path: Path) -> tuple[Cost, Counter[str]]:
    counts: Counter[str] = Counter()
    return cost_of(lambda: counts.update(path.read_text().split())), counts


def each_word(split: Split) -> Iterator[tuple[str, int]]:
    with split.path.open("rb") as file:
        file.seek(split.start)
        for word in file.read(split.length).decode().split():
            yield word, 1


def with_nbart(
    path: Path, standby: bool, mapper: Mapper = count_words
) -> tuple[Cost, dict[str, int]]:
    counts: dict[str, int] = {}

    def count() -> None:
        counts.update(grid.mapreduce(mapper, add, splits_of(path), combiner=add).results)

    with Grid(WORKERS, standby=standby, progress=False) as grid:
        grid.mapreduce(lambda _: {}, add, range(WORKERS))  # imports what the workers need
        return cost_of(count), counts


def with_a_bag(path: Path) -> tuple[Cost, dict[str, int]]:
    import dask.bag

    counts: dict[str, int] = {}
    bag = dask.bag.read_text(path, blocksize=SPLIT_BYTES).map(str.split).flatten().frequencies()
    with dask_client(WORKERS) as client:
        client.run(lambda: dask.bag.__name__)
        return cost_of(lambda: counts.update(client.compute(bag).result())), counts


def main(megabytes: int = 40) -> None:
    heading(f"Counting the words in {megabytes} MB, on {WORKERS} workers")
    contenders = {
        "one process with a Counter": with_a_counter,
        "nbart, with standbys": lambda path: with_nbart(path, standby=True),
        "nbart, all three replicas": lambda path: with_nbart(path, standby=False),
        "nbart, with standbys, a pair for each word": lambda p: with_nbart(p, True, each_word),
        "Dask's bag, unchecked": with_a_bag,
    }
    costs: dict[str, list[Cost]] = {name: [] for name in contenders}
    with tempfile.TemporaryDirectory() as folder:
        write_text(path := Path(folder, "text"), megabytes)
        expected = Counter(path.read_text().split())
        for _, (name, count) in itertools.product(range(ROUNDS), contenders.items()):
            cost, counts = count(path)
            assert counts == expected, name
            costs[name].append(cost)
    cpu_s = [median(cost.cpu_s for cost in each) for each in costs.values()]
    for (name, each), seconds in zip(costs.items(), cpu_s, strict=True):
        wall_s = median(cost.wall_s for cost in each)
        show(name, f"{seconds:.2f} s of CPU ({seconds / cpu_s[0]:.2f}×), {wall_s:.2f} s")
    target("CPU with standbys / a Counter", cpu_s[1] / cpu_s[0], "×", most=4.5)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

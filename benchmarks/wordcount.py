"""Word count through nbart, beside the same replicated map and reduce work with no transfers.

Run `python -m benchmarks.wordcount [MEGABYTES...]`. Both run the same tasks on the same processes,
three replicas each. In the bare run a reducer reads a mapper's files in place, and nothing is
hashed, signed, sent or logged. Starting the processes and the nodes is outside both.
"""

import itertools
import random
import statistics
import string
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from examples.wordcount import Split, add, count_words, splits_of
from nbart import Cluster, Member
from nbart.grid import Grid, mapreduce, phases
from nbart.grid.calls import Call
from nbart.grid.local import LocalProcesses

WORKERS = 3
ROUNDS = 3
VOCABULARY = 200_000
MEMORY_BYTES = 64 * 1024 * 1024


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float  # of the driver and all the workers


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


def through_nbart(grid: Grid, splits: Sequence[Split]) -> dict[str, int]:
    return grid.mapreduce(count_words, add, splits, combiner=add, memory=MEMORY_BYTES).results


def bare(
    pool: LocalProcesses, members: Mapping[str, Member], splits: Sequence[Split]
) -> dict[str, int]:
    places = {f"w{k}": worker for k, worker in enumerate(pool.workers)}
    sizes = mapreduce.Sizes.of(WORKERS, len(splits), 1, None, None, None, MEMORY_BYTES)
    *tasks, last = mapreduce.plan("bare", members, [*places], sizes, count_words, add, add, splits)
    files: dict[str, Path] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for phase in (tasks[: sizes.map_tasks], tasks[sizes.map_tasks :]):
            replicas = []
            for task in phase:
                inputs = [files[terms.name] for terms in task.inputs]
                for name in task.workers:
                    call = Call(name, task.compute, inputs, Path(tempfile.mkdtemp(dir=scratch)))
                    replicas.append((task, pool.submit(places[name], call)))
            for task, future in replicas:
                files.update(zip((t.name for t in task.outputs), future.result(), strict=True))
        return dict(pair for t in last.inputs for pair in phases.read_results(files[t.name]))


def cost_of(pool: LocalProcesses, job: Callable[[], dict[str, int]]) -> tuple[Cost, dict[str, int]]:
    def cpu_s() -> float:
        theirs = [pool.submit(worker, time.process_time).result() for worker in pool.workers]
        return time.process_time() + sum(theirs)

    before, started = cpu_s(), time.perf_counter()
    counts = job()
    return Cost(time.perf_counter() - started, cpu_s() - before), counts


def measure(pool: LocalProcesses, grid: Grid, path: Path, rounds: int) -> list[Cost]:
    """The median cost of the bare run, and of nbart's. They take turns, so both meet any load."""
    splits = list(splits_of(path))
    members = Cluster.load(grid.logs / "cluster.toml").members  # to lay out the bare run's tasks
    jobs = partial(bare, pool, members, splits), partial(through_nbart, grid, splits)
    costs: list[list[Cost]] = [[], []]
    for _ in range(rounds):
        (bare_cost, expected), (cost, counts) = (cost_of(pool, job) for job in jobs)
        assert counts == expected
        costs[0].append(bare_cost)
        costs[1].append(cost)
    return [Cost(*map(statistics.median, zip(*each, strict=True))) for each in costs]


def main(megabytes: Sequence[int] = (10, 100), rounds: int = ROUNDS) -> None:
    with LocalProcesses(WORKERS) as pool, tempfile.TemporaryDirectory() as folder:
        for worker in pool.workers:  # both runs import the same code
            pool.submit(worker, partial(add, "", [])).result()
        started = time.perf_counter()
        with Grid(pool, progress=False) as grid:
            print(f"Starting the nodes took {time.perf_counter() - started:.2f} s.\n")
            print("| MB | bare, s | nbart, s | added | bare, CPU s | nbart, CPU s | added |")
            print("|---|---|---|---|---|---|---|")
            for size in megabytes:
                write_text(path := Path(folder, "text"), size)
                cells = (
                    f"{alone:.2f} | {whole:.2f} | {whole / alone - 1:.0%}"
                    for alone, whole in zip(*measure(pool, grid, path, rounds), strict=True)
                )
                print(f"| {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or (10, 100))

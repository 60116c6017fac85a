"""Laying out a MapReduce job: which workers run which task, and the transfers between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any

from nbart.errors import UsageError
from nbart.grid.phases import Mapper, Reducer, map_task, reduce_task
from nbart.grid.plan import DRIVER, Task
from nbart.model.names import counted
from nbart.model.terms import Member, Terms

MAX_TRANSFERS = 4000  # a worker may hold two roles in each, and all can be open at once
MAP_TASKS_PER_TEAM = 4


@dataclass(frozen=True)
class Sizes:
    faulty: int
    replicas: int
    map_tasks: int
    partitions: int
    memory_bytes: int

    @classmethod
    def of(
        cls,
        workers: int,
        inputs: int,
        faulty: int,
        replicas: int | None,
        map_tasks: int | None,
        partitions: int | None,
        memory_bytes: int,
    ) -> "Sizes":
        least = 2 * whole("faulty", faulty, 0) + 1
        replicas = least if replicas is None else whole("replicas", replicas, least)
        if workers < replicas:
            raise UsageError(
                f"each task runs on {replicas} workers to tolerate {faulty} faulty, and the grid "
                f"has {workers}. Add {counted(replicas - workers, 'worker')}, or tolerate fewer."
            )
        teams = -(-workers // replicas)
        partitions = min(teams, 32) if partitions is None else whole("partitions", partitions, 1)
        if map_tasks is None:
            map_tasks = min(MAP_TASKS_PER_TEAM * teams, MAX_TRANSFERS // partitions - 1)
        else:
            whole("map_tasks", map_tasks, 1)
        map_tasks = max(1, min(map_tasks, inputs))
        if (transfers := (map_tasks + 1) * partitions) > MAX_TRANSFERS:
            raise UsageError(
                f"{counted(map_tasks, 'map task')} and {counted(partitions, 'partition')} make "
                f"{transfers} transfers, and a job may have {MAX_TRANSFERS}. Use fewer of either."
            )
        return cls(faulty, replicas, map_tasks, partitions, whole("memory", memory_bytes, 1))


def whole(name: str, number: int, least: int) -> int:
    if type(number) is not int or number < least:
        raise UsageError(f"{name} must be a whole number, {least} or more. It is {number!r}.")
    return number


def plan(
    job: str,
    members: Mapping[str, Member],
    workers: Sequence[str],
    sizes: Sizes,
    mapper: Mapper,
    combiner: Reducer | None,
    reducer: Reducer,
    items: Sequence[Any],
) -> list[Task]:
    """The map tasks, the reduce tasks, and last the driver's, which keeps the results."""
    ring, faulty, count = cycle(workers), sizes.faulty, sizes.map_tasks
    mappers = [tuple(islice(ring, sizes.replicas)) for _ in range(count)]
    reducers = [tuple(islice(ring, sizes.replicas)) for _ in range(sizes.partitions)]

    def terms(name: str, producers: Sequence[str], consumers: Sequence[str], spare: int) -> Terms:
        sides = ([members[worker] for worker in side] for side in (producers, consumers))
        return Terms(f"{job}-{name}", next(sides), next(sides), members[DRIVER], faulty, spare)

    maps = []
    for i, team in enumerate(mappers):
        share = items[i * len(items) // count : (i + 1) * len(items) // count]
        compute = partial(map_task, mapper, combiner, share, sizes.partitions, sizes.memory_bytes)
        outputs = tuple(terms(f"map{i}-part{j}", team, to, faulty) for j, to in enumerate(reducers))
        code = "mapper or combiner" if combiner else "mapper"
        maps.append(Task(f"map task {i}", team, faulty, (), outputs, compute, code))
    reduces = [
        Task(
            f"reduce task {j}",
            team,
            faulty,
            tuple(task.outputs[j] for task in maps),
            (terms(f"reduce{j}", team, [DRIVER], 0),),
            partial(reduce_task, reducer),
            "reducer",
        )
        for j, team in enumerate(reducers)
    ]
    results = tuple(task.outputs[0] for task in reduces)
    return [*maps, *reduces, Task("collecting the results", (DRIVER,), 0, results)]

"""Cutting a MapReduce job into map tasks and reduce tasks."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from nbart.errors import UsageError
from nbart.grid.mapreduce.phases import Mapper, Reducer, map_task, reduce_task
from nbart.grid.steps import DRIVER, Step
from nbart.model.names import counted

MAX_TRANSFERS = 4000  # a worker may hold two roles in each, and all can be open at once
MAP_TASKS_PER_TEAM = 4


def plan(
    workers: int,
    mapper: Mapper,
    reducer: Reducer,
    inputs: Iterable[Any],
    *,
    combiner: Reducer | None,
    partitions: int | None,
    faulty: int,
    replicas: int | None,
    map_tasks: int | None,
    memory: int,
    plain: bool,
) -> list[Step]:
    """The map tasks, and then the reduce tasks, whose outputs go to the driver."""
    functions = {"mapper": mapper, "reducer": reducer, "combiner": combiner or reducer}
    for name, function in functions.items():
        if not callable(function):
            raise UsageError(f"the {name} must be callable. It is {function!r:.80}.")
    if isinstance(inputs, str | bytes) or not isinstance(inputs, Iterable):
        raise UsageError(f"inputs must be a list of the mapper's inputs, not {inputs!r:.80}.")
    items, replicas = list(inputs), _replicas(workers, faulty, replicas)
    count, partitions = _tasks(-(-workers // replicas), len(items), map_tasks, partitions)
    _whole("memory", memory, 1)

    shares = (items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count))
    maps = [
        Step(
            f"map task {i}",
            partial(map_task, mapper, combiner, share, partitions, memory, plain=plain),
            outputs=tuple(f"map{i}-part{j}" for j in range(partitions)),
            faulty=faulty,
            replicas=replicas,
            code="mapper or combiner" if combiner else "mapper",
            earning_calls=len(share),
        )
        for i, share in enumerate(shares)
    ]
    reduces = [
        Step(
            f"reduce task {j}",
            partial(reduce_task, reducer, plain=plain),
            outputs=(f"reduce{j}",),
            inputs=tuple(step.outputs[j] for step in maps),
            faulty=faulty,
            replicas=replicas,
            consumers=(DRIVER,),
            code="reducer",
        )
        for j in range(partitions)
    ]
    return maps + reduces


def _replicas(workers: int, faulty: int, replicas: int | None) -> int:
    least = 2 * _whole("faulty", faulty, 0) + 1
    replicas = least if replicas is None else _whole("replicas", replicas, least)
    if workers < replicas:
        raise UsageError(
            f"each task runs on {replicas} workers to tolerate {faulty} faulty, and the grid "
            f"has {workers}. Add {counted(replicas - workers, 'worker')}, or tolerate fewer."
        )
    return replicas


def _tasks(
    teams: int, inputs: int, map_tasks: int | None, partitions: int | None
) -> tuple[int, int]:
    partitions = min(teams, 32) if partitions is None else _whole("partitions", partitions, 1)
    if map_tasks is None:
        map_tasks = min(MAP_TASKS_PER_TEAM * teams, MAX_TRANSFERS // partitions - 1)
    else:
        _whole("map_tasks", map_tasks, 1)
    map_tasks = max(1, min(map_tasks, inputs))
    if (transfers := (map_tasks + 1) * partitions) > MAX_TRANSFERS:
        raise UsageError(
            f"{counted(map_tasks, 'map task')} and {counted(partitions, 'partition')} make "
            f"{transfers} transfers, and a job may have {MAX_TRANSFERS}. Use fewer of either."
        )
    return map_tasks, partitions


def _whole(name: str, number: int, least: int) -> int:
    if type(number) is not int or number < least:
        raise UsageError(f"{name} must be a whole number, {least} or more. It is {number!r}.")
    return number

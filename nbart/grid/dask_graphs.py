"""Dask's collections on the grid: each task of the graph becomes a checked task of ours."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any, Protocol

import dask.base
import dask.config
from dask._task_spec import DataNode, Task, convert_legacy_graph, cull, fuse_linear_task_spec
from dask.order import order

from nbart.errors import UsageError

# The other methods pass data between tasks behind the graph's back, where nothing checks it.
_METHODS = {"dataframe.shuffle.method": "tasks", "array.rechunk.method": "tasks"}
_CHOOSE_EARLY = ("Unique", "DropDuplicates")
_BYPASSES = {
    "distributed.shuffle": "a peer-to-peer shuffle or rechunk",
    "partd": "a shuffle on disk",
    "dask.dataframe.shuffle.maybe_buffered_partd": "a shuffle on disk",
}

_configuring = threading.RLock()  # Dask has one configuration for all threads


class Runner(Protocol):
    def submit(self, function: Callable[..., Any], /, *args: Any) -> Future[Any]: ...

    def keep(self, function: Callable[..., Any], /, *args: Any) -> Any: ...


def compute(grid: Runner, *collections: Any, **options: Any) -> tuple[Any, ...]:
    """As `dask.compute`. What Dask computes while it optimises the graph is checked too."""
    if unknown := options.keys() - {"traverse", "optimize_graph"}:
        raise UsageError(
            f"compute takes `traverse` and `optimize_graph`, and not `{min(unknown)}`."
        )
    with ExitStack() as configured:
        configured.enter_context(_configuring)
        usual = dask.config.get("dataframe.shuffle.method", None)
        configured.enter_context(as_scheduler(grid))

        def schedule(graph: Any, keys: Any, **_: Any) -> Any:
            tasks = _tasks(graph, keys)
            configured.close()
            return _run(grid, tasks, keys)

        base: Any = dask.base
        found, repack = base.unpack_collections(
            *collections, traverse=options.get("traverse", True)
        )
        found = [_without_defaults(collection, usual) for collection in found]
        return tuple(repack(base.compute(*found, scheduler=schedule, **options)))


def _without_defaults(collection: Any, usual: str | None) -> Any:
    """A dataframe's calls note the configured method, and some note "p2p" if Dask has a client."""

    def to_change(node: Any) -> dict[str, str]:
        unasked = (usual, "p2p") if type(node).__name__ in _CHOOSE_EARLY else (usual,)
        methods = (name for name in ("shuffle_method", "method") if name in node._parameters)
        bypasses = [method for method in unasked if method in ("p2p", "disk")]
        return {name: "tasks" for name in methods if str(node.operand(name)) in bypasses}

    if type(collection).__module__.startswith("dask.dataframe."):
        while (node := next(filter(to_change, collection.expr.walk()), None)) is not None:
            changed = node.substitute_parameters(to_change(node))
            collection = type(collection)(collection.expr.substitute(node, changed))
    return collection


def as_scheduler(grid: Runner) -> AbstractContextManager[Any]:
    """Within it, all that Dask computes runs on the grid, and new graphs use no bypass."""

    def schedule(graph: Any, keys: Any, **_: Any) -> Any:
        return _run(grid, _tasks(graph, keys), keys)

    return dask.config.set({"scheduler": schedule, **_METHODS})


def _tasks(graph: Any, keys: Any) -> dict[Any, Any]:
    """What the keys need, with each chain as one task, since every task costs a transfer."""
    tasks = convert_legacy_graph(
        dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__())
    )
    wanted = set(_flat(keys))
    if missing := wanted.union(*(task.dependencies for task in tasks.values())) - tasks.keys():
        raise UsageError(
            f"the graph needs {next(iter(missing))!r:.80}, which is not in it. Data that a Dask "
            "client has persisted or scattered is not checked: use the collection it came from."
        )
    tasks = cull(tasks, list(wanted))
    for part in (part for task in tasks.values() for part in _parts(task)):
        _refuse_bypass(part)
    return dict(fuse_linear_task_spec(tasks, wanted))  # type: ignore[no-untyped-call]


def _parts(node: Any) -> Iterator[Any]:
    """The functions of a task and of the tasks inside it, and their arguments."""
    if isinstance(node, Task):
        for part in (node.func, *node.args, *node.kwargs.values()):
            yield from _parts(part)
    elif type(node) is dict and isinstance(next(iter(node.values()), None), Task | DataNode):
        for task in node.values():  # tasks that Dask has fused
            yield from _parts(task)
    elif isinstance(node, partial):
        yield node.func
    else:
        yield node.value if isinstance(node, DataNode) else node


def _refuse_bypass(part: Any) -> None:
    if not callable(part):
        return
    named = part if hasattr(part, "__qualname__") else type(part)
    name = f"{getattr(named, '__module__', '')}.{named.__qualname__}."
    for prefix, method in _BYPASSES.items():
        if name.startswith(f"{prefix}."):
            raise UsageError(
                f"the graph has {method}, whose data would go unchecked. Ask for the method "
                '"tasks", as in `bag.groupby(f, shuffle="tasks")` or `x.rechunk(method="tasks")`'
                ", or build the collection inside `with grid.as_dask_scheduler():`."
            )


def _run(grid: Runner, tasks: dict[Any, Any], keys: Any) -> Any:
    wanted = set(_flat(keys))
    users = Counter(key for task in tasks.values() for key in task.dependencies)
    results: dict[Any, Any] = {}  # each is dropped here once its last user has been submitted
    futures: dict[Any, Future[Any]] = {}
    try:
        for key in sorted(tasks, key=order(tasks).__getitem__):
            task = tasks[key]
            if isinstance(task, DataNode) and users[key] == 1 and key not in wanted:
                results[key] = (task.value,)  # it goes along with its user's call
            elif not users[key]:
                futures[key] = grid.submit(_call, task, _inputs(task, results, users))
            else:
                results[key] = grid.keep(_call, task, _inputs(task, results, users))
                if key in wanted:
                    futures[key] = results[key].fetch()
        for future in wait(futures.values(), return_when=FIRST_EXCEPTION).done:
            future.result()
        return _nested(keys, futures)
    finally:  # a traceback would otherwise keep the rest of the graph running
        results.clear()
        for future in futures.values():
            future.cancel()


def _inputs(task: Any, results: dict[Any, Any], users: Counter[Any]) -> dict[Any, Any]:
    users.subtract(task.dependencies)
    return {key: results[key] if users[key] else results.pop(key) for key in task.dependencies}


def _call(task: Any, inputs: dict[Any, tuple[Any]]) -> tuple[Any]:
    """Results are wrapped, because a path on its own would be taken for a file to deliver."""
    return (task({key: value for key, (value,) in inputs.items()}),)


def _flat(keys: Any) -> list[Any]:
    return [key for each in keys for key in _flat(each)] if isinstance(keys, list) else [keys]


def _nested(keys: Any, futures: dict[Any, Future[Any]]) -> Any:
    if isinstance(keys, list):
        return tuple(_nested(each, futures) for each in keys)
    return futures[keys].result()[0]

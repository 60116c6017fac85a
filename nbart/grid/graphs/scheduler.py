"""Standing in for Dask's scheduler."""

import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import dask.base
import dask.config

from nbart.errors import UsageError
from nbart.grid.driver.executor.executor import GridExecutor
from nbart.grid.graphs import functions, running, versions
from nbart.grid.graphs.nodes import Node, nodes_of

# The other methods pass data between tasks behind the graph's back, where nothing checks it.
_METHODS = {"dataframe.shuffle.method": "tasks", "array.rechunk.method": "tasks"}
_CHOOSE_EARLY = ("Unique", "DropDuplicates")

_configuring = threading.RLock()  # Dask has one configuration for all threads


def compute(executor: GridExecutor, *collections: Any, **options: Any) -> tuple[Any, ...]:
    """As `dask.compute`. What Dask computes while it optimises the graph is checked too."""
    if unknown := options.keys() - {"traverse", "optimize_graph"}:
        raise UsageError(
            f"compute takes `traverse` and `optimize_graph`, and not `{min(unknown)}`."
        )
    with ExitStack() as configured:
        configured.enter_context(_configuring)
        usual = dask.config.get("dataframe.shuffle.method", None)
        configured.enter_context(as_scheduler(executor))

        def schedule(graph: Any, keys: Any, **_: Any) -> Any:
            tasks = _tasks(graph)
            configured.close()
            return _get(executor, tasks, keys)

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
        if not hasattr(getattr(collection, "expr", None), "_parameters"):
            raise versions.lacking("expr._parameters")
        while (node := next(filter(to_change, collection.expr.walk()), None)) is not None:
            changed = node.substitute_parameters(to_change(node))
            collection = type(collection)(collection.expr.substitute(node, changed))
    return collection


def as_scheduler(executor: GridExecutor) -> AbstractContextManager[Any]:
    """Within it, all that Dask computes runs on the grid, and new graphs use no bypass."""

    def schedule(graph: Any, keys: Any, **_: Any) -> Any:
        return _get(executor, _tasks(graph), keys)

    return dask.config.set({"scheduler": schedule, **_METHODS})


def _tasks(graph: Any) -> Mapping[Any, Any]:
    return dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__())


def _get(executor: GridExecutor, tasks: Mapping[Any, Any], keys: Any) -> Any:
    """As `dask.get`."""
    functions.check_writers()
    nodes, wanted = nodes_of(tasks, _flat(keys))
    return _nested(keys, wanted, running.run(executor, nodes))


def _flat(keys: Any) -> list[Any]:
    return [key for each in keys for key in _flat(each)] if isinstance(keys, list) else [keys]


def _nested(keys: Any, wanted: dict[Any, Node], results: dict[Node, Any]) -> Any:
    if isinstance(keys, list):
        return tuple(_nested(each, wanted, results) for each in keys)
    return results[wanted[keys]]

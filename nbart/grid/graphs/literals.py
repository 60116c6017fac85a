"""Futures and kept results among a graph's literals, for what runs on the driver.

A worker gets their values by unpickling its task. The driver's tasks are not pickled, and their
arguments may be large or open files, so only plain containers are searched here.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dask._task_spec import DataNode, Task

from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor import once_calls
from nbart.grid.graphs.nodes import Node, Role


class Literals:
    """It searches before any task runs, since a writer may fill a list that every task takes."""

    def __init__(self, driver: Driver, nodes: Sequence[Node]) -> None:
        self._driver = driver
        here = {node for node in nodes if node.role is Role.ON_DRIVER}
        here.update([source for node in here for source in node.sources])
        here.update(node for node in nodes if node.wanted)
        search = partial(once_calls.replaced, value_of=lambda _: None, grid=None, seen={})
        self._with_futures = {
            node
            for node in here
            if node.role is not Role.CHECKED and _mapped(node.task, search) is not node.task
        }

    def task_of(self, node: Node) -> Any:
        return self._filled(node.task, node) if node in self._with_futures else node.task

    def value_of(self, node: Node, result: Any, user: Node) -> Any:
        """What `user` gets, given the node's result."""
        has_futures = node.role is Role.LITERAL and node in self._with_futures
        return self._filled(result, user) if has_futures else result

    def _filled(self, thing: Any, user: Node) -> Any:
        value_of = partial(once_calls.wait_for_value, self._driver, user.name)
        return _mapped(thing, partial(once_calls.replaced, value_of=value_of, grid=None, seen={}))


def _mapped(thing: Any, change: Callable[[Any], Any]) -> Any:
    """With each literal in it changed. It is the same object if they all stay as they are."""
    if isinstance(thing, DataNode):
        value = _mapped(thing.value, change)
        return thing if value is thing.value else DataNode(thing.key, value)
    if not isinstance(thing, Task) and type(thing) is not partial:
        return change(thing)
    keywords = thing.kwargs if isinstance(thing, Task) else thing.keywords
    old = [thing.func, *thing.args, *keywords.values()]
    new = [_mapped(it, change) for it in old]
    if all(one is other for one, other in zip(old, new, strict=True)):
        return thing
    function, *args = new[: len(new) - len(keywords)]
    named = dict(zip(keywords, new[1 + len(args) :], strict=True))
    if isinstance(thing, Task):
        return Task(thing.key, function, *args, **named)
    return partial(function, *args, **named)

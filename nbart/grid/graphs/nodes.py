"""A Dask graph as a list of nodes, each of which runs either on the grid or on the driver.

A node maps the keys that its task asks for to other nodes. So no key has to be renamed, and the
tasks inside two fused ones may have the same keys.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

from dask._task_spec import (
    Alias,
    DataNode,
    GraphNode,
    NestedContainer,
    Task,
    TaskRef,
    _execute_subgraph,
    _identity_cast,
    convert_legacy_graph,
)
from dask.order import order
from dask.sizeof import sizeof

from nbart.errors import UsageError
from nbart.grid.graphs.functions import STORE, Finder, Functions, name_of

MAX_NAME_CHARS = 120
_FINALIZE = "finalize-hlgfinalizecompute-"  # Dask's last task, which joins a result's chunks


class Role(Enum):
    LITERAL = auto()
    CHECKED = auto()
    ON_DRIVER = auto()


@dataclass(eq=False)
class Node:
    number: int  # its inputs have lower ones
    rank: int  # in Dask's order, which keeps few results in memory
    key: Any
    task: Any
    inputs: dict[Any, "Node"]
    functions: Functions
    role: Role
    inner: bool  # it was inside another task
    sources: list["Node"] = field(init=False)  # its inputs, each once, whatever their aliases
    users: list["Node"] = field(default_factory=list)
    wanted: bool = False
    returned: bool = False  # it is wanted, or is a chunk of what is

    def __post_init__(self) -> None:
        self.sources = list(dict.fromkeys(self.inputs.values()))

    def __lt__(self, other: "Node") -> bool:
        return (self.rank, self.number) < (other.rank, other.number)

    @property
    def name(self) -> str:
        return f"{self.key!s:.{MAX_NAME_CHARS}}"

    @cached_property
    def literal_bytes(self) -> int:
        """Of the data in its task. Dask fuses the chunks of `from_array` with their users."""
        return sum(sizeof(it.value) for it in tasks_in(self.task) if isinstance(it, DataNode))

    @property
    def is_taken_on_driver(self) -> bool:
        """By a task there that does more than join the chunks of what the caller gets."""
        users = (node for node in self.users if node.role is Role.ON_DRIVER)
        return any(node.functions.writes or not _finalizes(node.key) for node in users)

    @property
    def maybe_lazy(self) -> bool:
        """A bag passes iterators from one step to the next, where it expects no transfer."""
        crosses = any(node.role is Role.ON_DRIVER for node in (self, *self.users))
        return self.inner or (crosses and isinstance(self.key, tuple))


def nodes_of(graph: Mapping[Any, Any], keys: list[Any]) -> tuple[list[Node], dict[Any, Node]]:
    """All that the keys need, each after its inputs, and the node of each of those keys."""
    tasks = _needed(convert_legacy_graph(graph), keys)
    builder, ranks, by_key = _Builder(), order(tasks), dict[Any, Node]()
    for key, task in tasks.items():
        by_key[key] = builder.add(key, task, by_key, ranks[key], inner=False)
    wanted = {key: by_key[key] for key in keys}
    for node in wanted.values():
        node.wanted = node.returned = True
        if _finalizes(node.key):  # its chunks come here either way
            node.role = Role.ON_DRIVER
            for source in node.sources:
                source.returned = True
    for node in builder.nodes:
        for source in node.sources:
            source.users.append(node)
    return builder.nodes, wanted


def tasks_in(task: Any) -> Iterator[GraphNode]:
    """The task, and all that are fused or nested in it."""
    if isinstance(task, GraphNode):
        yield task
    if isinstance(task, Task):
        for inner in task.args[0].values() if task.func is _execute_subgraph else task.args:
            yield from tasks_in(inner)


def _needed(tasks: Mapping[Any, Any], keys: list[Any], given: Any = ()) -> dict[Any, Any]:
    """The tasks that the keys need, each after its dependencies."""
    needed: dict[Any, Any] = {}
    path, branches = dict[Any, None](), [iter(keys)]
    while branches:
        for key in branches[-1]:
            if key in needed or key in given:
                continue
            if key in path:
                raise UsageError(f"the graph has a cycle: {key!r:.80} depends on itself.")
            if key not in tasks:
                raise UsageError(
                    f"the graph needs {key!r:.80}, which is not in it. Data that a Dask client "
                    "has persisted or scattered is not checked: use the collection it came from."
                )
            path[key] = None
            branches.append(iter(tasks[key].dependencies))
            break
        else:
            branches.pop()
            if path:
                key, _ = path.popitem()
                needed[key] = tasks[key]
    return needed


def _finalizes(key: Any) -> bool:
    return isinstance(key, str) and key.startswith(_FINALIZE)


class _Builder:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._finder = Finder()

    def add(self, key: Any, task: Any, scope: Mapping[Any, Node], rank: int, inner: bool) -> Node:
        """A task that has a writer in it is taken apart, so that the rest of it is checked."""
        if isinstance(task, Alias):
            return scope[task.target]
        if isinstance(task, TaskRef):
            return scope[task.key]
        if not isinstance(task, GraphNode):
            task = DataNode(key, task)
        inputs = {name: scope[name] for name in task.dependencies}
        functions = self._functions(task, inputs)
        if isinstance(task, Task) and functions.writes:
            if task.func is _execute_subgraph:
                return self._unfuse(key, task, inputs, rank, inner)
            task = self._without_nested(key, task, inputs, rank)
            inputs = {name: inputs[name] for name in task.dependencies}
            functions = self._functions(task, inputs)
        role = _role(key, task, inputs, functions)
        node = Node(len(self.nodes), rank, key, task, inputs, functions, role, inner)
        self.nodes.append(node)
        if isinstance(task, Task) and name_of(task.func) == STORE:
            _make_target_on_driver(node)
        return node

    def _functions(self, task: Any, inputs: Mapping[Any, Node]) -> Functions:
        functions = self._finder.in_task(task)
        for source in inputs.values():  # a function may be in the graph under a key of its own
            if source.role is Role.LITERAL and source.functions.names:
                functions |= source.functions
        return functions

    def _unfuse(
        self, key: Any, task: Task, scope: Mapping[Any, Node], rank: int, inner: bool
    ) -> Node:
        tasks, last, names, *arguments = task.args
        given = zip(names, arguments, strict=True)
        inside = {name: self.add(key, argument, scope, rank, True) for name, argument in given}
        for name, each in _needed(tasks, [last], inside).items():
            shown = name if _finalizes(name) else key
            inside[name] = self.add(shown, each, inside, rank, inner or name != last)
        return inside[last]

    def _without_nested(self, key: Any, task: Task, scope: dict[Any, Node], rank: int) -> Task:
        """Each task among its arguments becomes a node, which is added to the scope."""

        def replaced(argument: Any) -> Any:
            if not isinstance(argument, Task):
                return argument
            if _only_arranges(argument):
                return self._without_nested(key, argument, scope, rank)
            node = self.add(key, argument, scope, rank, True)
            scope[name := _Nested(node.number)] = node
            return TaskRef(name)  # type: ignore[arg-type]

        keywords = {name: replaced(argument) for name, argument in task.kwargs.items()}
        return Task(task.key, task.func, *map(replaced, task.args), **keywords)


@dataclass(frozen=True)
class _Nested:
    """The key of a task that had none. It equals no key of Dask's."""

    number: int


def _only_arranges(task: Task) -> bool:
    return isinstance(task, NestedContainer) or task.func in (_identity_cast, itertools.repeat)


def _role(key: Any, task: Any, inputs: Mapping[Any, Node], functions: Functions) -> Role:
    if isinstance(task, DataNode):
        return Role.LITERAL
    if functions.writes:
        return Role.ON_DRIVER
    if functions.gathers or _finalizes(key):  # what writers return need not pickle
        roles = {source.role for source in inputs.values()}
        if Role.ON_DRIVER in roles and Role.CHECKED not in roles:
            return Role.ON_DRIVER
    return Role.CHECKED


def _make_target_on_driver(store: Node) -> None:
    """A store's target or lock may be `delayed`. A copy from a worker would be of no use."""
    others = Task(None, print, *store.task.args[1:], **store.task.kwargs)
    nodes = [store.inputs[name] for name in others.dependencies]
    while nodes:
        node = nodes.pop()
        if node.role is Role.CHECKED and (node.inner or not isinstance(node.key, tuple)):
            node.role = Role.ON_DRIVER
            nodes += node.sources

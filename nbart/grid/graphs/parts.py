"""A part of a graph, as a worker runs it.

Its result is a *bundle*: a list of the results that are needed outside the part. The list's first
item is the name of a task that returned None, here or in a part before, or else is empty. It
passes from bundle to bundle because the driver fetches only the last ones.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from dask._task_spec import Task

from nbart.errors import UsageError
from nbart.grid import texts, values
from nbart.grid.exchange.outcomes import NO_INPUT
from nbart.grid.graphs.functions import name_of
from nbart.grid.graphs.nodes import Node, tasks_in
from nbart.grid.values import beside
from nbart.grid.worker.context import with_own_scratch
from nbart.model.names import counted, listed

if TYPE_CHECKING:
    from nbart.grid.agreeing import Difference
    from nbart.grid.driver.checks.subject import Label, Reword


class Step(NamedTuple):
    number: int
    name: str
    task: Any
    inputs: dict[Any, int]  # the number of each key that the task asks for
    apart: bool  # it may change its arguments, or the state of its function
    may_return_none: bool
    taken_on_driver: bool


class Taken(NamedTuple):
    returned_none: str
    results: dict[int, Any]


def take(bundle: list[Any], places: dict[int, int]) -> Taken:
    """Called while a part is unpickled. It empties the bundle, which the unpickler holds on to,
    so that a part with many inputs never has all of their bundles in memory."""
    taken = Taken(bundle[0], {number: bundle[place] for number, place in places.items()})
    bundle.clear()
    return taken


@dataclass
class Part:
    title: str
    steps: Sequence[Step]
    outputs: Sequence[tuple[int, bool]]  # the number of each, and whether it may be lazy
    # A later task may read what is under a mask, as `dask.array.ma.getdata` does.
    masked: values.KeepMasked = field(default_factory=values.KeepMasked)

    @property
    def __name__(self) -> str:
        """The grid's messages call a task by its function's name."""
        return self.title

    def reword(self) -> "Reword":
        """For a dispute: a place in the bundle stands for the Dask task whose result is there."""
        by_number = {step.number: step.name for step in self.steps}
        names = {f"[{place}]": by_number.get(it) for place, (it, _) in enumerate(self.outputs, 1)}
        return partial(_reword, names)

    def __call__(self, results: dict[int, Any], *inputs: Taken) -> list[Any]:
        with ExitStack() as folders:  # a task may hand a file in its folder to the next
            return self._run(results, inputs, folders)

    def _run(
        self, results: dict[int, Any], inputs: Sequence[Taken], folders: ExitStack
    ) -> list[Any]:
        returned_none = max((each.returned_none for each in inputs), default="")
        for each in inputs:
            results.update(each.results)
            each.results.clear()
        uses = Counter(number for step in self.steps for number in step.inputs.values())
        taken = {*uses, *(step.number for step in self.steps if step.taken_on_driver)}
        beside.any_made()  # forget what earlier calls have marked
        uses.update(number for number, _ in self.outputs)
        for step in self.steps:
            task = _own_copy(step.task) if step.apart and len(self.steps) > 1 else step.task
            nothing: list[bool] = []
            if step.apart:
                _watch_partitions(task, nothing)
                folders.enter_context(with_own_scratch())
            results[step.number] = run(
                step.name, task, {key: results[number] for key, number in step.inputs.items()}
            )
            if beside.any_made() and step.number in taken and beside.is_in(results[step.number]):
                raise UsageError(NO_INPUT)  # as it would be, had the two been in different parts
            if nothing or (not step.may_return_none and _is_nothing(results[step.number])):
                returned_none = returned_none or step.name
            for number in step.inputs.values():
                uses[number] -= 1
                if not uses[number]:
                    del results[number]
        return [
            returned_none,
            *(drained(results[n]) if lazy else results[n] for n, lazy in self.outputs),
        ]


def _reword(
    names: dict[str, str | None], label: "Label", found: "Difference"
) -> tuple["Label", "Difference"]:
    match = re.match(r"(\[\d+\])(?:: )?", found.text)
    if match and (name := names.get(match[1])):
        first, also, others = found.text[match.end() :].partition("; also ")
        text = first + also + re.sub(rf"(^|, ){re.escape(match[1])}(?=[\[.])", r"\1", others)
        return label._replace(function=texts.line(name)), found._replace(text=text)
    return label, found


def part_of(nodes: Sequence[Node], outputs: Sequence[Node]) -> Part:
    steps = [
        Step(
            node.number,
            node.name,
            node.task,
            {key: source.number for key, source in node.inputs.items()},
            apart=node.functions.users or not isinstance(node.key, tuple),
            may_return_none=node.functions.gathers,
            taken_on_driver=node.is_taken_on_driver,
        )
        for node in nodes
    ]
    names = list(dict.fromkeys(node.name for node in nodes or outputs))
    if len(names) > 3:
        names[1:] = [names[-1], counted(len(names) - 2, "other Dask task")]
    return Part(listed(names), steps, [(node.number, node.maybe_lazy) for node in outputs])


def run(name: str, task: Any, inputs: dict[Any, Any]) -> Any:
    try:
        return task(inputs)
    except Exception as error:
        with suppress(Exception):  # an exception may be frozen
            error.add_note(f"It was raised by the Dask task {name}.")
        raise


def drained(result: Any) -> Any:
    """An iterator does its work here, and what is left of it can be pickled."""
    if not isinstance(result, Iterator) or isinstance(result, io.IOBase):
        return result
    return iter([list(item) if isinstance(item, Iterator) else item for item in result])


def _own_copy(task: Any) -> Any:
    """Tasks that were pickled together share their arguments, and their functions' globals.
    Under Dask distributed they do not, and here it would depend on the cuts."""
    try:
        return values.unship(values.ship(task)[0])[0]
    except UsageError:  # it holds something that only the driver can pickle
        return task


def _watch_partitions(task: Any, nothing: list[bool]) -> None:
    """A dataframe's `map_partitions` turns its function's None into an empty partition."""

    def watched(function: Any, /, *args: Any, **keywords: Any) -> Any:
        if (result := function(*args, **keywords)) is None:
            nothing.append(True)
        return result

    for each in tasks_in(task):
        if isinstance(each, Task) and name_of(each.func) == "dask.dataframe.core.apply_and_enforce":
            each.kwargs["_func"] = partial(watched, each.kwargs["_func"])


def _is_nothing(result: Any) -> bool:
    """A bag's `map` makes a list of what its function returns."""
    if type(result) is list and result:
        return all(item is None for item in result)
    return result is None

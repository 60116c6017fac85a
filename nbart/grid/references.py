"""Finding the results among a call's arguments, however deep, while the call is pickled."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from nbart.grid.checking import Trust
from nbart.grid.engine.events import Fingerprint
from nbart.grid.values import NO_CLASSES, Classes

if TYPE_CHECKING:
    from nbart.grid.cache.keys import Survey


@dataclass(eq=False, slots=True)
class Input:
    """A result, as later calls take it. Whoever changes it has the engine's loop call `wake`."""

    # The name of a value in the engine, or a small value itself. With it, a task can be submitted.
    form: bytes | str | None = None
    classes: Classes = field(default_factory=lambda: NO_CLASSES)
    fingerprint: Fingerprint | None = None  # of a value in the engine, once that is agreed
    ended: bool = False  # its call has
    on_driver: bool = False
    own: bool = False  # the driver made it, so it is a pickle even where results are plain data
    origin: str = ""  # the value in which a small one came to the driver
    # Those who alone have vouched for it, or for anything from which it was computed.
    rests_on: frozenset[Trust] = frozenset()
    unchecked: Sequence[Mapping[int, bytes]] = ()  # of a kept value, as in its Arrival
    survey: "Survey | None" = None  # once a cache has read it
    error: BaseException | None = None  # with which every call that takes it fails
    waiting: list[Callable[["Input"], None]] = field(default_factory=list)

    def wake(self) -> None:
        waiting, self.waiting = self.waiting, []
        for check in waiting:
            check(self)


def first_error(inputs: Iterable[Input]) -> BaseException | None:
    return next((it.error for it in inputs if it.error is not None), None)


def rests_on(inputs: Iterable[Input], own: Trust | None = None) -> frozenset[Trust]:
    return frozenset([own] if own else ()).union(*(it.rests_on for it in inputs))


def when(inputs: Iterable[Input], met: Callable[[Input], bool], then: Callable[[], None]) -> None:
    """Call `then` once `met` holds for every input, or one has failed. For the engine's loop."""
    pending = {it for it in inputs if it.error is not None or not met(it)}
    if not pending or first_error(pending) is not None:
        then()
        return
    job = [then]  # an input that is still pending must not keep the others alive through this

    def check(changed: Input) -> None:
        if job and changed.error is None and not met(changed):
            changed.waiting.append(check)
            return
        pending.discard(changed)
        if job and (changed.error is not None or not pending):
            pending.clear()
            job.pop()()

    for it in pending:
        it.waiting.append(check)


@dataclass
class Found:
    """What a pickle refers to."""

    grid: str
    places: dict[Input, int] = field(default_factory=dict)
    holders: list[object] = field(default_factory=list)  # while these live, their values are kept


_found: ContextVar[Found | None] = ContextVar("nbart_references", default=None)


@contextmanager
def finding(grid: str, after: Found | None = None) -> Iterator[Found]:
    """`after` is what the first part of the same pickle refers to."""
    found = Found(grid, dict(after.places), list(after.holders)) if after else Found(grid)
    token = _found.set(found)
    try:
        yield found
    finally:
        _found.reset(token)


def finding_for(grid: str) -> bool:
    found = _found.get()
    return found is not None and found.grid == grid


def refer(holder: object, grid: str, result: Input) -> int:
    """For `__reduce__`: the result's place among those of the call that is being pickled."""
    found = _found.get()
    if found is None or found.grid != grid:
        raise TypeError(
            f"a {type(holder).__name__} can only be an argument of its own grid's calls"
        )
    if result not in found.places:
        found.places[result] = len(found.places)
        found.holders.append(holder)
    return found.places[result]

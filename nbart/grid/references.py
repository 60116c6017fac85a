"""Finding the results among a call's arguments, however deep, while the call is pickled."""

from concurrent.futures import Future
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from nbart.grid import values
from nbart.grid.values import Classes


@dataclass(eq=False)
class Argument:
    """A result, as a later task takes it."""

    form: str | bytes = ""  # the name of a value in the engine, or a small result itself
    classes: Classes = field(default_factory=dict)


@dataclass(frozen=True)
class Source:
    known: Future[Any]  # if this fails or is cancelled, so does whatever takes the result
    argument: Argument  # filled in before that is done
    ended: Future[Any] | None = None  # for a kept result, this has the call's exception


@dataclass(frozen=True)
class Parcel:
    data: bytes
    classes: Classes
    sources: tuple[Source, ...]
    holders: tuple[object, ...]  # while these live, the engine keeps their values


@dataclass
class _Found:
    grid: str
    places: dict[Source, int] = field(default_factory=dict)
    holders: list[object] = field(default_factory=list)


_found: ContextVar[_Found | None] = ContextVar("nbart_references", default=None)


def pack(grid: str, thing: Any) -> Parcel:
    token = _found.set(found := _Found(grid))
    try:
        data, classes = values.ship(thing)
    finally:
        _found.reset(token)
    return Parcel(data, classes, tuple(found.places), tuple(found.holders))


def packing_for(grid: str) -> bool:
    found = _found.get()
    return found is not None and found.grid == grid


def refer(holder: object, grid: str, source: Source) -> int:
    """For `__reduce__`: the result's place among those of the call that is being packed."""
    found = _found.get()
    if found is None or found.grid != grid:
        raise TypeError(
            f"a {type(holder).__name__} can only be an argument of its own grid's calls"
        )
    if source not in found.places:
        found.places[source] = len(found.places)
        found.holders.append(holder)
    return found.places[source]

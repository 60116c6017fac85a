"""Writing a value so that honest workers agree on it, and reading it.

An ordinary pickle shows the order of sets, and which equal constants happen to be one object. Here
sets are sorted and equal constants are one, or if they are light, are always several. All else
keeps its identity, through pickle's memo.

Pickle asks `persistent_id` about every part of a value, and writes any answer but None in the
part's place. An answer is the number of a section, the negative number of a caller's class, or
what the part is to be loaded as.
"""

import pickle
from collections.abc import Collection
from pathlib import PurePath
from typing import Any, BinaryIO

from nbart.grid.values import beside
from nbart.grid.values.constants import (
    ATOMS,
    MANY_ITEMS,
    SCALARS,
    SHORT_TEXT,
    Constants,
    is_light,
    is_listed,
    is_plain,
)
from nbart.grid.values.definitions import StandIn
from nbart.grid.values.exceptions import WorkerPaths
from nbart.grid.values.reducers import Callers, Reducing
from nbart.grid.values.sections import Buffer, unshared
from nbart.grid.values.sets import SetOrder
from nbart.grid.values.shipping import Classes


class Canonical(Reducing):
    def __init__(self, file: Any, classes: Classes) -> None:
        super().__init__(file, Callers(classes))
        self.sections: list[Any] = []
        self._order, self._constants = SetOrder(self.callers), Constants()
        self._texts: dict[str, Any] = {}
        self._bytes: dict[bytes, Any] = {}
        # By id: the part, so that its id is not used again, and the answer for it.
        self._answers: dict[int, tuple[Any, Any]] = {}
        self._positions: dict[int, int] = {}  # of the objects that are in the memo
        self._arguments: Any = None  # from which the constant that is being written is made

    def persistent_id(self, part: Any) -> Any:
        kind: Any = type(part)
        if kind in SCALARS:
            return None
        if kind is str:
            if (first := self._texts.get(part)) is None:
                self._texts[part] = part
            return first
        if kind is list or kind is dict:
            return None if len(part) < MANY_ITEMS else self._answer(part)
        if kind is bytes:
            if len(part) >= SHORT_TEXT:
                return None
            if (first := self._bytes.get(part)) is None:
                self._bytes[part] = part
            return first
        if part is self._arguments:  # a tuple that nothing else holds, so it need not be compared
            self._arguments = None
            return None
        if kind is tuple or kind is frozenset or is_listed(kind):
            if is_light(part):
                return self._afresh(part)
            first = self._constants.first_equal(part, self.reduce)
            if kind is frozenset or (kind is tuple and len(part) >= MANY_ITEMS):
                answer = self._answer(part if first is None else first)
                return first if answer is None else answer
            return first
        if kind is set or kind is Buffer:
            return self._answer(part)
        self._positions.setdefault(id(part), len(self._positions))
        return self.callers.numbers.get(id(part))

    def _afresh(self, part: Any) -> Any:
        """A new object for a light constant, which pickle's memo therefore does not know."""
        if type(part) is tuple:
            return (*part,)
        if isinstance(reduced := self.reduce(part), str):
            return None
        make, arguments, *rest = reduced
        self._arguments = tuple(unshared(it) if type(it) is bytes else it for it in arguments)
        return StandIn(make, self._arguments, *rest)

    def reducer_override(self, thing: Any) -> Any:
        if type(reduced := self._constants.reduced.pop(id(thing), None)) is not tuple:
            return super().reducer_override(thing)
        self._arguments = (*reduced[1],)
        return reduced[0], self._arguments, *reduced[2:]

    def number_of(self, part: beside.Unchecked) -> int:
        if (number := beside.number_of(part)) is None:
            raise pickle.PicklingError("only what a call returns can have an unchecked part")
        return number

    def _answer(self, part: Any) -> Any:
        if id(part) not in self._answers:
            self._answers[id(part)] = part, self._first_answer(part)
        return self._answers[id(part)][1]

    def _first_answer(self, part: Any) -> Any:
        if type(part) is set and ATOMS.issuperset(map(type, part)):
            return StandIn(set, (self.in_order(part),))
        if type(part) is set:  # filled after it is made, since a member may lead back to it
            return StandIn(set, (), self.in_order(part), None, None, set.update)
        if type(part) is frozenset:
            return StandIn(frozenset, (tuple(self.in_order(part)),))
        if self._is_section(part):
            self.sections.append(part)
            return len(self.sections) - 1
        return None

    def _is_section(self, part: Any) -> bool:
        return type(part) is Buffer or is_plain(part)

    def in_order(self, members: Collection[Any]) -> list[Any]:
        """Members that look alike go in the order in which they were written before."""
        return self._order.sorted(members, lambda member: self._positions.get(id(member), -1))


class Raised(Canonical):
    """For an exception, in which any text may name a path that only this worker has."""

    def __init__(self, file: Any, classes: Classes, paths: WorkerPaths) -> None:
        super().__init__(file, classes)
        self._paths = paths

    def persistent_id(self, part: Any) -> Any:
        if type(part) is str or type(part) is bytes:
            if (hidden := self._hidden(part)) != part:
                return super().persistent_id(hidden) or hidden
        elif type(part) is beside.Unchecked:  # the exception keeps its type, and loses this
            return repr(part)
        elif type(part) is bytearray and (hidden := self._hidden(bytes(part))) != part:
            return self._answers.setdefault(id(part), (part, bytearray(hidden)))[1]
        return super().persistent_id(part)

    def _is_section(self, part: Any) -> bool:
        return type(part) is Buffer

    def in_order(self, members: Collection[Any]) -> list[Any]:
        return super().in_order([self._hidden(member) for member in members])

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, PurePath) and (hidden := self._hidden(thing)) != thing:
            return type(thing), (str(hidden),)  # its usual pickle has the path in pieces
        return super().reducer_override(thing)

    def _hidden(self, part: Any) -> Any:
        if type(part) in (str, bytes):
            return self._paths.hidden(part)
        if isinstance(part, PurePath) and (text := self._paths.hidden(str(part))) != str(part):
            return type(part)(text)
        return part


def unpickle_format1(classes: Classes, file: BinaryIO) -> Any:
    unpickler = _Format1(file)
    unpickler.classes, unpickler.numbered = classes, []
    return unpickler.load()


def unpickle(classes: Classes, file: BinaryIO, sections: list[Any]) -> Any:
    unpickler = _Unpickler(file)
    unpickler.classes, unpickler.numbered = classes, sections
    return unpickler.load()


class _Unpickler(pickle.Unpickler):
    classes: Classes
    numbered: list[Any]

    def persistent_load(self, answer: Any) -> Any:
        if type(answer) is not int:
            return answer
        if answer >= 0:
            return self.numbered[answer]
        if answer not in self.classes:
            raise pickle.UnpicklingError("it names a class that came with another call")
        return self.classes[answer]


class _Format1(_Unpickler):
    """It had no sections, and numbered its globals instead."""

    def persistent_load(self, answer: Any) -> Any:
        if callable(answer):
            self.numbered.append(answer)
        return super().persistent_load(answer)

"""Objects whose usual pickle depends on the process that writes it, and what is written instead."""

import copyreg
from collections.abc import Callable, Collection
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar, TypeVar
from weakref import WeakSet

from nbart.grid.values import attachments, beside, definitions, exceptions, libraries, registered
from nbart.grid.values.sections import PROTOCOL
from nbart.grid.values.shipping import Classes, KeepMasked, unship

_SET_REDUCERS = (set.__reduce__, frozenset.__reduce__)


class Callers:
    """The classes and the reducers that came with a call."""

    def __init__(self, classes: Classes) -> None:
        self.numbers = {id(kind): key for key, kind in classes.items() if type(key) is int}
        self._table = dict(classes) if len(self.numbers) < len(classes) else {}
        self.keep_masked = KeepMasked.KEY in self._table

    def reducer_for(self, kind: type) -> Callable[[Any], Any] | None:
        if not self._table:
            return registered.reducer_for(kind)
        key = str(self.numbers.get(id(kind)) or registered.name_of(kind))
        if type(self._table.get(key)) is bytes:
            self._table[key], classes = unship(self._table[key])
            self.numbers |= Callers(classes).numbers
            self._table = {**classes, **self._table}
        return self._table.get(key) or registered.reducer_for(kind)


class Reducing(definitions.Pickler):
    # cloudpickle's own reducers. Its table slowly looks in copyreg's too, as `Callers` has done.
    dispatch_table: ClassVar = {
        kind: reducer
        for kind, reducer in definitions.Pickler.dispatch_table.items()
        if copyreg.dispatch_table.get(kind) is not reducer
    }

    def __init__(self, file: Any, callers: Callers) -> None:
        super().__init__(file, PROTOCOL)
        self.callers = callers

    def in_order(self, members: Collection[Any]) -> list[Any]:
        """What to write for the members of a set."""
        raise NotImplementedError

    def number_of(self, part: beside.Unchecked) -> int | None:
        """What to write for an unchecked part. Only the pickler of a result gives it a number."""
        return None

    def reduce(self, thing: Any) -> Any:
        """What pickle will write for an object that it has no opcode for."""
        reduced = self.reducer_override(thing)
        return thing.__reduce_ex__(PROTOCOL) if reduced is NotImplemented else reduced

    def reducer_override(self, thing: Any) -> Any:
        kind: Any = type(thing)
        if kind is definitions.StandIn:
            return thing.reduced
        if isinstance(thing, type | FunctionType):
            reduced = super().reducer_override(thing)
            if reduced is NotImplemented and (reducer := self.callers.reducer_for(kind)):
                return reducer(thing)  # for its metaclass
            return reduced
        if isinstance(thing, Path) and (name := attachments.name_of(thing)):
            return attachments.path_of, (name,)
        if kind is beside.Unchecked:
            return beside.part_of, (self.number_of(thing),)
        callers = self.callers
        if reducer := callers.reducer_for(kind) or libraries.reducer_for(kind, callers.keep_masked):
            return reducer(thing)
        if isinstance(thing, BaseException):
            return exceptions.reduce(thing)
        if kind.__reduce__ in _SET_REDUCERS and kind.__reduce_ex__ is object.__reduce_ex__:
            return kind, (self._members_of(thing),), *thing.__reduce__()[2:]
        if kind is TypeVar:
            make, arguments = self.dispatch_table[TypeVar](thing)
            return make, arguments if make is getattr else (*arguments[:-1], None)  # its random id
        if kind is WeakSet:
            return kind, (self._members_of(list(thing)),)
        return definitions.reduce_wrapper(thing)

    def _members_of(self, members: Collection[Any]) -> definitions.StandIn:
        return definitions.StandIn(_members, (self.in_order(members),))

    def define(self, thing: type | FunctionType, reduced: tuple[Any, ...]) -> Any:
        return definitions.anonymous(thing, reduced)


def _members(members: list[Any]) -> list[Any]:
    """This name tells whoever compares two pickles that the list is for a set."""
    return members


def _item(array: Any) -> Any:
    """Results of format 1 name this."""
    return array[()]

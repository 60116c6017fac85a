"""Writing a value as a tree or as a graph, and reading either.

Pickle asks `persistent_id` about every part of a value, and writes any answer but None in the
part's place. An answer is a number that names a class or a function, or what the part is to be
loaded as.
"""

import copyreg
import io
import pickle
import sys
from collections.abc import Collection
from contextlib import suppress
from operator import length_hint
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, BinaryIO

from nbart.grid.values.reducers import PROTOCOL, Reducing, StandIn, anonymous
from nbart.grid.values.sets import ATOMS, SetOrder, is_mutable, spelling
from nbart.grid.values.shipping import Classes, by_value

_SHORT_TEXT = 256
_PACKED_ITEMS = 64
_SCALARS = ATOMS - {str, bytes}
_CONTAINERS = frozenset({list, tuple, dict, set, frozenset})
_NUMERIC_PACKAGES = frozenset({"numpy", "pandas", "pyarrow", "scipy"})
_DATA_PACKAGES = sys.stdlib_module_names | _NUMERIC_PACKAGES | {"dask"}
# What these can hash is a constant, such as a dtype or a date, and they may have it from a cache.
_CONSTANT_PACKAGES = _NUMERIC_PACKAGES | {"datetime", "decimal", "fractions", "pathlib", "uuid"}


class NotATree(Exception):
    pass


def plain_pickle(thing: Any, file: BinaryIO) -> None:
    """For what holds only numbers and text. Without a memo, equal strings are written alike."""
    pickler = pickle.Pickler(file, PROTOCOL)
    pickler.fast = True
    pickler.dump(thing)


class _Canonical(Reducing):
    def __init__(self, file: Any, classes: Classes) -> None:
        super().__init__(file)
        self._numbers = {id(kind): number for number, kind in classes.items()}
        self._order = SetOrder()
        self._met: dict[int, Any] = {}  # keeps each part, so that its id is not used again

    def in_order(self, members: Collection[Any]) -> list[Any]:
        return self._order.sorted(members)


class Tree(_Canonical):
    def __init__(self, file: Any, classes: Classes) -> None:
        super().__init__(file, classes)
        self.fast = True  # no memo
        self._named: list[Any] = []
        self.repeats = False
        self.has_objects = self._shares = False
        self._frozen: set[int] = set()  # the attributes of immutable objects

    def persistent_id(self, part: Any) -> Any:
        kind = type(part)
        if kind in _SCALARS or (kind in ATOMS and len(part) < _SHORT_TEXT):
            return None
        if kind in _CONTAINERS:
            self._note(part)
            if kind is set or kind is frozenset:
                return StandIn(kind, (self.in_order(part),))
            return _packed(part)
        if (number := self._numbers.get(id(part))) is not None:
            return number
        if isinstance(part, type | FunctionType | BuiltinFunctionType):
            return self._name(part)
        if kind.__name__ == "cython_function_or_method":  # pandas rebuilds its objects with these
            return None
        self.has_objects |= kind is object or _package(kind) not in _DATA_PACKAGES
        self._note(part)
        return None

    def _name(self, part: Any) -> Any:
        """A global is spelled out once. From then on it is a number, which loads far quicker."""
        if type(part) is BuiltinFunctionType:
            if not isinstance(part.__self__, ModuleType):
                return None
        elif by_value(reduced := self.reducer_override(part)):
            raise NotATree  # a definition refers to itself
        elif reduced is not NotImplemented or type(part) in copyreg.dispatch_table:
            return None
        self._numbers[id(part)] = len(self._named)
        self._named.append(part)
        return part

    def _note(self, part: Any) -> None:
        if id(part) not in self._met:
            self._met[id(part)] = part
        else:
            self.repeats = True
            if not is_mutable(part):
                self._frozen.add(id(getattr(part, "__dict__", None)))
            elif id(part) not in self._frozen:
                self._shares = True
        if self._shares and self.has_objects:
            raise NotATree


class Graph(_Canonical):
    """Keeps pickle's memo, but has it see equal constants as one object."""

    def __init__(self, file: Any, classes: Classes) -> None:
        super().__init__(file, classes)
        self._equals: dict[type, dict[Any, Any]] = {str: {}, bytes: {}, tuple: {}}
        self._stand_ins: dict[int, StandIn | None] = {}
        self._positions: dict[int, int] = {}
        self._constants: dict[bytes, Any] = {}  # by their trees
        self._first_equals: dict[int, Any] = {}

    def persistent_id(self, part: Any) -> Any:
        kind = type(part)
        if kind in ATOMS:
            return None if kind in _SCALARS else self._equals[kind].setdefault(part, part)
        if kind is tuple and _is_flat(part):
            return self._equals[tuple].setdefault(spelling(part), part)
        if kind not in _CONTAINERS:
            if not is_mutable(part):
                if kind in (complex, range) or _package(kind) in _CONSTANT_PACKAGES:
                    return self._first_equal(part)
            elif id(part) not in self._met:
                self._met[id(part)], self._positions[id(part)] = part, len(self._positions)
            return self._numbers.get(id(part))
        if id(part) not in self._stand_ins:
            self._met[id(part)], self._stand_ins[id(part)] = part, self._stand_in(part)
        return self._stand_ins[id(part)]

    def _first_equal(self, part: Any) -> Any:
        if id(part) not in self._first_equals:
            self._met[id(part)], first = part, None
            with suppress(NotATree):
                (tree := Tree(file := io.BytesIO(), {})).dump(part)
                if not tree.has_objects:
                    first = self._constants.setdefault(file.getvalue(), part)
            self._first_equals[id(part)] = first
        return self._first_equals[id(part)]

    def _stand_in(self, part: Any) -> StandIn | None:
        if type(part) is set:  # filled after it is made, since a member may lead back to it
            return StandIn(set, (), self.in_order(part), None, None, set.update)
        if type(part) is frozenset:
            return StandIn(frozenset, (tuple(self.in_order(part)),))
        return _packed(part)

    def in_order(self, members: Collection[Any]) -> list[Any]:
        """Members that look alike go in the order in which they were written before."""
        return super().in_order(sorted(members, key=lambda m: self._positions.get(id(m), -1)))

    def reducer_override(self, thing: Any) -> Any:
        reduced = super().reducer_override(thing)
        if isinstance(thing, type | FunctionType) and by_value(reduced):
            return anonymous(thing, reduced)
        return reduced


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


def _is_flat(items: Collection[Any]) -> bool:
    """Whether they are all numbers and short text."""
    kinds = set(map(type, items))
    return kinds <= _SCALARS or (
        kinds <= ATOMS and sum(map(length_hint, items)) < _SHORT_TEXT * len(items)
    )


def _packed(part: Any) -> StandIn | None:
    """A long, flat container is pickled in one go, with no question about each item."""
    if len(part) < _PACKED_ITEMS or not _is_flat(part):
        return None
    if type(part) is dict and not _is_flat(part.values()):
        return None
    plain_pickle(part, file := io.BytesIO())
    return StandIn(pickle.loads, (file.getvalue(),))


class Unpickler(pickle.Unpickler):
    def __init__(self, file: BinaryIO, classes: Classes) -> None:
        super().__init__(file)
        self._classes = classes
        self._named: list[Any] = []

    def persistent_load(self, answer: Any) -> Any:
        if type(answer) is not int:
            if callable(answer):
                self._named.append(answer)
            return answer
        if answer >= 0:
            return self._named[answer]
        if answer not in self._classes:
            raise pickle.UnpicklingError("it names a class that came with another call")
        return self._classes[answer]

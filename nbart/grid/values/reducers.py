"""Objects whose usual pickle depends on the process that writes it, and what is written instead."""

import copyreg
from collections.abc import Collection
from types import FunctionType
from typing import Any, TypeVar
from weakref import WeakSet

import cloudpickle

from nbart.grid.values import libraries
from nbart.grid.values.sections import PROTOCOL

_SET_REDUCERS = (set.__reduce__, frozenset.__reduce__)


class StandIn:
    """Is written as `reduced`. Pickle asks no reducer about a plain set, so one takes its place."""

    def __init__(self, *reduced: Any) -> None:
        self.reduced = reduced


class Reducing(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: Any) -> None:
        super().__init__(file, PROTOCOL)

    def in_order(self, members: Collection[Any]) -> list[Any]:
        """What to write for the members of a set."""
        raise NotImplementedError

    def reduce(self, thing: Any) -> Any:
        """What pickle will write for an object that it has no opcode for."""
        if (reduced := self.reducer_override(thing)) is not NotImplemented:
            return reduced
        reducer = copyreg.dispatch_table.get(type(thing))
        return reducer(thing) if reducer else thing.__reduce_ex__(PROTOCOL)

    def reducer_override(self, thing: Any) -> Any:
        kind: Any = type(thing)
        if kind is StandIn:
            return thing.reduced
        if isinstance(thing, type | FunctionType):
            return super().reducer_override(thing)
        if isinstance(thing, BaseException):
            return _reduce_exception(thing)
        if kind.__reduce__ in _SET_REDUCERS and kind.__reduce_ex__ is object.__reduce_ex__:
            return kind, (self.in_order(thing),), *thing.__reduce__()[2:]
        if kind is TypeVar:
            make, arguments = self.dispatch_table[TypeVar](thing)
            return make, arguments if make is getattr else (*arguments[:-1], None)  # its random id
        if kind is WeakSet:
            return kind, (self.in_order(list(thing)),)
        if kind not in copyreg.dispatch_table and (reducer := libraries.reducer_for(kind)):
            return reducer(thing)
        return NotImplemented


def anonymous(thing: type | FunctionType, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle's definition of a class or function, less its random id and its caches."""
    make, arguments, (attributes, slots), *rest = reduced
    if isinstance(thing, type):
        arguments = (*arguments[:-2], None, arguments[-1])
        attributes = {name: each for name, each in attributes.items() if name != "__slotnames__"}
    elif modules := slots.get("_cloudpickle_submodules"):
        modules.sort(key=lambda module: module.__name__)
    return make, arguments, (attributes, slots), *rest


def _reduce_exception(error: BaseException) -> Any:
    """Passes over copyreg, where importing Dask puts a reducer that adds the traceback."""
    kind = type(error)
    if isinstance(kind.__reduce__, FunctionType) or isinstance(kind.__reduce_ex__, FunctionType):
        return error.__reduce_ex__(PROTOCOL)
    reduced: Any = error.__reduce__()
    _, arguments, *rest = reduced
    state = dict(rest[0] or {}) if rest else {}
    if isinstance(own := object.__getstate__(error), tuple):
        state.update(own[1])  # its __slots__
    return _exception, (kind, arguments), state or None


def _exception(kind: type[BaseException], arguments: tuple[Any, ...]) -> BaseException:
    """Skips the constructors written in Python, which seldom take what they put in `args`."""

    def built_in(name: str) -> Any:
        methods = (getattr(base, name) for base in kind.__mro__ if issubclass(base, BaseException))
        return next(method for method in methods if not isinstance(method, FunctionType))

    error: BaseException = built_in("__new__")(kind, *arguments)
    built_in("__init__")(error, *arguments)
    return error


def _item(array: Any) -> Any:
    """Results of format 1 name this."""
    return array[()]

"""A call on its way to the workers, with the caller's classes that they cannot import.

Such a class travels by value in the call, and a result only names it. Were it written into the
result, replicas would differ by whatever each had cached in it, and loading the result would
overwrite the caller's own class.
"""

import copyreg
import io
import marshal
import pickle
import secrets
from collections.abc import Mapping
from concurrent.futures import Future
from enum import Enum
from types import CodeType, MappingProxyType
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import cloudpickle

from nbart.errors import UsageError
from nbart.grid.values import libraries, sections

Classes: TypeAlias = Mapping[int, type]  # by the negative number that results name them with
NO_CLASSES: Classes = MappingProxyType({})

_numbers: WeakKeyDictionary[type, int] = WeakKeyDictionary()


def ship(thing: Any, classes: Classes = NO_CLASSES) -> tuple[bytes, Classes]:
    """Its pickle, and the classes in that: `classes`, which its inputs may name, and its own."""
    pickler = _Pickler(pickled := io.BytesIO())
    pickled.write(sections.NO_SECTIONS)
    try:
        pickler.dump((thing, list(classes.values())))
        pickler.dump(found := {**classes, **pickler.classes})  # from the memo, so only references
        sections.write(pickler.sections, pickled, 0, 0)
    except _ForeignFuture:
        raise UsageError(
            "an argument is a future, but not one of this grid's futures. Pass its result()."
        ) from None
    except Exception as error:
        raise UsageError(
            f"a function or an input cannot be sent to the workers: {error}. "
            "Open files, locks and connections inside the function."
        ) from None
    return pickled.getvalue(), found


def unship(pickled: bytes) -> tuple[Any, Classes]:
    file = io.BytesIO(pickled)
    unshipped: tuple[Any, Classes] = sections.read(
        file, 0, lambda read: _Unpickler(file, read).both()
    )
    return unshipped


def by_value(reduced: Any) -> bool:
    """Whether cloudpickle's answer for a class or a function defines it, rather than names it."""
    return reduced is not NotImplemented and len(reduced) > 2


def with_slots(kind: type, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle's copy of a class lacks its slots, so the original cannot load its instances."""
    if not vars(kind).get("__slots__") or issubclass(kind, Enum):
        return reduced
    make, (metaclass, name, bases, namespace, *more), *rest = reduced
    namespace = {**namespace, "__slots__": vars(kind)["__slots__"]}
    return make, (metaclass, name, bases, namespace, *more), *rest


class _ForeignFuture(Exception):
    pass


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: dict[int, type] = {}
        self.sections: list[sections.Buffer] = []

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle drops the file name that a traceback needs
            return marshal.loads, (marshal.dumps(thing),)
        if type(thing) is Future:
            raise _ForeignFuture
        if type(thing) is sections.Buffer:
            self.sections.append(thing)
            return _section, (len(self.sections) - 1,)
        kind: Any = type(thing)
        if (reducer := libraries.lean_reducer_for(kind)) and kind not in copyreg.dispatch_table:
            return reducer(thing)
        reduced = super().reducer_override(thing)
        if isinstance(thing, type) and by_value(reduced):
            self.classes[_numbers.setdefault(thing, ~secrets.randbits(63))] = thing
            return with_slots(thing, reduced)
        return reduced


def _section(number: int) -> Any:
    """Only a name, which `_Unpickler` knows. A persistent id would slow every other object."""
    raise pickle.UnpicklingError("a shipped call must be loaded with unship")


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, read: list[Any]) -> None:
        super().__init__(file)
        self._sections = read

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._sections.__getitem__ if found is _section else found

    def both(self) -> tuple[Any, Classes]:
        thing, _ = self.load()
        return thing, self.load()

"""A call on its way to the workers, with what they need to write its result.

A class that they cannot import travels by value in the call, and a result only names it. Were it
written into the result, replicas would differ by whatever each had cached in it, and loading the
result would overwrite the caller's own class.

The caller's `copyreg` reducers travel too. They serve that call alone, and are not registered on
the worker, where they would change the results of other callers.
"""

import io
import itertools
import marshal
import pickle
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from types import CodeType, FunctionType, MappingProxyType
from typing import Any, BinaryIO, TypeAlias
from weakref import WeakKeyDictionary

from blake3 import blake3

from nbart.errors import UsageError
from nbart.grid.values import definitions, libraries, registered, sections

# The caller's classes, by the negative number that results name them with. On a worker it has the
# reducers too: under such a number as text, or under a class's name and still as bytes.
Classes: TypeAlias = Mapping[int | str, Any]
NO_CLASSES: Classes = MappingProxyType({})

_numbers: WeakKeyDictionary[type, int] = WeakKeyDictionary()
_namesakes: defaultdict[str, Iterator[int]] = defaultdict(itertools.count)


class KeepMasked:
    """A call that has one in it returns masked arrays with the data that is under their masks."""

    KEY = "keep masked"  # which is then in the worker's Classes


def number_of(kind: type) -> int:
    """It is the same in each run of a program, so that a kept result names the next run's class.

    Every number takes 8 bytes in a pickle.
    """
    if kind not in _numbers:
        name = registered.name_of(kind)
        digest = blake3(ascii((name, next(_namesakes[name]))).encode()).digest(8)
        _numbers.setdefault(kind, ~(int.from_bytes(digest) >> 2 | 1 << 62))
    return _numbers[kind]


class Snapshot:
    """Objects, pickled now. A thing that is shipped with it has them as they were at this time.

    It is the first pickle of each such thing, and the next ones refer to it through pickle's memo.
    """

    def __init__(self, things: list[Any]) -> None:
        sink = sections.Sink(file := io.BytesIO())
        self._pickler = _Pickler(sink)
        with _explained(sink):
            self._pickler.dump(things)
        self._pickled = file.getvalue()
        self._sections = [it.copy() for it in self._pickler.sections]
        self.size_bytes = len(self._pickled) + sum(it.size_bytes for it in self._sections)

    def begin(self, pickler: "_Pickler", sink: sections.Sink) -> None:
        """Leave a new pickler as if it had just written these objects."""
        sink.write(self._pickled)
        pickler.memo = self._pickler.memo
        pickler.globals_ref |= self._pickler.globals_ref
        pickler.classes |= self._pickler.classes
        pickler.reducers |= self._pickler.reducers
        pickler.sections += self._sections


def ship(thing: Any, classes: Classes = NO_CLASSES) -> tuple[bytes, Classes]:
    """Its pickle, and the classes in that: `classes`, which its inputs may name, and its own."""
    found = ship_to(thing, file := io.BytesIO(), classes)
    return file.getvalue(), found


def ship_to(
    thing: Any, file: BinaryIO, classes: Classes = NO_CLASSES, snapshot: Snapshot | None = None
) -> Classes:
    """As `ship`, but streamed. `file` must be seekable."""
    reducers, theirs = _reducers_by_name()
    with _explained(sink := sections.Sink(file)):
        return {**theirs, **_write(thing, sink, classes, reducers, snapshot)}


@contextmanager
def _explained(sink: sections.Sink) -> Iterator[None]:
    try:
        yield
    except _ForeignFuture:
        raise UsageError(
            "an argument is a future, but not one of this grid's futures. Pass its result()."
        ) from None
    except Exception as error:
        if error is sink.error:
            raise
        raise UsageError(
            f"a function or an input cannot be sent to the workers: {error}. "
            "Open files, locks and connections inside the function."
        ) from None


def unship(pickled: bytes | BinaryIO) -> tuple[Any, Classes]:
    file = io.BytesIO(pickled) if isinstance(pickled, bytes) else pickled
    try:
        both: tuple[Any, Classes] = sections.read(file, file.tell(), _Unpickler.of)
    except ModuleNotFoundError as error:
        if not error.name:
            raise
        package = error.name.partition(".")[0]
        raise ModuleNotFoundError(
            f"{error} on this worker. Install it on every worker. Or, if it is plain Python, send "
            f"it with each call: import cloudpickle, {package}; "
            f"cloudpickle.register_pickle_by_value({package})",
            name=error.name,
        ) from None
    return both


def _write(
    thing: Any,
    sink: sections.Sink,
    classes: Classes,
    reducers: Classes,
    snapshot: Snapshot | None = None,
) -> Classes:
    """Pickles with one memo: any snapshot, the thing, its classes' reducers, and a table of all."""
    start, pickler = sink.file.tell(), _Pickler(sink)
    sink.write(sections.NO_SECTIONS)
    if snapshot:
        snapshot.begin(pickler, sink)
    pickler.dump((thing, list(classes.values())))
    table = dict(reducers)
    while waiting := {key: it for key, it in pickler.reducers.items() if key not in table}:
        pickler.dump(list(waiting.values()))  # a reducer may name further classes
        table |= waiting
    found = {**classes, **pickler.classes}
    pickler.dump({**found, **table})
    sink.write_sections(pickler.sections, start, start)
    return found


def _reducers_by_name() -> tuple[Classes, Classes]:
    """For the classes that workers import, and the caller's classes that those reducers name.

    A worker loads each only when it meets the class, so that it imports nothing for the others.
    """
    reducers: dict[int | str, bytes] = {}
    classes: dict[int | str, Any] = {}
    for kind, reducer in registered.callers_own().items():
        if kind.__module__ != "__main__":
            with suppress(Exception):  # it may have nothing to do with this call
                classes |= _write(reducer, sections.Sink(file := io.BytesIO()), {}, {})
                reducers[registered.name_of(kind)] = file.getvalue()
    return reducers, classes


class _ForeignFuture(Exception):
    pass


class _Pickler(definitions.Pickler):
    def __init__(self, file: sections.Sink) -> None:
        super().__init__(file, sections.PROTOCOL)
        self.classes: dict[int | str, type] = {}
        self.reducers: dict[int | str, Any] = {}
        self.sections: list[sections.Buffer] = []

    def reducer_override(self, thing: Any) -> Any:
        kind: Any = type(thing)
        if kind is CodeType:  # cloudpickle drops the file name that a traceback needs
            return marshal.loads, (marshal.dumps(thing),)
        if kind is Future:
            raise _ForeignFuture
        if kind is KeepMasked:
            self.reducers[KeepMasked.KEY] = None
        if kind is sections.Buffer:
            self.sections.append(thing)
            return _section, (len(self.sections) - 1,)
        if (reducer := libraries.lean_reducer_for(kind)) and not registered.reducer_for(kind):
            return reducer(thing)
        return super().reducer_override(thing)

    def define(self, thing: type | FunctionType, reduced: tuple[Any, ...]) -> Any:
        if not isinstance(thing, type):
            return reduced
        self.classes[number := number_of(thing)] = thing
        if reducer := registered.reducer_for(thing):
            self.reducers[str(number)] = reducer
        return definitions.with_slots(thing, reduced)


def _section(number: int) -> Any:
    """Only a name, which `_Unpickler` knows. A persistent id would slow every other object."""
    raise pickle.UnpicklingError("a shipped call must be loaded with unship")


class _Unpickler(pickle.Unpickler):
    sections: list[Any]

    @classmethod
    def of(cls, file: BinaryIO, read: list[Any]) -> tuple[Any, Classes]:
        (unpickler := cls(file)).sections = read
        first = unpickler.load()
        thing, _ = unpickler.load() if type(first) is list else first  # a snapshot is a list
        while type(table := unpickler.load()) is list:
            pass
        return thing, table

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self.sections.__getitem__ if found is _section else found

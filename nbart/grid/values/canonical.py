"""A pickle that is the same in every process that computes the same value.

An ordinary pickle shows the order of sets, and which equal parts happen to be one object. So sets
are sorted, and a value is written as a *tree*: a part that occurs twice is written twice. Where
that would lose something, it is written as a *graph*, which keeps what is shared:

- it contains itself, or defines a class or a function;
- it is so heavily shared that the tree would be many times its size;
- it has objects of the user's classes and shares something mutable, as tied weights do.
"""

import io
import pickle
from types import SimpleNamespace
from typing import Any, BinaryIO

from nbart.errors import NewerFormat, UsageError
from nbart.grid.values.picklers import Graph, NotATree, Tree, Unpickler, plain_pickle
from nbart.grid.values.sets import ATOMS
from nbart.grid.values.shipping import NO_CLASSES, Classes

FORMAT = 1
_MAGIC = b"nbv"
_HEADER = _MAGIC + bytes([FORMAT])

# A tree that repeats parts may be this large, or this many times the size of the graph.
_SMALL_TREE_BYTES, _MAX_GROWTH = 2**20, 8


def dumps(value: Any, classes: Classes = NO_CLASSES) -> bytes:
    dump(value, file := io.BytesIO(), classes)
    return file.getvalue()


def dump(value: Any, file: BinaryIO, classes: Classes = NO_CLASSES) -> None:
    """`file` must be seekable. `classes` are those that came with the call."""
    file.write(_HEADER)
    if type(value) in ATOMS:
        return plain_pickle(value, file)
    start, sink = file.tell(), _Sink(file)
    try:
        try:
            _write_tree(value, sink, classes)
        except (NotATree, ValueError, pickle.PicklingError):  # the last two: it met a cycle
            file.seek(start)
            file.truncate()
            Graph(sink, classes).dump(value)
    except Exception as error:
        if error is sink.error:
            raise
        raise UsageError(
            f"a result of type {type(value).__name__} cannot be pickled: "
            f"{str(error).rstrip('.') or type(error).__name__}. Return data, not generators, "
            "open files, locks or chains of objects that are hundreds deep."
        ) from None


def loads(data: bytes, classes: Classes = NO_CLASSES) -> Any:
    return load(io.BytesIO(data), classes)


def load(file: BinaryIO, classes: Classes = NO_CLASSES) -> Any:
    """Runs whatever the bytes say, so call it only on those that enough replicas agree on."""
    header = file.read(len(_HEADER))
    if header != _HEADER:
        if header[:-1] == _MAGIC:
            raise NewerFormat.of("a result", header[-1], FORMAT)
        raise UsageError("these bytes are not a result that nbart has pickled.")
    try:
        return Unpickler(file, classes).load()
    except Exception as error:
        raise UsageError(
            f"a result was pickled, and cannot be unpickled: {type(error).__name__}: {error}. "
            "Its classes must be installed on the driver and on every worker."
        ) from error


def _write_tree(value: Any, sink: "_Sink", classes: Classes) -> None:
    graph = _Sink(None)

    def write(data: Any) -> None:
        sink.write(data)
        if sink.written_bytes > _SMALL_TREE_BYTES and tree.repeats:
            if not graph.written_bytes:
                Graph(graph, classes).dump(value)
            if sink.written_bytes > _MAX_GROWTH * graph.written_bytes:
                raise NotATree

    tree: Any = Tree(SimpleNamespace(write=write), classes)
    try:
        tree.dump(value)
    finally:
        tree = value = None  # `write` holds them in a cycle, and the value may be large


class _Sink:
    """Counts what is written, and tells a full disk from a value that does not pickle."""

    def __init__(self, file: BinaryIO | None) -> None:
        self._file = file
        self.written_bytes = 0
        self.error: OSError | None = None

    def write(self, data: Any) -> None:
        flat = pickle.PickleBuffer(data).raw()
        self.written_bytes += len(flat)
        try:
            if self._file is not None:
                self._file.write(flat)
        except OSError as error:
            self.error = error
            raise

"""A result as bytes that are the same in every process that computes the same value.

They are `nbv`, a byte with the format's number, and a pickle with its sections (see sections.py).
Format 1 had the pickle alone.
"""

import io
import os
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from nbart.errors import Error, NewerFormat, UsageError
from nbart.grid.values import sections
from nbart.grid.values.constants import is_plain
from nbart.grid.values.exceptions import WorkerPaths, summary
from nbart.grid.values.picklers import Canonical, Raised, unpickle, unpickle_format1
from nbart.grid.values.shipping import NO_CLASSES, Classes

FORMAT = 2
_MAGIC = b"nbv"
HEADER, _HEADER_1 = _MAGIC + bytes([FORMAT]), _MAGIC + b"\x01"
_START = HEADER + sections.NO_SECTIONS


def dumps(value: Any, classes: Classes = NO_CLASSES) -> bytes:
    dump(value, file := io.BytesIO(), classes)
    return file.getvalue()


def dump(value: Any, file: BinaryIO, classes: Classes = NO_CLASSES) -> None:
    """`file` must be seekable. `classes` are those that came with the call.

    After an error, the file has part of the value in it.
    """
    file.write(_START)
    if is_plain(value):
        return sections.plain_pickle(value, file)
    _write(value, Canonical(sink := sections.Sink(file), classes), sink)


def dump_raised(error: BaseException, file: BinaryIO, classes: Classes, folder: Path) -> None:
    """As `dump`, for a call's exception. Paths in the worker's `folder` are the same on any worker.

    One that cannot be pickled is written as an Error with its text. `file` is truncated for that.
    """
    start, paths, sink = file.tell(), WorkerPaths(folder), sections.Sink(file)
    file.write(_START)
    try:
        _write(error, Raised(sink, classes, paths), sink)
    except UsageError as trouble:
        if trouble is sink.error:
            raise
        file.seek(start)
        file.truncate()
        dump(Error(f"{summary(error, paths)} (the exception cannot be pickled)"), file)


def _write(value: Any, pickler: Canonical, sink: sections.Sink) -> None:
    start = sink.file.tell() - len(_START)
    try:
        pickler.dump(value)
        sink.write_sections(pickler.sections, start, start + len(HEADER))
    except Exception as error:
        if error is sink.error:
            raise
        raise UsageError(
            f"a result of type {type(value).__name__} cannot be pickled: "
            f"{str(error).rstrip('.') or type(error).__name__}. Return data, not generators, "
            "open files, locks or chains of objects that are hundreds deep."
        ) from None


def loads(data: bytes, classes: Classes = NO_CLASSES) -> Any:
    return _load(io.BytesIO(data), 0, classes)


def load(file: BinaryIO, classes: Classes = NO_CLASSES) -> Any:
    """Runs whatever the bytes say, so call it only on those that enough replicas agree on."""
    return _load(file, file.tell(), classes)


def load_mapped(
    path: str | os.PathLike[str], offset: int, size: int, classes: Classes = NO_CLASSES
) -> Any:
    """As `load`, but large arrays are mapped. What is written to them stays in this one copy.

    They are read instead unless `offset` is a multiple of ALIGNMENT. While the value lives, the
    file may be renamed or removed, but those `size` bytes must not be changed or cut off.
    """
    with open(path, "rb") as file:
        return _load(file, file.seek(offset), classes, offset + size)


def _load(file: BinaryIO, start: int, classes: Classes, end: int | None = None) -> Any:
    header = file.read(len(HEADER))
    if header not in (HEADER, _HEADER_1):
        if header[:-1] == _MAGIC:
            raise NewerFormat.of("a result", header[-1], FORMAT)
        raise UsageError("these bytes are not a result that nbart has pickled.")
    try:
        if header == _HEADER_1:
            return unpickle_format1(classes, file)
        return sections.read(file, start, partial(unpickle, classes), end)
    except Exception as error:
        raise UsageError(
            f"a result was pickled, and cannot be unpickled: {type(error).__name__}: {error}. "
            "Its classes must be installed on the driver and on every worker."
        ) from error

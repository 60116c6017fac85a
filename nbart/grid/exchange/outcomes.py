"""The outcomes of a task's calls, as one value. This is the only code that writes or reads one.

The value is each outcome's bytes, and then a table with the kind and the length of each. The table
comes last so that an outcome can be streamed, and so that a lone one starts where its file does,
which keeps its arrays aligned when the file is mapped. The top bit of a kind says that the outcome
has unchecked parts, which are not in the value.
"""

import io
import shutil
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from nbart.errors import Malformed, UsageError
from nbart.grid import texts, values
from nbart.grid.exchange.holdings import Content, Spool
from nbart.grid.values import Classes, attachments, beside
from nbart.grid.values import plain as plain_data
from nbart.store import files
from nbart.store.values import packing, unpacking

_ROW = struct.Struct(">BQ")
SIZE = struct.Struct(">Q")
_UNCHECKED = 0x80

NO_INPUT = (
    "a result with an unchecked part is for the caller alone, and a later call cannot take it. "
    "Pass on the parts of its result() that you trust, or leave the unchecked part out."
)


class Kind(IntEnum):
    RETURNED = 1  # a canonical pickle, or on a grid that takes no pickles, plain data
    RAISED = 2  # the same
    FILE = 3  # the bytes of a file that the call returned, from outside its own folders
    WITH_FILES = 4  # as RETURNED, then an archive of its attachments, then the first part's size


class Entry(NamedTuple):
    """Where one outcome lies in its value."""

    kind: Kind
    offset: int
    size_bytes: int
    unchecked: bool = False  # it cannot be read without the parts that came beside a vote

    def row(self) -> bytes:
        return _ROW.pack(self.kind | _UNCHECKED * self.unchecked, self.size_bytes)


class Writer:
    """An outcome that cannot be written leaves nothing behind, so another can take its place."""

    def __init__(self, spool: Spool, plain: bool) -> None:
        self._plain = plain
        self._file, self._table, self._end = cast(BinaryIO, spool), bytearray(), 0
        self.unchecked: dict[int, bytes] = {}  # by the place of the call

    def add_returned(self, result: Any, classes: Classes, roots: attachments.Roots = dict) -> None:
        """The files of the paths that it holds go with it, if they are in `roots`."""
        self._add(Kind.RETURNED, lambda: self._write_returned(result, classes, roots))

    def _write_returned(self, result: Any, classes: Classes, roots: attachments.Roots) -> Kind:
        with attachments.Attachments(roots) as attached, beside.writing() as parts:
            if self._plain:
                plain_data.dump(result, self._file)
            else:
                values.dump(result, self._file, classes)
        if parts:
            self.unchecked[self._place] = plain_data.dumps_unchecked(parts)
        if not (chosen := attached.outermost()):
            return Kind.RETURNED
        size_bytes = self._file.tell() - self._end
        for piece in packing.pack_some(chosen):
            self._file.write(piece)
        self._file.write(SIZE.pack(size_bytes))
        return Kind.WITH_FILES

    def add_raised(self, error: BaseException, classes: Classes, folder: Path) -> None:
        if self._plain:
            self._add(Kind.RAISED, lambda: self._file.write(plain_data.dumps_error(error, folder)))
        else:
            self._add(Kind.RAISED, lambda: values.dump_raised(error, self._file, classes, folder))

    def add_file(self, path: Path) -> None:
        with path.open("rb") as origin:
            self._add(Kind.FILE, lambda: shutil.copyfileobj(origin, self._file))

    def _add(self, kind: Kind, write: Callable[[], object]) -> None:
        """`write` may return another kind."""
        try:
            if isinstance(written := write(), Kind):
                kind = written
        except BaseException:
            self.unchecked.pop(self._place, None)
            self._file.seek(self._end)
            self._file.truncate()
            raise
        start, self._end = self._end, self._file.tell()
        self._table += Entry(kind, start, self._end - start, self._place in self.unchecked).row()

    @property
    def _place(self) -> int:
        return len(self._table) // _ROW.size

    def finish(self) -> None:
        self._file.write(self._table)


def _opened(content: Content) -> AbstractContextManager[BinaryIO]:
    return io.BytesIO(content) if isinstance(content, bytes) else _opened_file(content)


@contextmanager
def _opened_file(path: Path) -> Iterator[BinaryIO]:
    with files.failing_as("read", path), path.open("rb") as file:
        yield file


def entries(content: Content, count: int) -> list[Entry]:
    found, offset = [], 0
    with _opened(content) as file:
        end = file.seek(0, io.SEEK_END) - count * _ROW.size
        file.seek(max(0, end))
        try:
            for number, size_bytes in _ROW.iter_unpack(file.read()):
                kind = Kind(number & ~_UNCHECKED)
                found.append(Entry(kind, offset, size_bytes, number >= _UNCHECKED))
                offset += size_bytes
        except (struct.error, ValueError):
            end = -1
    if offset != end:
        raise Malformed("a result is not in the form that this nbart writes.")
    return found


def alone(content: Content, entry: Entry) -> bytes:
    """A value that holds this outcome and no other."""
    with _opened(content) as file:
        file.seek(entry.offset)
        return file.read(entry.size_bytes) + entry.row()


def copy_alone(content: Content, entry: Entry, spool: Spool) -> None:
    """As `alone`, for an outcome of any size."""
    with _opened(content) as file:
        file.seek(entry.offset)
        for start in range(0, entry.size_bytes, 2**20):
            spool.write(file.read(min(2**20, entry.size_bytes - start)))
    spool.write(entry.row())


def read(
    content: Content,
    entry: Entry,
    classes: Classes,
    new_path: Callable[[], Path],
    *,
    plain: bool,
    mapped: bool = False,
    unchecked: Sequence[bytes] | None = None,
) -> Any:
    """The result, the exception or the file. Unless `plain`, it runs what the bytes say.

    So `plain` is the reader's own setting, and the bytes have no say in it.
    With `mapped`, large arrays are not read, and what is written to them stays in this one copy.
    `unchecked` is what each agreeing worker sent beside its vote for this call. The first that
    fits the value is used. Without it, the reader is a later call, which may not have such parts.
    """
    if entry.unchecked and unchecked is None:
        raise UsageError(NO_INPUT)
    if entry.kind is Kind.WITH_FILES:
        with attachments.reading(folder := new_path()):
            value = _unpack(content, entry, folder)
            return read(
                content, value, classes, new_path, plain=plain, mapped=mapped, unchecked=unchecked
            )
    if entry.unchecked:
        value = entry._replace(unchecked=False)
        return _with_parts(
            unchecked or (), lambda: read(content, value, classes, new_path, plain=plain)
        )
    if mapped and isinstance(content, Path) and entry.kind is Kind.RETURNED:
        with files.failing_as("read", content):
            if plain:
                return plain_data.load_mapped(content, entry.offset, entry.size_bytes)
            return values.load_mapped(content, entry.offset, entry.size_bytes, classes)
    with _opened(content) as file:
        file.seek(entry.offset)
        if plain and entry.kind is Kind.RETURNED:
            return plain_data.load(file, entry.size_bytes)
        if plain and entry.kind is Kind.RAISED:
            return plain_data.loads_error(file.read(entry.size_bytes))
        if entry.kind is not Kind.FILE:
            return values.load(file, classes)
        with files.failing_as("write", path := new_path()), path.open("wb") as copy:
            for start in range(0, entry.size_bytes, 2**20):
                copy.write(file.read(min(2**20, entry.size_bytes - start)))
        return path


def _with_parts(candidates: Sequence[bytes], load: Callable[[], Any]) -> Any:
    trouble: Exception = Malformed("no worker sent the unchecked parts of a result.")
    for data in candidates:
        try:
            parts = plain_data.loads(data) if 0 < len(data) <= beside.MAX_CALL_BYTES else None
            if type(parts) is list:
                with beside.reading(parts):
                    return load()
        except Exception as error:  # a liar's part may upset the constructor that it is given to
            trouble = error
    raise trouble


def _unpack(content: Content, entry: Entry, folder: Path) -> Entry:
    """Make the folder, with the outcome's files. Returns where the value that names them lies."""
    with _opened(content) as file:
        file.seek(entry.offset + max(0, entry.size_bytes - SIZE.size))
        size_bytes = int.from_bytes(file.read(SIZE.size))
    try:
        if size_bytes > entry.size_bytes - SIZE.size:
            raise Malformed("there is no archive")
        with files.failing_as("write", folder):
            folder.mkdir()
            unpacking.unpack_confined(content, entry.offset + size_bytes, folder)
    except Malformed as error:
        files.remove_tree(folder)
        raise Malformed(f"a result's files are refused: {texts.brief(error)}.") from None
    return Entry(Kind.RETURNED, entry.offset, size_bytes, entry.unchecked)

"""One sync for many transfers.

A small transfer costs each node six syncs, of two new files and their folder. A busy node instead
appends what it is about to write to one file, and syncs only that. The files themselves are written
without a sync, and every few seconds all are synced together, and that one file goes. If the node
finds one at its start, it first puts back whatever a crash has taken.

The file is a line that names the format, and then records: a length, a hash, and some `Piece`s.
"""

import ctypes
import math
import os
import re
import struct
import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from nbart.errors import NewerFormat, UsageError
from nbart.store import files

FORMAT = 1
RETIRE_AFTER_S = 5.0
RETIRE_AT_BYTES = 4 * 1024 * 1024
MAX_BYTES = 4 * RETIRE_AT_BYTES  # then the disk cannot keep up, and each file is synced by itself
WHOLE, REMOVED = -1, -2  # in place of an offset

_FOLDER = ".write-ahead"
_HEADING = b"nbart write-ahead %d\n" % FORMAT
_RECORD, _PIECE = struct.Struct(">I32s"), struct.Struct(">HqI")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*/[a-z]+\.[a-z]+")
_MANY_FILES = 32


class Piece(NamedTuple):
    name: str  # TRANSFER/FILE
    offset: int
    data: bytes


class WriteAhead:
    """`folder` is a node's, which the caller has locked. Any thread may call."""

    def __init__(self, folder: Path) -> None:
        self.retire_at = math.inf  # by `time.monotonic`
        self._folder, self._own = folder, folder / _FOLDER
        self._lock = threading.Condition()
        self._writing: Counter[int] = Counter()  # blocks of `covering` under way, by file number
        self._number = self._size = 0
        self._names: set[str] = set()
        self._failed = False
        try:
            self._recover()
        except OSError as error:
            raise UsageError(f"cannot recover from {self._own}: {files.cause(error)}.") from None

    @contextmanager
    def covering(self, pieces: list[Piece], now: float) -> Iterator[bool]:
        """Whether the pieces are now safe. If so, write them within this block, with no sync."""
        with self._lock:
            covered, number = self._append(pieces, now), self._number
            self._writing[number] += 1
        try:
            yield covered
        finally:
            with self._lock:
                self._writing -= Counter([number])
                self._lock.notify_all()

    def _append(self, pieces: list[Piece], now: float) -> bool:
        body = b"".join(
            _PIECE.pack(len(name), offset, len(data)) + name.encode() + data
            for name, offset, data in pieces
        )
        if self._failed or self._size + len(body) > MAX_BYTES:
            return False
        record = _RECORD.pack(len(body), blake3(body).digest()) + body
        is_new = not self._size
        record = _HEADING + record if is_new else record
        try:
            if is_new:
                self._own.mkdir(exist_ok=True)
            with files.opened(self._own / str(self._number), os.O_WRONLY | os.O_CREAT, 0o600) as fd:
                files.write_all(fd, record, self._size)
                files.sync(fd)
            if is_new:
                files.sync_folder(self._own)
                files.sync_folder(self._folder)
        except OSError:
            self._failed = True
            return False
        self._size += len(record)
        self._names.update(piece.name for piece in pieces)
        self.retire_at = min(self.retire_at, now + RETIRE_AFTER_S * (self._size < RETIRE_AT_BYTES))
        return True

    def distrust(self) -> None:
        """A write has failed, so a later sync may lie. What is here stays, for the next start."""
        self._failed |= self._own.exists()

    def retire(self) -> None:
        """Sync the files that are covered so far, and let their cover go. One call at a time."""
        with self._lock:
            number, names, used = self._number, self._names, self._size > 0
            self._number, self._names, self._size = number + used, set(), 0
            self.retire_at = math.inf
            self._lock.wait_for(lambda: not (used and self._writing[number]))
        try:
            if used and not self._failed:
                self._sync(names)
                self._remove([self._own / str(number)])
        except OSError:
            self._failed = True

    def close(self) -> None:
        self.retire()
        with suppress(OSError):
            self._own.rmdir()

    def _sync(self, names: set[str]) -> None:
        if len(names) >= _MANY_FILES and sys.platform == "linux":
            # This writes them all in one go, which leaves the syncs below next to nothing to do.
            with files.opened(self._own, os.O_RDONLY) as fd:
                ctypes.CDLL(None).syncfs(fd)
        for name in names:
            with suppress(FileNotFoundError), files.opened(self._folder / name, os.O_RDONLY) as fd:
                files.sync(fd)
        for transfer in {name.partition("/")[0] for name in names}:
            with suppress(FileNotFoundError):
                files.sync_folder(self._folder / transfer)
        files.sync_folder(self._folder)

    def _remove(self, paths: Iterable[Path]) -> None:
        for path in paths:
            path.unlink()
            files.sync_folder(self._own)  # or an old one could come back without the newer

    def _recover(self) -> None:
        try:
            numbers = sorted(int(name) for name in os.listdir(self._own) if name.isdecimal())
        except FileNotFoundError:
            return
        paths = [self._own / str(number) for number in numbers]
        by_transfer: defaultdict[str, dict[str, list[Piece]]] = defaultdict(dict)
        for piece in (piece for path in paths for piece in _read(path)):
            by_name = by_transfer[piece.name.partition("/")[0]]
            if piece.offset == 0 and piece.name in by_name:  # its folder was removed, and used anew
                for name in [name for name, pieces in by_name.items() if pieces[0].offset < 0]:
                    del by_name[name]
            earlier = by_name.get(piece.name, []) if piece.offset > 0 else []
            by_name[piece.name] = [*earlier, piece]
        names = {name for by_name in by_transfer.values() for name in by_name}
        with suppress(OSError):  # it only saves time, since each file is synced as it is read
            self._sync(names)
        for by_name in by_transfer.values():
            self._restore(by_name)
        self._sync(names)
        self._remove(paths)

    def _restore(self, by_name: dict[str, list[Piece]]) -> None:
        """A log that has since been begun anew is left alone, and if all are, so is the rest."""
        found = {name: _on_disk(self._folder / name) for name in by_name}
        wanted = {}
        for name, pieces in by_name.items():
            with suppress(_Replaced):
                wanted[name] = _patched(found[name], pieces)
        if all(by_name[name][0].offset < 0 for name in wanted):
            return
        with suppress(UsageError):  # the folder is another name's, where names ignore case
            for name, content in wanted.items():
                if content is None:
                    files.remove(self._folder / name)
                elif content != found[name]:
                    files.make_folder((self._folder / name).parent)
                    _rewrite(self._folder / name, content)


class _Replaced(Exception):
    pass


def _rewrite(path: Path, content: bytes) -> None:
    """As a new file: on ext4, writing over pages that a failed sync has lost does not mend them."""
    draft = path.with_name(f".{path.name}.new")
    files.write(draft, content)
    with files.tolerating(files.NO_RENAME):
        return os.replace(draft, path)
    files.write(path, content)
    files.remove(draft)


def _on_disk(path: Path) -> bytes | None:
    try:
        with files.opened(path, os.O_RDONLY) as fd, suppress(OSError):
            files.drop_unwritten(fd)
        return path.read_bytes()
    except FileNotFoundError:
        return None


def _patched(found: bytes | None, pieces: list[Piece]) -> bytes | None:
    """A crash leaves a log short, or with zeros in it, and never with other bytes."""
    if pieces[0].offset < 0:
        return None if pieces[0].offset == REMOVED else pieces[0].data
    content = bytearray(found or b"")
    for _, offset, data in pieces:
        there = content[offset : offset + len(data)]
        if there != data:
            if offset > len(content) or any(
                a and a != b for a, b in zip(there, data, strict=False)
            ):
                raise _Replaced
            content[offset : offset + len(data)] = data
    return bytes(content)


def _read(path: Path) -> Iterator[Piece]:
    """Up to the first record that is not whole, which nobody was promised."""
    data = path.read_bytes()
    if (heading := re.match(rb"nbart write-ahead (\d{1,6})\n", data)) is None:
        return
    if int(heading[1]) > FORMAT:
        raise NewerFormat.of(str(path), int(heading[1]), FORMAT)
    at = heading.end()
    while at + _RECORD.size <= len(data):
        length, digest = _RECORD.unpack_from(data, at)
        at += _RECORD.size
        end = at + length
        if blake3(data[at:end]).digest() != digest:
            return
        while at < end:
            name_length, offset, size = _PIECE.unpack_from(data, at)
            start = at + _PIECE.size + name_length
            name, at = data[start - name_length : start].decode("latin-1"), start + size
            if _NAME.fullmatch(name):
                yield Piece(name, offset, data[start:at])

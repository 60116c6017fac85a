"""One sync for many transfers.

A small transfer costs each node six syncs, of two new files and their folder. A busy node instead
appends what it is about to write to one file, and syncs only that. The files themselves are written
without a sync, and every few seconds all are synced together, and that one file goes. If the node
finds one at its start, it first puts back whatever a crash has taken.
"""

import math
import os
import threading
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nbart.errors import UsageError
from nbart.store import files
from nbart.store import write_ahead_records as records
from nbart.store.pruned import is_pruned
from nbart.store.write_ahead_records import Piece

RETIRE_AFTER_S = 5.0
RETIRE_AT_BYTES = 4 * 1024 * 1024
MAX_BYTES = 4 * RETIRE_AT_BYTES  # then the disk cannot keep up, and each file is synced by itself

_MANY_FILES = 32


class WriteAhead:
    """`folder` is a node's, which the caller has locked. Any thread may call."""

    def __init__(self, folder: Path) -> None:
        self.retire_at = math.inf  # by `time.monotonic`
        self._folder, self._own = folder, folder / records.FOLDER
        self._lock = threading.Condition()
        self._writing: Counter[int] = Counter()  # blocks of `covering` under way, by file number
        self._number = self._size = 0
        self._names: set[str] = set()
        self._failed = False
        self._behind: set[str] = set()  # the logs that may lack what is written here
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
        record = records.record_of(pieces)
        if self._failed or self._size + len(record) > MAX_BYTES:
            return False
        is_new = not self._size
        record = records.HEADING + record if is_new else record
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

    def distrust(self, log: str) -> None:
        """A write has failed, so a later sync may lie. What is here stays, for the next start."""
        if self._own.exists():
            self._failed = True
            self._behind.add(log)

    def is_ahead_of(self, log: str) -> bool:
        """Whether a failed write may have left this log without what is written here."""
        return log in self._behind

    def catch_up(self, log: str, others: Collection[str]) -> None:
        """Give a log, and the other files of its role, what is written here. Raises OSError.

        A ledger may have counted that, so the log must not go on in any other way. Nobody else may
        be writing these files.
        """
        names = {log, *others}
        pieces = (piece for piece in _read(self._paths()) if piece.name in names)
        for by_name in records.by_transfer(pieces).values():
            self._restore(by_name)
        self._sync(names)
        self._behind.discard(log)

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
        if len(names) >= _MANY_FILES:
            # This writes them all in one go, which leaves the syncs below next to nothing to do.
            with files.opened(self._folder, os.O_RDONLY) as fd:
                files.sync_file_system(fd)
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

    def _paths(self) -> list[Path]:
        try:
            return [self._own / name for name in records.in_order(os.listdir(self._own))]
        except FileNotFoundError:
            return []

    def _recover(self) -> None:
        if not (paths := self._paths()):
            return
        by_transfer = records.by_transfer(_read(paths))
        names = {name for by_name in by_transfer.values() for name in by_name}
        with suppress(OSError):  # it only saves time, since each file is synced as it is read
            self._sync(names)
        for transfer, by_name in by_transfer.items():
            if not is_pruned(self._folder, transfer):
                self._restore(by_name)
        self._sync(names)
        self._remove(paths)

    def _restore(self, by_name: dict[str, list[Piece]]) -> None:
        """A log that has since been begun anew is left alone, and if all are, so is the rest."""
        found = {name: _on_disk(self._folder / name) for name in by_name}
        wanted = {}
        for name, pieces in by_name.items():
            with suppress(records.Replaced):
                wanted[name] = records.patched(found[name], pieces)
        if not any(by_name[name][0].is_of_a_log for name in wanted):
            return
        with suppress(UsageError):  # the folder is another name's, where names ignore case
            for name, content in wanted.items():
                if content is None:
                    files.remove(self._folder / name)
                elif content != found[name]:
                    files.make_folder((self._folder / name).parent)
                    _rewrite(self._folder / name, content)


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


def _read(paths: Iterable[Path]) -> Iterator[Piece]:
    return (piece for path in paths for piece in records.pieces_in(path.read_bytes(), path))

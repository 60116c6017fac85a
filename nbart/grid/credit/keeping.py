"""A worker's own file of statements, which is its owner's proof of what it has earned."""

import logging
import math
import os
from contextlib import suppress
from pathlib import Path

from nbart.crypto.keys import PublicKey
from nbart.errors import Malformed, NewerFormat
from nbart.grid.credit.lines import latest_first
from nbart.model.credit import parse_statement
from nbart.model.terms import Member
from nbart.store import files
from nbart.store.folder import STATEMENTS_FILE

MAX_UNWRITTEN_BYTES = 32 * 2**20

_log = logging.getLogger("nbart")


class Statements:
    """It belongs to the worker's loop."""

    def __init__(
        self, folder: Path, worker: Member, driver: Member, most_bytes: float = math.inf
    ) -> None:
        self._path, self._most_bytes = folder / STATEMENTS_FILE, most_bytes
        self._name, self._key = worker.name, PublicKey.parse(worker.key).verify_key
        self._driver_key = PublicKey.parse(driver.key).verify_key
        self._unwritten = bytearray()
        self._unsynced = self._refusing = False
        self._troubles: set[str] = set()
        self._last = b""
        with suppress(OSError, StopIteration):
            self._last = next(latest_first(self._path)).text.encode()

    def keep(self, text: bytes) -> None:
        """If the driver has signed it, and it names this worker. `write` must follow."""
        try:
            statement = parse_statement(text.decode("latin-1"))
        except (Malformed, NewerFormat):
            return self._warn("the driver has sent one that cannot be read")
        if not statement.is_signed_by(self._driver_key):
            return self._warn("the driver has sent one without its signature")
        earners = statement.earned.earners
        if not any(it.name == self._name and it.has_key(self._key) for it in earners):
            return self._warn("the driver has sent one that does not name this worker")
        # After one that had no room, none is taken until a driver is asked for that one again.
        self._refusing |= len(self._unwritten) > MAX_UNWRITTEN_BYTES
        if not self._refusing:
            self._unwritten += text + b"\n"
            self._last = text

    def ask_again(self) -> bytes:
        """What to tell a driver, which then sends all that came after it."""
        self._refusing = False
        return self._last

    def write(self, sync: bool = False) -> None:
        """What a full disk refuses stays in memory, for the next time."""
        if not self._unwritten and not (sync and self._unsynced):
            return
        try:
            with files.opened(self._path, os.O_RDWR | os.O_CREAT) as fd:
                self._append(fd)
                if sync:
                    files.sync(fd)
                    files.sync_folder(self._path.parent)
                self._unsynced = not sync
        except OSError as error:
            self._warn(f"{self._path} cannot be written: {files.cause(error)}")

    def _append(self, fd: int) -> None:
        size_bytes = _cut_torn_line(fd)
        if size_bytes + len(self._unwritten) > self._most_bytes:
            return self._warn(f"{self._path} has reached the size that --disk allows")
        try:
            files.write_all(fd, bytes(self._unwritten), size_bytes)
        except OSError:
            os.ftruncate(fd, size_bytes)
            raise
        self._unwritten.clear()

    def _warn(self, trouble: str) -> None:
        if trouble not in self._troubles:
            self._troubles.add(trouble)
            _log.warning("%s cannot keep a statement of its credit: %s", self._name, trouble)


def _cut_torn_line(fd: int) -> int:
    """Remove what a crash has left after the last line end. Returns the file's size."""
    size_bytes = end = os.fstat(fd).st_size
    while end:
        start = max(0, end - 4096)
        end = start + os.pread(fd, end - start, start).rfind(b"\n") + 1
        if end > start:
            break
    if end < size_bytes:
        os.ftruncate(fd, end)
    return end

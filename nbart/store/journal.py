"""A role's log as a file: replayed at a restart, then appended to."""

import io
import os
import time
from contextlib import suppress
from pathlib import Path

from nbart.errors import NewerFormat, TransferFailed, UsageError
from nbart.model.names import Party
from nbart.model.records import Opened, StateChanged
from nbart.protocol.machine import Machine
from nbart.store import files
from nbart.store.log import BadLine, Entry, LineSplitter, LogWriter, read_entries
from nbart.store.recovery import Recovery


class Journal:
    """The loop appends lines to `unwritten`. Another thread hands them to `write`."""

    def __init__(self, path: Path, machine: Machine, durable: bool = True) -> None:
        """Replays any log at `path` into the machine. Unless `durable`, it is never synced."""
        self.path, self.durable = path, durable
        self.unwritten: list[bytes] = []
        self._size = 0
        self._kept = 0  # this much may have been promised, so it is never cut
        # Each sync writes these again, since a sync that failed makes the next one lie. That
        # takes in the whole of an earlier run's log, of whose syncs nothing is known.
        self._unsynced = bytearray()
        self.is_new = self._trimmed = self._failed = False
        self._named = not durable
        recovery = Recovery(machine)
        try:
            self._recover(recovery)
        except FileNotFoundError:
            self.is_new = self._trimmed = True
        except OSError as error:
            raise UsageError(f"cannot read the log {path}: {error.strerror}.") from None
        except NewerFormat as error:
            raise NewerFormat(f"{path}: {error}") from None
        except BadLine as error:
            raise UsageError(
                f"the log {path} is damaged at {error}. Restore it, or use a new transfer name."
            ) from None
        party = Party(machine.role, machine.node)
        self.writer = LogWriter(
            machine.roster, party, time.time, self.unwritten.append, recovery.last
        )
        for record in recovery.due:
            self.writer.append(record)

    def _recover(self, recovery: Recovery) -> None:
        with files.opened(self.path, os.O_RDONLY) as fd, suppress(OSError):
            files.drop_unwritten(fd)  # a tail that a failed sync lost then reads as torn
        text = self.path.read_bytes()
        files.check_spelling(self.path.parent)
        lines = LineSplitter(io.BytesIO(text))
        entries = list(read_entries(lines))
        if entries and self._belongs(entries, recovery.machine):
            for entry in entries:
                recovery.feed(entry)
            self._size = self._kept = len(text) - len(lines.torn)  # a torn line promised nothing
            self._unsynced += memoryview(text)[: self._size]

    def _belongs(self, entries: list[Entry], machine: Machine) -> bool:
        """A log under other terms gives way to the new ones only if nothing happened under them."""
        first, outline = entries[0].record, machine.roster.outline
        if not isinstance(first, Opened) or first.terms == outline:
            return True
        if all(isinstance(entry.record, Opened | StateChanged) for entry in entries):
            return False
        raise UsageError(
            f"{self.path} holds the transfer {entries[0].transfer} under other terms: "
            f"{outline.difference(first.terms)}. Use the same terms, or a new transfer name."
        )

    def uncovered(self, lines: bytes) -> tuple[int, bytes]:
        """With these lines, all that is not yet safe, and the offset at which it begins."""
        return self._size - len(self._unsynced), bytes(self._unsynced) + lines

    def write_covered(self, lines: bytes) -> None:
        """What `uncovered` gave is safe in another file, so this one needs no sync."""
        self.write(lines, sync=False)
        self._kept, self._unsynced = self._size, bytearray()

    def write(self, lines: bytes, sync: bool) -> None:
        if self._failed:  # these lines would follow a gap
            raise TransferFailed(f"cannot write the log {self.path}: an earlier write failed.")
        self._failed = True
        with files.failing_as("write the log", self.path):
            if not self._size:
                files.make_folder(self.path.parent)
            with files.opened(self.path, os.O_WRONLY | os.O_CREAT) as fd:
                if not self._trimmed and os.fstat(fd).st_size != self._size:
                    os.ftruncate(fd, self._size)
                self._trimmed = True
                self._append(fd, lines, sync and self.durable)
            if sync and not self._named:
                files.sync_folder(self.path.parent)
                files.sync_folder(self.path.parent.parent)
                self._named = True
        self._failed = False

    def _append(self, fd: int, lines: bytes, sync: bool) -> None:
        self._unsynced += lines
        self._size += len(lines)
        data = bytes(self._unsynced) if sync else lines
        try:
            files.write_all(fd, data, self._size - len(data))
            if sync:
                files.sync(fd)
                self._kept, self._unsynced = self._size, bytearray()
        except OSError:
            with suppress(OSError):  # or after a reboot, the lost pages would be a hole in the log
                os.ftruncate(fd, self._kept)
            raise

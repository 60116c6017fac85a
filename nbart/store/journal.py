"""A role's log as a file: replayed at a restart, then appended to."""

import os
import time
from pathlib import Path

from nbart.errors import NewerFormat, UsageError
from nbart.model.names import Party
from nbart.model.records import Opened, StateChanged
from nbart.protocol.machine import Machine
from nbart.store import files
from nbart.store.log import BadLine, Entry, LineSplitter, LogWriter, read_entries
from nbart.store.recovery import Recovery


class Journal:
    """The loop appends lines to `unwritten`. A worker thread hands them to `write`."""

    def __init__(self, path: Path, machine: Machine) -> None:
        """Replays whatever log is at `path` into the machine."""
        self.path = path
        self.unwritten: list[bytes] = []
        self._size = 0
        self._trimmed = self._named = False
        recovery = Recovery(machine)
        try:
            self._recover(recovery)
        except FileNotFoundError:
            self._trimmed = True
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
        with self.path.open("rb") as file:
            lines = LineSplitter(file)
            entries = list(read_entries(lines))
            if entries and self._belongs(entries, recovery.machine):
                for entry in entries:
                    recovery.feed(entry)
                self._size = file.tell() - len(lines.torn)  # nothing in a torn line was promised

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

    def write(self, lines: bytes, sync: bool) -> None:
        with files.failing_as("write the log", self.path):
            if not self._size:
                self.path.parent.mkdir(exist_ok=True)
            with files.opened(self.path, os.O_WRONLY | os.O_CREAT) as fd:
                if not self._trimmed:
                    os.ftruncate(fd, self._size)
                    self._trimmed = True
                files.write_all(fd, lines, self._size)
                self._size += len(lines)
                if sync:
                    os.fsync(fd)
            if not self._named:
                files.sync_folder(self.path.parent)
                files.sync_folder(self.path.parent.parent)
                self._named = True

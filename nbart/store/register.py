"""Writing an observer's register: one chained log of all its transfers, beside their own logs.

A transfer's opening is on disk before its own log can close, and its closing line follows that
log. So after any crash the register knows which logs to look at, and each says what is missing.
"""

import json
import os
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from nbart.crypto.keys import SecretKey
from nbart.errors import Error, Malformed, NewerFormat, UsageError
from nbart.model import records
from nbart.model.certificate import Certificate, LogHead
from nbart.model.credit import Credit, Statement
from nbart.store import files
from nbart.store.chain import EMPTY
from nbart.store.documents import from_document, parse_object, to_document
from nbart.store.log import LineSplitter, read_entries
from nbart.store.register_lines import (
    MAX_LINE_BYTES,
    REGISTER_FILE,
    Event,
    Line,
    endings,
    parse,
    spell,
)

BOOKMARK_FORMAT = 2  # 1 lacks the stopped transfers, and is written until someone asks for those
BOOKMARK_LINES = 256  # a start reads about this many lines at most, beside the open transfers'
MAX_UNCREDITED = 20_000  # twice the transfers that a node can have open, and so close at once

_SIGNED = b'","event":"log_signed",'
_LAST_LINE_BYTES = 2048  # more than a `log_signed` line with the longest names


@dataclass(frozen=True)
class Observing:
    """The transfer is open. Said when the role opens, and whenever its standbys change."""

    transfer: str
    terms_digest: bytes
    standby: tuple[str, ...] | None  # None if the log has decided the outcome: they stay as it was
    new_log: bool = False  # the role has just opened, and found no log to resume


@dataclass(frozen=True)
class Closed:
    """The transfer's log is signed, and on disk."""

    certificate: Certificate
    value_bytes: int


@dataclass(frozen=True)
class Stopped:
    """The role has ended, and its log is written. After `Closed` this changes nothing."""

    transfer: str


Change = Observing | Closed | Stopped


@dataclass(frozen=True)
class _Open:
    terms: bytes
    standby: tuple[str, ...]


@dataclass(frozen=True)
class _Bookmark:
    """Where a start may begin to read. Without it, a start is only slower."""

    format: int
    offset: int
    head: LogHead
    open: dict[str, _Open]


class Register:
    """For one thread at a time, in the process that holds the node's state folder."""

    def __init__(
        self, folder: Path, node: str, key: SecretKey, durable: bool = True, compact: bool = False
    ) -> None:
        """Mends what a crash left. A node that has never observed gets no file."""
        self.path = folder / REGISTER_FILE
        self._bookmark = folder / f"{REGISTER_FILE}.bookmark"
        self._node, self._key, self._durable, self.compact = node, key, durable, compact
        self._synced_lines = 0
        self._uncredited: OrderedDict[tuple[str, bytes], str] = OrderedDict()  # closing times
        self._head, self._bookmarked_lines = EMPTY, 0
        self._open: dict[str, _Open] = {}
        self._stopped: set[str] | None = None  # before their close. None until `unclosed` asks.
        # A failed sync may drop all that the last good one did not cover, so that is kept here.
        self._synced_bytes, self._tail, self._tail_written = 0, bytearray(), 0
        self._must_sync = self._named = False
        try:
            with self.path.open("r+b") as file:
                self._load(file)
        except FileNotFoundError:
            return
        except OSError as error:
            raise UsageError(f"cannot use the register {self.path}: {error.strerror}.") from None
        self._synced_lines = self._head.lines
        self._settle(list(self._open))
        self.flush()

    def write(self, changes: Iterable[Change]) -> None:
        """One write for all, and one sync unless they only close and stop.

        Raises TransferFailed. What could not be written goes out with the next call.
        """
        if not self._durable and self._is_swept():
            self._begin_again()
        for change in changes:
            match change:
                case Observing():
                    self._observe(change)
                case Closed(certificate, value_bytes) if certificate.transfer in self._open:
                    if time := signed_at(self._log(certificate.transfer)):
                        self._close(time, certificate, value_bytes)
                case Stopped(transfer) if transfer in self._open:
                    self._settle([transfer])
        self.flush()

    def add_credit(self, credit: Credit) -> Statement:
        """Sign a statement as the next line, which the next `flush` writes. Raises UsageError.

        Only a compact register gives credit, and only for a transfer that this process has closed.
        """
        if not self._durable and self._is_swept():
            self._begin_again()
        closing = credit.transfer, credit.certificate
        if (time := self._uncredited.get(closing)) is None:
            raise UsageError(
                f"{credit.transfer} has not just closed so, or has its credit already."
            )
        statement = Statement(self._head.lines + 1, time, self._node, credit).signed(self._key)
        del self._uncredited[closing]
        self._append(Line.of(statement))
        return statement

    def unclosed(self) -> list[str]:
        """The transfers that have been opened here, in any run, and have not closed.

        The first call looks at every log. From then on, the bookmark remembers the answer.
        """
        if self._stopped is None:
            logs = self.path.parent.glob("*/observer.jsonl")
            self._stopped = {log.parent.name for log in logs if not signed_at(str(log))}
        return sorted({*self._open, *self._stopped})

    def has_on_disk(self, line: int) -> bool:
        """Whether that line is as safe as this register makes any."""
        return line <= self._synced_lines or not self._durable

    def _is_swept(self) -> bool:
        size_bytes = 0
        with suppress(OSError):
            size_bytes = os.path.getsize(self.path)
        return size_bytes < self._synced_bytes + self._tail_written or not self.path.parent.exists()

    def _begin_again(self) -> None:
        """A temporary register's file is gone or empty, as when its folder has been swept."""
        self._head, self._bookmarked_lines, self._open = EMPTY, 0, {}
        self._stopped = None
        self._uncredited.clear()
        self._synced_bytes, self._tail, self._tail_written = 0, bytearray(), 0
        with files.failing_as("write the register", self.path):
            os.makedirs(self.path.parent, exist_ok=True)

    def forget(self, transfers: Iterable[str]) -> None:
        """Write a temporary register anew, without these closed transfers. Raises Error.

        Those that have their credit go too, since a statement is signed for one line's number.
        """
        assert not self._durable
        self.write(())
        lines, head = [], EMPTY
        with files.failing_as("write the register", self.path):
            for data in self.path.read_bytes().splitlines():
                line, head = parse(data, head)
                lines.append(line)
            os.truncate(self.path, 0)
        self._begin_again()
        gone = {*transfers, *(line.transfer for line in lines if line.credit)}
        for line in (line for line in lines if line.transfer not in gone):
            if line.event is Event.CLOSED:
                self._append_closing(line._replace(terms=self._open[line.transfer].terms))
            else:  # an audit takes all that closed before its first line as older than it
                self._append(line._replace(time=_now()))
        self.flush()

    def close(self) -> None:
        """Sync the last lines. The next start writes them again if that fails."""
        with suppress(Error):
            self.flush(sync=bool(self._tail))

    def _observe(self, change: Observing) -> None:
        transfer, known = change.transfer, self._open.get(change.transfer)
        standby = tuple(sorted(change.standby or ()))
        if change.new_log or known is None or known.terms != change.terms_digest:
            if change.standby is None and signed_at(self._log(transfer)):
                return  # a finished transfer, run again for its result
            event = Event.OPENED if change.new_log else Event.RESUMED
        elif change.standby is not None and standby != known.standby:
            event = Event.STANDBY
        else:
            return
        self._append(Line(_now(), event, self._node, transfer, change.terms_digest, standby))
        self._must_sync = True

    def _close(self, time: str, certificate: Certificate, value_bytes: int) -> None:
        # All of the line comes from the disk, so one that a power cut takes is written again as it
        # was. That is why it needs no sync of its own.
        transfer, known = certificate.transfer, self._open.get(certificate.transfer)
        if known and certificate.terms.digest == known.terms:
            line = Line(time, Event.CLOSED, self._node, transfer, known.terms, known.standby)
            line = line._replace(certificate=certificate.digest, value_bytes=value_bytes)
            self._append_closing(line)

    def _append_closing(self, line: Line) -> None:
        self._append(line.signed(self._head, self._key))
        if self.compact:
            self._uncredited[line.transfer, line.certificate] = line.time
            if len(self._uncredited) > MAX_UNCREDITED:
                self._uncredited.popitem(last=False)

    def _settle(self, transfers: list[str]) -> None:
        """Close or stop transfers that no role is running, as their own logs have it."""
        endings = {transfer: _ending_of(self._log(transfer)) for transfer in transfers}
        for ending in sorted(endings.values(), key=lambda ending: ending.signed_at):
            if ending.signed_at and ending.certificate:
                self._close(ending.signed_at, ending.certificate, ending.value_bytes)
        for transfer, ending in endings.items():
            # One that is half closed stays open, to remember who stood by until it is resumed.
            if (known := self._open.get(transfer)) and (ending.signed_at or not ending.decided):
                self._append(Line(_now(), Event.STOPPED, self._node, transfer, known.terms, ()))

    def _log(self, transfer: str) -> str:
        return f"{self.path.parent}/{transfer}/observer.jsonl"

    def _append(self, line: Line) -> None:
        data, head = spell(line, self._head, self.compact)
        self._tail += data
        self._take(line, head)

    def _take(self, line: Line, head: LogHead) -> None:
        self._head = head
        if line.event is Event.CREDIT:
            return
        if (stopped := self._stopped) is not None:
            (stopped.add if line.event is Event.STOPPED else stopped.discard)(line.transfer)
        if line.event in (Event.CLOSED, Event.STOPPED):
            self._open.pop(line.transfer, None)
        else:
            self._open[line.transfer] = _Open(line.terms, line.standby)

    def flush(self, sync: bool = False) -> None:
        """Write the lines that wait. Raises TransferFailed."""
        # The more that are open, the more a bookmark costs, and the less often one is written.
        unclosed = len(self._open) + len(self._stopped or ())
        stale = self._head.lines - self._bookmarked_lines >= BOOKMARK_LINES + unclosed
        sync = sync or self._must_sync or stale
        if not sync and self._tail_written == len(self._tail):
            return
        start, self._tail_written = self._tail_written, 0
        with files.failing_as("write the register", self.path):
            with files.opened(self.path, os.O_WRONLY | os.O_CREAT) as fd:
                self._write(fd, start, sync)
            if self._durable and not self._named:
                files.sync_folder(self.path.parent)
                self._named = True
        if sync:
            self._synced_bytes += len(self._tail)
            self._synced_lines = self._head.lines
            self._tail, self._must_sync = bytearray(), False
        self._tail_written = len(self._tail)
        if stale:
            self._save_bookmark()

    def _write(self, fd: int, start: int, sync: bool) -> None:
        try:
            files.write_all(fd, bytes(self._tail[start:]), self._synced_bytes + start)
            if sync and self._durable:
                files.sync(fd)
        except OSError:
            with suppress(OSError):  # pages that a sync has lost are never written again
                os.ftruncate(fd, self._synced_bytes)
            raise

    def _save_bookmark(self) -> None:
        self._bookmarked_lines = self._head.lines
        fields = to_document(_Bookmark(1, self._synced_bytes, self._head, self._open))
        if self._stopped is not None:
            fields |= {"format": BOOKMARK_FORMAT, "stopped": sorted(self._stopped)}
        with suppress(OSError):
            files.replace(self._bookmark, json.dumps(fields), durable=False)

    def _load(self, file: BinaryIO) -> None:
        with suppress(OSError):  # and what a killed process wrote is on disk from here on
            files.drop_unwritten(file.fileno())
        with suppress(OSError, Malformed):
            fields = parse_object(self._bookmark.read_bytes())
            lists_stopped = fields.get("format") == BOOKMARK_FORMAT
            names = fields.pop("stopped", None)
            stopped = set(from_document(names, tuple[str, ...])) if lists_stopped else None
            bookmark = from_document(fields, _Bookmark)
            expected = endings(bookmark.head)
            size = max(map(len, expected))
            there = os.pread(file.fileno(), size, bookmark.offset % 2**62 - size)
            if (
                bookmark.format in (1, BOOKMARK_FORMAT)
                and len(there) == size
                and there.endswith(expected)
            ):
                self._head, self._open = bookmark.head, bookmark.open
                self._stopped = stopped
                self._bookmarked_lines = bookmark.head.lines
                self._synced_bytes = file.seek(bookmark.offset)
        while (data := file.readline(MAX_LINE_BYTES)).endswith(b"\n") and b"\0" not in data:
            try:
                self._take(*parse(data.rstrip(b"\r\n"), self._head))
            except NewerFormat as error:
                raise NewerFormat(f"{self.path}: {error}") from None
            except Malformed as error:
                raise UsageError(
                    f"the register {self.path} is damaged at line {self._head.lines + 1}: {error}. "
                    "Restore it, or move it away to start a new one."
                ) from None
            self._synced_bytes += len(data)
        if data:
            self._cut(file, data)

    def _cut(self, file: BinaryIO, torn: bytes) -> None:
        """A crash leaves part of a line, and a power cut may leave zeros with lines after them."""
        if rest := file.read():  # a failing disk can look the same, so they are kept
            self.path.with_suffix(f".cut-{self._head.lines}").write_bytes(torn + rest)
        file.truncate(self._synced_bytes)


def signed_at(log: str) -> str:
    """The time of the signature that ends this log, if it seems to have one. Nothing is checked."""
    with suppress(OSError), open(log, "rb", buffering=0) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LAST_LINE_BYTES))
        before, found, rest = file.read(_LAST_LINE_BYTES).rpartition(_SIGNED)
        if found and rest.endswith((b"\n", b"\r")):
            return before.rpartition(b'"')[2].decode("latin-1")
    return ""


@dataclass
class _Ending:
    decided: bool = False  # the log has its outcome, or cannot be read just now and so may have
    signed_at: str = ""
    certificate: Certificate | None = None
    value_bytes: int = 0


def _ending_of(log: str) -> _Ending:
    try:
        return _read_ending(log)
    except OSError as error:
        return _Ending(decided=error.errno not in files.GONE)


def _read_ending(log: str) -> _Ending:
    ending, lengths = _Ending(), []
    with suppress(Error), open(log, "rb") as file:
        for entry in read_entries(LineSplitter(file)):
            match entry.record:
                case records.ReportReceived(report):
                    lengths.append(report.manifest.value_bytes)
                case records.Closing() | records.Abandoned():
                    ending.decided = True
                case records.Certified(certificate):
                    ending.certificate = certificate
                case records.LogSigned():
                    files.sync(file.fileno())  # the register must never be ahead of the log
                    ending.signed_at, ending.value_bytes = entry.time, next(iter(lengths), 0)
    return ending


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")

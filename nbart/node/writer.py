"""The way to the state folder: all that a turn's runs have for the disk goes in one hop."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

from nbart.crypto.keys import SecretKey
from nbart.errors import Error, UsageError
from nbart.model.credit import Credit, Statement
from nbart.model.names import Role
from nbart.node.credits import Credits
from nbart.node.jobs import as_error
from nbart.node.run import Write
from nbart.node.threads import Threads
from nbart.store import files
from nbart.store.assembly import VALUE_SPOOL
from nbart.store.certificates import certificate_text
from nbart.store.folder import CERTIFICATE_NAME, StateFolder
from nbart.store.register import Change, Register
from nbart.store.write_ahead import WriteAhead
from nbart.store.write_ahead_records import REMOVED, WHOLE, Piece

MAX_BATCHES = 4
OVERTAKE_S = 0.02  # a batch that takes longer is waiting for the disk, and the next need not
# Writing ahead pays only when its cost is shared: from this many new roles in this many seconds.
BUSY_ROLES, BUSY_S = 8, 5.0
MAX_AHEAD_BYTES = 128 * 1024  # of one run's lines. More is cheaper to sync than to write twice.


@dataclass(slots=True)
class Written:
    writes: list[Write]
    ends_batch: bool


Tell: TypeAlias = Callable[[Written], object]


class Writer:
    """The loop calls the public methods but `catch_up`. The others run on this writer's threads."""

    def __init__(self, folder: StateFolder, node: str, key: SecretKey) -> None:
        """Mends what a crash has left in the folder, which the caller has locked."""
        self.threads = Threads("write", MAX_BATCHES + 3)  # and for progress, retiring and credit
        self._tidiers = Threads("tidy", 8)
        self._folder, self._ahead = folder, WriteAhead(folder.path)
        self._register = Register(folder.path, node, key, folder.durable)
        self._openings = deque([-math.inf], maxlen=BUSY_ROLES)
        self._register_lock = threading.Lock()
        self.credits = Credits(self._register, self._register_lock)
        self._closed = False
        # A node's roles in one transfer share its certificate's file.
        self._certificate_locks = [threading.Lock() for _ in range(16)]
        self._batches = 0
        self._last_began = 0.0

    @property
    def free_at(self) -> float:
        """When the next batch may begin, unless one ends first. Until then, writes gather."""
        if self._batches >= MAX_BATCHES:
            return math.inf
        return self._last_began + OVERTAKE_S if self._batches else 0.0

    def note_opening(self, now: float) -> None:
        self._openings.append(now)

    def begin(self, writes: list[Write], now: float, tell: Tell) -> None:
        self._batches, self._last_began = self._batches + 1, now
        busy = self._folder.durable and now < self._openings[0] + BUSY_S
        self.threads.submit(partial(self._write_all, writes, busy, tell))

    def end(self, written: Written, tell: Tell) -> Iterator[Write]:
        """The writes that are complete. An output or a large spool is put away in its own time."""
        self._batches -= written.ends_batch
        for write in written.writes:
            if write.last and not write.put_away:
                self._tidiers.submit(partial(self._tidy, write, tell))
            else:
                yield write

    def record(self, credit: Credit, recorded: Future[Statement]) -> None:
        self.credits.add(credit, recorded, time.monotonic())
        if self._closed:  # the loop is ending, and still holds the folder
            self.credits.write(sync=True)
        else:
            self.threads.submit(self.credits.write, lane="credit")

    def unregister(self, transfers: Sequence[str]) -> None:
        def forget() -> None:
            # If it fails, the transfers' own writes report the disk's trouble.
            with self._register_lock, suppress(Error):
                self._register.forget(transfers)

        if not self._closed:
            self.threads.submit(forget, lane="credit")

    def tend(self, now: float) -> None:
        if now >= self.credits.sync_at:
            self.credits.sync_at = math.inf
            self.threads.submit(partial(self.credits.write, sync=True), lane="credit")
        if now >= self._ahead.retire_at:
            self._ahead.retire_at = math.inf
            self.threads.submit(self._ahead.retire, lane="retire")

    def close(self) -> None:
        self.threads.close()
        self._tidiers.close()
        self._ahead.close()
        self.credits.write(sync=True)
        self._closed = True
        self._register.close()

    def catch_up(self, transfer: str, role: Role) -> None:
        """After a failed write, complete a role's files from the write-ahead file.

        From any thread, while the role is not running. Raises TransferFailed.
        """
        log = self._folder.log(transfer, role)
        if self._ahead.is_ahead_of(_name(log)):
            others = [CERTIFICATE_NAME, *[VALUE_SPOOL] * (role is Role.CONSUMER)]
            with self._certificate_lock(transfer), files.failing_as("write the log", log):
                self._ahead.catch_up(_name(log), [f"{transfer}/{name}" for name in others])

    def unclosed(self) -> list[str]:
        """From any thread."""
        with self._register_lock:
            return self._register.unclosed()

    def _certificate_lock(self, transfer: str) -> threading.Lock:
        return self._certificate_locks[hash(transfer) % len(self._certificate_locks)]

    def _write_all(self, writes: list[Write], busy: bool, tell: Tell) -> None:
        self._note([(write, write.register_before) for write in writes])
        # No log may close a transfer whose opening the register lacks.
        left = {write: _certificate(write) for write in writes if not write.error}
        if ahead := [write for write in left if busy and _may_go_ahead(write)]:
            pieces = [piece for write in ahead for piece in _pieces(write, left[write])]
            with self._ahead.covering(pieces, time.monotonic()) as covered:
                for write in ahead if covered else ():
                    self._write(write, left.pop(write), covered=True)
        for write, certificate in left.items():
            self._write(write, certificate, covered=False)
        self._note([(write, write.register_after) for write in writes if not write.error])
        for write in writes:
            if write.last and _tidies_quickly(write):
                _put_away(write)
        tell(Written(writes, ends_batch=True))

    def _tidy(self, write: Write, tell: Tell) -> None:
        _put_away(write)
        tell(Written([write], ends_batch=False))

    def _note(self, changes: list[tuple[Write, list[Change]]]) -> None:
        if changes := [(write, some) for write, some in changes if some]:
            try:
                with self._register_lock:
                    self._register.write(change for _, some in changes for change in some)
            except Exception as error:
                for write, _ in changes:
                    write.error = as_error(error)
            self.credits.release()

    def _write(self, write: Write, certificate: str | None, covered: bool) -> None:
        run = write.run
        try:
            if run.assembly and write.value is not None:
                run.assembly.save(write.value, sync=not covered)
            if covered:
                run.journal.write_covered(write.lines)
            elif write.lines or write.sync:
                run.journal.write(write.lines, write.sync)
            if certificate:
                with self._certificate_lock(run.roster.transfer):
                    self._folder.save_certificate(run.roster.transfer, certificate, not covered)
            if write.last:  # the register reads the log next, to tell whether the transfer closed
                self.catch_up(*run.name)
        except Exception as error:  # one run's trouble must not take the others with it
            write.error = as_error(error)
            if not isinstance(error, UsageError):
                self._ahead.distrust(_name(run.journal.path))


def _name(log: Path) -> str:
    return f"{log.parent.name}/{log.name}"


def _tidies_quickly(write: Write) -> bool:
    source, assembly = write.run.source, write.run.assembly
    return (not source or source.small) and (not assembly or assembly.tidies_quickly)


def _put_away(write: Write) -> None:
    write.put_away = True
    run, resumable = write.run, write.resumable or write.error is not None
    with suppress(Exception):  # what is left over takes room, and does no harm
        if run.source:
            run.source.close(resumable)
        if run.assembly:
            (run.assembly.suspend if resumable else run.assembly.discard)()


def _certificate(write: Write) -> str | None:
    return certificate_text(write.certificate) if write.certificate else None


def _may_go_ahead(write: Write) -> bool:
    """Only what can never be confused with the files of an earlier run, or of a later step."""
    is_final = write.certificate is None or write.certificate.closed
    small = len(write.lines) <= MAX_AHEAD_BYTES
    return write.sync and write.run.journal.is_new and is_final and small


def _pieces(write: Write, certificate: str | None) -> Iterator[Piece]:
    run, transfer = write.run, write.run.roster.transfer
    yield Piece(_name(run.journal.path), *run.journal.uncovered(write.lines))
    if write.value is not None:
        yield Piece(f"{transfer}/{VALUE_SPOOL}", WHOLE, write.value)
    if run.assembly and write.last and not write.resumable:
        yield Piece(f"{transfer}/{VALUE_SPOOL}", REMOVED, b"")
    if certificate:
        yield Piece(f"{transfer}/{CERTIFICATE_NAME}", WHOLE, certificate.encode())

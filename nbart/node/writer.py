"""The way to the state folder: all that a turn's runs have for the disk goes in one hop."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from nbart.node.jobs import as_error
from nbart.node.run import Write
from nbart.node.workers import Workers
from nbart.store.folder import StateFolder
from nbart.store.register import Change, Register

MAX_BATCHES = 4
OVERTAKE_S = 0.02  # a batch that takes longer is waiting for the disk, and the next need not


@dataclass(slots=True)
class Written:
    writes: list[Write]


class Writer:
    """The loop calls `begin` and `end`. The rest runs on this writer's threads."""

    def __init__(self, folder: StateFolder, register: Register) -> None:
        self.threads = Workers("write", MAX_BATCHES + 1)  # and one for the progress file
        self._folder, self._register = folder, register
        self._register_lock = threading.Lock()
        # A node's roles in one transfer share its certificate's file.
        self._certificate_locks = [threading.Lock() for _ in range(16)]
        self._batches = 0
        self._last_began = 0.0

    @property
    def free_at(self) -> float:
        """When the next batch may begin, unless one ends first. Until then, writes gather."""
        if self._batches >= MAX_BATCHES:
            return float("inf")
        return self._last_began + OVERTAKE_S if self._batches else 0.0

    def begin(self, writes: list[Write], now: float, tell: Callable[[Written], object]) -> None:
        self._batches, self._last_began = self._batches + 1, now
        self.threads.submit(lambda: tell(self._write_all(writes)))

    def end(self) -> None:
        self._batches -= 1

    def _write_all(self, writes: list[Write]) -> Written:
        self._note([(write, write.register_before) for write in writes])
        for write in writes:
            try:
                self._write(write)
            except Exception as error:  # one run's trouble must not take the others with it
                write.error = as_error(error)
        self._note([(write, write.register_after) for write in writes if not write.error])
        for write in writes:
            if write.last:
                with suppress(Exception):  # what is left over takes room, and does no harm
                    self._put_away(write)
        return Written(writes)

    def _note(self, changes: list[tuple[Write, list[Change]]]) -> None:
        if changes := [(write, some) for write, some in changes if some]:
            try:
                with self._register_lock:
                    self._register.write(change for _, some in changes for change in some)
            except Exception as error:
                for write, _ in changes:
                    write.error = as_error(error)

    def _write(self, write: Write) -> None:
        if write.error:  # no log may close a transfer whose opening the register lacks
            return
        if write.lines or write.sync:
            write.run.journal.write(write.lines, write.sync)
        if certificate := write.certificate:
            with self._certificate_locks[hash(certificate.transfer) % 16]:
                self._folder.save_certificate(certificate)

    def _put_away(self, write: Write) -> None:
        run, resumable = write.run, write.resumable or write.error is not None
        if run.source:
            run.source.close(resumable)
        if run.assembly:
            (run.assembly.suspend if resumable else run.assembly.discard)()

    def close(self) -> None:
        self.threads.close()
        self._register.close()

"""One role in one transfer: its machine, its log, its value, and its caller's promise.

A run calls nobody. The loop hands it events and finished writes, and it returns what may be done.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from nbart.crypto.keys import SecretKey
from nbart.errors import Error, TransferFailed
from nbart.model.certificate import Certificate, Outcome
from nbart.model.names import Role
from nbart.model.progress import Progress
from nbart.node.handle import Promise
from nbart.protocol.effects import Announce, Effect, EndRole, Keep, Log, SignLog
from nbart.protocol.events import Event, StandBy, Started, Tick, TimedOut
from nbart.protocol.gate import SyncGate
from nbart.protocol.keeper import Keeper
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.stalls import Stalls
from nbart.store.assembly import Assembly
from nbart.store.folder import StateFolder
from nbart.store.interrupt import Interrupt
from nbart.store.journal import Journal
from nbart.store.kept import KeptBlock
from nbart.store.pruned import refuse_if_pruned
from nbart.store.register import Change, Closed, Observing, Stopped
from nbart.store.source import Source

LAZY_WRITE_S = 0.5  # lines that nobody waits for may wait this long, to share a later write

RunName: TypeAlias = tuple[str, Role]


def keepers_name(transfer: str) -> RunName:
    """No transfer can have it, so a keeper has no log, and its producer can run again beside it."""
    return f"{transfer}/kept", Role.PRODUCER


@dataclass(slots=True, eq=False)
class Write:
    """All that one run has for the disk, in the order in which it must get there."""

    run: "Run"
    register_before: list[Change]
    value: bytes | None  # a consumer's small one, which its receipt will say is safe
    lines: bytes
    sync: bool
    certificate: Certificate | None
    last: bool  # the run is over, so its spools are put away
    resumable: bool  # and kept
    register_after: list[Change] = field(default_factory=list)
    mark: int = 0  # how far this takes the run's gate
    # The writer sets these.
    put_away: bool = False
    error: Error | None = None


class Run:
    """Made on the caller's thread. After that, only the loop changes it."""

    def __init__(
        self,
        machine: Machine,
        folder: StateFolder,
        key: SecretKey,
        stalls: Stalls,
        timeout_s: float | None,
    ) -> None:
        self.machine, self.roster = machine, machine.roster
        self.name: RunName = self.roster.transfer, machine.role
        if isinstance(machine, Keeper):
            self.name = keepers_name(self.roster.transfer)
        self.promise: Promise[Any] = Promise()
        self.journal = Journal(folder.log(*self.name), machine, durable=folder.durable)
        # After the log is read, because pruning records a transfer before it removes the log.
        refuse_if_pruned(folder.path, self.roster.transfer)
        self.source: Source | KeptBlock | None = None  # a producer's
        self.keep: Callable[[Keep], None] | None = None  # for one that is to keep its block
        self.assembly: Assembly | None = None  # a consumer's
        self.interrupt = Interrupt()
        self.started = time.monotonic()
        self.jobs_running = self.unstored_bytes = 0
        self.ended = False
        self.is_silent = False  # it dials nobody, and sends nothing
        self._resumable = True
        self._key, self._stalls = key, stalls
        self._timeout = math.inf if timeout_s is None else self.started + timeout_s
        self._gate = SyncGate()
        self._announcements = 0  # each waits for its certificate's file, as if that were a line
        self._unsaved: Certificate | None = None
        self._unregistered: list[Change] = []
        self._write_due = math.inf
        self._writing = self._put_away = False

    # Events in, effects out.

    def step(self, event: Event, now: float) -> list[Effect]:
        """Log what the machine says to, hold its promises, and return the other effects."""
        writer = self.journal.writer
        free: list[Effect] = []
        if isinstance(event, Started | StandBy):
            self._register(event, now)
        for effect in self.machine.handle(event, now):
            if isinstance(effect, Log):
                writer.append(effect.record)
                self._write_due = min(self._write_due, now + LAZY_WRITE_S)
            elif isinstance(effect, SignLog):
                writer.sign(self._key)
            else:
                if isinstance(effect, Announce):
                    self._unsaved = effect.certificate
                    self._announcements += 1
                if self._gate.passes(effect, self._mark):
                    free.append(effect)
                else:
                    self._write_due = now
        return free

    @property
    def _mark(self) -> int:
        """What a promise waits for. Not for a temporary log, from which no crash is resumed."""
        return self.journal.writer.head.lines * self.journal.durable + self._announcements

    def _register(self, event: Started | StandBy, now: float) -> None:
        if isinstance(observer := self.machine, Observer):
            standby = event.producers if isinstance(event, StandBy) else observer.standby
            if not observer.closing or isinstance(event, Started):
                named = None if observer.closing else tuple(standby)
                new_log = not self.journal.writer.head.lines
                change = Observing(self.roster.transfer, self.roster.digest, named, new_log)
                self._unregistered.append(change)
                self._write_due = min(self._write_due, now + LAZY_WRITE_S)

    def deadline(self, now: float) -> float:
        """When it next wants a `due_event`, or a write that it does not want already."""
        if self.ended:
            return math.inf
        write_due = self._write_due if self._write_due > now else math.inf
        return min(self.machine.deadline, self._stalls.caught_up(self._timeout), write_due)

    def due_event(self, now: float) -> Event | None:
        if now >= self._stalls.caught_up(self._timeout):
            self._timeout = math.inf
            return TimedOut()
        return Tick() if now >= self.machine.deadline else None

    # The disk.

    def wants_write(self, now: float) -> bool:
        if self.ended:
            return not self._writing and not self.jobs_running and not self._put_away
        return not self._writing and now >= self._write_due

    def begin_write(self) -> Write:
        """One write, and one sync, serve every step since the last."""
        held = self._gate.held
        # A clean end is known in advance, which saves going to the disk once more.
        finishing = bool(held) and held[-1][1] == EndRole() and not self.jobs_running
        write = Write(
            self,
            self._unregistered,
            self.assembly.unsaved if self.assembly else None,
            b"".join(self.journal.unwritten),
            sync=bool(held) and not self.ended,
            certificate=None if self.ended else self._unsaved,
            last=self.ended or finishing,
            resumable=self._resumable and not finishing,
            mark=self._mark,
        )
        if isinstance(observer := self.machine, Observer):
            if write.certificate and write.certificate.closed:
                write.register_after.append(Closed(write.certificate, observer.value_bytes))
            if write.last:
                write.register_after.append(Stopped(self.roster.transfer))
        if self.assembly:
            self.assembly.unsaved = None
        self.journal.unwritten.clear()
        self._unregistered, self._unsaved = [], None
        self._write_due, self._writing = math.inf, True
        return write

    def end_write(self, write: Write) -> list[Effect]:
        """Returns the promises that may now be made."""
        self._writing, self._put_away = False, write.last
        if write.error:
            self.journal.unwritten.clear()  # they would follow a gap
            self.end(write.error)
        return self._gate.release(write.mark) if write.sync and not self.ended else []

    # What the caller hears.

    def deliver(self, value: object) -> None:
        if isinstance(value, Error):
            self.promise.fail(value)
        else:
            self.promise.succeed(value)

    def fail(self, error: Error) -> None:
        self._resumable = False
        # A caller who has the value already must still hear of it.
        (self.promise.abandon if self.promise.result.done() else self.promise.fail)(error)

    def announce(self, certificate: Certificate) -> None:
        if not certificate.closed:
            return
        if isinstance(self.machine, Observer) and self.machine.abandoning:
            pass  # any end is the one that its caller asked for
        elif certificate.abandoned:
            why = "was abandoned by its observer, and nobody is paid. Use a new transfer name."
            self.promise.fail(TransferFailed(f"{certificate.transfer} {why}"))
        elif certificate.outcome is Outcome.FAILED:
            why = (
                "failed: more producers disagree than the terms tolerate. The usual cause is a "
                "computation that is not deterministic. Each consumer lists who signed what."
            )
            self.promise.fail(TransferFailed(f"{certificate.transfer} {why}"))
        elif self.machine.role is Role.CONSUMER and not self.promise.result.done():
            why = (
                f"closed before {self.machine.node} had the value, and too few producers keep it. "
                "Use a new transfer name, and give the producers --keep, or the observer a longer "
                "grace period or a lower minimum rate."
            )
            self.promise.fail(TransferFailed(f"{certificate.transfer} {why}"))
        self.promise.close(certificate)

    def end(self, error: Error | None) -> None:
        """Without an error, the transfer has closed."""
        if error:
            self.promise.abandon(error)
        if not self.ended:
            self.ended = self.interrupt.raised = True
            self._resumable &= error is not None
            # An observer that has closed has nothing left for the disk.
            self._put_away |= error is None and not self.source and not self.assembly

    @property
    def gone(self) -> bool:
        """Whether it has ended, and no thread works for it any more."""
        return self.ended and self._put_away and not self._writing and not self.jobs_running

    def progress(self) -> Progress:
        progress = self.machine.progress()
        if isinstance(self.source, Source) and progress.state == "encoding":
            total = self.source.layout.value_bytes
            done = min(total, self.source.encoded_bytes)
            return replace(progress, done_bytes=done, total_bytes=total)
        return progress

"""One role in one transfer: the machine's effects become real writes, jobs and sends."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from nbart.crypto.keys import SecretKey
from nbart.errors import Error, TransferFailed
from nbart.model.certificate import Certificate, Outcome
from nbart.model.messages import Ack
from nbart.model.names import Role
from nbart.model.progress import Progress
from nbart.node.handle import Promise
from nbart.node.jobs import Jobs, as_error
from nbart.node.post import Post
from nbart.node.workers import Pools
from nbart.protocol.effects import Announce, Effect, Fail, Log, Send, SignLog, Stop, needs_sync
from nbart.protocol.events import Delivered, Event, Tick, TimedOut
from nbart.protocol.machine import Machine
from nbart.store.assembly import Assembly
from nbart.store.folder import StateFolder
from nbart.store.journal import Journal

MAX_HELD_SENDS = 4096  # a flood during a slow sync must not pile up acknowledgements
LAZY_WRITE_S = 0.05  # lines that nobody waits for may wait this long, to share a later sync


@dataclass(frozen=True)
class Host:
    """What all the runs of a node share."""

    key: SecretKey
    folder: StateFolder
    pools: Pools
    post: Post
    stepped: Callable[["Run"], None]  # it may have lines to write, or a new deadline
    left: Callable[["Run"], None]
    suspended: dict[str, Assembly] = field(default_factory=dict)  # their drafts await a resume


class Run:
    """Made on the caller's thread. After that, only the loop touches it."""

    def __init__(self, host: Host, machine: Machine, timeout_s: float | None) -> None:
        self.machine, self.roster = machine, machine.roster
        self.name = self.roster.transfer, machine.role
        self.promise: Promise[Any] = Promise()
        self.jobs = Jobs(self.roster, host.pools, host.post, self.feed, self._delivered, self.end)
        self.started = time.monotonic()
        self._host = host
        self._journal = Journal(host.folder.log(*self.name), machine)
        self._timeout = math.inf if timeout_s is None else self.started + timeout_s
        self._held: list[Effect] = []  # waiting for a sync that has not begun
        self._write_due = self.started  # the first write makes the file, ahead of any need
        self._synced_lines = 0  # a log left by a killed run may never have reached the disk
        self._writing = self._ended = False
        self._resumable = True

    @property
    def deadline(self) -> float:
        if self._ended:
            return math.inf
        return min(
            self.machine.deadline, self._timeout, math.inf if self._writing else self._write_due
        )

    def wake(self, now: float) -> None:
        if now >= self._timeout:
            self._timeout = math.inf
            self.feed(TimedOut())
        elif now >= self.machine.deadline:
            self.feed(Tick())

    def feed(self, event: Event) -> None:
        if self._ended:
            return
        now = time.monotonic()
        try:
            for effect in self.machine.handle(event, now):
                if not needs_sync(effect) or self._in_sync:
                    self._perform(effect)
                elif len(self._held) < MAX_HELD_SENDS or not isinstance(effect, Send):
                    self._held.append(effect)
                    self._write_due = min(self._write_due, now + _may_wait_s(effect))
            if self._journal.unwritten:
                self._write_due = min(self._write_due, now + LAZY_WRITE_S)
        except Exception as error:  # a bug must not take the node's other transfers with it
            self.end(as_error(error))
        self._host.stepped(self)

    @property
    def _in_sync(self) -> bool:
        return self._synced_lines == self._journal.writer.head.lines and not self._held

    def flush(self, now: float) -> None:
        """Write what has been logged. One sync serves every step since the last."""
        journal = self._journal
        if self._writing or self._ended or now < self._write_due:
            return
        self._write_due = math.inf
        held, self._held, self._writing = self._held, [], True
        lines = journal.writer.head.lines
        sync = bool(held) and lines > self._synced_lines

        def written(_: None) -> None:
            self._writing = False
            self._synced_lines = lines if sync else self._synced_lines
            for effect in held:
                self._perform(effect)
            self._host.stepped(self)

        write = partial(journal.write, b"".join(journal.unwritten), sync)
        journal.unwritten.clear()
        self.jobs.run(self._host.pools.syncers, write, written)

    def _perform(self, effect: Effect) -> None:
        host = self._host
        match effect:
            case _ if self._ended:
                pass
            case Send(to, message):
                host.post.send(self.roster, self.machine.role, to, message)
            case Log(record):
                self._journal.writer.append(record)
            case SignLog():
                self._journal.writer.sign(host.key)
            case Announce(certificate):
                save = partial(host.folder.save_certificate, certificate)
                self.jobs.run(host.pools.syncers, save, lambda _: self._announce(certificate))
            case Fail(error):
                self._resumable = False
                # A caller who has the value already must still hear of it.
                (self.promise.abandon if self.promise.result.done() else self.promise.fail)(error)
            case Stop(error):
                self.end(error)
            case _:
                self.jobs.start(effect, self._journal.writer.head)

    def _delivered(self, value: object) -> None:
        if isinstance(value, Error):
            self.promise.fail(value)
        else:
            self.promise.succeed(value)
        self.feed(Delivered())

    def _announce(self, certificate: Certificate) -> None:
        if not certificate.closed:
            return
        if certificate.outcome is Outcome.FAILED:
            why = (
                "failed: more producers disagree than the terms tolerate. The usual cause is a "
                "computation that is not deterministic. Each consumer lists who signed what."
            )
            self.promise.fail(TransferFailed(f"{certificate.transfer} {why}"))
        elif self.machine.role is Role.CONSUMER:  # no failure if it has its value already
            why = (
                f"closed before {self.machine.node} had the value. Use a new transfer name, "
                "and give the observer a longer grace period or a lower minimum rate."
            )
            self.promise.fail(TransferFailed(f"{certificate.transfer} {why}"))
        self.promise.close(certificate)

    def end(self, error: Error | None) -> None:
        """Stop the run. Without an error, its transfer has closed."""
        if error:
            self.promise.abandon(error)
        if not self._ended:
            self._ended = True
            self._resumable &= error is not None
            self.jobs.stop(when_idle=self._leave)

    def _leave(self) -> None:
        host = self._host
        self.jobs.run(host.pools.syncers, self._tidy, lambda _: None, then=partial(host.left, self))

    def _tidy(self) -> None:
        if self._journal.unwritten and not self._writing:  # unless a write has failed
            with suppress(Error):
                self._journal.write(b"".join(self._journal.unwritten), sync=False)
        if self.jobs.source:
            self.jobs.source.close()
        if assembly := self.jobs.assembly:
            if self._resumable:
                assembly.suspend()
                self._host.suspended[self.roster.transfer] = assembly
            else:
                assembly.discard()
                self._host.suspended.pop(self.roster.transfer, None)

    def progress(self) -> Progress:
        progress = self.machine.progress()
        if (source := self.jobs.source) and progress.state == "encoding":
            total = source.layout.value_bytes
            progress = replace(
                progress, done_bytes=min(total, source.encoded_bytes), total_bytes=total
            )
        troubles = self._host.post.troubles(self.roster, progress.waiting_for)
        return replace(progress, warnings=(*progress.warnings, *troubles))


def _may_wait_s(effect: Effect) -> float:
    """An acknowledgement only makes a producer stop resending, so that one is no hurry."""
    return (
        LAZY_WRITE_S
        if isinstance(effect, Send)
        and effect.to.role is Role.PRODUCER
        and isinstance(effect.message, Ack)
        else 0.0
    )

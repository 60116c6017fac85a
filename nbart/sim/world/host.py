"""The driver of one machine: its timer, its jobs, its log, and what a crash takes from them."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Any, Protocol

from nbart.crypto.keys import SecretKey
from nbart.model.certificate import Certificate
from nbart.model.names import Party
from nbart.model.terms import Roster
from nbart.protocol.effects import (
    Announce,
    Effect,
    Fail,
    Job,
    Judge,
    Log,
    Send,
    SignLog,
    Stop,
    StoreChunk,
    needs_sync,
)
from nbart.protocol.events import Event, Judged, Started, Tick
from nbart.protocol.machine import Machine
from nbart.protocol.predicates import qualifying_pairs
from nbart.sim.world.agenda import Agenda
from nbart.sim.world.disk import Disk
from nbart.sim.world.journal import Journal
from nbart.sim.world.network import Network


class Watcher:
    """Is told all that happens. A subclass overrides what it cares about."""

    def event(self, host: "Host", event: Event) -> None:
        """The host's machine is about to handle this."""

    def effect(self, host: "Host", effect: Effect) -> None:
        """The host is about to do this, or for a job, to begin it."""

    def note(self, host: "Host", text: str) -> None:
        """Something happened to the host that its machine is not told."""


class Surroundings(Protocol):
    """What a host needs of the world that it is in."""

    roster: Roster
    value: bytes
    chunk_bytes: int
    measure: bool
    keys: dict[str, SecretKey]
    rng: Random
    agenda: Agenda
    network: Network
    watchers: list[Watcher]
    log_clock: Callable[[], float] | None

    def send(self, host: "Host", send: Send) -> None: ...

    def note(self, host: "Host", text: str) -> None: ...


@dataclass
class Counts:
    """What one party has spent, over all of its runs."""

    messages: int = 0
    payload_bytes: int = 0
    jobs: Counter[str] = field(default_factory=Counter)  # by class name
    # Only in a world that measures.
    wire_bytes: int = 0  # payload included
    cpu_s: float = 0.0  # machine, jobs and log


class Host:
    def __init__(self, world: Surroundings, party: Party, make: Callable[[], Machine]) -> None:
        self.party = party
        self.make = make  # called for each run
        self.machine: Machine | None = None  # of the latest run
        self.running = False
        self.stop: Stop | None = None  # how the latest run ended, unless in a crash
        self.certificate: Certificate | None = None  # the latest announced
        self.counts = Counts()
        self.disk = Disk(world.roster, world.value, world.chunk_bytes)
        self.journal = Journal(world.roster, party, world.log_clock)
        self._world, self._agenda = world, world.agenda
        self._run = 0  # whatever an earlier run planned is void
        self._tick_at = math.inf
        self._promises: deque[tuple[int, Effect]] = deque()  # each with the lines it waits for
        self._writes_end: dict[int, float] = {}  # by block

    def start(self) -> None:
        if not self.running:
            self._world.note(self, "starts")
            self.running, self.stop, self.machine = True, None, self.make()
            self.journal.resume(self.machine)
            self.handle(Started())

    def crash(self) -> None:
        if self.running:
            self._end_run()
            logged = len(self.journal.records)
            self.journal.crash(self._world.rng)
            self.disk.crash(self._world.rng)
            self._world.note(self, f"crashes, losing {logged - self.journal.synced} lines")

    def handle(self, event: Event) -> None:
        if not self.running or self.machine is None:
            return
        for watcher in self._world.watchers:
            watcher.event(self, event)
        began = time.thread_time() if self._world.measure else 0.0
        effects = self.machine.handle(event, self._agenda.now)
        self._charge(began)
        for effect in effects:
            if needs_sync(effect) and (self._promises or self._unsynced):
                if not self._promises:
                    self._begin_sync()
                self._promises.append((len(self.journal.records), effect))
            else:
                self._perform(effect)
        self._set_timer(self.machine.deadline)

    @property
    def _unsynced(self) -> bool:
        return self.journal.synced < len(self.journal.records)

    def _perform(self, effect: Effect) -> None:
        for watcher in self._world.watchers:
            watcher.effect(self, effect)
        if isinstance(effect, Send):
            self._world.send(self, effect)
        elif isinstance(effect, Log):
            began = time.thread_time() if self._world.measure else 0.0
            self.journal.append(effect.record)
            self._charge(began)
        elif isinstance(effect, SignLog):
            self.journal.sign(self._world.keys[self.party.node])
        elif isinstance(effect, Announce):
            self.certificate = effect.certificate
        elif isinstance(effect, Stop):
            self.stop = effect
            self._end_run()
        elif not isinstance(effect, Fail):
            self._begin_job(effect)

    def _begin_job(self, job: Job) -> None:
        self.counts.jobs[type(job).__name__] += 1
        end = self._after_disk()
        if isinstance(job, StoreChunk):
            end = self._writes_end[job.block] = max(end, self._writes_end.get(job.block, 0.0))
        self._plan(end, self._do_job, job)

    def _do_job(self, job: Job) -> None:
        began = time.thread_time() if self._world.measure else 0.0
        if isinstance(job, Judge):
            result: Event = Judged(qualifying_pairs(job.vouches, job.known), self.journal.head)
        else:
            result = self.disk.run(job)
        self._charge(began)
        self.handle(result)

    def _begin_sync(self) -> None:
        self._plan(self._after_disk(), self._end_sync, len(self.journal.records))

    def _end_sync(self, lines: int) -> None:
        self.journal.synced = lines
        while self._promises and self._promises[0][0] <= lines:
            self._perform(self._promises.popleft()[1])
        if self._promises:
            self._begin_sync()

    def _set_timer(self, deadline: float) -> None:
        if self.running and deadline < self._tick_at:
            self._tick_at = deadline
            self._plan(deadline, self._ring, deadline)

    def _ring(self, planned: float) -> None:
        if planned == self._tick_at and self.machine:
            self._tick_at = math.inf
            if (deadline := self.machine.deadline) <= self._agenda.now:
                self.handle(Tick())
            else:
                self._set_timer(deadline)

    def _after_disk(self) -> float:
        return self._agenda.now + self._world.network.disk_s(self._agenda.now)

    def _plan(self, when: float, action: Callable[[Any], None], argument: object) -> None:
        self._agenda.at(when, self._resume, self._run, action, argument)

    def _resume(self, run: int, action: Callable[[Any], None], argument: object) -> None:
        if run == self._run:
            action(argument)

    def _end_run(self) -> None:
        self.running, self._run, self._tick_at = False, self._run + 1, math.inf
        self._promises.clear()
        self._writes_end.clear()

    def _charge(self, began: float) -> None:
        if began:
            self.counts.cpu_s += time.thread_time() - began

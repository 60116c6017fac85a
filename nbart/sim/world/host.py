"""The driver of one machine: its timer, its jobs, its log, and what a crash takes from them."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from nbart.model.certificate import Certificate
from nbart.model.names import Party
from nbart.model.terms import Roster
from nbart.protocol.effects import (
    Announce,
    Effect,
    EndRole,
    Fail,
    Job,
    Judge,
    Log,
    Send,
    SignLog,
    StoreChunk,
)
from nbart.protocol.events import Event, Judged, Received, Started, Tick
from nbart.protocol.gate import SyncGate
from nbart.protocol.machine import Machine
from nbart.protocol.predicates import qualifying_pairs
from nbart.sim.members import key_of
from nbart.sim.world.disk import Disk
from nbart.sim.world.journal import SimulatedJournal
from nbart.sim.world.site import Site

_TICK = Tick()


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

    site: Site
    roster: Roster
    value: bytes
    chunk_bytes: int
    offer_bytes: int
    budget_steps: float
    measure: bool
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
        self.stop: EndRole | None = None  # how the latest run ended, unless in a crash
        self.certificate: Certificate | None = None  # the latest announced
        self.counts = Counts()
        self.computer = world.site.computers[party.node]
        self.disk = Disk(world.roster, world.value, world.chunk_bytes, world.offer_bytes)
        self.journal = SimulatedJournal(world.roster, party, world.log_clock)
        self._world, self._site, self._agenda = world, world.site, world.site.agenda
        self._run = 0  # whatever an earlier run planned is void
        self._tick_at = math.inf
        self._gate, self._syncing = SyncGate(), False
        self._writes_end: dict[int, float] = {}  # by block

    def start(self) -> None:
        if self.computer.paused:
            self.computer.put_off(self.start)
        elif not self.running:
            self._world.note(self, "starts")
            self.running, self.stop, self.machine = True, None, self.make()
            self.journal.resume(self.machine)
            self.handle(Started())

    def crash(self) -> None:
        if self.running:
            self._end_run()
            logged = len(self.journal.records)
            self.journal.crash(self._site.rng)
            self.disk.crash(self._site.rng)
            self._world.note(self, f"crashes, losing {logged - self.journal.synced} lines")

    def lose_state(self) -> None:
        """Crash, and come back to an empty folder."""
        self._end_run()
        self.journal = SimulatedJournal(self._world.roster, self.party, self._world.log_clock)
        self.certificate = None
        self._world.note(self, "loses its state")

    def handle(self, event: Event) -> None:
        if not self.running or self.machine is None:
            return
        if self.computer.paused:
            if not (self.computer.hung_up and isinstance(event, Received)):
                self.computer.put_off(self._resume, self._run, self.handle, event)
            return
        for watcher in self._world.watchers:
            watcher.event(self, event)
        began = time.thread_time() if self._world.measure else 0.0
        effects = self.machine.handle(event, self._agenda.now)
        self._charge(began)
        for effect in effects:
            if self._gate.passes(effect, len(self.journal.records)):
                self._perform(effect)
            else:
                self._begin_sync()
        self._set_timer(self.machine.deadline)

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
            self.journal.sign(key_of(self.party.node))
        elif isinstance(effect, Announce):
            self.certificate = effect.certificate
        elif isinstance(effect, EndRole):
            self.stop = effect
            self._end_run()
        elif not isinstance(effect, Fail):
            self._begin_job(effect)

    def _begin_job(self, job: Job) -> None:
        self.counts.jobs[type(job).__name__] += 1
        if (processor := self.computer.processor) and not isinstance(job, Judge):
            lane = self, job.block if isinstance(job, StoreChunk) else type(job).__name__
            done = partial(self._resume, self._run, self._await_disk, job)
            processor.put(lane, self.disk.work_bytes(job), done)
        else:
            self._await_disk(job)

    def _await_disk(self, job: Job) -> None:
        end = self._after_disk()
        if isinstance(job, StoreChunk):
            end = self._writes_end[job.block] = max(end, self._writes_end.get(job.block, 0.0))
        self._plan(end, self._do_job, job)

    def _do_job(self, job: Job) -> None:
        began = time.thread_time() if self._world.measure else 0.0
        if isinstance(job, Judge):
            pairs = qualifying_pairs(job.vouches, job.known, self._world.budget_steps)
            result: Event = Judged(pairs, self.journal.head)
        else:
            result = self.disk.run(job)
        self._charge(began)
        self.handle(result)

    def _begin_sync(self) -> None:
        if not self._syncing:
            self._syncing = True
            self._plan(self._after_disk(), self._end_sync, len(self.journal.records))

    def _end_sync(self, lines: int) -> None:
        self.journal.synced, self._syncing = lines, False
        for effect in self._gate.release(lines):
            self._perform(effect)
        if self._gate.held:
            self._begin_sync()

    def _set_timer(self, deadline: float) -> None:
        if self.running and deadline < self._tick_at:
            self._tick_at = deadline
            self._plan(deadline, self._ring, deadline)

    def _ring(self, planned: float) -> None:
        if planned == self._tick_at and self.machine:
            self._tick_at = math.inf
            if (deadline := self.machine.deadline) <= self._agenda.now:
                self.handle(_TICK)
            else:
                self._set_timer(deadline)

    def _after_disk(self) -> float:
        return self._agenda.now + self._site.network.disk_s(self._agenda.now)

    def _plan(self, when: float, action: Callable[[Any], None], argument: object) -> None:
        self._agenda.at(when, self._resume, self._run, action, argument)

    def _resume(self, run: int, action: Callable[[Any], None], argument: object) -> None:
        if self.computer.paused:
            self.computer.put_off(self._resume, run, action, argument)
        elif run == self._run:
            action(argument)

    def _end_run(self) -> None:
        self.running, self._run, self._tick_at = False, self._run + 1, math.inf
        self._gate, self._syncing = SyncGate(), False
        self._writes_end.clear()

    def _charge(self, began: float) -> None:
        if began:
            self.counts.cpu_s += time.thread_time() - began

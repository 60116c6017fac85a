"""A node's one event loop. It owns the sockets, the runs and the threads.

Each turn: wait, take what other threads and peers have sent, look at the timers, write, and send.
All that happens to a run goes in through `feed`, and all that it wants comes out in `_perform`.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

from nbart.crypto.keys import SecretKey
from nbart.errors import Cancelled, Error
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Chunk, Segment
from nbart.model.names import Role
from nbart.model.terms import Member
from nbart.net.gate import DialGate
from nbart.net.transport import Transport
from nbart.node import jobs
from nbart.node.archive import Archive, Question, Reply
from nbart.node.chunks import Incoming, Outgoing
from nbart.node.jobs import JobDone, JobThreads, as_error
from nbart.node.link import Links
from nbart.node.peers import Peers, partners
from nbart.node.progress import ProgressReporter
from nbart.node.registry import Registry
from nbart.node.routing import ForRun, Routed, Router
from nbart.node.run import Run, RunName
from nbart.node.threads import Inbox, Task
from nbart.node.writer import Writer, Written
from nbart.protocol.effects import (
    Announce,
    Effect,
    EndRole,
    Fail,
    Job,
    ReadChunk,
    Send,
    StoreChunk,
)
from nbart.protocol.events import Delivered, Event, Reconnected, Started
from nbart.protocol.grace import Workload
from nbart.protocol.reporting import Inflow
from nbart.protocol.stalls import Stalls
from nbart.protocol.timers import Timers
from nbart.store.folder import StateFolder

LONGEST_SLEEP_S = 0.25
STALL_S = 2 * LONGEST_SLEEP_S  # so long without a look at the clock, and the node was not running
LAST_WORDS_S = 0.25

_Item: TypeAlias = JobDone | Written | Reply | Task


class NodeLoop:
    """Other threads reach it only through `call`."""

    def __init__(
        self,
        name: str,
        key: SecretKey,
        folder: StateFolder,
        registry: Registry,
        bind: Endpoint | None,
        gate: DialGate | None,
        main: Task,
    ) -> None:
        """`thread` is left for the caller to start. It calls `main`, which must call `run`."""
        self.thread = threading.Thread(target=main, name=f"nbart-{name}", daemon=True)
        self.writer = Writer(folder, name, key)
        self._inbox: Inbox[_Item] = Inbox()
        try:
            self._transport = Transport(key, bind, self._inbox.fd, gate)
        except BaseException:
            self._inbox.close()
            raise
        self._looked = time.monotonic()
        self.endpoint = self._transport.endpoint
        self.call: Callable[[Task], bool] = self._inbox.put
        # What the machines of one node share.
        self.stalls, self.workload, self.inflow = Stalls(), Workload(), Inflow()
        self.peers = Peers(key.public.curve_key, self._transport)
        self.links = Links(self.peers, self.stalls)
        self.progress = ProgressReporter(
            name, self.peers, folder, self.writer.threads, self._looked
        )
        self._registry = registry
        self._threads, self._archive = JobThreads(), Archive(name, folder)
        self._incoming, self._outgoing = Incoming(), Outgoing()
        self._runs: dict[RunName, Run] = {}
        self.router = Router(self._runs, self.peers)
        self._timers: Timers[RunName] = Timers()
        self._done_here: deque[JobDone] = deque()
        self._changed: dict[Run, None] = {}  # each may have a write, a new deadline, or be gone
        self._unwritten: dict[Run, None] = {}
        self._stopping: Error | None = None

    def run(self) -> None:
        """Until `stop`."""
        try:
            while self._runs or not self._stopping:
                self._turn()
        except BaseException as error:  # no caller may be left waiting on a dead loop
            self.stop(as_error(error))
        finally:
            self._threads.close()
            self.writer.close()
            for item in self._inbox.close():
                if callable(item):
                    item()
            for run in list(self._runs.values()):
                self._remove(run)
            self._transport.close(LAST_WORDS_S)

    # What callers ask for.

    def open(self, run: Run, orders: Iterable[Event] = ()) -> None:
        """The run's machine gets the `orders` before it hears from any peer."""
        self._runs[run.name] = run
        self.writer.note_opening(run.started)
        self.peers.hold(_partners(run))
        if self._stopping:
            return self.end(run, self._stopping)
        for event in (Started(), *orders):
            self.feed(run, event)
        self._receive(self.peers.own_key, self.router.route_early(run))

    def end(self, run: Run, error: Error | None) -> None:
        run.end(error)
        self._changed[run] = None

    def stop(self, why: Error) -> None:
        """End every run with this error, and then the loop."""
        self._stopping = why
        for run in self._runs.values():
            self.end(run, why)

    # One turn.

    def _turn(self) -> None:
        news = self._transport.poll(self._deadline() if self._inbox.may_sleep() else 0.0)
        for item in self._inbox.take(news.woken):
            self._take(item)
        for peer in news.connected:
            self._reconnected(peer)
        for arrival in news.arrivals:
            self._receive(arrival.peer, self.router.route(arrival, self._looked))
        now = self._now()
        self.stalls.note_reading(now, news.unread)
        for name in self._timers.expired(now):
            self._changed[run := self._runs[name]] = None
            if event := run.due_event(now):
                self.feed(run, event)
        self._catch_up()
        self._settle(now)
        self.links.flush(now)
        self._transport.flush()
        self._start_reads()  # for which the flush has made room
        self.router.early.expire(now)
        self.writer.tend(now)
        self.progress.publish(self._runs, now)

    def _deadline(self) -> float:
        if self._done_here or self._changed:
            return 0.0
        writes = self.writer.free_at if self._unwritten else math.inf
        timers = min(self._timers.next, self.links.timers.next, self.writer.credits.sync_at)
        return min(timers, writes, self._looked + LONGEST_SLEEP_S)

    def _now(self) -> float:
        now = time.monotonic()
        if now - self._looked > STALL_S:
            self.stalls.note_pause(now - self._looked - LONGEST_SLEEP_S, now)
        self._looked = now
        return now

    def _catch_up(self) -> None:
        """Finish what needs no other thread and no socket."""
        self._start_reads()
        while self._done_here or self.peers.to_self:
            if self._done_here:
                self._job_done(self._done_here.popleft())
            else:
                routed = self.router.route_own(self.peers.to_self.popleft(), self._looked)
                self._receive(self.peers.own_key, routed)

    def _settle(self, now: float) -> None:
        """Set each changed run's timer, let go of those that are over, and write for the rest."""
        for run in self._changed:
            if run.gone:
                self._remove(run)
            else:
                self._timers.wake(run.name, run.deadline(now))
                if run.wants_write(now):
                    self._unwritten[run] = None
        self._changed.clear()
        if self._unwritten and now >= self.writer.free_at:
            writes = [run.begin_write() for run in self._unwritten if run.wants_write(now)]
            self._unwritten.clear()
            for write in (write for write in writes if write.last):
                self._outgoing.forget(write.run)  # its source is about to be closed
            self.writer.begin(writes, now, self._inbox.put)

    def _remove(self, run: Run) -> None:
        if self._runs.get(run.name) is run:
            del self._runs[run.name]
            self._timers.cancel(run.name)
            self._outgoing.forget(run)
            if run.machine.role is Role.OBSERVER:
                self.workload.forget(run.roster.transfer)
            self.peers.release(_partners(run))
            self._registry.remove(run)

    # What comes in.

    def _take(self, item: _Item) -> None:
        if isinstance(item, JobDone):
            self._job_done(item)
        elif isinstance(item, Written):
            for write in self.writer.end(item, self._inbox.put):
                self._changed[write.run] = None
                self._perform_all(write.run, write.run.end_write(write))
        elif isinstance(item, Reply):
            self._archive.settle(item.question)
            self._transport.charge(item.question.peer, item.cost_s)
            if item.envelope:
                self.peers.send(item.question.peer, item.envelope)
        else:
            item()

    def _reconnected(self, peer: bytes) -> None:
        self.links.reconnected(peer)
        for run in self._runs.values():
            if node := run.roster.by_curve_key.get(peer):
                self.feed(run, Reconnected(node))

    def _receive(self, peer: bytes, items: Iterable[Routed]) -> None:
        for item in items:
            if isinstance(item, ForRun):
                message = item.event.message
                if not (isinstance(message, Chunk) and self._incoming.drops(*item, message)):
                    self.feed(*item)
            elif isinstance(item, Segment):
                self.links.receive(peer, item, self._now())
            elif self._archive.accepts(item):
                self._threads.chunks.submit(partial(self._look_up, item), lane="archive")

    def _look_up(self, question: Question) -> None:
        self._inbox.put(self._archive.look_up(question))

    def _job_done(self, done: JobDone) -> None:
        run, job, answer = done.run, done.job, done.answer
        run.jobs_running -= 1
        self._changed[run] = None
        if isinstance(job, StoreChunk):
            self._incoming.count(run, -len(job.payload))
            for loss in self._incoming.losses():
                self.feed(*loss)
        elif isinstance(job, ReadChunk):
            self._outgoing.note_read(run, job)
        if isinstance(answer, Delivered):
            run.deliver(done.value)
        if not isinstance(answer, Error):
            self.feed(run, answer)
        elif not isinstance(answer, Cancelled):  # that one only answers `end`
            self.end(run, answer)

    # What goes out.

    def feed(self, run: Run, event: Event) -> None:
        if not run.ended:
            self._changed[run] = None
            try:
                effects = run.step(event, self._now())
            except Exception as error:  # a bug must not take the node's other transfers with it
                return run.end(as_error(error))
            self._perform_all(run, effects)

    def _perform_all(self, run: Run, effects: list[Effect]) -> None:
        try:
            for effect in effects:
                if not run.ended:
                    self._perform(run, effect)
        except Exception as error:
            run.end(as_error(error))

    def _perform(self, run: Run, effect: Effect) -> None:
        if isinstance(effect, Send):
            if not run.is_silent:
                self.peers.send_for(run.roster, run.machine.role, effect.to, effect.message)
        elif isinstance(effect, ReadChunk):
            self._outgoing.add(run, effect)
        elif isinstance(effect, Announce):
            run.announce(effect.certificate)
        elif isinstance(effect, Fail):
            run.fail(effect.error)
        elif isinstance(effect, EndRole):
            run.end(effect.error)
        elif isinstance(effect, Job):
            self._start(run, effect)

    def _start_reads(self) -> None:
        for run, job in self._outgoing.ready(self._transport.queued_payloads):
            self._start(run, job)

    def _start(self, run: Run, job: Job) -> None:
        log = run.journal.writer.head
        if done := jobs.do_if_quick(run, job, log):
            self._done_here.append(done)
        else:
            self._threads.submit(run, job, lambda: self._inbox.put(jobs.do(run, job, log)))
        run.jobs_running += 1
        if isinstance(job, StoreChunk):
            self._incoming.count(run, len(job.payload))


def _partners(run: Run) -> list[Member]:
    return [] if run.is_silent else partners(run.roster, run.machine.role)

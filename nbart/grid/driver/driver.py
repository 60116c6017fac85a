"""The engine's loop: events from the workers go in, and its effects are carried out."""

import itertools
import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from nbart.errors import Error
from nbart.grid import explain, texts
from nbart.grid.cache.cache import Cache
from nbart.grid.cache.keys import Keys
from nbart.grid.credit.crediting import Crediting
from nbart.grid.driver.checks.comparing import Comparing
from nbart.grid.driver.checks.disputes import Disputes
from nbart.grid.driver.checks.fetching import Fetching
from nbart.grid.driver.checks.suspects import Suspects
from nbart.grid.driver.observing import Observing, terms_of
from nbart.grid.driver.options import Options
from nbart.grid.driver.progress import Display, Tally
from nbart.grid.driver.temporary_logs import TemporaryLogs
from nbart.grid.driver.unfinished import Unfinished
from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.notes import Harmed
from nbart.grid.engine.rules import Rules
from nbart.grid.engine.snapshots import Overview
from nbart.grid.exchange.exchange import LOOK_EVERY_S, Exchange
from nbart.grid.exchange.folders import Folder
from nbart.grid.exchange.messages import CertificateWanted, Certified, Notice, Supply, Take, Voted
from nbart.grid.home.roll import Roll
from nbart.grid.loop import Loop
from nbart.grid.members.members import Members
from nbart.grid.members.recruiter import Recruiter
from nbart.grid.results import PendingCertificate
from nbart.grid.steps import DRIVER
from nbart.grid.worker import hosting
from nbart.grid.worker.work import Work
from nbart.model.certificate import Certificate
from nbart.node.node import Node

if TYPE_CHECKING:
    from nbart.grid.driver.executor.batch import Batch

CALLBACK_THREADS = 32

_log = logging.getLogger("nbart")


@dataclass
class _Task:
    batch: "Batch"
    work: Work | None = None
    running: set[str] = field(default_factory=set)  # workers


class Driver:
    """It belongs to `loop`. Whatever runs the caller's code is handed on to `results`."""

    def __init__(
        self,
        options: Options,
        recruiter: Recruiter,
        roll: Roll,
        node: Node,
        folder: Folder,
        display: Display,
    ) -> None:
        self.options, self._display = options, display
        apart, strict = options.domain is not None, recruiter.strangers
        rules = Rules(
            options.faulty, apart, options.grace_s, join_s=recruiter.join_s, strict=strict
        )
        self.engine = Engine(rules, roll.standings())
        self.loop = Loop("engine", self._turn, self._crashed)
        self.results = Loop("results")
        self.callbacks = ThreadPoolExecutor(CALLBACK_THREADS, "nbart-callback")
        self._threads: dict[str, Loop] = {}  # for the calls that run on the driver
        self.exchange = Exchange(node, folder.path, self.loop, self._tell)
        self.members = Members(
            recruiter, roll, self.loop, self.exchange, self.feed, self._take, self._warn_of
        )
        workers_keep = recruiter.strangers or options.worker_logs is not None
        self.crediting = Crediting(
            self.members, self.loop, partial(self.run_here, "credit"), workers_keep
        )
        self.temporary_logs: TemporaryLogs | None = None
        if not node._folder.durable:
            self.temporary_logs = TemporaryLogs(node, partial(self.run_here, "credit"))
            self.crediting.on_statement = self.temporary_logs.credited
        self.observing = Observing(
            self.exchange,
            self.loop,
            self.crediting,
            self.temporary_logs,
            self.members.order,
            self._transfer_ended,
        )
        self._fetching = Fetching(self.members)
        self._comparing = Comparing(self, self._fetching, self._warn_of)
        self.disputes = Disputes(self, self._fetching)
        self.trusts = roll.trusts
        self.suspects = Suspects(roll.trusts, self._warn_of, roll.domain_of_voter)
        self.unfinished = Unfinished(display.draw)
        self.on_look: Callable[[list[Tally]], None] = lambda tallies: None
        self.warnings: deque[tuple[float, str]] = deque(maxlen=10)  # the latest, with their times
        self.cache: Cache | None = None
        if options.cache is not None:
            keys, holdings = Keys(options.grid, options.plain), self.exchange.holdings
            self.cache = Cache(options.cache, keys, holdings, self.say, self._warn_of)
        self.on_room: Callable[[], bool] = lambda: False  # whether it has submitted a task
        self.pending: dict[str, PendingCertificate] = {}  # of the values that are not settled
        self.deliveries: dict[str, PendingCertificate] = {}  # which workers may ask for
        self.frozen = False  # the grid is closing, and the engine is told nothing more
        self._none_warning = threading.Lock()  # taken for good by whoever gives it
        self._asked: set[tuple[str, str]] = set()  # workers, and whose certificates they wait for
        self._tasks: dict[str, _Task] = {}
        self._held: dict[str, Batch | None] = {}  # the values that the caller wants
        self._numbers: defaultdict[str, Iterator[int]] = defaultdict(partial(itertools.count, 1))
        self._certificates: dict[str, Certificate | None] = {}
        self._events: deque[ev.Event] = deque()
        self._now, self._read_at, self._next_look = 0.0, time.monotonic(), 0.0

    # For those who submit.

    def new_name(self, kind: str) -> str:
        """For a task, a job or a shared value. Safe to call from any thread."""
        return f"{self.options.prefix}{kind}{next(self._numbers[kind])}"

    def submit(self, plan: ev.Plan, batch: "Batch") -> None:
        self._tasks[plan.name] = _Task(batch)
        self._held.update(dict.fromkeys(plan.outputs, batch))
        self.pending.update(batch.certificates)
        self.feed(ev.Submitted(plan))

    def share(self, value: str, fingerprint: ev.Fingerprint) -> None:
        """Offer the workers a value that the driver's node holds."""
        self._held[value] = None
        self.feed(ev.Shared(value, fingerprint, "the driver"))

    def release(self, value: str) -> None:
        """A file that the caller has been given lasts until the grid is closed."""
        if value in self._held and not self.exchange.holdings.has_given(value):
            del self._held[value]
            self.feed(ev.Released(value))

    def release_all(self) -> None:
        held, self._held = self._held, {}
        for value in held:
            self.feed(ev.Released(value))

    def run_here(self, thread: str, job: Callable[[], object]) -> None:
        """On a thread of that name, which runs one job at a time."""
        if thread not in self._threads:
            self._threads[thread] = Loop(thread)
            self._threads[thread].start()
        self._threads[thread].post(job)

    def open_certificates(self) -> list[PendingCertificate]:
        return [it for name, it in self.pending.items() if self.engine.delivering(name)]

    def overview(self) -> Overview:
        return self.engine.overview(self._now)

    def say(self, line: str) -> None:
        self.results.post(self._display.say, line)

    def warn_of_none(self, title: str) -> None:
        """Once for each grid. Safe to call from any thread."""
        if self._none_warning.acquire(blocking=False):
            self._warn_of(
                f"{title} returned None, so nothing that it did has been checked: workers compare "
                "only what a call returns. If it writes, return the data, and write it in a "
                "function that is marked with `nbart.grid.once`."
            )

    # Events.

    def _clock(self) -> float:
        """The driver's own stalls are nobody's lateness, so they do not count."""
        before, self._read_at = self._read_at, time.monotonic()
        self._now += min(self._read_at - before, 1.5 * LOOK_EVERY_S)
        return self._now

    def feed(self, event: ev.Event) -> None:
        """An effect may lead to another event, which waits until this one's effects are done."""
        if self.frozen:
            return
        self._events.append(event)
        if len(self._events) > 1:
            return
        while self._events:
            for effect in self.engine.handle(self._events[0], self._clock()):
                _EFFECTS[type(effect)](self, effect)
            self._events.popleft()

    def _turn(self) -> float:
        if not self.frozen:
            if self._clock() >= self.engine.deadline:
                self.feed(ev.Tick())
            while self.engine.has_room and self.on_room():
                pass
            if self._now >= self._next_look:
                self._next_look = self._now + LOOK_EVERY_S
                self._look()
        self.members.flush()
        return (
            LOOK_EVERY_S if self.frozen else min(self.engine.deadline, self._next_look) - self._now
        )

    def _look(self) -> None:
        self.members.roll.note_benched(self.engine.snapshot)
        self.members.look()
        self.exchange.look()
        if self.temporary_logs:
            self.temporary_logs.look(self.observing.awaiting_credit())
        self._fetching.look()
        self.disputes.look()
        self.members.recruiter.look(self.engine.snapshot, self.unfinished.calls)
        lines, tallies = self.unfinished.progress()
        self.results.post(self._display.show, lines)
        self.results.post(self._display.follow, tallies)
        self.on_look(tallies)

    def _crashed(self, error: Exception) -> None:
        _log.error("the grid's engine has stopped", exc_info=error)
        self.frozen = True
        failure = Error(f"the grid's engine has stopped: {texts.brief(error)}")
        failure.__cause__ = error
        self.results.post(self.abort, failure)

    def abort(self, error: Error) -> None:
        """Nothing that is unfinished will finish."""
        self.unfinished.abort(error)
        for pending in list(self.pending.values()):
            if not pending.done():
                pending.set_result(None)

    def _tell(self, notice: Notice) -> None:
        self.loop.post(self._take, DRIVER, notice)

    def _take(self, worker: str, notice: Notice) -> None:
        if isinstance(notice, Voted):
            vote = notice.vote
            if (task := self._tasks.get(notice.task)) and worker in task.running:
                task.running.remove(worker)
                vote = task.batch.voted(worker, notice)
            self.feed(ev.ReplicaEnded(notice.task, worker, vote))
            self.disputes.voted(notice.task, worker)
        elif not isinstance(notice, CertificateWanted):
            self.feed(notice)
        elif (worker, notice.value) not in self._asked:
            self._asked.add((worker, notice.value))
            answer = partial(self.loop.post, self._send_certificate, worker, notice.value)
            if pending := self.deliveries.get(notice.value):
                pending.add_done_callback(answer)
            else:
                answer(None)

    def _send_certificate(
        self, worker: str, value: str, pending: PendingCertificate | None
    ) -> None:
        self._asked.discard((worker, value))
        self.members.order(worker, Certified(value, pending.result() if pending else None))

    def _transfer_ended(self, value: str, certificate: Certificate | None) -> None:
        if certificate:
            self._certificates[value] = certificate
        if self.frozen:
            self._settled(fx.Settled(value, certificate.transfer if certificate else ""))
        unpaid = tuple(certificate.withheld_producers) if certificate else ()
        self.feed(ev.TransferEnded(value, certificate is not None, unpaid))

    # Effects.

    def _start(self, effect: fx.Start) -> None:
        task = self._tasks[effect.task]
        task.work = task.work or task.batch.work()
        task.running.add(effect.worker)
        for value in task.work.outputs:
            self.disputes.make_way(effect.worker, value)
        if effect.worker != DRIVER:
            self.members.run(effect.worker, task.work, effect.inputs)
            return
        self.feed(ev.ReplicaBegan(effect.task, DRIVER))
        vote = partial(hosting.vote, task.work, effect.inputs, self.exchange.holdings, DRIVER)
        self.run_here("driver-replicas", lambda: self._tell(vote()))

    def _produce(self, effect: fx.Produce) -> None:
        shipment = effect.shipment
        names = (*shipment.producers, *shipment.consumers)
        self.observing.told_to_produce(shipment.name, effect.node)
        digest = (
            shipment.fingerprint.digest if effect.adopted else b""
        )  # the others must not learn it
        self.members.order(effect.node, Supply(shipment.value, terms_of(shipment), digest), names)

    def _consume(self, effect: fx.Consume) -> None:
        shipment = effect.shipment
        self.disputes.make_way(effect.node, shipment.value)
        ignored = self.observing.ignored(shipment.name)
        order = Take(shipment.value, shipment.fingerprint, terms_of(shipment), ignored)
        self.members.order(effect.node, order, (*shipment.producers, *shipment.consumers))

    def _copy(self, effect: fx.Copy) -> None:
        self.disputes.make_way(effect.node, effect.value)
        self.members.copy(effect)

    def _compare(self, effect: fx.Compare) -> None:
        self._comparing.compare(effect, self._tasks[effect.task].batch.subject(labelled=False))

    def _disputed(self, effect: fx.Disputed) -> None:
        task = self._tasks.get(effect.task)
        self.disputes.open(effect, task.batch.subject() if task else None)

    def _caught(self, effect: fx.Caught) -> None:
        def take_results_back() -> None:
            stores = [self.cache.store] if self.cache else []
            cached = sum(store.remove_unchecked(it) for store in stores for it in effect.voters)
            self.suspects.caught(effect, cached)

        for voter in effect.voters:
            self.members.roll.note_caught(voter)
        self.results.post(take_results_back)

    def _agreed(self, effect: fx.Agreed) -> None:
        task = self._tasks[effect.task]
        task.batch.agreed(effect, others_run=bool(task.running))

    def _ready(self, effect: fx.Ready) -> None:
        if batch := self._held.get(effect.value):
            batch.ready(effect.value)

    def _failed(self, effect: fx.Failed) -> None:
        if batch := self._held.get(effect.value):
            batch.failed(effect.value, effect.fault)

    def _settled(self, effect: fx.Settled) -> None:
        self.observing.settled(effect.value, effect.transfer)
        certificate = self._certificates.pop(effect.value, None)
        if pending := self.pending.pop(effect.value, None):
            self.results.post(pending.set_result, certificate)  # after the lines that led to it

    def _finished(self, effect: fx.Finished) -> None:
        self.crediting.finished(effect.task)
        if (task := self._tasks.pop(effect.task)).running:
            self.disputes.await_dissent(effect.task, task.batch.subject(), task.running)
        self._comparing.finished(effect.task)
        self.members.recruiter.finished(effect.task)

    def _note(self, effect: fx.Note) -> None:
        task, text = self._tasks.get(effect.task), explain.note(effect)
        self.say(task.batch.prefix + text if task else text)

    def _warn(self, effect: fx.Warn) -> None:
        def warn(where: explain.Where) -> None:
            self._warn_of(explain.note(effect, where))

        if isinstance(about := effect.about, Harmed) and about.task:
            self.disputes.when_described(about.detail, about.worker, warn)
        else:
            warn(explain.NOWHERE)

    def _warn_of(self, text: str) -> None:
        _log.warning("%s", text)
        self.warnings.append((time.time(), text))
        self.results.post(self._display.warn, text)

    def stop(self) -> None:
        self.loop.stop()
        for thread in self._threads.values():
            thread.stop(0.1)
        with suppress(Error):
            self.exchange.node.close(wait=False)


_EFFECTS: dict[type, Callable[[Driver, Any], object]] = {
    fx.Start: Driver._start,
    fx.Halt: lambda driver, effect: driver.members.halt(effect),
    fx.Probe: lambda driver, effect: driver.members.probe(effect),
    fx.StandingChanged: lambda driver, effect: driver.members.roll.note_standing(effect),
    fx.Observe: lambda driver, effect: driver.observing.observe(effect),
    fx.Expect: lambda driver, effect: driver.observing.expect(effect),
    fx.Expire: lambda driver, effect: driver.observing.expire(effect.transfer),
    fx.Produce: Driver._produce,
    fx.Consume: Driver._consume,
    fx.Abandon: lambda driver, effect: driver.members.order(effect.node, effect),
    fx.Copy: Driver._copy,
    fx.Drop: lambda driver, effect: driver.disputes.drop(effect),
    fx.Compare: Driver._compare,
    fx.Disputed: Driver._disputed,
    fx.Caught: Driver._caught,
    fx.Agreed: Driver._agreed,
    fx.Ready: Driver._ready,
    fx.Failed: Driver._failed,
    fx.Settled: Driver._settled,
    fx.Finished: Driver._finished,
    fx.Note: Driver._note,
    fx.Warn: Driver._warn,
}

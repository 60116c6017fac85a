"""The engine's loop: events from the workers go in, and its effects are carried out."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from nbart.errors import Error
from nbart.grid import explain, texts
from nbart.grid.driver.observing import Observing, terms_of
from nbart.grid.driver.options import Options
from nbart.grid.driver.progress import Display
from nbart.grid.driver.tasks import Submission
from nbart.grid.driver.unfinished import Unfinished
from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.rules import Rules
from nbart.grid.exchange.exchange import LOOK_EVERY_S, Exchange
from nbart.grid.exchange.folders import Folder
from nbart.grid.exchange.messages import CertificateWanted, Certified, Notice, Supply, Take, Voted
from nbart.grid.home.roll import Roll
from nbart.grid.loop import Loop
from nbart.grid.members.members import Members
from nbart.grid.members.recruiter import Recruiter
from nbart.grid.results import Receipt
from nbart.grid.steps import DRIVER
from nbart.grid.worker import hosting
from nbart.grid.worker.work import Work
from nbart.model.certificate import Certificate
from nbart.node.node import Node

_log = logging.getLogger("nbart")


@dataclass
class _Task:
    submission: Submission
    work: Work | None = None
    started: dict[str, float] = field(default_factory=dict)
    ended: dict[str, tuple[float, Mapping[int, str]]] = field(default_factory=dict)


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
        self._own_replicas: Loop | None = None
        self.exchange = Exchange(node, folder.path, self.loop, self._tell)
        self.members = Members(
            recruiter, roll, self.loop, self.exchange, self.feed, self._take, self._warn_of
        )
        self.observing = Observing(self.exchange, self.loop, self._transfer_ended)
        self.unfinished = Unfinished()
        self.on_room: Callable[[], bool] = lambda: False  # whether it has submitted a task
        self.receipts: dict[str, Receipt] = {}  # of the values that are not settled
        self.deliveries: dict[str, Receipt] = {}  # which workers may ask for
        self.lasting: list[object] = []  # what holds the files that the caller has been given
        self.frozen = False  # the grid is closing, and the engine is told nothing more
        self._warned_of_none = False
        self._asked: set[tuple[str, str]] = set()  # workers, and whose certificates they wait for
        self._tasks: dict[str, _Task] = {}
        self._held: dict[str, Submission] = {}
        self._certificates: dict[str, Certificate | None] = {}
        self._events: deque[ev.Event] = deque()
        self._now, self._read_at, self._next_look = 0.0, time.monotonic(), 0.0

    # For those who submit.

    def submit(
        self, plan: ev.Plan, submission: Submission, receipts: Mapping[str, Receipt]
    ) -> None:
        self._tasks[plan.name] = _Task(submission)
        self._held.update(dict.fromkeys(plan.outputs, submission))
        self.receipts.update(receipts)
        self.feed(ev.Submitted(plan))

    def release(self, value: str) -> None:
        if self._held.pop(value, None):
            self.feed(ev.Released(value))

    def release_all(self) -> None:
        for value in list(self._held):
            self.release(value)

    def open_receipts(self) -> list[Receipt]:
        return [it for name, it in self.receipts.items() if self.engine.delivering(name)]

    def say(self, line: str) -> None:
        self.results.post(self._display.say, line)

    def warn_of_none(self, title: str) -> None:
        if not self._warned_of_none:
            self._warned_of_none = True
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
        self.members.look()
        self.exchange.look()
        self.members.recruiter.look(self.engine.snapshot, self.unfinished.calls)
        self.results.post(self._display.show, self.unfinished.standings(self.engine))

    def _crashed(self, error: Exception) -> None:
        _log.error("the grid's engine has stopped", exc_info=error)
        self.frozen = True
        failure = Error(f"the grid's engine has stopped: {texts.brief(error)}")
        failure.__cause__ = error
        self.results.post(self.abort, failure)

    def abort(self, error: Error) -> None:
        """Nothing that is unfinished will finish."""
        self.unfinished.abort(error)
        for receipt in list(self.receipts.values()):
            if not receipt.done():
                receipt.set_result(None)

    def _tell(self, notice: Notice) -> None:
        self.loop.post(self._take, DRIVER, notice)

    def _take(self, worker: str, notice: Notice) -> None:
        if isinstance(notice, Voted):
            if (task := self._tasks.get(notice.task)) and worker in task.started:
                task.ended[worker] = self._clock() - task.started.pop(worker), notice.traces
            self.feed(ev.ReplicaEnded(notice.task, worker, notice.vote))
        elif not isinstance(notice, CertificateWanted):
            self.feed(notice)
        elif (worker, notice.value) not in self._asked:
            self._asked.add((worker, notice.value))
            answer = partial(self.loop.post, self._send_certificate, worker, notice.value)
            if receipt := self.deliveries.get(notice.value):
                receipt.add_done_callback(answer)
            else:
                answer(None)

    def _send_certificate(self, worker: str, value: str, receipt: Receipt | None) -> None:
        self._asked.discard((worker, value))
        self.members.order(worker, Certified(value, receipt.result() if receipt else None))

    def _transfer_ended(self, value: str, certificate: Certificate | None) -> None:
        if certificate:
            self._certificates[value] = certificate
        if self.frozen:
            self._settled(fx.Settled(value, ""))
        self.feed(ev.TransferEnded(value, certificate is not None))

    # Effects.

    def _start(self, effect: fx.Start) -> None:
        task = self._tasks[effect.task]
        task.work = task.work or task.submission.work()
        task.started[effect.worker] = self._now
        if effect.worker != DRIVER:
            self.members.run(effect.worker, task.work, effect.inputs)
            return
        self.feed(ev.ReplicaBegan(effect.task, DRIVER))
        if self._own_replicas is None:
            self._own_replicas = Loop("driver-replicas")
            self._own_replicas.start()
        vote = partial(hosting.vote, task.work, effect.inputs, self.exchange.holdings, DRIVER)
        self._own_replicas.post(lambda: self._tell(vote()))

    def _produce(self, effect: fx.Produce) -> None:
        shipment = effect.shipment
        names = (*shipment.producers, *shipment.consumers)
        self.members.order(effect.node, Supply(shipment.value, terms_of(shipment)), names)

    def _consume(self, effect: fx.Consume) -> None:
        shipment = effect.shipment
        order = Take(shipment.value, shipment.fingerprint, terms_of(shipment))
        self.members.order(effect.node, order, (*shipment.producers, *shipment.consumers))

    def _agreed(self, effect: fx.Agreed) -> None:
        task = self._tasks[effect.task]
        ended = [task.ended[worker] for worker in effect.workers]
        task.submission.agreed(effect, max(seconds for seconds, _ in ended), ended[0][1])

    def _ready(self, effect: fx.Ready) -> None:
        if submission := self._held.get(effect.value):
            submission.ready(effect.value)

    def _failed(self, effect: fx.Failed) -> None:
        if submission := self._held.get(effect.value):
            submission.failed(effect.value, effect.fault)

    def _settled(self, effect: fx.Settled) -> None:
        certificate = self._certificates.pop(effect.value, None)
        if receipt := self.receipts.pop(effect.value, None):
            self.results.post(receipt.set_result, certificate)  # after the lines that led to it

    def _note(self, effect: fx.Note) -> None:
        task, text = self._tasks.get(effect.task), explain.note(effect)
        self.say(task.submission.note(text) if task else text)

    def _warn(self, effect: fx.Warn) -> None:
        self._warn_of(explain.note(effect))

    def _warn_of(self, text: str) -> None:
        _log.warning("%s", text)
        self.results.post(self._display.warn, text)

    def stop(self) -> None:
        self.loop.stop()
        if self._own_replicas:
            self._own_replicas.stop(0.1)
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
    fx.Copy: lambda driver, effect: driver.members.copy(effect),
    fx.Drop: lambda driver, effect: driver.members.order(effect.node, effect),
    fx.Agreed: Driver._agreed,
    fx.Ready: Driver._ready,
    fx.Failed: Driver._failed,
    fx.Settled: Driver._settled,
    fx.Finished: lambda driver, effect: driver._tasks.pop(effect.task),
    fx.Note: Driver._note,
    fx.Warn: Driver._warn,
}

"""Calls on their way into the engine: queued, batched, and split again if a batch fails."""

import itertools
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial
from typing import Protocol

from nbart.errors import Error
from nbart.grid import explain
from nbart.grid.driver import tasks
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor import batching
from nbart.grid.driver.executor.arrivals import Arrival, Outcome, Repeated
from nbart.grid.driver.executor.batching import Pace
from nbart.grid.driver.tasks import Submission
from nbart.grid.engine.effects import Agreed, Cause, Fault
from nbart.grid.engine.events import Plan
from nbart.grid.errors import JobFailed
from nbart.grid.references import Parcel
from nbart.grid.results import Receipt
from nbart.grid.steps import DRIVER
from nbart.grid.values import Classes
from nbart.grid.worker.work import Work


class Calls(Protocol):
    """Some calls of one function, and whoever waits for them."""

    @property
    def title(self) -> str: ...

    @property
    def pace(self) -> Pace: ...

    @property
    def unwanted(self) -> bool:
        """Whether all are cancelled."""

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice) -> "Calls": ...

    def parcels(self) -> Sequence[Parcel]: ...

    def watch(self, batch: "Batch") -> None:
        """Call its `reconsider` on the loop when a call is cancelled."""

    def begin(self) -> None:
        """They are about to run: leave out those that are cancelled."""

    def finish(self, outcomes: Sequence[Outcome], batch: "Batch | None") -> bool:
        """On the results' thread. Returns whether it has taken over the release of the value."""


class Series(Protocol):
    """Calls that wait in the driver."""

    def __len__(self) -> int: ...

    def take(self, at_once: float) -> Calls | None: ...

    def take_all(self) -> Calls: ...


class Launcher:
    """It belongs to the engine's loop."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.queue: deque[Series] = deque()
        self._numbers = itertools.count(1)
        driver.on_room = self._feed

    def new_name(self) -> str:
        """Safe to call from any thread."""
        return f"{self.driver.options.prefix}task{next(self._numbers)}"

    def plan(
        self, name: str, title: str, parcels: Sequence[Parcel], calls: int, kept: bool
    ) -> Plan:
        options = self.driver.options
        return Plan(
            name,
            (name,),
            tasks.inputs_of(parcels),
            options.faulty,
            options.team_size,
            standby=options.standby is not False,
            consumers=() if kept else (DRIVER,),
            calls=calls,
            title=f"{title} ({name})",
        )

    def _feed(self) -> bool:
        """Only one task at a time waits in the engine, so a million calls cost no more there."""
        if not self.queue:
            return False
        series, options = self.queue[0], self.driver.options
        replicas = options.team_size if options.standby is False else options.faulty + 1
        calls = series.take(max(1.0, self.driver.members.slots / replicas))
        if not len(series):
            self.queue.popleft()
        if calls is not None:
            self.launch(calls)
        return True

    def launch(self, calls: Calls) -> None:
        try:
            parcels = calls.parcels()
        except Error as error:
            self.split_or_fail(calls, error)
            return
        sources = [source for parcel in parcels for source in parcel.sources]
        tasks.when_known(self.driver.loop, sources, partial(self._submit, calls))

    def _submit(self, calls: Calls) -> None:
        parcels = calls.parcels()
        if calls.unwanted:
            self.fail(calls, CancelledError())
        elif error := tasks.upstream_error(s for parcel in parcels for s in parcel.sources):
            self.split_or_fail(calls, error)
        else:
            batch = Batch(self, calls)
            calls.watch(batch)
            plan = self.plan(batch.name, calls.title, parcels, len(calls), kept=False)
            self.driver.submit(plan, batch, {batch.name: batch.receipt})

    def split_or_fail(self, calls: Calls, error: BaseException) -> None:
        if len(calls) > 1:
            for part in batching.pieces(len(calls)):
                self.launch(calls[part])
        else:
            self.fail(calls, error)

    def fail(self, calls: Calls, error: BaseException) -> None:
        if len(calls):
            self.driver.results.post(calls.finish, Repeated(Outcome(error=error), len(calls)), None)

    def fail_queued(self, error: BaseException) -> None:
        """They have waited for workers as long as the task that has given up."""
        while self.queue:
            self.fail(self.queue.popleft().take_all(), error)


def classes_of(parcels: Sequence[Parcel]) -> Classes:
    own = {number: kind for parcel in parcels for number, kind in parcel.classes.items()}
    return {**tasks.input_classes(parcels), **own}


class Batch(Submission):
    """One task, whose result comes to the driver."""

    def __init__(self, launcher: Launcher, calls: Calls) -> None:
        self._launcher, self._driver = launcher, launcher.driver
        self._calls: Calls | None = calls  # until they have their outcomes
        self.name = launcher.new_name()
        self.receipt: Receipt = Future()
        self._started, self.seconds = False, 0.0
        self._arrival: Arrival | None = None

    def reconsider(self) -> None:
        if self._calls is not None and self._calls.unwanted and not self._started:
            self._launcher.fail(self._let_go(), CancelledError())

    def _let_go(self) -> Calls:
        calls, self._calls = self._calls, None
        assert calls is not None
        self._driver.release(self.name)
        return calls

    def work(self) -> Work:
        self._started = True
        if self._calls is not None:
            self._calls.begin()
        parcels = () if self._calls is None else self._calls.parcels()
        return tasks.work_of(self.name, (self.name,), parcels, None)

    def agreed(self, agreed: Agreed, seconds: float, traces: Mapping[int, str]) -> None:
        if (calls := self._calls) is None:
            return
        (fingerprint,), parcels = agreed.outputs, calls.parcels()
        size_bytes = max(fingerprint.size_bytes, sum(len(parcel.data) for parcel in parcels))
        self.seconds = agreed.seconds
        calls.pace.learn(max(1, len(calls)), seconds, size_bytes)
        holdings = self._driver.exchange.holdings
        self._arrival = Arrival(holdings, self.name, fingerprint, classes_of(parcels), traces)

    def ready(self, value: str) -> None:
        calls, self._calls = self._calls, None
        self._driver.results.post(self._deliver, calls, self._arrival)

    def _deliver(self, calls: Calls, arrival: Arrival) -> None:
        taken_over = calls.finish(arrival.outcomes(len(calls)), self)
        if not taken_over and not arrival.fingerprint.raw:  # a file lasts until the grid is closed
            self._driver.loop.post(self._driver.release, self.name)

    def failed(self, value: str, fault: Fault) -> None:
        if self._calls is None:
            return
        calls = self._let_go()
        if fault.cause is Cause.STARVED:
            self._launcher.fail_queued(JobFailed(explain.fault(fault)))
        if len(calls) > 1 and fault.cause is not Cause.STARVED:
            self._launcher.split_or_fail(calls, CancelledError())
        else:  # behind the failure of the input from which it comes
            self._driver.results.post(self._fail, calls, fault)

    def _fail(self, calls: Calls, fault: Fault) -> None:
        error = tasks.error_of(fault, (s for parcel in calls.parcels() for s in parcel.sources))
        calls.finish([Outcome(error=error)] * len(calls), None)

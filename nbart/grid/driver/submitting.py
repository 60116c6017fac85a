"""`submit` and `keep`: calls that each have a future."""

import weakref
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from typing import Any, NamedTuple

from nbart.errors import Error
from nbart.grid import references, texts
from nbart.grid.driver import tasks
from nbart.grid.driver.arrivals import Arrival, Outcome
from nbart.grid.driver.batching import Pace
from nbart.grid.driver.calls import Batch, Launcher, classes_of
from nbart.grid.driver.futures import GridFuture, Kept
from nbart.grid.driver.tasks import Submission
from nbart.grid.engine.effects import Agreed, Fault
from nbart.grid.engine.events import Asked
from nbart.grid.exchange.holdings import SMALL_BYTES
from nbart.grid.references import Parcel, Source
from nbart.grid.worker.replica import Work

# A batch's calls end together, and cannot be cancelled. So it is a small part of what waits.
WAITING_PER_BATCHED_CALL = 32


def title_of(function: object) -> str:
    while isinstance(function, partial):
        function = function.func
    name = getattr(function, "__name__", None)
    return texts.line(name if isinstance(name, str) else type(function).__name__)


class _Call(NamedTuple):
    parcel: Parcel
    future: GridFuture[Any]


class _Calls:
    def __init__(self, launcher: Launcher, title: str, pace: Pace, calls: list[_Call]) -> None:
        self._launcher, self.title, self.pace, self._calls = launcher, title, pace, calls

    @property
    def unwanted(self) -> bool:
        return all(call.future.done() for call in self._calls)

    def __len__(self) -> int:
        return len(self._calls)

    def __getitem__(self, part: slice) -> "_Calls":
        return _Calls(self._launcher, self.title, self.pace, self._calls[part])

    def parcels(self) -> list[Parcel]:
        return [call.parcel for call in self._calls]

    def watch(self, batch: Batch) -> None:
        on_cancel = partial(self._launcher.driver.loop.post, batch.reconsider)
        for call in self._calls:
            call.future._on_cancel = on_cancel

    def begin(self) -> None:
        self._calls = [call for call in self._calls if call.future._claim()]

    def finish(self, outcomes: Sequence[Outcome], batch: Batch | None) -> bool:
        driver, large = self._launcher.driver, False
        for (_, future), outcome in zip(self._calls, outcomes, strict=True):
            if batch:
                future._value, future._receipt = batch.name, batch.receipt
                # As an argument, a large result goes from node to node and not through the backend.
                frame = outcome.frame
                large = len(self) == 1 and frame is not None and len(frame.data) > SMALL_BYTES
                future._form = batch.name if large or frame is None else frame
                future._classes = outcome.classes or {}
                if large:
                    weakref.finalize(future, driver.loop.post, driver.release, batch.name)
            _resolve(future, outcome)
        return large


def _resolve(future: GridFuture[Any], outcome: Outcome) -> None:
    if isinstance(outcome.error, CancelledError) and future.cancel():
        return
    future._resolve(*outcome.open())


class _Series:
    """Calls of one function that were submitted one after another."""

    def __init__(self, launcher: Launcher, function: object, title: str) -> None:
        self._launcher, self.function, self._title = launcher, function, title
        self._pace = Pace()
        self.calls: deque[_Call] = deque()

    def __len__(self) -> int:
        return len(self.calls)

    def take(self, at_once: float) -> _Calls | None:
        size = min(self._pace.size(len(self), at_once), len(self) // WAITING_PER_BATCHED_CALL)
        taken = [self.calls.popleft() for _ in range(max(1, size))]
        wanted = [call for call in taken if not call.future.done()]
        return _Calls(self._launcher, self._title, self._pace, wanted) if wanted else None


class Submitter:
    def __init__(self, launcher: Launcher, callbacks: Executor) -> None:
        self._launcher, self._driver, self._callbacks = launcher, launcher.driver, callbacks

    def new_future(self, calls: int = 1) -> GridFuture[Any]:
        driver = self._driver
        future: GridFuture[Any] = GridFuture(
            driver.options.grid, self._callbacks, driver.unfinished
        )
        driver.unfinished.add(future, calls)
        return future

    def _pack(
        self, future: GridFuture[Any], function: Any, args: Any, keywords: Any
    ) -> Parcel | None:
        try:
            return references.pack(self._driver.options.grid, (function, [args], keywords))
        except BaseException as error:
            future._resolve(error=error)
            if not isinstance(error, Error):
                raise
            return None

    def submit(self, function: Callable[..., Any], args: Any, keywords: Any) -> GridFuture[Any]:
        future = self.new_future()
        if parcel := self._pack(future, function, args, keywords):
            self._driver.loop.post(self._queue, function, title_of(function), _Call(parcel, future))
        return future

    def _queue(self, function: object, title: str, call: _Call) -> None:
        launcher, queue = self._launcher, self._launcher.queue
        if call.parcel.sources:
            launcher.launch(_Calls(launcher, title, Pace(), [call]))
            return
        series = queue[-1] if queue else None
        if not isinstance(series, _Series) or series.function is not function:
            queue.append(series := _Series(launcher, function, title))
        series.calls.append(call)

    def keep(self, function: Callable[..., Any], args: Any, keywords: Any) -> Kept:
        ended, loop = self.new_future(), self._driver.loop
        task = _KeptTask(self._launcher, self, ended, title_of(function))
        ended._on_cancel = partial(loop.post, task.drop)
        kept = Kept(ended, task.source, task.fetch)
        weakref.finalize(kept, loop.post, task.drop)
        loop.post(task.launch, self._pack(ended, function, args, keywords))
        return kept


class _KeptTask(Submission):
    """It must not refer to its Kept, except through a fetch that is under way."""

    def __init__(
        self, launcher: Launcher, submitter: Submitter, ended: GridFuture[None], title: str
    ) -> None:
        self._launcher, self._driver, self._submitter = launcher, launcher.driver, submitter
        self._ended, self._title, self._name = ended, title, launcher.new_name()
        self.source = Source(Future(), self._name, ended=ended)
        self._parcel: Parcel | None = None  # which holds its inputs, until it has its result
        self._work: Work | None = None
        self._arrival: Arrival | None = None
        self._arrived = self._raised = False
        self._fault: Fault | None = None
        self._fetches: list[tuple[GridFuture[Any], Kept]] = []

    def launch(self, parcel: Parcel | None) -> None:
        self._parcel = parcel
        tasks.when_known(self._driver.loop, parcel.sources if parcel else (), self._submit)

    def _submit(self) -> None:
        parcel, ended, known = self._parcel, self._ended, self.source.known
        if known.done():
            return
        error = tasks.upstream_error(parcel.sources) if parcel else ended.exception()
        if parcel is None or error:
            self._parcel = None
            known.set_exception(error)
            self._driver.results.post(_resolve, ended, Outcome(error=error))
            self._answer()
            return
        ended._value = self._name
        self._receipt = Future[Any]()
        self.source.classes = classes_of([parcel])
        self._work = tasks.work_of(self._name, (self._name,), [parcel], None)
        plan = self._launcher.plan(self._name, self._title, [parcel], 1, kept=True)
        self._driver.submit(plan, self, {self._name: self._receipt})
        known.set_result(None)
        self._answer()

    def drop(self) -> None:
        """Nothing refers to it any longer, or the grid has cancelled all that has not started."""
        self._parcel = None
        if not self.source.known.done():
            self.source.known.cancel()
        self._driver.release(self._name)
        if not self._ended.done() and not self._ended.cancel():
            self._ended._resolve(error=CancelledError())
        self._answer()

    def work(self) -> Work:
        assert self._work
        self._ended._claim()
        return self._work

    def agreed(self, agreed: Agreed, seconds: float, traces: Mapping[int, str]) -> None:
        holdings, classes = self._driver.exchange.holdings, self.source.classes
        self._arrival = Arrival(holdings, self._name, agreed.outputs[0], classes, traces)
        self._parcel, self._work, self._raised = None, None, agreed.raised
        self._ended._receipt = self._receipt
        if not agreed.raised:
            self._ended._resolve()  # nobody can have given it a callback

    def ready(self, value: str) -> None:
        self._arrived = True
        if self._raised:
            self._driver.results.post(self._deliver, self._ended, None)
        self._answer()

    def failed(self, value: str, fault: Fault) -> None:
        parcel, self._parcel, self._fault = self._parcel, None, fault
        self._driver.results.post(self._fail, fault, parcel)
        self._answer()

    def _fail(self, fault: Fault, parcel: Parcel | None) -> None:
        self._ended._resolve(error=tasks.error_of(fault, parcel.sources if parcel else ()))

    def fetch(self, kept: Kept) -> GridFuture[Any]:
        future = self._submitter.new_future(calls=0)
        self._driver.loop.post(self._fetch, future, kept)
        return future

    def _fetch(self, future: GridFuture[Any], kept: Kept) -> None:
        self._fetches.append((future, kept))
        future._on_cancel = partial(self._driver.loop.post, self._answer)
        self._answer()

    def _answer(self) -> None:
        known = self.source.known
        self._fetches = [fetch for fetch in self._fetches if not fetch[0].done()]
        if not self._fetches or not known.done():
            return
        never_ran = self._ended.cancelled() or tasks.upstream_error([self.source])
        if self._arrived or self._fault or never_ran:
            fetches, self._fetches = self._fetches, []
            for future, kept in fetches:
                self._driver.results.post(self._deliver, future, kept)
        else:
            self._driver.feed(Asked(self._name))

    def _deliver(self, future: GridFuture[Any], kept: Kept | None) -> None:
        if self._arrived and self._arrival:
            (outcome,) = self._arrival.outcomes(1)
            future._value, future._receipt = self._name, self._receipt
            future._form, future._classes, future._hold = self._name, self.source.classes, kept
            if outcome.frame and len(outcome.frame.data) <= SMALL_BYTES:
                future._form, future._hold = outcome.frame, None
            elif outcome.path and kept:  # a file lasts until the grid is closed
                self._driver.lasting.append(kept)
        elif self._ended.cancelled():
            outcome = Outcome(error=CancelledError())
        else:
            error = self._ended.exception(0)
            outcome = Outcome(error=error or (self._fault and tasks.error_of(self._fault, ())))
        _resolve(future, outcome)

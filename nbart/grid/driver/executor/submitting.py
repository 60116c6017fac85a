"""`submit`: calls that each have a future."""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor
from functools import partial
from typing import Any, NamedTuple

from nbart.errors import Error
from nbart.grid import references
from nbart.grid.driver.executor.arrivals import Outcome
from nbart.grid.driver.executor.batching import Pace
from nbart.grid.driver.executor.calls import Batch, Launcher
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.exchange.holdings import SMALL_BYTES
from nbart.grid.references import Parcel
from nbart.grid.texts import title_of

# A batch's calls end together, and cannot be cancelled. So it is a small part of what waits.
WAITING_PER_BATCHED_CALL = 32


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
                future._seconds = batch.seconds
                # As an argument, a large result goes from node to node and not through the backend.
                frame = outcome.frame
                large = len(self) == 1 and frame is not None and len(frame) > SMALL_BYTES
                future._argument.form = batch.name if large or frame is None else frame
                future._argument.classes = outcome.classes or {}
                if large:
                    weakref.finalize(future, driver.loop.post, driver.release, batch.name)
            resolve(future, outcome)
        return large


def resolve(future: GridFuture[Any], outcome: Outcome) -> None:
    future._callers_turn = False
    if not (isinstance(outcome.error, CancelledError) and future.cancel()):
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

    def take_all(self) -> _Calls:
        calls, self.calls = list(self.calls), deque()
        return _Calls(self._launcher, self._title, self._pace, calls)


class Submitter:
    def __init__(self, launcher: Launcher, callbacks: Executor) -> None:
        self.launcher, self._driver, self._callbacks = launcher, launcher.driver, callbacks

    def new_future(self, calls: int = 1) -> GridFuture[Any]:
        driver = self._driver
        future: GridFuture[Any] = GridFuture(
            driver.options.grid, self._callbacks, driver.unfinished
        )
        driver.unfinished.add(future, calls)
        return future

    def pack(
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
        if parcel := self.pack(future, function, args, keywords):
            self._driver.loop.post(self._queue, function, title_of(function), _Call(parcel, future))
        return future

    def _queue(self, function: object, title: str, call: _Call) -> None:
        launcher, queue = self.launcher, self.launcher.queue
        if call.parcel.sources:
            launcher.launch(_Calls(launcher, title, Pace(), [call]))
            return
        series = queue[-1] if queue else None
        if not isinstance(series, _Series) or series.function is not function:
            queue.append(series := _Series(launcher, function, title))
        series.calls.append(call)

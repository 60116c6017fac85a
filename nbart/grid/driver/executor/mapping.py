"""`map`: many calls with no future each, cut into batches as slots come free."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from nbart.errors import Error
from nbart.grid import references
from nbart.grid.driver.executor.arrivals import Outcome
from nbart.grid.driver.executor.batching import Pace
from nbart.grid.driver.executor.calls import Batch, Launcher
from nbart.grid.references import Parcel
from nbart.grid.texts import title_of


def collect(iterables: Sequence[Iterable[Any]]) -> list[Sequence[Any]]:
    """The arguments as they are now, by column. A range stays one, and costs no memory."""
    if all(isinstance(column, range | list | tuple) for column in iterables):
        return [column[:] for column in iterables]  # type: ignore[index]
    columns: list[list[Any]] = [[] for _ in iterables]
    for row in zip(*iterables, strict=False):
        for column, item in zip(columns, row, strict=True):
            column.append(item)
    return [*columns]


class Sweep:
    """One call of `map`, or with `buffersize`, one stretch of it."""

    def __init__(
        self,
        launcher: Launcher,
        function: Callable[..., Any],
        columns: Sequence[Sequence[Any]],
        pace: Pace,
        chunk: int,
    ) -> None:
        self.launcher, self.function, self.columns, self.pace = launcher, function, columns, pace
        self.title, self._chunk = title_of(function), chunk
        self._count = self._left = min(map(len, columns), default=0)
        self._next = 0  # the first call that is in no batch
        self._sources = -1  # how many results the first call refers to
        self.batches: dict[Batch, None] = {}  # that have not started
        self.cancelled = False
        self._arrived = threading.Condition()
        self._outcomes: dict[int, Sequence[Outcome]] = {}  # by the place of the first
        self._error: BaseException | None = None  # of all that have no outcome by then
        driver = launcher.driver
        driver.unfinished.check()
        if self._count:
            driver.unfinished.add(self, self._count)
            driver.loop.post(launcher.queue.append, self)

    # On the engine's loop.

    def __len__(self) -> int:
        return self._count - self._next

    def take(self, at_once: float) -> "_Slice | None":
        if not len(self):
            return None
        size = (
            min(len(self), self._chunk) if self._chunk > 1 else self.pace.size(len(self), at_once)
        )
        calls = _Slice(self, self._next, self._next + size)
        if size > 1 and self._chunk <= 1 and calls.sources > self._sources:
            # Each call takes a result of its own, and should run where that is.
            self.pace.most, calls = 1, calls[0:1]
        if not self._next:
            self._sources = calls.sources
        self._next += len(calls)
        return calls

    def take_all(self) -> "_Slice":
        start, self._next = self._next, self._count
        return _Slice(self, start, self._count)

    def _withdraw(self) -> None:
        self.launcher.fail(self.take_all(), CancelledError())
        for batch in list(self.batches):
            batch.reconsider()
        self.batches.clear()

    # On any thread.

    def put(self, start: int, outcomes: Sequence[Outcome]) -> None:
        unfinished = self.launcher.driver.unfinished
        with self._arrived:
            self._outcomes[start] = outcomes
            self._left -= len(outcomes)
            left = self._left
            self._arrived.notify_all()
        unfinished.count(self, len(outcomes))
        if not left:
            self.columns = ()
            unfinished.remove(self)

    def cancel(self) -> None:
        if self._left and not self.cancelled:
            self.cancelled = True
            self.launcher.driver.loop.post(self._withdraw)

    def _abort(self, error: Error) -> None:
        with self._arrived:
            self._error = error
            self._arrived.notify_all()

    def results(self, deadline: float | None) -> Iterator[Any]:
        place = 0
        while place < self._count:
            outcomes = self._wait_for(place, deadline)
            place += len(outcomes)
            for outcome in outcomes:
                result, error = outcome.open()
                if error:
                    raise error
                yield result

    def _wait_for(self, place: int, deadline: float | None) -> Sequence[Outcome]:
        left_s = (
            None if deadline is None else min(deadline - time.monotonic(), threading.TIMEOUT_MAX)
        )
        with self._arrived:
            self._arrived.wait_for(lambda: place in self._outcomes or self._error, left_s)
            if place in self._outcomes:
                return self._outcomes.pop(place)
        raise self._error or TimeoutError(f"call {place} of {self.title} is not finished in time.")


class _Slice:
    def __init__(self, sweep: Sweep, start: int, stop: int) -> None:
        self._sweep, self._start, self._stop = sweep, start, stop
        self.title, self.pace = sweep.title, sweep.pace
        self._parcel: Parcel | None = None
        self._batch: Batch | None = None

    @property
    def unwanted(self) -> bool:
        return self._sweep.cancelled

    @property
    def sources(self) -> int:
        try:
            return len(self.parcels()[0].sources)
        except Error:
            return 0

    def __len__(self) -> int:
        return self._stop - self._start

    def __getitem__(self, part: slice) -> "_Slice":
        return _Slice(self._sweep, self._start + part.start, self._start + part.stop)

    def parcels(self) -> list[Parcel]:
        if self._parcel is None:
            sweep = self._sweep
            rows = zip(*(column[self._start : self._stop] for column in sweep.columns), strict=True)
            grid = sweep.launcher.driver.options.grid
            self._parcel = references.pack(grid, (sweep.function, list(rows), {}))
        return [self._parcel]

    def watch(self, batch: Batch) -> None:
        self._batch = batch
        self._sweep.batches[batch] = None

    def begin(self) -> None:
        batch, self._batch = self._batch, None
        if batch:
            self._sweep.batches.pop(batch, None)

    def finish(self, outcomes: Sequence[Outcome], batch: Batch | None) -> bool:
        self._sweep.put(self._start, outcomes)
        return False


def results(
    launcher: Launcher,
    function: Callable[..., Any],
    iterables: Sequence[Iterable[Any]],
    deadline: float | None,
    chunk: int,
    buffer: int | None,
) -> Iterator[Any]:
    """The calls start now. Leaving the iterator early cancels those that have not started."""
    pace, rows = Pace(), zip(*iterables, strict=False) if buffer else iter(())

    def stretch(size: int) -> Sweep:
        return Sweep(launcher, function, list(zip(*islice(rows, size), strict=True)), pace, chunk)

    # With a buffer, one half runs while the other half's results are taken.
    if buffer is None:
        sweeps = [Sweep(launcher, function, collect(iterables), pace, chunk)]
    else:
        sweeps = [stretch(size) for size in (buffer - buffer // 2, buffer // 2) if size]

    def iterate() -> Iterator[Any]:
        try:
            while sweeps:
                yield from sweeps[0].results(deadline)
                size = sweeps.pop(0)._count
                if buffer and size:
                    sweeps.append(stretch(size))
        finally:
            for sweep in sweeps:
                sweep.cancel()

    return iterate()

"""`map`: many calls with no future each. A stretch of them is cut up as slots come free."""

import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

from nbart.errors import UsageError
from nbart.grid import references, texts, values
from nbart.grid.cache.cache import Cache
from nbart.grid.cache.keys import Draft
from nbart.grid.checking import Trust
from nbart.grid.driver.checks.subject import Label
from nbart.grid.driver.checks.suspects import Given
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor import lookups
from nbart.grid.driver.executor.arrivals import Arrival, Outcome
from nbart.grid.driver.executor.calls import Call, Packed, check_for_none, note_if_unchecked, pack
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.driver.executor.queue import MAX_BYTES, MAX_CALLS, Pace, Queue, Series
from nbart.grid.driver.options import CallOptions
from nbart.grid.driver.progress import Tally
from nbart.grid.engine.events import Fingerprint
from nbart.grid.errors import Closed
from nbart.grid.references import Input, first_error

MAX_MISSED_STRETCHES = 2048  # that wait to run. Each has a future, which takes memory.


class _StretchFuture(GridFuture[deque[Outcome]]):
    """Cancelling it cancels the stretches that were cut from it, whose results would come later."""

    following: "_StretchFuture | None" = None
    unwanted = False
    again: "_Stretch | None" = None  # its calls, while results that went unchecked wait in it

    def hand_over(self, outcomes: deque[Outcome], to: list[Outcome]) -> bool:
        """Move the next of its outcomes. If none is left, `following` has any taken back."""
        try:
            to.append(outcomes.popleft())
        except IndexError:
            with self._lock:
                self.again = None
            return False
        return True

    def take_back(self) -> int:
        """Run those calls again whose results the caller has not taken. Returns how many."""
        with self._lock:
            stretch, self.again = self.again, None
            if stretch is None or self.unwanted or self.exception():
                return 0
            # A grid that is shutting down still takes it, if it has other calls to wait for.
            part_of = self if self._driver.unfinished.calls else None
            try:
                tail = _StretchFuture(self._driver, self._options, 0, part_of)
            except Closed:
                return 0
            outcomes, count = self.result(), 0
            with suppress(IndexError):  # the caller may be taking from the other end
                while outcomes.pop():
                    count += 1
            tail.following, self.following = self.following, tail
        stretch.run_again(tail, count)
        return count

    def cancel(self) -> bool:
        future: _StretchFuture | None = self
        while future and not future.unwanted:
            future.unwanted = True
            GridFuture.cancel(future)
            future = future.following
        return self.cancelled()


class _Rows:
    """A function, and its arguments by column. A range stays one, and costs no memory.

    Batches are pickled while the caller goes on, perhaps to change a variable for its next `map`.
    So the function, and each argument that all the calls take, are pickled at once.
    """

    def __init__(
        self,
        driver: Driver,
        function: Callable[..., Any],
        columns: Sequence[Sequence[Any]],
        series: Series,
        first: int,
    ) -> None:
        """`first` is the place of its first call in the whole `map`."""
        self.series, self.first = series, first
        self._driver, self._function, self._columns = driver, function, columns
        self.title, self.count = texts.title_of(function), min(map(len, columns))
        self._shared = tuple(it[0] for it in columns if _is_one_object(it, self.count))
        self._snapshot_draft = next(self._drafts([self._shared]), None)
        self.snapshot: values.Snapshot | None = None
        # If they do not pickle, the first batch finds that too, and its calls fail.
        with suppress(UsageError), references.finding(driver.options.grid) as self._found:
            self.snapshot = values.Snapshot([function, *self._shared])

    def between(self, start: int, stop: int) -> list[tuple[Any, ...]]:
        return list(zip(*(column[start:stop] for column in self._columns), strict=True))

    def pack(self, rows: list[tuple[Any, ...]]) -> Packed:
        return pack(self._driver, (self._function, rows, {}), self.snapshot, self._found)

    def drafts(self, rows: Iterable[tuple[Any, ...]]) -> Iterator[Draft | None]:
        """Keys are made from the caller's objects, so there are none once those have changed."""
        drafts = self._drafts(chain([self._shared], rows))
        then, now = self._snapshot_draft, next(drafts, None)
        return drafts if then and now and then.digest == now.digest else (None for _ in drafts)

    def _drafts(self, rows: Iterable[tuple[Any, ...]]) -> Iterator[Draft | None]:
        if cache := self._driver.cache:
            yield from cache.drafts(self.title, self._function, ((it, {}) for it in rows))


def _is_one_object(column: Sequence[Any], count: int) -> bool:
    first = column[0]
    return all(it is first for it in islice(column, count))


class _Stretch(Call):
    has_own_future = False
    future: _StretchFuture

    def __init__(self, future: _StretchFuture, rows: _Rows, start: int, count: int) -> None:
        super().__init__(rows.title, future, None)
        self._rows, self._start, self.count = rows, start, count

    def packed(self) -> Packed:
        if self._packed is None:
            rows = self.rows(self.count)
            before = list(self.draft(rows))
            self._packed = self._rows.pack(rows)
            # The caller goes on meanwhile, and may change an item.
            pairs = zip(before, self.draft(rows), strict=True)
            self.drafts = [
                it if it and now and it.digest == now.digest else None for it, now in pairs
            ]
        return self._packed

    def rows(self, most: int) -> list[tuple[Any, ...]]:
        return self._rows.between(self._start, self._start + min(most, self.count))

    def draft(self, rows: Iterable[tuple[Any, ...]]) -> Iterator[Draft | None]:
        return self._rows.drafts(rows)

    def labels(self) -> list[Label]:
        return [Label(self.title, texts.arguments_of(row, {})) for row in self.rows(self.count)]

    def given(self) -> Given:
        label = Label(self.title, texts.arguments_of(self.rows(1)[0], {}))
        first = self._rows.first + self._start
        take_back = partial(_take_back, weakref.ref(self.future))
        return Given(label, range(first, first + self.count), take_back)

    def resolve(self, outcomes: Iterable[Outcome]) -> None:
        self.future.again = self if self.future._trust else None
        self.future._resolve(deque(outcomes))

    def run_again(self, future: _StretchFuture, count: int) -> None:
        """Its last so many calls, checked in full, and ahead of those that wait."""
        if not count:
            future._resolve(deque())
            return
        stretch = _Stretch(future, self._rows, self._start + self.count - count, count)
        stretch.may_go_unchecked, series = False, self._rows.series
        # Calls that the cache has answered may be far too many for one batch.
        future._driver.loop.post(series.split if self.future._cached else series.launch, [stretch])

    def own_bytes(self) -> int:
        """A large function, or an argument that every call takes, does not count."""
        snapshot = self._rows.snapshot
        return self.packed().size_bytes - (snapshot.size_bytes if snapshot else 0)

    def cut(self, count: int) -> "_Stretch":
        head, left = self.future, self.count - count
        tail = _StretchFuture(head._driver, head._options, left, part_of=head)
        tail.following, head.following = head.following, tail
        self.count, self._packed = count, None
        if head.unwanted or head.done():  # another thread may have passed it by just now
            tail.cancel()
        rest = _Stretch(tail, self._rows, self._start + count, left)
        rest.may_go_unchecked = self.may_go_unchecked
        return rest

    def agreed(self, fingerprint: Fingerprint, raised: bool) -> None:
        super().agreed(fingerprint, raised)
        del self._rows

    @staticmethod
    def deliver(calls: Sequence[Call], arrival: Arrival) -> bool:
        outcomes = arrival.outcomes(sum(call.count for call in calls), as_inputs=False)
        check_for_none(calls[0].future._driver, calls[0].title, outcomes)
        outcomes.reverse()  # and each is taken out, so that the caller holds its only reference
        for call in calls:
            assert isinstance(call, _Stretch)
            call.resolve(outcomes.pop() for _ in range(call.count))
        return False


def _take_back(reference: "weakref.ref[_StretchFuture]") -> int:
    return future.take_back() if (future := reference()) else 0


class _Answer(NamedTuple):
    """Of the cache, to one call."""

    outcome: Outcome
    trust: Trust | None
    rests_on: frozenset[Trust]


class _Sorter:
    """It cuts a stretch into those that the cache answers and those that must run.

    It belongs to the cache's thread, and looks at a few calls at a time, so that others get a turn.
    """

    def __init__(self, cache: Cache, run: Callable[[_Stretch], None]) -> None:
        self._cache, self._run = cache, run
        self._running: deque[_StretchFuture] = deque()

    def sort(self, stretch: _Stretch) -> None:
        if stretch.future.done():
            return
        found, awaited = self._look_up(stretch)
        self._cache.count(sum(it is not None for it in found), len(found))
        for trusts, group in groupby(found, lambda it: (it.trust, it.rests_on) if it else None):
            head, answers = stretch, list(group)
            if len(answers) < head.count:
                stretch = head.cut(len(answers))
            last, future = head is stretch, head.future
            if trusts is None:
                self._running.append(head.future)
                self._run(head)
            else:
                future._cached, (future._trust, future._input.rests_on) = True, trusts
                given = head.given() if future._input.rests_on else None
                head.resolve(it.outcome for it in answers if it)
                note_if_unchecked(future, given)
            if last:
                return
        driver, go_on = stretch.future._driver, partial(self.sort, stretch)
        while self._running and self._running[0].done():
            self._running.popleft()
        if len(self._running) > MAX_MISSED_STRETCHES:
            middle = self._running[len(self._running) // 2]
            Future.add_done_callback(middle, lambda _: self._cache.loop.post(go_on))
        else:
            lookups.when_settled(driver, self._cache, awaited, go_on)

    def _look_up(self, stretch: _Stretch) -> tuple[list[_Answer | None], Sequence[Input]]:
        """Its first calls' outcomes, and the inputs that the call after those waits for."""
        found: list[_Answer | None] = []
        size_bytes = 0
        for draft in stretch.draft(stretch.rows(MAX_CALLS)):
            inputs = draft.inputs if draft else ()
            if inputs and first_error(inputs) is None and not all(map(lookups.is_settled, inputs)):
                return found, inputs
            hit = lookups.find(self._cache, stretch.future, stretch.title, draft, as_input=False)
            found.append(_Answer(hit.outcome, hit.trust, hit.rests_on) if hit else None)
            if hit and not hit.arrival.fingerprint.raw:  # or else the caller has its file
                hit.arrival.holdings.drop(hit.arrival.name)
                if (size_bytes := size_bytes + hit.arrival.fingerprint.size_bytes) > MAX_BYTES:
                    break
        return found, ()


def _columns(iterables: Sequence[Iterable[Any]]) -> list[Sequence[Any]]:
    if all(isinstance(column, range | list | tuple) for column in iterables):
        return [column[:] for column in iterables]  # type: ignore[index]
    columns: list[list[Any]] = [[] for _ in iterables]
    for row in zip(*iterables, strict=False):
        for column, item in zip(columns, row, strict=True):
            column.append(item)
    return [*columns]


def results(
    queue: Queue,
    options: CallOptions,
    function: Callable[..., Any],
    iterables: Sequence[Iterable[Any]],
    deadline: float | None,
    chunk: int,
    buffer: int | None,
    grid: object,
) -> Iterator[Any]:
    """The calls start now. Leaving the iterator early cancels those that have not started.

    The iterator keeps `grid` alive, since it may have more calls to make.
    """
    pace, unread = Pace(), zip(*iterables, strict=False) if buffer else iter(())
    firsts: deque[tuple[_StretchFuture, int]] = deque()  # the next future of each whole stretch
    title, unfinished = texts.title_of(function), queue.driver.unfinished
    lengths = [len(it) for it in iterables if isinstance(it, Sized)] if buffer else []
    tally = Tally(title, min(lengths) if lengths and len(lengths) == len(iterables) else None)
    started = 0  # calls

    def start(columns: Sequence[Sequence[Any]]) -> None:
        nonlocal started
        if columns and all(columns):
            series = Series(queue, pace, chunk if chunk > 1 else 0)
            rows = _Rows(queue.driver, function, columns, series, started)
            started += rows.count
            tally.total = tally.total if buffer else rows.count
            with unfinished.counting_in(tally):
                future = _StretchFuture(queue.driver, options, rows.count)
            firsts.append((future, rows.count))
            run = partial(queue.driver.loop.post, queue.add_to, series)
            stretch = _Stretch(future, rows, 0, rows.count)
            if cache := queue.driver.cache:
                cache.loop.post(_Sorter(cache, run).sort, stretch)
            else:
                run(stretch)

    def start_next(count: int) -> None:
        start(list(zip(*islice(unread, count), strict=True)))

    def iterate(_grid: object) -> Iterator[Any]:
        place, taken = 0, list[Outcome]()  # a variable would keep the last result alive
        try:
            while firsts:
                future, count = firsts[0]
                outcomes = _wait(future, deadline, f"call {place} of {title}")
                unfinished.remove(future, finished=True)  # which its callback may not have done yet
                while future.hand_over(outcomes, taken):
                    place += 1
                    yield _result(taken.pop())
                if future.following:
                    firsts[0] = future.following, count
                else:
                    firsts.popleft()
                    start_next(count)
            if place:
                tally.total = place
                unfinished.draw(tally)
        finally:
            for future, _ in firsts:
                future.cancel()

    if buffer is None:
        start(_columns(iterables))
    else:  # one half runs while the other half's results are taken
        start_next(buffer - buffer // 2)
        start_next(buffer // 2)
    if firsts:
        unfinished.draw(tally)
    return iterate(grid)


def results_of(
    submitted: Iterator[GridFuture[Any]], buffer: int | None, deadline: float | None, title: str
) -> Iterator[Any]:
    """As `results`, for calls that each have a future."""
    futures = deque(islice(submitted, buffer))

    def iterate() -> Iterator[Any]:
        try:
            while futures:
                _wait(futures[0], deadline, f"a call of {title}")
                futures.extend(islice(submitted, 1))
                yield futures.popleft().result()
        finally:
            for future in futures:
                future.cancel()

    return iterate()


def _wait(future: GridFuture[Any], deadline: float | None, what: str) -> Any:
    left_s = None if deadline is None else min(deadline - time.monotonic(), threading.TIMEOUT_MAX)
    try:
        future.exception(left_s)
    except TimeoutError:
        raise TimeoutError(f"{what} is not finished in time.") from None
    return future.result()


def _result(outcome: Outcome) -> Any:
    if outcome.error is not None:
        raise outcome.error
    return outcome.result

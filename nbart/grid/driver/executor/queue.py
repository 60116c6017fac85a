"""Calls that wait in the driver, and how many of them go into one batch.

A task costs some milliseconds, whatever is in it. Only one at a time waits in the engine, so a
million calls cost no more there.
"""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

from nbart.errors import Error
from nbart.grid import references
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor.batch import Batch
from nbart.grid.driver.executor.calls import Call
from nbart.grid.references import Input

TARGET_S = 1.0
SHORT_S = 0.05  # a task that takes less is not worth sharing out
MAX_CALLS = 1024
MAX_BYTES = 4 * 2**20
GROWTH = 8  # the first calls may not be like the rest
PIECES = 32  # so it takes two splits at most to get one call alone
# A batch's calls end together, and cannot be cancelled. So of calls that each have a future, it
# takes a small part of those that wait.
WAITING_PER_BATCHED_CALL = 32
AHEAD = 4  # batches that go to the engine while the inputs that they share are not yet made
# Domains earn trust by agreeing on tasks, which all run twice until then. So with spot checks,
# batches are short until one has gone unchecked, or each slot has had so many.
SHORT_BATCHES_PER_SLOT = 10


@dataclass
class Pace:
    """What has been seen of one function's calls."""

    most: int = MAX_CALLS
    target_s: float = TARGET_S  # for a batch
    inputs: int = -1  # that the first call takes
    largest: int = 0
    seconds_each: float = math.inf
    bytes_each: float = 0.0
    fixed_s: float = 0.0  # what a task takes beyond its calls, such as loading their function
    checked_tasks: float = 0  # before the first that went unchecked, and from then on infinite
    _last_fixed_s: float = 0.0

    def learn(self, calls: int, calls_s: float, task_s: float, size_bytes: int) -> None:
        if 2 * calls >= self.largest or calls_s > TARGET_S:  # a few quick calls say little of many
            self.seconds_each = max(calls_s, 1e-6) / calls
        # It takes two in a row, since a worker's first task also imports modules.
        self.fixed_s = min(self._last_fixed_s, task_s - calls_s)
        self._last_fixed_s = task_s - calls_s
        self.bytes_each = size_bytes / calls
        self.largest = max(self.largest, calls)

    def while_trust_is_earned(self, slots: int) -> float:
        """The most calls that a batch with spot checks should have."""
        if self.checked_tasks >= SHORT_BATCHES_PER_SLOT * slots:
            return math.inf
        return max(1, 2 * max(SHORT_S, self.fixed_s) // self.seconds_each)

    def size(self, waiting: int, at_once: float, time_limit_s: float | None) -> int:
        """Batches shrink towards the end, so that all the workers finish together."""
        share = max(waiting / (2 * at_once), max(SHORT_S, self.fixed_s) / self.seconds_each)
        # The time limit of one call holds for its whole batch, which should stay well inside it.
        target_s = min(max(self.target_s, 4 * self.fixed_s), (time_limit_s or math.inf) / 4)
        limits = (target_s / self.seconds_each, MAX_BYTES / max(self.bytes_each, 1), share)
        return max(1, int(min(*limits, GROWTH * self.largest, self.most, waiting)))


class Series:
    """Calls of one function, with the same options, that were made one after another."""

    def __init__(self, queue: "Queue", pace: Pace | None = None, chunk: int = 0) -> None:
        """`chunk` fixes the size of its batches."""
        self._queue, self._pace, self._chunk = queue, pace or Pace(), chunk
        self._calls: deque[Call] = deque()
        self.waiting = 0
        self.queued = False
        # By id, since a failed input holds an exception, and that holds the caller's variables.
        self._last_unmade: list[int] = []
        self._ahead = 0

    def add(self, call: Call) -> None:
        self._calls.append(call)
        self.waiting += call.count

    def launch(self, calls: Sequence[Call]) -> Batch:
        (batch := Batch(self._queue.driver, calls, self)).launch()
        return batch

    def launch_next(self, slots: int, standby: bool) -> Sequence[Input]:
        """Returns the inputs for which the rest should wait, if any."""
        first = self._calls[0]
        options = first.future._options
        at_once = max(1.0, slots / (options.faulty + 1 if standby else options.team_size))
        size = self._chunk or self._pace.size(self.waiting, at_once, options.time_limit)
        if options.check < 1 and not self._chunk:
            size = int(min(size, self._pace.while_trust_is_earned(slots)))
        if first.has_own_future:
            size = max(1, min(size, self.waiting // WAITING_PER_BATCHED_CALL))
        if not (calls := self.take(size)):
            return ()
        if not self._chunk and calls[0].count > 1 and _inputs_of(calls[0]) > self._pace.inputs:
            # Each call takes a result of its own, and should run where that is.
            self._pace.most = 1
            for call in reversed([calls[0].cut(1), *calls[1:]]):
                self._calls.appendleft(call)
                self.waiting += call.count
            del calls[1:]
        if self._pace.inputs < 0:
            self._pace.inputs = _inputs_of(calls[0])
        unmade = [it for it in self.launch(calls).inputs if not (it.ended or it.on_driver)]
        before, self._last_unmade = self._last_unmade, list(map(id, unmade))
        self._ahead = self._ahead + 1 if unmade and self._last_unmade == before else 1
        return unmade if self._ahead >= AHEAD else ()

    def take(self, count: int) -> list[Call]:
        taken = []
        while self._calls and count > 0:
            call = self._calls.popleft()
            if not call.future.done():
                if call.count > count:
                    self._calls.appendleft(call.cut(count))
                taken.append(call)
                count -= call.count
            self.waiting -= call.count
        return taken

    def needs(self, replicas: int) -> bool:
        return bool(self._calls) and self._calls[0].future._options.team_size >= replicas

    # What its batches tell it.

    def learn(self, calls: int, calls_s: float, task_s: float, size_bytes: int) -> None:
        self._pace.learn(calls, calls_s, task_s, size_bytes)

    def count_task(self, unchecked: bool) -> None:
        self._pace.checked_tasks += math.inf if unchecked else 1

    def split(self, calls: Sequence[Call]) -> None:
        """Run them again, in smaller batches."""
        rest = Series(self._queue)
        for call in calls:
            rest.add(call)
        size = math.ceil(rest.waiting / PIECES)
        while piece := rest.take(size):
            self.launch(piece)

    def fail_queued(self, replicas: int, error: BaseException) -> None:
        """What is queued has waited for workers as long as a task with so many replicas has."""
        for series in self._queue.series:
            for call in series.take(series.waiting) if series.needs(replicas) else ():
                self._queue.driver.results.post(call.future._fail, error)


def _inputs_of(call: Call) -> int:
    try:
        return len(call.packed().arguments)
    except Error:  # its batch reports that
        return 0


class Queue:
    """It belongs to the engine's loop."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.series: deque[Series] = deque()
        self._last: tuple[Hashable, Series] | None = None
        driver.on_room = self._launch_next

    def add(self, call: Call, function: Hashable) -> None:
        """A call of `submit`. It may share a batch with those before it that are like it."""
        arguments = call.packed().arguments
        # Inputs count by id, so that the key keeps none alive. A chance match would do no harm.
        key = function, call.future._options, frozenset(map(id, arguments))
        if self._last and self._last[0] == key and (arguments or self._last[1].queued):
            self.add_to(self._last[1], call)
            return
        self._last = key, (series := Series(self))
        if arguments:  # in the engine it can be placed where its inputs are, as they are made
            series.launch([call])
        else:
            self.add_to(series, call)

    def add_to(self, series: Series, call: Call) -> None:
        series.add(call)
        if not series.queued:
            series.queued = True
            self.series.append(series)

    def _launch_next(self) -> bool:
        if not self.series:
            return False
        series, driver = self.series[0], self.driver
        standby = driver.options.standby is not False
        unmade = series.launch_next(driver.members.slots, standby) if series.waiting else ()
        series.queued = bool(series.waiting)
        if unmade or not series.queued:
            self.series.popleft()
        if unmade and series.queued:  # until one of its batches has run, none has a known pace
            then = partial(self.series.appendleft, series)
            references.when(unmade, lambda it: it.ended or it.on_driver, then)
        return True

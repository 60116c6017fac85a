"""Calls that need no pickle: commands, and messages for a pipeline's worker program."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from nbart.grid.driver.executor.arrivals import Arrival
from nbart.grid.driver.executor.calls import Call, Packed
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.driver.executor.queue import MAX_CALLS, Pace, Queue, Series
from nbart.grid.driver.options import CallOptions
from nbart.grid.references import Input
from nbart.grid.values import NO_CLASSES


class TypedCall(Call):
    """Its outcome is plain data on every grid. A subclass has `work`, to say what it runs."""

    has_own_future = False  # its caller never cancels one alone, so batches may be full
    always_plain = True

    def __init__(
        self,
        title: str,
        future: GridFuture[Any],
        size_bytes: int,
        inputs: Sequence[Input] = (),
        holders: Sequence[object] = (),
    ) -> None:
        super().__init__(title, future, Packed(b"", size_bytes, NO_CLASSES, (*inputs,), holders))

    @staticmethod
    def deliver(calls: Sequence[Call], arrival: Arrival) -> bool:
        found = dataclasses.replace(arrival, plain=True).outcomes(len(calls), as_inputs=False)
        for call, outcome in zip(calls, found, strict=True):
            call.future._resolve(outcome.result, outcome.error)
        return False


class TypedCalls:
    """Calls of one class, which are batched by the pace of those before. For any thread."""

    def __init__(self, queue: Queue, options: CallOptions, most: int = MAX_CALLS) -> None:
        self._queue, self._options = queue, options
        self._series = Series(queue, Pace(most))

    def new_future(self) -> GridFuture[Any]:
        """For a call that is about to be added. Raises if the grid takes no more calls."""
        return GridFuture(self._queue.driver, self._options)

    def add(self, call: TypedCall) -> None:
        self._queue.driver.loop.post(self._queue.add_to, self._series, call)

    def add_batch(self, calls: Sequence[TypedCall]) -> None:
        """These make one batch, with no others."""
        series = Series(self._queue, chunk=len(calls))
        for call in calls[:-1]:
            series.add(call)
        self._queue.driver.loop.post(self._queue.add_to, series, calls[-1])

"""At most one deadline for each thing."""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Timers(Generic[T]):
    def __init__(self) -> None:
        self._due: dict[T, float] = {}
        self._heap: list[tuple[float, int, T]] = []
        self._order = itertools.count()

    def __len__(self) -> int:
        return len(self._due)

    def wake(self, thing: T, due: float) -> None:
        """An earlier deadline stands: whatever is woken too soon sets its timer again."""
        if due < self._due.get(thing, math.inf):
            self._due[thing] = due
            heapq.heappush(self._heap, (due, next(self._order), thing))

    def cancel(self, thing: T) -> None:
        if self._due.pop(thing, None) is not None and len(self._heap) > 2 * len(self._due) + 32:
            self._heap = [entry for entry in self._heap if self._due.get(entry[2]) == entry[0]]
            heapq.heapify(self._heap)

    @property
    def next(self) -> float:
        heap = self._heap
        while heap and self._due.get(heap[0][2]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def expired(self, now: float) -> Iterator[T]:
        while self.next <= now:
            thing = heapq.heappop(self._heap)[2]
            del self._due[thing]
            yield thing

"""When each of many things next wants attention."""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Timers(Generic[T]):
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, T]] = []
        self._due: dict[T, float] = {}
        self._serials = itertools.count()

    @property
    def deadline(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def set(self, name: T, deadline: float) -> None:
        """A deadline that moves later keeps its old timer, which then finds nothing due."""
        if deadline < self._due.get(name, math.inf):
            self._due[name] = deadline
            heapq.heappush(self._heap, (deadline, next(self._serials), name))

    def clear(self, name: T) -> None:
        self._due.pop(name, None)
        if len(self._heap) > 1000 + 8 * len(self._due):  # those of the dead may lie far ahead
            self._heap = [timer for timer in self._heap if self._due.get(timer[2]) == timer[0]]
            heapq.heapify(self._heap)

    def ringing(self, now: float) -> Iterator[T]:
        while self._heap and self._heap[0][0] <= now:
            deadline, _, name = heapq.heappop(self._heap)
            if self._due.get(name) == deadline:
                del self._due[name]
                yield name

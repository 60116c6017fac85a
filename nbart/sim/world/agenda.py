"""Virtual time."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any


class Agenda:
    """What is to happen, in order of time, and at equal times in the order it was planned."""

    def __init__(self) -> None:
        self.now = 0.0
        self._order = itertools.count()
        self._heap: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []

    def at(self, time: float, action: Callable[..., None], *args: Any) -> None:
        heapq.heappush(self._heap, (max(time, self.now), next(self._order), action, args))

    def step(self, until: float) -> bool:
        """Do the next thing, unless there is none by that time."""
        if not self._heap or self._heap[0][0] > until:
            return False
        self.now, _, action, args = heapq.heappop(self._heap)
        action(*args)
        return True

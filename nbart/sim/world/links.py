"""Links of limited rate, each shared evenly by the connections that have bytes on their way."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Hashable

from nbart.sim.world.agenda import Agenda


class SimulatedLink:
    """One direction of one node's link. A connection keeps its order, as TCP does."""

    def __init__(self, agenda: Agenda, bytes_per_s: float) -> None:
        self._agenda, self._bytes_per_s = agenda, bytes_per_s
        self._queues: dict[Hashable, deque[tuple[int, Callable[[], None]]]] = {}
        # All busy connections move alike, so one count of bytes serves as a clock for them all.
        self._moved_bytes = self._moved_at = 0.0
        self._heads: list[tuple[float, int, Hashable]] = []  # by that count, when each is through
        self._order = itertools.count()
        self._plan = 0  # an earlier plan is void

    def put(self, connection: Hashable, size_bytes: int, then: Callable[[], None]) -> None:
        """Call `then` once these bytes are through."""
        if queue := self._queues.get(connection):
            queue.append((size_bytes, then))
        elif not size_bytes:
            then()
        else:
            self._catch_up()
            self._queues[connection] = deque([(size_bytes, then)])
            self._begin(connection, size_bytes)
            self._plan_next()

    def _catch_up(self) -> None:
        if self._heads:
            share = self._bytes_per_s / len(self._heads)
            self._moved_bytes += share * (self._agenda.now - self._moved_at)
        self._moved_at = self._agenda.now

    def _begin(self, connection: Hashable, size_bytes: int) -> None:
        heapq.heappush(self._heads, (self._moved_bytes + size_bytes, next(self._order), connection))

    def _plan_next(self) -> None:
        self._plan += 1
        if self._heads:
            left_s = (self._heads[0][0] - self._moved_bytes) * len(self._heads) / self._bytes_per_s
            self._agenda.at(self._agenda.now + left_s, self._finish, self._plan)

    def _finish(self, plan: int) -> None:
        if plan != self._plan:
            return
        self._catch_up()
        connection = heapq.heappop(self._heads)[2]
        queue = self._queues[connection]
        through = [queue.popleft()]
        while queue and not queue[0][0]:
            through.append(queue.popleft())
        if queue:
            self._begin(connection, queue[0][0])
        else:
            del self._queues[connection]
        self._plan_next()
        for _, then in through:
            then()

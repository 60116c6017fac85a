"""What has come from each peer, and whose turn it is to have the loop's time."""

import heapq
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

PEER_BYTES = 12 * 1024 * 1024  # may always wait for a peer
SHARED_BYTES = 48 * 1024 * 1024  # more may, while no more than this waits in all
TURN_S = 0.01
MAX_SHARE, BURST_S = 0.5, 2.0  # of the loop's time, for one peer
OWED_S = 0.5  # how much of it a peer's messages may take before the node's timers do not wait
_ENTRY_BYTES = 512  # what Python and ZeroMQ spend on each entry


class Arrival(NamedTuple):
    peer: bytes
    frame: bytes
    payload: memoryview | None


@dataclass(slots=True)
class _Queue:
    arrivals: deque[tuple[Arrival, int]] = field(default_factory=deque)  # and the bytes of each
    held_bytes: int = 0
    used_s: float = 0.0  # the peer that has used least goes next
    paid_at: float = 0.0  # when its share will have made up for what it has used


class Intake:
    """Bounded: what does not fit is dropped, as a network might, and its sender will resend it."""

    def __init__(self) -> None:
        self._queues: dict[bytes, _Queue] = {}
        self._held_bytes = 0
        self._line: list[tuple[float, bytes]] = []  # a heap of the peers that wait
        self._resting: list[bytes] = []  # those that wait, but have had their share
        self._least_used_s = 0.0
        self._connected: dict[bytes, None] = {}
        self._behind: set[bytes] = set()
        self._used_since_level_s: dict[bytes, float] = {}

    def has_news(self, now: float) -> bool:
        return bool(self._line or [p for p in self._connected if not self._must_rest(p, now)])

    def put(self, arrival: Arrival, size: int) -> bool:
        queue = self._queues.get(arrival.peer) or self._queues.setdefault(arrival.peer, _Queue())
        if queue.held_bytes >= PEER_BYTES and self._held_bytes >= SHARED_BYTES:
            return False
        if not queue.arrivals:
            self._line_up(arrival.peer)
        size += _ENTRY_BYTES
        queue.arrivals.append((arrival, size))
        queue.held_bytes += size
        self._held_bytes += size
        return True

    def note_connected(self, peer: bytes) -> None:
        self._queues.setdefault(peer, _Queue())
        self._connected[peer] = None

    def note_behind(self, peer: bytes) -> None:
        """More of the peer's messages wait in ZeroMQ."""
        self._behind.add(peer)

    def drop(self, peer: bytes) -> None:
        if queue := self._queues.pop(peer, None):
            self._connected.pop(peer, None)
            self._held_bytes -= queue.held_bytes
            self._resting = [other for other in self._resting if other != peer]
            self._line = sorted(entry for entry in self._line if entry[1] != peer)

    @property
    def unread(self) -> bool:
        """Whether anything waits from a peer that has not had OWED_S since this was last false."""
        if not self._line and not self._behind:
            return False
        waiting = [*self._behind, *(peer for _, peer in self._line)]
        return any(self._used_since_level_s.get(peer, 0.0) < OWED_S for peer in waiting)

    def start_turn(self, now: float) -> None:
        if self._used_since_level_s and not self.unread:
            self._used_since_level_s.clear()
        self._behind.clear()
        resting, self._resting = self._resting, []
        for peer in resting:
            if self._must_rest(peer, now):
                self._resting.append(peer)
            else:
                self._line_up(peer)

    def hand_out_connections(self, now: float) -> Iterator[bytes]:
        """A new connection makes every open transfer say its piece again, so it has a cost too."""
        for peer in list(self._connected):
            if peer in self._connected and not self._must_rest(peer, now):
                del self._connected[peer]
                started = time.thread_time()
                yield peer
                self.charge(peer, time.thread_time() - started, now)

    def hand_out(self, now: float) -> Iterator[Arrival]:
        """For one turn of the loop. Each peer is charged what the caller spends on its arrivals."""
        started = last = time.thread_time() if self._line else 0.0
        while self._line and last < started + TURN_S:
            self._least_used_s, peer = heapq.heappop(self._line)
            queue = self._queues[peer]
            if self._must_rest(peer, now):
                self._resting.append(peer)
                continue
            arrival, size = queue.arrivals.popleft()
            queue.held_bytes -= size
            self._held_bytes -= size
            yield arrival
            self.charge(peer, (ended := time.thread_time()) - last, now)
            last = ended
            if queue.arrivals and self._queues.get(peer) is queue:  # else it was dropped meanwhile
                self._line_up(peer)

    def charge(self, peer: bytes, cost_s: float, now: float) -> None:
        if queue := self._queues.get(peer):
            queue.used_s += cost_s
            queue.paid_at = max(queue.paid_at, now) + cost_s / MAX_SHARE
            self._used_since_level_s[peer] = self._used_since_level_s.get(peer, 0.0) + cost_s

    def _must_rest(self, peer: bytes, now: float) -> bool:
        return self._queues[peer].paid_at > now + BURST_S / MAX_SHARE

    def _line_up(self, peer: bytes) -> None:
        queue = self._queues[peer]
        queue.used_s = max(queue.used_s, self._least_used_s)  # being quiet earns no credit
        heapq.heappush(self._line, (queue.used_s, peer))

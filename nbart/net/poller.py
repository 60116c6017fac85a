"""Waiting for a node's sockets, and the clock by which it judges their silence."""

import selectors
import time
from collections.abc import Callable

MAX_STEP_S = 0.5

Handler = Callable[[float], object]  # takes the time


class Poller:
    """Costs nothing for a quiet socket, where `zmq.Poller` asks each of them twice in each poll."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._handlers: dict[int, Handler] = {}
        self._marked: dict[int, None] = {}
        self._looked, self._now = time.monotonic(), 0.0

    def now(self) -> float:
        """Seconds that the node has run. It looks often, so a long step was a stall of its own."""
        looked = time.monotonic()
        self._now += min(looked - self._looked, MAX_STEP_S)
        self._looked = looked
        return self._now

    def watch(self, fd: int, handler: Handler) -> None:
        self._selector.register(fd, selectors.EVENT_READ)
        self._handlers[fd] = handler

    def forget(self, fd: int) -> None:
        self._selector.unregister(fd)
        del self._handlers[fd]

    def mark(self, fd: int) -> None:
        """A ZeroMQ socket that is new, was sent on, or was not read to its end, may not signal."""
        self._marked[fd] = None

    def handle_marked(self, now: float) -> None:
        marked, self._marked = self._marked, {}
        for fd in marked:
            if handler := self._handlers.get(fd):
                handler(now)

    def wait(self, timeout_s: float) -> None:
        ready = self._selector.select(0 if self._marked else timeout_s)
        now = self.now()
        for key, _ in ready:
            if handler := self._handlers.get(key.fd):
                handler(now)

    def close(self) -> None:
        self._selector.close()

"""A job's transfers, and when each is closed.

A grace period for each would run out on an honest replica that has a queue of tasks. So a transfer
stays open until all that it lacks is owed by workers known to have failed, or until the job has
its result and nothing at all has moved for a while.
"""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from queue import Empty, SimpleQueue

from nbart.errors import Error
from nbart.grid.witness import DriverNode, Sighting
from nbart.model.certificate import Certificate, Outcome
from nbart.model.terms import Terms
from nbart.node.handle import Handle
from nbart.protocol.grace import BUSY_LEASE_S, MIN_RATE_BYTES_PER_S

ABANDON_S = 2.0


class Transfers:
    def __init__(self, node: DriverNode) -> None:
        self._node = node
        self._sightings: SimpleQueue[Sighting] = SimpleQueue()
        self._handles: dict[str, Handle[Certificate]] = {}
        self._open: dict[str, Sighting | None] = {}
        self._excused: dict[str, tuple[set[str], set[str]]] = {}  # producers, and consumers
        self.uncertified: set[str] = set()
        self.failed: dict[str, str] = {}
        self._moved = time.monotonic()
        self._busy_until = -math.inf

    def __len__(self) -> int:
        return len(self._handles)

    @property
    def closed(self) -> bool:
        return not self._open

    def open(self, terms: Terms) -> None:
        self._handles[terms.name] = self._node.watch(terms, self._sightings.put)
        self._open[terms.name], self._excused[terms.name] = None, (set(), set())
        self.uncertified.add(terms.name)

    def listen(self, wait_s: float) -> None:
        with suppress(Empty):
            self._take(self._sightings.get(timeout=wait_s))
            for _ in range(self._sightings.qsize()):
                self._take(self._sightings.get())

    def _take(self, sighting: Sighting) -> None:
        name, certificate = sighting.transfer, sighting.certificate
        if name not in self._open:
            return
        if sighting.news:
            self.note_movement()
        else:  # bounded, as the observer's own patience with a busy consumer is
            longest = self._moved + 2 * sighting.value_bytes / MIN_RATE_BYTES_PER_S
            self._busy_until = max(self._busy_until, min(time.monotonic() + BUSY_LEASE_S, longest))
        self._open[name] = sighting
        if certificate and certificate.outcome is Outcome.FAILED:
            self.failed[name] = f"The consumers of {name} found too few producers in agreement"
        elif certificate:
            self.uncertified.discard(name)
        if certificate and certificate.closed:
            del self._open[name]
        else:
            self._close_if_settled(name)

    def excuse(self, worker: str, inputs: Iterable[Terms], outputs: Iterable[Terms]) -> None:
        """Expect nothing more of this worker in these transfers."""
        for side, transfers in enumerate((outputs, inputs)):
            for terms in transfers:
                self._excused[terms.name][side].add(worker)
                self._close_if_settled(terms.name)

    def _close_if_settled(self, name: str) -> None:
        if (sighting := self._open.get(name)) and sighting.certificate:
            producers, consumers = self._excused[name]
            if all(p in producers or c in consumers for p, c in sighting.owed):
                self._handles[name].expire()

    def note_movement(self) -> None:
        self._moved = time.monotonic()

    def still_for(self, seconds: float) -> bool:
        return time.monotonic() > max(self._moved, self._busy_until) + seconds

    def check_observers(self) -> None:
        """Raise the error of one that has stopped, as on a full disk."""
        for name in self._open:
            if self._handles[name].done():
                self._handles[name].certificate()

    def close(self) -> dict[str, Certificate]:
        for name in self._open:
            self._handles[name].expire()
        return {name: handle.result() for name, handle in self._handles.items()}

    def abandon(self) -> None:
        """What was delivered before the job failed is still certified."""
        deadline = time.monotonic() + ABANDON_S
        for name in self._open:
            self._handles[name].expire()
        for handle in self._handles.values():
            with suppress(Error):
                handle.certificate(max(0.0, deadline - time.monotonic()))

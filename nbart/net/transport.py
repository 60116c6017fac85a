"""All of a node's sockets, behind one poll. Only the node's loop may call it."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import zmq

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.model.limits import MAX_FRAME_BYTES
from nbart.model.messages import Payload
from nbart.net.admission import Admission
from nbart.net.backlog import Backlog
from nbart.net.dial import Dial
from nbart.net.gate import DialGate
from nbart.net.listener import Listener
from nbart.net.sockets import POLLIN, POLLOUT

MAX_SOCKETS = 16384
BEAT_S = 1.0
IDLE_LINK_S = 60.0
SWEEP_S, ALERT_SWEEP_S = 0.1, 0.01
_READS_PER_POLL = 32
_ROUTE_RETRY_S = 0.002  # a ROUTER cannot be polled for room towards one peer


class Arrival(NamedTuple):
    peer: bytes
    frame: bytes
    payload: memoryview | None


@dataclass
class News:
    """What one poll found."""

    arrivals: list[Arrival] = field(default_factory=list)
    connected: list[bytes] = field(default_factory=list)
    woken: bool = False
    unread: bool = False  # more had come than this poll hands out


@dataclass
class _Link:
    """The way to one peer: over this node's dial if that is up, else over the peer's."""

    backlog: Backlog = field(default_factory=Backlog)
    dial: Dial | None = None
    used: float = 0.0
    stuck_since: float = math.inf


class Transport:
    def __init__(
        self, key: SecretKey, bind: Endpoint | None, wake_fd: int, gate: DialGate | None = None
    ) -> None:
        self._key, self._wake_fd, self._gate = key, wake_fd, gate
        # A private context: each has a single ZAP handler, and the host may have its own.
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, MAX_SOCKETS)
        try:
            self._admission = Admission(self._context)
            self._listener = Listener(self._context, key, bind) if bind else None
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self.endpoint = self._listener.endpoint if self._listener else None
        self._endpoints: dict[bytes, Endpoint] = {}
        self._links: dict[bytes, _Link] = {}
        self._held: Counter[bytes] = Counter()
        self._unsent: dict[bytes, _Link] = {}
        self._closed_dials: dict[bytes, Dial] = {}
        self._dials: dict[object, tuple[bytes, Dial]] = {}  # by socket, and by monitor descriptor
        self._poller = zmq.Poller()
        self._reading = False
        self._next_beat = self._next_sweep = 0.0
        self._news = News()
        for fd in (wake_fd, self._admission.fd, self._listener and self._listener.monitor.fd):
            if fd is not None:
                self._poller.register(fd, POLLIN)

    def admit(self, peer: bytes, endpoint: Endpoint | None) -> None:
        self._admission.admit(peer)
        dial = self._links[peer].dial if peer in self._links else None
        # One transfer's terms must not take away a connection that works for another.
        busy = peer in self._held and dial is not None and dial.up
        if endpoint and self._endpoints.get(peer) != endpoint and not busy:
            self._endpoints[peer] = endpoint
            self._drop_link(peer)
            if peer in self._held:
                self._link(peer)

    def expel(self, peer: bytes) -> None:
        """Refuse the peer and end its connections, until it is admitted again."""
        self._admission.expel(peer)
        self._endpoints.pop(peer, None)
        self.cut(peer)
        self._drop_link(peer)

    def hold(self, peer: bytes) -> None:
        """Stay connected until `release`, however quiet: the peer may have no other way in."""
        self._held[peer] += 1
        self._link(peer)

    def release(self, peer: bytes) -> None:
        self._held[peer] -= 1
        if not self._held[peer]:
            del self._held[peer]
            self._link(peer)  # its idle time starts now

    def send(self, peer: bytes, frame: bytes, payload: Payload | None = None) -> None:
        """Queue a message, for `flush` to send. It may be lost."""
        link = self._unsent[peer] = self._link(peer)
        link.backlog.put(frame, payload)

    def _link(self, peer: bytes) -> _Link:
        link = self._links.get(peer)
        if link is None:
            link = self._links[peer] = _Link()
            if endpoint := self._endpoints.get(peer):
                link.dial = Dial(self._context, self._key, peer, endpoint, self._gate)
                self._closed_dials[peer] = link.dial
        link.used = time.monotonic()
        return link

    def queued_payloads(self, peer: bytes) -> int:
        return self._links[peer].backlog.payloads if peer in self._links else 0

    def trouble(self, peer: bytes) -> str:
        """Why the peer cannot be dialled, if more is known than that it does not answer."""
        dial = self._links[peer].dial if peer in self._links else None
        return f"at {dial.endpoint} {dial.trouble}" if dial and dial.trouble else ""

    def cut(self, peer: bytes) -> None:
        """End the connections of a peer that sends what no nbart would."""
        if self._listener:
            self._listener.cut(peer)
        if (link := self._links.get(peer)) and link.dial:
            link.dial.cut()

    def flush(self) -> None:
        now = time.monotonic()
        for peer, link in list(self._unsent.items()):
            if link.dial and link.dial.up:
                link.backlog.drain(link.dial.send)
                self._register(link.dial, writing=bool(link.backlog))
            elif self._listener:
                link.backlog.drain(partial(self._send_back, self._listener, peer, link))
                link.stuck_since = min(link.stuck_since, now)
            if not link.backlog:
                del self._unsent[peer]

    def _send_back(
        self, listener: Listener, peer: bytes, link: _Link, frame: bytes, payload: Payload | None
    ) -> bool:
        if sent := listener.send(peer, frame, payload):
            link.stuck_since = math.inf
        return sent

    def poll(self, deadline: float, reading: bool = True) -> News:
        """Wait for news until the deadline. While not `reading`, peers' messages stay queued."""
        now = time.monotonic()
        self._maintain(now, reading)
        timeout_s = 0.0 if self._news.connected else min(deadline, self._deadline(now)) - now
        ready = self._poller.poll(max(0, math.ceil(timeout_s * 1000)))
        now, listener = time.monotonic(), self._listener
        for source, flags in ready:
            if source == self._wake_fd:
                self._news.woken = True
            elif source == self._admission.fd:
                self._admission.answer(now)
            elif listener and source is listener.socket:
                self._read_listener(listener, now)
            elif listener and source == listener.monitor.fd:
                listener.watch(now)
            elif source in self._dials and isinstance(source, int):
                self._watch(*self._dials[source], now)
            elif source in self._dials and flags & POLLIN:
                self._read_dial(*self._dials[source], now)
        news, self._news = self._news, News()
        return news

    def _deadline(self, now: float) -> float:
        deadline = min(
            self._next_beat, self._next_sweep, *(d.due for d in self._closed_dials.values())
        )
        for peer, link in self._unsent.items():
            if self._listener and self._listener.reaches(peer) and not (link.dial and link.dial.up):
                deadline = min(deadline, now + max(_ROUTE_RETRY_S, (now - link.stuck_since) / 8))
        return deadline

    def _read_listener(self, listener: Listener, now: float) -> None:
        for _ in range(_READS_PER_POLL):
            if not (received := listener.receive(now)):
                return
            peer, frames, new = received
            if new:
                self._news.connected.append(peer)
            self._arrive(peer, frames)
        self._news.unread = True

    def _read_dial(self, peer: bytes, dial: Dial, now: float) -> None:
        for _ in range(_READS_PER_POLL):
            if not (frames := dial.receive(now)):
                return
            self._arrive(peer, frames)
        self._news.unread = True

    def _arrive(self, peer: bytes, frames: list[zmq.Frame]) -> None:
        if len(frames) > 2 or sum(map(len, frames)) > MAX_FRAME_BYTES:
            self.cut(peer)
        elif len(frames[0]):  # else it is a ping
            payload = frames[1].buffer if len(frames) == 2 else None
            self._news.arrivals.append(Arrival(peer, frames[0].bytes, payload))

    def _watch(self, peer: bytes, dial: Dial, now: float) -> None:
        was_up = dial.up
        if not dial.watch(now):
            self._read_dial(peer, dial, now)  # its last words
            self._hang_up(peer, dial, now)
        elif dial.up and not was_up:
            self._news.connected.append(peer)

    def _maintain(self, now: float, reading: bool) -> None:
        if reading != self._reading:
            self._reading = reading
            if self._listener:
                self._poller.register(self._listener.socket, POLLIN * reading)
            for _, dial in self._dials.values():
                self._register(dial, writing=False)
            self.flush()
        for peer, dial in list(self._closed_dials.items()):
            if now >= dial.due:
                self._open(peer, dial, now)
        if now >= self._next_sweep:
            watched = [link.dial.connections for link in self._links.values() if link.dial]
            watched += [self._listener.connections] if self._listener else []
            alert = [connections.sweep(now, reading) for connections in watched]
            self._next_sweep = now + (ALERT_SWEEP_S if any(alert) else SWEEP_S)
        if now >= self._next_beat:
            self._next_beat = now + BEAT_S
            self._beat(now)

    def _beat(self, now: float) -> None:
        if self._listener:
            self._listener.beat(now)
        for peer, link in list(self._links.items()):
            if now > link.used + IDLE_LINK_S and peer not in self._held:
                self._drop_link(peer)
            elif link.dial and link.dial.socket and not link.dial.beat(now, self._reading):
                self._hang_up(peer, link.dial, now)

    def _open(self, peer: bytes, dial: Dial, now: float) -> None:
        dial.open(now)
        if dial.socket and dial.monitor:
            del self._closed_dials[peer]
            self._dials[dial.socket] = self._dials[dial.monitor.fd] = peer, dial
            self._poller.register(dial.monitor.fd, POLLIN)
            self._register(dial, writing=False)
            self._watch(peer, dial, now)

    def _register(self, dial: Dial, writing: bool) -> None:
        self._poller.register(dial.socket, POLLIN * self._reading | POLLOUT * writing)

    def _hang_up(self, peer: bytes, dial: Dial, now: float, linger_s: float = 0.0) -> None:
        if dial.socket and dial.monitor:
            for source in (dial.socket, dial.monitor.fd):
                self._poller.register(source, 0)
                del self._dials[source]
        dial.close(now, linger_s)
        self._closed_dials[peer] = dial

    def _drop_link(self, peer: bytes, linger_s: float = 0.0) -> None:
        self._unsent.pop(peer, None)
        if (link := self._links.pop(peer, None)) and link.dial:
            self._hang_up(peer, link.dial, 0.0, linger_s)
            del self._closed_dials[peer]

    def close(self, linger_s: float) -> None:
        """`linger_s` is how long last acknowledgements may take to leave."""
        self.flush()
        for peer in list(self._links):
            self._drop_link(peer, linger_s)
        if self._listener:
            self._listener.close(linger_s)
        self._admission.close()
        self._context.term()

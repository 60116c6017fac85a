"""A node's way to each of its peers, behind one poll. Only the node's loop may call it."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Payload
from nbart.net.backlog import Backlog
from nbart.net.gate import DialGate
from nbart.net.intake import Arrival, Intake
from nbart.net.listener import Listener
from nbart.net.switchboard import Switchboard

__all__ = ["Arrival", "News", "Transport"]

BEAT_S = 1.0
IDLE_LINK_S = 60.0
DIAL_IN_S = 5.0  # how long a peer without an endpoint may take before it is named
_ROUTE_RETRY_S = 0.002  # a ROUTER cannot be asked for room towards one peer


@dataclass
class News:
    """What one poll found. The time that the caller spends on an item is charged to its peer."""

    arrivals: Iterator[Arrival]
    connected: Iterator[bytes]
    woken: bool
    _intake: Intake

    @property
    def unread(self) -> bool:
        """Whether more has come than `arrivals` has given. No flood can keep this true."""
        return self._intake.unread


@dataclass
class _Link:
    """The way to one peer: over this node's dial if that is up, else over the peer's."""

    made: float
    backlog: Backlog = field(default_factory=Backlog)
    used: float = 0.0
    stuck_since: float = math.inf


class Transport:
    def __init__(
        self, key: SecretKey, bind: Endpoint | None, wake_fd: int, gate: DialGate | None = None
    ) -> None:
        self._board = board = Switchboard(key, bind, gate)
        self.endpoint = board.listener.endpoint if board.listener else None
        self._endpoints: dict[bytes, Endpoint] = {}
        self._links: dict[bytes, _Link] = {}
        self._held: Counter[bytes] = Counter()
        self._unsent: dict[bytes, _Link] = {}
        self._now = self._next_beat = 0.0
        self._next_retry = math.inf
        self._woken = False
        board.poller.watch(wake_fd, self._wake)

    def admit(self, peer: bytes, endpoint: Endpoint | None) -> None:
        self._board.admission.admit(peer)
        if endpoint is None or self._endpoints.get(peer) == endpoint:
            return
        dial = self._board.dials.get(peer)
        if dial and dial.up and peer in self._held:
            # One transfer's terms must not take away a connection that works for another.
            dial.whereabouts.consider(endpoint)
        else:
            self._endpoints[peer] = endpoint
            self._drop_link(peer)
            if peer in self._held:
                self._link(peer)

    def expel(self, peer: bytes) -> None:
        """Refuse the peer and end its connections, until it is admitted again."""
        self._board.admission.expel(peer)
        self._board.cut(peer)
        self._board.intake.drop(peer)
        self._endpoints.pop(peer, None)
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

    def queued_payloads(self, peer: bytes) -> int:
        return self._links[peer].backlog.payloads if peer in self._links else 0

    def connected(self, peer: bytes) -> bool:
        """Whether there is a connection, made by either side. Any thread may ask this."""
        dial, listener = self._board.dials.get(peer), self._board.listener
        return bool(dial and dial.up) or bool(listener and listener.reaches(peer))

    def trouble(self, peer: bytes) -> str:
        """Why there is no connection to the peer, if that is known."""
        board = self._board
        if board.admission.bars(peer, self._now):
            return "has flooded this node, and is refused for a while"
        if not (dial := board.dials.get(peer)):
            link = self._links.get(peer)
            overdue = link and self._now > link.made + DIAL_IN_S and not self.connected(peer)
            awaited = board.admission.welcomes(peer, self._now)
            return "has no endpoint, and has not dialled this node" if overdue and awaited else ""
        why = dial.refusal or ("" if self.connected(peer) else dial.absence(self._now))
        return f"at {dial.whereabouts.endpoint} {why}" if why else ""

    def charge(self, peer: bytes, cost_s: float) -> None:
        """Count against the peer's share the work that one of its messages has caused later."""
        self._board.intake.charge(peer, cost_s, self._now)

    def flush(self) -> None:
        board, self._next_retry = self._board, math.inf
        for peer, link in list(self._unsent.items()):
            dial = board.dials.get(peer)
            if dial and dial.up and dial.attempt:
                if dial.attempt.has_room:
                    link.backlog.drain(dial.attempt.send)
                    board.poller.mark(dial.attempt.fd)
            elif board.listener and board.listener.reaches(peer):
                self._flush_back(board.listener, peer, link)
            if not link.backlog:
                del self._unsent[peer]

    def _flush_back(self, listener: Listener, peer: bytes, link: _Link) -> None:
        if link.backlog.drain(partial(listener.send, peer)):
            link.stuck_since = math.inf
        self._board.poller.mark(listener.fd)
        if link.backlog:
            link.stuck_since = min(link.stuck_since, self._now)
            wait_s = max(_ROUTE_RETRY_S, (self._now - link.stuck_since) / 8)
            self._next_retry = min(self._next_retry, self._now + wait_s)

    def poll(self, deadline: float) -> News:
        """Wait for news or for room to send, until the deadline by `time.monotonic` at most."""
        board, intake = self._board, self._board.intake
        self._now = board.poller.now()
        while True:  # ZeroMQ also signals for its own bookkeeping, which is not worth a turn
            self._wait(self._now, deadline)
            now = self._now = board.poller.now()
            may_send = board.unblocked or self._next_retry < math.inf
            if self._woken or may_send or intake.has_news(now) or time.monotonic() >= deadline:
                break
        woken, self._woken, board.unblocked = self._woken, False, False
        return News(intake.hand_out(now), intake.hand_out_connections(now), woken, intake)

    def _wait(self, now: float, deadline: float) -> None:
        board = self._board
        board.intake.start_turn(now)
        board.attend(now)
        if now >= self._next_beat:
            self._beat(now)
        board.poller.handle_marked(now)
        if board.unblocked or board.intake.has_news(now):
            return board.poller.wait(0.0)
        due_s = min(board.due, self._next_beat, self._next_retry) - now
        board.poller.wait(min(deadline - time.monotonic(), due_s))

    def close(self, linger_s: float) -> None:
        """`linger_s` is how long last acknowledgements may take to leave."""
        self.flush()
        self._board.close(linger_s)

    def _wake(self, now: float) -> None:
        self._woken = True

    def _beat(self, now: float) -> None:
        self._next_beat = now + BEAT_S
        for peer, link in list(self._links.items()):
            if now > link.used + IDLE_LINK_S and peer not in self._held:
                self._drop_link(peer)
        self._board.beat(now)

    def _link(self, peer: bytes) -> _Link:
        link = self._links.get(peer)
        if link is None:
            link = self._links[peer] = _Link(self._now)
            if endpoint := self._endpoints.get(peer):
                self._board.dial(peer, endpoint)
        link.used = self._now
        return link

    def _drop_link(self, peer: bytes) -> None:
        self._unsent.pop(peer, None)
        self._links.pop(peer, None)
        self._board.stop_dialling(peer)

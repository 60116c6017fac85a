"""A node's listener and dials: kept connected, read into the intake, and held to their bounds."""

import math
from collections.abc import Callable
from functools import partial

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.model.limits import MAX_FRAME_BYTES
from nbart.net import forks, sockets
from nbart.net.admission import Admission
from nbart.net.connections import Connections
from nbart.net.dial import SLOWEST_REDIAL_S, Attempt, Caller, Dial
from nbart.net.gate import DialGate
from nbart.net.intake import Arrival, Intake
from nbart.net.listener import Listener
from nbart.net.poller import Poller
from nbart.net.sockets import Message

SWEEP_S, ALERT_SWEEP_S = 0.1, 0.01
_ALERT_SWEEP_S_PER_PEER = 0.0001  # so that sweeping takes a small part of the loop
_READS = 64  # from one peer, before the loop has its turn
_READS_BEFORE_A_CUT = 4096  # a connection may be ahead only because this node was slow


class Switchboard:
    def __init__(self, key: SecretKey, bind: Endpoint | None, gate: DialGate | None) -> None:
        self.admission, self.intake, self.poller = Admission(), Intake(), Poller()
        self.dials: dict[bytes, Dial] = {}
        self.unblocked = False  # whether a dial that was full has room, for the caller to reset
        self._caller = Caller(sockets.new_context(), key, gate)
        self._resting: dict[bytes, Dial] = {}  # those between attempts
        self._next_attempt, self._next_sweep = math.inf, 0.0
        self.listener: Listener | None = None
        try:
            if bind:
                self._listen(Listener(self._caller.context, key, bind, self.admission))
        except BaseException:
            self.poller.close()
            self._caller.context.destroy(linger=0)
            raise

    def _listen(self, listener: Listener) -> None:
        self.listener = listener
        self.poller.watch(listener.fd, partial(self._read_listener, listener, _READS))
        self.poller.watch(listener.monitor.fd, listener.watch)
        self.poller.watch(listener.zap.fd, listener.zap.read)
        self.poller.mark(listener.fd)

    def dial(self, peer: bytes, endpoint: Endpoint) -> None:
        self.dials[peer] = Dial(self._caller, peer, endpoint, self.poller.now())
        self._rest(self.dials[peer])

    def stop_dialling(self, peer: bytes, linger_s: float = 0.0) -> None:
        if dial := self.dials.pop(peer, None):
            self._hang_up(dial, 0.0, linger_s)
            del self._resting[peer]

    def cut(self, peer: bytes) -> None:
        if self.listener:
            self.listener.cut(peer)
        if (dial := self.dials.get(peer)) and dial.attempt:
            dial.cut()
            self._hang_up(dial, self.poller.now())

    @property
    def due(self) -> float:
        handshakes = self.listener.zap.due if self.listener else math.inf
        return min(self._next_attempt, self._next_sweep, handshakes)

    def attend(self, now: float) -> None:
        """Do what is due."""
        if self.listener and now >= self.listener.zap.due:
            self.listener.answer_handshakes(now)
        if now >= self._next_attempt:
            for dial in [dial for dial in self._resting.values() if now >= dial.due]:
                self._open(dial, now)
            self._next_attempt = min((d.due for d in self._resting.values()), default=math.inf)
        if now >= self._next_sweep:
            self._sweep(now)

    def beat(self, now: float) -> None:
        if self.listener:
            self.listener.beat(now)
            self.poller.mark(self.listener.fd)
        for dial in self.dials.values():
            if attempt := dial.attempt:
                self.poller.mark(attempt.fd)
                if not dial.beat(attempt, now):
                    self._hang_up(dial, now)

    def _open(self, dial: Dial, now: float) -> None:
        if self.admission.bars(dial.peer, now):
            dial.due = now + SLOWEST_REDIAL_S
            return
        dial.open(now)
        if attempt := dial.attempt:
            del self._resting[dial.peer]
            self.poller.watch(attempt.fd, partial(self._read_dial, dial, attempt, _READS))
            self.poller.watch(attempt.monitor.fd, partial(self._watch, dial, attempt))
            self.poller.mark(attempt.monitor.fd)

    def _watch(self, dial: Dial, attempt: Attempt, now: float) -> None:
        was_up = dial.up
        if not dial.watch(attempt, now):
            self._read_dial(dial, attempt, _READS_BEFORE_A_CUT, now)  # its last words
            self._hang_up(dial, now)
        elif dial.up and not was_up:
            self.intake.note_connected(dial.peer)
            self.poller.mark(attempt.fd)

    def _hang_up(self, dial: Dial, now: float, linger_s: float = 0.0) -> None:
        if dial.attempt:
            self.poller.forget(dial.attempt.fd)
            self.poller.forget(dial.attempt.monitor.fd)
            dial.close(now, linger_s)
        self._rest(dial)

    def _rest(self, dial: Dial) -> None:
        self._resting[dial.peer] = dial
        self._next_attempt = min(self._next_attempt, dial.due)

    def _read_listener(self, listener: Listener, most: int, now: float) -> None:
        """ZeroMQ takes connections in turn, so when one has had `most`, all have had their due."""
        reads: dict[bytes, int] = {}
        while received := listener.receive(now):
            peer, message, first = received
            welcome = self._take(peer, message, now)
            if first and welcome:
                self.intake.note_connected(peer)
            reads[peer] = count = reads.get(peer, 0) + 1
            if count >= most:
                self.poller.mark(listener.fd)
                if welcome:
                    self.intake.note_behind(peer)
                return

    def _read_dial(self, dial: Dial, attempt: Attempt, most: int, now: float) -> None:
        was_full = not attempt.has_room
        for _ in range(most):
            message = dial.receive(attempt, now)
            self.unblocked |= was_full and attempt.has_room
            if not message or not self._take(dial.peer, message, now):
                return
        self.poller.mark(attempt.fd)
        self.intake.note_behind(dial.peer)

    def _take(self, peer: bytes, message: Message, now: float) -> bool:
        """Returns whether the peer is still connected."""
        frames, surplus = message
        frame, payload = frames[0].bytes, frames[1].buffer if len(frames) == 2 else None
        size = len(frame) + len(payload) if payload else len(frame)
        fits = not surplus and size <= MAX_FRAME_BYTES
        welcome = self.admission.welcomes(peer, now)
        if welcome and fits and frame and self.intake.put(Arrival(peer, frame, payload), size):
            return True
        self.admission.charge_waste(peer, 1 + surplus, now)  # a ping is waste too
        if welcome and fits:
            return True
        self.cut(peer)
        return False

    def _sweep(self, now: float) -> None:
        alert = False
        if (listener := self.listener) and listener.connections.measure(now):
            alert, read = True, partial(self._read_listener, listener, _READS_BEFORE_A_CUT)
            _cut_those_too_far_ahead(listener.connections, read, now)
        for dial in self.dials.values():
            if (attempt := dial.attempt) and attempt.connections.measure(now):
                alert, read = True, partial(self._read_dial, dial, attempt, _READS_BEFORE_A_CUT)
                _cut_those_too_far_ahead(attempt.connections, read, now)
        soon_s = ALERT_SWEEP_S + _ALERT_SWEEP_S_PER_PEER * len(self.admission)
        self._next_sweep = now + (min(soon_s, SWEEP_S) if alert else SWEEP_S)

    def close(self, linger_s: float) -> None:
        for peer in list(self.dials):
            self.stop_dialling(peer, linger_s)
        if self.listener:
            self.listener.close(linger_s)
        self.poller.close()
        self._caller.context.term()
        forks.listening.pop(self.listener, None)


def _cut_those_too_far_ahead(
    connections: Connections, read: Callable[[float], None], now: float
) -> None:
    if connections.too_far_ahead():
        read(now)
        for connection in connections.too_far_ahead():
            connections.cut(connection)

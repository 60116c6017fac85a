"""The connection that a node makes to a peer's endpoint."""

import itertools
import math
from typing import NamedTuple

import zmq
from zmq.utils import z85

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Payload
from nbart.net import forks, sockets
from nbart.net.addresses import Whereabouts, could_dial_itself, is_free
from nbart.net.connections import ENDED, OPENED, Connections, TcpConnection
from nbart.net.gate import DialGate
from nbart.net.sockets import HANDSHAKE_S, POLLIN, POLLOUT, Context, Message, Monitor

PING_S = 2.0
SILENCE_S = 8.0  # twice that, after a connection that never delivered anything
FIRST_REDIAL_S, SLOWEST_REDIAL_S = 0.05, 1.0
# The kernel would try ever more rarely. Every fourth attempt is long enough for a very slow path.
CONNECT_S = (3.5, 3.5, 3.5, 7.5)
TROUBLE_AFTER_S = 2.0  # members start in any order

_REFUSED = int(
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)
_WATCHED = _REFUSED | OPENED | ENDED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_CONNECT_RETRIED
_NEVER_MS = 2**30
_serials = itertools.count()


class Caller(NamedTuple):
    """What all of a node's dials share."""

    context: Context
    key: SecretKey
    gate: DialGate | None


class Attempt:
    """One DEALER, for one connection."""

    def __init__(
        self, caller: Caller, peer: bytes, address: Endpoint, connect_s: float, persists: bool
    ) -> None:
        self.address, self.connect_s = address, connect_s
        self.connection: TcpConnection | None = None
        self.has_room = True
        risky = could_dial_itself(address)
        self.persists = persists and not risky  # ZeroMQ then tries again where it is refused
        sock = self._socket = sockets.new_socket(caller.context, zmq.DEALER)
        try:
            sock.ipv6 = address.ipv6
            sock.curve_secretkey = z85.encode(caller.key.curve_secret)
            sock.curve_publickey = z85.encode(caller.key.public.curve_key)
            sock.curve_serverkey = z85.encode(peer)
            sock.connect_timeout = int(connect_s * 1000)
            sock.reconnect_ivl = 100 if self.persists else _NEVER_MS
            sock.reconnect_ivl_max = 1000 if self.persists else 0
            self.monitor = Monitor(sock, _WATCHED, str(next(_serials)))
        except zmq.ZMQError:
            sock.close(0)
            raise
        self.fd, self.connections = sock.fileno(), Connections(self.monitor)
        # Given a source, ZeroMQ shares its port from the start, so even a dial that does connect
        # to itself keeps no member from listening.
        source = ("[::]:0;" if address.ipv6 else "0.0.0.0:0;") if risky and is_free(address) else ""
        forks.dialled[self] = address
        try:
            sock.connect(str(address).replace("//", f"//{source}"))
        except zmq.ZMQError:
            self.close(0)
            raise

    def send(self, frame: bytes, payload: Payload | None) -> bool:
        self.has_room = sockets.try_send(self._socket, b"", frame, payload)
        return self.has_room

    def receive(self) -> Message | None:
        readiness = sockets.readiness(self._socket)
        self.has_room = bool(readiness & POLLOUT)
        return sockets.receive(self._socket) if readiness & POLLIN else None

    def close(self, linger_s: float) -> None:
        self.monitor.close()
        self._socket.close(int(linger_s * 1000))
        self.connections.close()
        forks.dialled.pop(self, None)


class Dial:
    """Makes a new attempt whenever the last one fails, ends or falls silent.

    ZeroMQ's own reconnection gives up for good after a refusal or an oversized frame, a dead
    connection can look alive for ever, and its heartbeats can abort the process.
    """

    def __init__(self, caller: Caller, peer: bytes, endpoint: Endpoint, now: float) -> None:
        self.peer, self.whereabouts = peer, Whereabouts(endpoint)
        self.attempt: Attempt | None = None
        self.up = False
        self.refusal = ""  # why the last handshake failed, or the name cannot be dialled
        self.due = -math.inf  # when to make an attempt, while there is none
        self._caller = caller
        self._absence = ""  # why the last attempt came to no handshake
        self._down_since = self._since = self._last_ping = now
        self._redial_s, self._silence_s = FIRST_REDIAL_S, SILENCE_S
        self._timeouts = 0
        self._heard = False

    def absence(self, now: float) -> str:
        return self._absence if now >= self._down_since + TROUBLE_AFTER_S else ""

    def open(self, now: float) -> None:
        gate, address = self._caller.gate, self.whereabouts.choose(now)
        if address is None:
            self.refusal = self.whereabouts.trouble
            self.due = now + (SLOWEST_REDIAL_S if self.refusal else FIRST_REDIAL_S / 5)
            return
        if gate:
            if not gate.may_dial(self.peer):
                self.due = now + SLOWEST_REDIAL_S / 5
                return
            gate.handshake_starts(self.peer)
        self.whereabouts.tried(address, now)
        self._since, self._heard = now, False
        connect_s = CONNECT_S[self._timeouts % len(CONNECT_S)]
        try:
            persists = self.whereabouts.fixed and not gate
            self.attempt = Attempt(self._caller, self.peer, address, connect_s, persists)
        except zmq.ZMQError as error:
            self.refusal = f"cannot be dialled: {error.strerror}"
            self._wait_to_redial(now)

    def watch(self, attempt: Attempt, now: float) -> bool:
        """Read the monitor. Returns whether the attempt is still of use."""
        for kind, fd in attempt.connections.track(now):
            if kind & OPENED:
                if connection := attempt.connections.get(fd):
                    connection.named = True
                    connection.share_port()
                if kind == zmq.EVENT_CONNECTED:
                    attempt.connection, self._since = connection, now
            elif kind == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._came_up(attempt, now)
            elif kind == zmq.EVENT_CONNECT_RETRIED:
                if not self._may_retry(attempt, now):
                    return False
            elif kind != zmq.EVENT_CLOSED:
                self._explain(kind, now)
                return False
        return True

    def _came_up(self, attempt: Attempt, now: float) -> None:
        self.up, self._since, self._timeouts = True, now, 0
        self.refusal = self._absence = ""
        self.whereabouts.worked(attempt.address)
        if self._caller.gate:
            self._caller.gate.handshake_ended(self.peer, True)
        self._ping(attempt, now)  # the peer learns of a connection from its first message

    def _may_retry(self, attempt: Attempt, now: float) -> bool:
        timed_out = now > self._since + 2 * SLOWEST_REDIAL_S
        self._timeouts += timed_out
        self._since, self._silence_s, self.refusal = now, SILENCE_S, ""
        self._absence = (
            "cannot be reached: its host is down, or a firewall drops the connection"
            if timed_out
            else "cannot be reached: nothing listens there, or there is no route"
        )
        if attempt.address != self.whereabouts.endpoint:
            self._absence += f" (tried {attempt.address})"
        return attempt.persists and not timed_out

    def _explain(self, kind: int, now: float) -> None:
        if kind == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.refusal = "does not admit this node's key"
        elif kind & _REFUSED and now < self._since + HANDSHAKE_S / 2:
            self.refusal = "fails the handshake: its key may not be the one listed here"

    def beat(self, attempt: Attempt, now: float) -> bool:
        """Ping. Returns whether the attempt is still of use."""
        if not self.up:
            if attempt.connection and now > self._since + TROUBLE_AFTER_S:
                self.refusal = ""
                self._absence = "takes connections but does not answer: it is paused, or no nbart"
            return now < self._since + 2 * HANDSHAKE_S  # ZeroMQ has given up long before
        if now >= self._last_ping + PING_S:
            self._ping(attempt, now)
        active = attempt.connection.active if attempt.connection else 0.0
        if now < max(self._since, active) + self._silence_s:
            return True
        self._silence_s = SILENCE_S if self._heard else 2 * SILENCE_S
        self._absence = "has stopped answering"
        self.cut()
        return False

    def _ping(self, attempt: Attempt, now: float) -> None:
        self._last_ping = now
        attempt.send(b"", None)

    def receive(self, attempt: Attempt, now: float) -> Message | None:
        if message := attempt.receive():
            self._since, self._heard = now, True
            self._redial_s, self._silence_s = FIRST_REDIAL_S, SILENCE_S
            if attempt.connection:
                attempt.connection.deliver(message, now)
        return message

    def cut(self) -> None:
        if self.attempt and self.attempt.connection:
            self.attempt.connections.cut(self.attempt.connection)

    def close(self, now: float, linger_s: float = 0.0) -> None:
        if self.attempt:
            self.attempt.close(linger_s if self.up else 0)
            self.attempt = None
            self._wait_to_redial(now)

    def _wait_to_redial(self, now: float) -> None:
        if self.up:
            self._down_since = now
        elif self._caller.gate:
            self._caller.gate.handshake_ended(self.peer, False)
        self.up, self.due = False, now + self._redial_s
        self._redial_s = min(2 * self._redial_s, SLOWEST_REDIAL_S)

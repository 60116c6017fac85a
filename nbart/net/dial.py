"""The connection that a node makes to a peer's endpoint."""

import itertools
import math
import threading

import zmq
from zmq.utils import z85

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Payload
from nbart.net import sockets
from nbart.net.connections import Connection, Connections
from nbart.net.gate import DialGate
from nbart.net.sockets import Context, Monitor, Socket

PING_S = 2.0
SILENCE_S = 8.0  # doubles each time that a new connection is silent too
MAX_SILENCE_S = 120.0
FIRST_REDIAL_S, SLOWEST_REDIAL_S = 0.05, 1.0

_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)
_WATCHED = _REFUSED | zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_serials = itertools.count()


class Dial:
    """A DEALER that is made anew whenever its connection ends or falls silent.

    ZeroMQ's own reconnection gives up for good after a refusal or an oversized frame, a dead
    connection can look alive for ever, and its heartbeats can abort the process.
    """

    def __init__(
        self,
        context: Context,
        key: SecretKey,
        peer: bytes,
        endpoint: Endpoint,
        gate: DialGate | None,
    ) -> None:
        self._gate, self._shaking = gate, False
        self.endpoint = endpoint
        self.socket: Socket | None = None
        self.monitor: Monitor | None = None
        self.connections = Connections()
        self.up = False
        self.trouble = ""
        self.due = -math.inf  # when to open a socket, while there is none
        self._context, self._key, self._peer = context, key, peer
        self._connection: Connection | None = None
        self._addresses = [endpoint] if endpoint.numeric else []
        self._resolving = False
        self._since = self._last_ping = 0.0
        self._redial_s, self._silence_s = FIRST_REDIAL_S, SILENCE_S

    def open(self, now: float) -> None:
        if not self._addresses:
            self.due = now + (SLOWEST_REDIAL_S if self.trouble else FIRST_REDIAL_S)
            if not self._resolving:
                self._resolving = True
                threading.Thread(target=self._resolve, name="nbart-resolve", daemon=True).start()
            return
        if self._gate:
            if not self._gate.may_dial(self._peer):
                self.due = now + 0.2
                return
            self._shaking = True
            self._gate.handshake_starts(self._peer)
        address = self._addresses[0] if self.endpoint.numeric else self._addresses.pop(0)
        self._since = now
        try:
            sock = self.socket = sockets.new_socket(self._context, zmq.DEALER, address.ipv6)
            sock.curve_secretkey = z85.encode(self._key.curve_secret)
            sock.curve_publickey = z85.encode(self._key.public.curve_key)
            sock.curve_serverkey = z85.encode(self._peer)
            sock.connect_timeout = 3500
            sock.reconnect_ivl, sock.reconnect_ivl_max = 100, 1000
            self.monitor = Monitor(
                sock,
                _WATCHED | (zmq.EVENT_CONNECT_RETRIED if self._gate else 0),
                str(next(_serials)),
            )
            sock.connect(str(address))
        except zmq.ZMQError as error:
            self.trouble = f"cannot be dialled: {error.strerror}"
            self.close(now)

    def _resolve(self) -> None:
        try:
            self._addresses = sockets.resolve(self.endpoint)
        except (OSError, UnicodeError) as error:
            self.trouble = f"has a host name that does not resolve ({error})"
        self._resolving = False

    def watch(self, now: float) -> bool:
        """Read the monitor. Returns whether the socket is still of use."""
        events = list(self.monitor.events()) if self.monitor else []
        self.connections.track(events, now)
        for kind, fd in events:
            if kind == zmq.EVENT_CONNECTED:
                self._connection = self.connections.get(fd)
                if self._connection:
                    self._connection.owner = self._peer
            elif kind == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.up, self.trouble, self._since = True, "", now
                self._end_handshake()
                self._ping(now)  # the peer learns of a connection from its first message
            else:
                if kind == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                    self.trouble = "does not admit this node's key"
                elif kind & _REFUSED:
                    self.trouble = "fails the handshake: its key may not be the one listed here"
                return False
        return True

    def beat(self, now: float, reading: bool) -> bool:
        """Ping. Returns whether the socket is still of use."""
        if not self.up:  # a name may have other addresses, or a new one
            return (
                self.endpoint.numeric or self._connection is not None or now < self._since + PING_S
            )
        if now >= self._last_ping + PING_S:
            self._ping(now)
        if not reading:
            self._since = now
        if (
            now
            < max(self._since, self._connection.active if self._connection else 0) + self._silence_s
        ):
            return True
        self._silence_s = min(2 * self._silence_s, MAX_SILENCE_S)
        return False

    def _end_handshake(self) -> None:
        if self._gate and self._shaking:
            self._shaking = False
            self._gate.handshake_ended(self._peer, self.up)

    def _ping(self, now: float) -> None:
        self._last_ping = now
        self.send(b"", None)

    def send(self, frame: bytes, payload: Payload | None) -> bool:
        return self.socket is not None and sockets.try_send(self.socket, [frame], payload)

    def receive(self, now: float) -> list[zmq.Frame]:
        frames = sockets.receive(self.socket, 2) if self.socket else []
        if frames:
            self._since = now
            self._redial_s, self._silence_s = FIRST_REDIAL_S, SILENCE_S
            if self._connection:
                self._connection.deliver(frames, now)
        return frames

    def cut(self) -> None:
        if self._connection:
            self._connection.cut()

    def close(self, now: float, linger_s: float = 0.0) -> None:
        if self.monitor:
            self.monitor.close()
        if self.socket:
            self.socket.close(int(linger_s * 1000) if self.up else 0)
        self.connections.close()
        self._end_handshake()
        self.socket = self.monitor = self._connection = None
        self.up, self.due = False, now + self._redial_s
        self._redial_s = min(2 * self._redial_s, SLOWEST_REDIAL_S)

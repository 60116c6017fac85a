"""The ZAP handler (ZeroMQ RFC 27), which admits each connection and gives it its routing id.

A peer may ask for any routing id. With the one that ZeroMQ would hand out next it aborts the
process, and with a departed peer's it gets that peer's messages. But an id in the handler's answer
overrides the peer's, so each connection gets a random one that no peer ever learns.
"""

import math
import secrets
from collections import deque
from typing import NamedTuple

import zmq

from nbart.net import sockets
from nbart.net.admission import Admission
from nbart.net.sockets import POLLIN, Context

ZAP_DOMAIN = b"nbart"
# An answer that overtakes ZeroMQ's own look at the handshake overrides nothing. The listener cuts
# such a connection, and this wait makes that rare.
ANSWER_AFTER_S = 0.002


class Ticket(NamedTuple):
    """What every message of a connection carries as its User-Id, which no peer can set."""

    peer: bytes
    routing_id: bytes
    accepted: int  # how many connections the listener had taken by then, this one among them

    def __str__(self) -> str:
        return f"{self.peer.hex()} {self.routing_id.hex()} {self.accepted}"

    @classmethod
    def of(cls, frame: zmq.Frame) -> "Ticket":
        peer, routing_id, accepted = str(frame.get("User-Id")).split()
        return cls(bytes.fromhex(peer), bytes.fromhex(routing_id), int(accepted))


class ZapHandler:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._admission = admission
        self._socket = context.socket(zmq.ROUTER)
        self._socket.bind("inproc://zeromq.zap.01")
        self._asked: deque[tuple[float, list[bytes]]] = deque()
        self.fd = self._socket.fileno()
        self.read(0.0)

    @property
    def due(self) -> float:
        return self._asked[0][0] if self._asked else math.inf

    def read(self, now: float) -> None:
        while sockets.readiness(self._socket) & POLLIN:
            self._asked.append((now + ANSWER_AFTER_S, self._socket.recv_multipart()))

    def answer(self, now: float, accepted: int) -> None:
        while self.due <= now:
            asker, empty, version, number, *_, key = self._asked.popleft()[1]
            verdict = [b"400", b"No", b"", b""]
            if self._admission.allows_connection(key, now):
                ticket = Ticket(key, b"n" + secrets.token_bytes(16), accepted)
                identity = b"\x08Identity" + len(ticket.routing_id).to_bytes(4) + ticket.routing_id
                verdict = [b"200", b"OK", str(ticket).encode(), identity]
            self._socket.send_multipart([asker, empty, version, number, *verdict])
        self.read(now)

    def close(self) -> None:
        self._socket.close(0)

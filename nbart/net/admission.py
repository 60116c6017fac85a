"""Who may connect: the ZAP handler (ZeroMQ RFC 27) of a node's private context."""

import zmq

from nbart.net.sockets import Context, receive

ZAP_DOMAIN = b"nbart"
BURST_CONNECTIONS = 16
CONNECTIONS_PER_S = 4.0


class Admission:
    """Admits listed keys, at a bounded rate each. Frames then carry the key as their User-Id."""

    def __init__(self, context: Context) -> None:
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._paid_until: dict[bytes, float] = {}
        self.fd = self._socket.fileno()
        self.answer(0.0)  # the descriptor signals only once the socket has been found empty

    def admit(self, key: bytes) -> None:
        self._paid_until.setdefault(key, 0.0)

    def expel(self, key: bytes) -> None:
        self._paid_until.pop(key, None)

    def answer(self, now: float) -> None:
        while frames := [frame.bytes for frame in receive(self._socket, 7)]:
            version, request, _domain, _address, _routing_id, mechanism, *credentials = frames
            key = credentials[0] if mechanism == b"CURVE" and credentials else b""
            verdict = (
                [b"200", b"OK", key.hex().encode()]
                if self._allows(key, now)
                else [b"400", b"No", b""]
            )
            self._socket.send_multipart([version, request, *verdict, b""])

    def _allows(self, key: bytes, now: float) -> bool:
        if key not in self._paid_until:
            return False
        paid_until = max(now, self._paid_until[key]) + 1 / CONNECTIONS_PER_S
        if paid_until > now + BURST_CONNECTIONS / CONNECTIONS_PER_S:
            return False
        self._paid_until[key] = paid_until
        return True

    def close(self) -> None:
        self._socket.close(0)

"""The two ends of a service's local socket. Each belongs to one thread."""

import itertools
import math
from typing import NamedTuple

import zmq

MAX_MESSAGE_BYTES = 1024**3  # past this the connection is cut, with no answer
_MAX_ROUTE_FRAMES, _MAX_ROUTE_BYTES = 4, 255
_UNREAD_ANSWERS = 65536  # for one client: several for each role that a node can have open
_CLOSE_MS = 250
_serials = itertools.count()

Route = tuple[bytes, ...]


class Asked(NamedTuple):
    route: Route
    data: memoryview


class ControlServer:
    """Serves a socket that another process listens on, and so keeps open across restarts."""

    def __init__(self, endpoint: str, listening_fd: int, wake_fd: int) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES
        self._socket.sndhwm, self._socket.rcvhwm = _UNREAD_ANSWERS, 8
        self._socket.router_handover = True
        self._socket.use_fd = listening_fd
        self._socket.bind(endpoint)
        self._wake_fd = wake_fd
        self._poller = zmq.Poller()
        self._poller.register(wake_fd, zmq.POLLIN)

    def poll(self, timeout_s: float, reading: bool) -> tuple[Asked | None, bool]:
        """The next request, if there is one, and whether `wake_fd` can be read."""
        self._poller.register(self._socket, zmq.POLLIN if reading else 0)
        ready = dict(self._poller.poll(_milliseconds(timeout_s)))
        return self._receive() if self._socket in ready else None, self._wake_fd in ready

    def _receive(self) -> Asked:
        """The last frame is the request. Those before it go back, as a REQ socket needs."""
        *route, body = self._socket.recv_multipart(copy=False)
        if len(route) > _MAX_ROUTE_FRAMES or max(map(len, route)) > _MAX_ROUTE_BYTES:
            return Asked((route[0].bytes,), memoryview(b""))
        return Asked(tuple(frame.bytes for frame in route), body.buffer)

    def send(self, route: Route, data: bytes) -> None:
        """Dropped if the client has gone."""
        self._socket.send_multipart([*route, data], zmq.DONTWAIT)

    def close(self) -> None:
        self._context.destroy(_CLOSE_MS)


class ControlClient:
    """A DEALER that tells when its connection ends, since that loses messages with no error."""

    def __init__(self, wake_fd: int) -> None:
        self._context = zmq.Context()
        self._wake_fd = wake_fd
        self._sockets: tuple[zmq.Socket[bytes], zmq.Socket[bytes]] | None = None
        self._poller = zmq.Poller()
        self._poller.register(wake_fd, zmq.POLLIN)

    @property
    def connected(self) -> bool:
        return self._sockets is not None

    def connect(self, endpoint: str) -> None:
        socket = self._context.socket(zmq.DEALER)
        socket.sndhwm = socket.rcvhwm = 0  # the caller bounds both, by what it asks
        socket.reconnect_ivl = -1
        # Setting it at the close is too late: a connection that has broken would linger for ever.
        socket.linger = 0
        ends = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED
        monitor = socket.get_monitor_socket(ends, f"inproc://control-{next(_serials)}")
        socket.connect(endpoint)
        self._sockets = socket, monitor
        for one in self._sockets:
            self._poller.register(one, zmq.POLLIN)

    def send(self, data: bytes) -> None:
        """May be lost, but only with the connection."""
        if self._sockets:
            try:
                self._sockets[0].send(data, zmq.DONTWAIT)
            except zmq.Again:
                self._disconnect()

    def poll(self, timeout_s: float) -> tuple[list[bytes], bool]:
        """The answers that have come, and whether `wake_fd` can be read."""
        ready = dict(self._poller.poll(_milliseconds(timeout_s)))
        answers = []
        if self._sockets:
            socket, monitor = self._sockets
            while socket.poll(0):
                answers.append(socket.recv())
            if monitor in ready:
                self._disconnect()
        return answers, self._wake_fd in ready

    def _disconnect(self) -> None:
        if self._sockets:
            self._sockets[0].disable_monitor()
            for one in self._sockets:
                self._poller.unregister(one)
                one.close(0)
            self._sockets = None

    def close(self) -> None:
        self._disconnect()
        self._context.term()


def _milliseconds(seconds: float) -> int:
    return math.ceil(min(max(0.0, seconds), 60.0) * 1000)

"""The TCP connections under ZeroMQ, watched for what ZeroMQ does not bound.

Its limits count frames' sizes and whole messages, so a message that never ends grows without
limit. Linux tells how many bytes a connection has received. One that is further ahead of what it
has delivered than full queues can explain is cut.
"""

import fcntl
import socket
import struct
import sys
import termios
from collections.abc import Iterable
from contextlib import suppress

import zmq

from nbart.model.limits import MAX_FRAME_BYTES
from nbart.net.sockets import HANDSHAKE_S, RECEIVE_QUEUE_MESSAGES, MonitorEvent

MAX_AHEAD_BYTES = (RECEIVE_QUEUE_MESSAGES + 3) * MAX_FRAME_BYTES
MAX_NAMELESS = 256  # connections that have yet to deliver anything
MAX_NAMELESS_BYTES = 2 * MAX_AHEAD_BYTES  # for all of those together

_CURVE_BYTES = 33  # added to each frame
_TCP_INFO = struct.Struct("=128xQ")  # up to tcpi_bytes_received


class Connection:
    def __init__(self, fd: int, now: float) -> None:
        # A duplicate, because ZeroMQ may close its own, and the number may go to another file.
        self._socket = socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM)
        self.opened = self.active = now
        self.owner: bytes | None = None
        self._received = self._delivered = 0

    def deliver(self, frames: Iterable[zmq.Frame], now: float) -> None:
        self.active = now
        for frame in frames:
            size = len(frame) + _CURVE_BYTES
            self._delivered += size + (2 if size < 256 else 9)

    def ahead(self, now: float) -> int:
        """How many of its bytes are in ZeroMQ's hands. 0 where the system does not tell."""
        if sys.platform != "linux":
            return 0
        try:
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            (received,) = _TCP_INFO.unpack(info)
            if received != self._received:
                self._received, self.active = received, now
            ahead: int = received - self._delivered
            if ahead > MAX_FRAME_BYTES:  # then it matters that some are still the kernel's
                unread = fcntl.ioctl(self._socket, termios.FIONREAD, bytes(4))
                ahead -= int.from_bytes(unread, sys.byteorder)
        except (OSError, struct.error):
            return 0
        return ahead

    def cut(self) -> None:
        with suppress(OSError):
            # End with a reset. A peer that is waiting for room to send never notices a mere close.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()


class Connections:
    """Those of one ZeroMQ socket, by descriptor."""

    def __init__(self) -> None:
        self._open: dict[int, Connection] = {}

    def __len__(self) -> int:
        return len(self._open)

    def get(self, fd: int) -> Connection | None:
        return self._open.get(fd)

    def track(self, events: Iterable[MonitorEvent], now: float) -> None:
        opened: dict[int, None] = {}
        for kind, fd in events:
            if kind in (zmq.EVENT_ACCEPTED, zmq.EVENT_CONNECTED, zmq.EVENT_DISCONNECTED):
                opened.pop(fd, None)
                if gone := self._open.pop(fd, None):
                    gone.close()
                if kind != zmq.EVENT_DISCONNECTED:
                    opened[fd] = None
        for fd in opened:
            with suppress(OSError):  # it has closed already
                self._open[fd] = Connection(fd, now)
        if len(self._open) > MAX_NAMELESS:  # at once, before strangers use up the descriptors
            for fd in [fd for fd, c in self._open.items() if c.owner is None][:-MAX_NAMELESS]:
                self._open[fd].cut()
                self._open.pop(fd).close()

    def name(self, connection: Connection, owner: bytes) -> None:
        """A peer gets one connection: its newest."""
        connection.owner = owner
        for other in sorted(self._owned_by(owner), key=lambda other: other.opened)[:-1]:
            other.cut()

    def _owned_by(self, owner: bytes | None) -> list[Connection]:
        return [connection for connection in self._open.values() if connection.owner == owner]

    def sweep(self, now: float, reading: bool) -> bool:
        """Cut whatever is out of bounds. Returns whether any connection is far into a message."""
        ahead = {connection: connection.ahead(now) for connection in self._open.values()}
        doomed = [connection for connection in ahead if ahead[connection] > MAX_AHEAD_BYTES]
        if nameless := self._owned_by(None):
            doomed += [c for c in nameless if reading and now > c.opened + 2 * HANDSHAKE_S]
            if sum(map(ahead.__getitem__, nameless)) > MAX_NAMELESS_BYTES:
                doomed += [c for c in nameless if ahead[c] > MAX_NAMELESS_BYTES / len(nameless)]
        for connection in doomed:
            connection.cut()
        return any(count > MAX_FRAME_BYTES for count in ahead.values())

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

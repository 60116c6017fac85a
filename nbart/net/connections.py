"""The TCP connections under ZeroMQ, watched for what ZeroMQ does not bound.

Its receive queues have no limit here, and a message that never ends would pass any. Linux tells
how many bytes a connection has received. One that stays far ahead of what it delivers is cut.
"""

import fcntl
import os
import socket
import struct
import sys
import termios
from contextlib import suppress

import zmq

from nbart.model.limits import MAX_FRAME_BYTES
from nbart.net.forks import borrow
from nbart.net.sockets import HANDSHAKE_S, Message, Monitor, MonitorEvent

MAX_AHEAD_BYTES = 11 * MAX_FRAME_BYTES
MAX_NAMELESS = 256  # connections that have yet to deliver anything, beyond one for each member
MAX_NAMELESS_BYTES = 4 * MAX_FRAME_BYTES  # for all of those. An nbart starts with an empty ping.

OPENED = int(zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECT_DELAYED | zmq.EVENT_CONNECTED)
ENDED = int(zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED)

_CURVE_BYTES = 33  # added to each frame
_TCP_INFO = struct.Struct("=128xQ")  # up to tcpi_bytes_received


class TcpConnection:
    def __init__(self, fd: int, number: int, now: float) -> None:
        self.fd, self.number = fd, number
        self.opened = self.active = now
        self.named = self.closed = False
        self._socket: socket.socket | None = None
        self._received = self._taken = self._delivered = 0

    def attach(self) -> bool:
        """Take a duplicate, because ZeroMQ may close its own and the number go to another file."""
        try:
            fd = os.dup(self.fd)
        except OSError:  # it has closed already, or the process has no descriptor to spare
            return False
        try:
            self._socket = borrow(fd)
        except OSError:
            os.close(fd)
        return self._socket is not None

    def share_port(self) -> None:
        """Let a member listen on the port that the system has happened to give this dial."""
        if self._socket:
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)

    def deliver(self, message: Message, now: float) -> None:
        self.active = now
        for frame in message.frames:
            size = len(frame) + _CURVE_BYTES
            self._delivered += size + (2 if size < 256 else 9)

    @property
    def ahead(self) -> int:
        """Of the bytes that ZeroMQ had at the last `measure`, those still in its hands."""
        return self._taken - self._delivered

    def measure(self, now: float) -> int:
        """Returns `ahead`, which is 0 where the system does not tell."""
        if sys.platform != "linux" or not self._socket:
            return 0
        try:
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            (received,) = _TCP_INFO.unpack(info)
            if received != self._received:
                self._received, self.active = received, now
            if received - self._delivered > MAX_FRAME_BYTES:  # then the kernel's part matters
                unread = fcntl.ioctl(self._socket, termios.FIONREAD, bytes(4))
                received -= int.from_bytes(unread, sys.byteorder)
        except (OSError, struct.error):
            return 0
        self._taken = received
        return self.ahead

    def close(self, reset: bool) -> None:
        self.closed = True
        if self._socket:
            if reset:  # a peer that is waiting for room to send never notices a mere close
                with suppress(OSError):
                    linger = struct.pack("ii", 1, 0)
                    self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
                    self._socket.shutdown(socket.SHUT_RDWR)
            self._socket.close()


class Connections:
    """Those of one ZeroMQ socket, by descriptor."""

    def __init__(self, monitor: Monitor) -> None:
        self.count = 0  # of all that there have been
        self._monitor = monitor
        self._open: dict[int, TcpConnection] = {}
        self._unattached: list[TcpConnection] = []

    def get(self, fd: int) -> TcpConnection | None:
        return self._open.get(fd)

    def track(self, now: float) -> list[MonitorEvent]:
        """Follow the monitor, and return its events."""
        events: list[MonitorEvent] = []
        while True:
            events += (news := self._monitor.events())
            for kind, fd in news:
                if kind == zmq.EVENT_CONNECTED and fd in self._open:
                    continue  # known since it began to connect
                if kind & (OPENED | ENDED) and (gone := self._open.pop(fd, None)):
                    gone.close(reset=False)
                if kind & OPENED:
                    self.count += 1
                    self._open[fd] = TcpConnection(fd, self.count, now)
                    self._unattached.append(self._open[fd])
            wanted = [connection for connection in self._unattached if not connection.closed]
            self._unattached = [connection for connection in wanted if not connection.attach()]
            # Only the monitor can tell whether a duplicate was taken before ZeroMQ closed its own.
            if len(self._unattached) == len(wanted):
                return events

    def cut(self, connection: TcpConnection) -> None:
        if not connection.closed:
            self._open.pop(connection.fd).close(reset=True)

    def limit_nameless(self, members: int) -> None:
        if len(self._open) > (most := MAX_NAMELESS + members):
            for connection in self._nameless()[:-most]:
                self.cut(connection)

    def measure(self, now: float) -> bool:
        """Returns whether any is far into a message, or many messages ahead."""
        return sum([c.measure(now) for c in self._open.values()]) > MAX_FRAME_BYTES

    def too_far_ahead(self) -> list[TcpConnection]:
        found = [c for c in self._open.values() if c.ahead > MAX_AHEAD_BYTES]
        nameless = self._nameless()
        if sum(connection.ahead for connection in nameless) > MAX_NAMELESS_BYTES:
            found += [c for c in nameless if c.ahead > MAX_NAMELESS_BYTES / len(nameless)]
        return found

    def cut_overdue(self, now: float) -> None:
        for connection in self._nameless():
            if now > connection.opened + 2 * HANDSHAKE_S:
                self.cut(connection)

    def _nameless(self) -> list[TcpConnection]:
        return [connection for connection in self._open.values() if not connection.named]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close(reset=False)

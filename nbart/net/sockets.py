"""ZeroMQ sockets, set up against the library's traps."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import zmq

from nbart.model.endpoint import Endpoint
from nbart.model.limits import MAX_FRAME_BYTES

Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"
Socket: TypeAlias = "zmq.Socket[bytes]"

SEND_QUEUE_MESSAGES = 4
RECEIVE_QUEUE_MESSAGES = 8
HANDSHAKE_S = 10

# Plain numbers: arithmetic on pyzmq's enums costs more than the calls that take them.
POLLIN, POLLOUT = int(zmq.POLLIN), int(zmq.POLLOUT)
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_EVENTS = int(zmq.EVENTS)
_raw = zmq.backend.Socket


def new_socket(context: Context, kind: int, ipv6: bool) -> Socket:
    sock = context.socket(kind)
    sock.linger = 0
    sock.ipv6 = ipv6
    sock.maxmsgsize = MAX_FRAME_BYTES
    sock.sndhwm, sock.rcvhwm = SEND_QUEUE_MESSAGES, RECEIVE_QUEUE_MESSAGES
    sock.handshake_ivl = HANDSHAKE_S * 1000
    return sock


def resolve(endpoint: Endpoint) -> list[Endpoint]:
    """ZeroMQ would do this on its I/O thread, stall every link, and try only the first address."""
    if endpoint.numeric:
        return [endpoint]
    found = socket.getaddrinfo(endpoint.host, None, type=socket.SOCK_STREAM)
    addresses = {Endpoint(str(address[0]), endpoint.port) for *_, address in found}
    return sorted(addresses, key=lambda address: (address.ipv6, address))


def try_send(
    sock: Socket, frames: list[bytes], payload: bytes | bytearray | memoryview | None
) -> bool:
    """False if the peer's queue is full. ZeroMQ takes a message whole or not at all."""
    try:
        for frame in frames[:-1]:
            _raw.send(sock, frame, _MORE)
        _raw.send(sock, frames[-1], _NOW if payload is None else _MORE)
        if payload is not None:
            _raw.send(sock, payload, _NOW, copy=False)
    except zmq.Again:
        return False
    return True


def receive(sock: Socket, most_frames: int) -> list[zmq.Frame]:
    """The next message, or no frames. Of a longer message, one frame too many is kept."""
    if not int(_raw.get(sock, _EVENTS)) & POLLIN:
        return []
    frames = [frame := _raw.recv(sock, _NOW, copy=False)]
    while frame.more:
        frame = _raw.recv(sock, _NOW, copy=False)
        if len(frames) <= most_frames:
            frames.append(frame)
    return frames


class MonitorEvent(NamedTuple):
    kind: int
    fd: int


class Monitor:
    """A socket's connection events. Unread, a few thousand of them freeze the whole context."""

    def __init__(self, sock: Socket, kinds: int, name: str) -> None:
        self._watched = sock
        self._socket = sock.get_monitor_socket(kinds, f"inproc://monitor-{name}")
        self.fd = self._socket.fileno()  # signals only changes, so `events` must be read to its end

    def events(self) -> Iterator[MonitorEvent]:
        while frames := receive(self._socket, 2):
            yield MonitorEvent(*struct.unpack("=HI", frames[0].bytes))

    def close(self) -> None:
        for _ in self.events():  # or the I/O thread may be stuck, holding the monitor's lock
            pass
        self._watched.disable_monitor()
        self._socket.close(0)

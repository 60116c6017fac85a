"""ZeroMQ sockets, set up against the library's traps."""

import ctypes
import os
import secrets
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeAlias

import zmq

from nbart.model.limits import MAX_FRAME_BYTES
from nbart.model.messages import Payload

Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"
Socket: TypeAlias = "zmq.Socket[bytes]"

MAX_SOCKETS = 16384
MAX_IO_THREADS = 8
SEND_QUEUE_MESSAGES = 4
HANDSHAKE_S = 10

# Plain numbers: arithmetic on pyzmq's enums costs more than the calls that take them.
POLLIN, POLLOUT = int(zmq.POLLIN), int(zmq.POLLOUT)
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_EVENTS = zmq.EVENTS
_ZERO_COPY_RECV = 10
_raw = zmq.backend.Socket
_seeding = threading.Lock()
os.register_at_fork(
    before=_seeding.acquire, after_in_parent=_seeding.release, after_in_child=_seeding.release
)


def new_context() -> Context:
    """A private one: each has a single ZAP handler, and the host may have its own."""
    context = zmq.Context(io_threads())
    context.set(zmq.MAX_SOCKETS, MAX_SOCKETS)
    with suppress(zmq.ZMQError):  # older than libzmq 4.3
        context.set(_ZERO_COPY_RECV, 0)  # or a frame of one byte pins a whole receive buffer
    return context


def io_threads() -> int:
    """All encryption runs on these. The other half of the cores is for hashing and coding."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(MAX_IO_THREADS, (cores or 1) // 2))


def new_socket(context: Context, kind: int) -> Socket:
    sock = context.socket(kind)
    sock.linger = 0
    sock.maxmsgsize = MAX_FRAME_BYTES
    sock.sndhwm = SEND_QUEUE_MESSAGES
    # With any limit, a peer that fills the queue, sends a PING and resets aborts the process.
    sock.rcvhwm = 0
    sock.handshake_ivl = HANDSHAKE_S * 1000
    return sock


@contextmanager
def unguessable_rand() -> Iterator[None]:
    """A ROUTER counts routing ids up from C's `rand()`, and aborts if a peer has taken the next."""
    libc = ctypes.CDLL(None)
    with _seeding:
        following = libc.rand()
        libc.srand(secrets.randbits(31))
        try:
            yield
        finally:
            libc.srand(following)  # a host that seeded it still gets the same numbers in each run


def try_send(sock: Socket, routing_id: bytes, frame: bytes, payload: Payload | None) -> bool:
    """False if the peer's queue is full. ZeroMQ takes a message whole or not at all."""
    try:
        if routing_id:
            _raw.send(sock, routing_id, _MORE)
        _raw.send(sock, frame, _NOW if payload is None else _MORE)
        if payload is not None:
            _raw.send(sock, payload, _NOW, copy=False)
    except zmq.Again:
        return False
    return True


def readiness(sock: Socket) -> int:
    """POLLIN and POLLOUT. A socket's descriptor signals again only once POLLIN was found clear."""
    return int(_raw.get(sock, _EVENTS))


def receive_routing_id(sock: Socket) -> bytes:
    return _raw.recv(sock, _NOW)


class Message(NamedTuple):
    frames: list[zmq.Frame]  # the first two, which are all that an nbart sends
    surplus: int  # how many more it had


def receive(sock: Socket) -> Message:
    """The message that `readiness` has announced."""
    frames, surplus = [frame := _raw.recv(sock, _NOW, copy=False)], 0
    while frame.more:
        frame = _raw.recv(sock, _NOW, copy=False)
        if len(frames) < 2:
            frames.append(frame)
        else:
            surplus += 1
    return Message(frames, surplus)


class MonitorEvent(NamedTuple):
    kind: int
    fd: int


class Monitor:
    """A socket's connection events. Unread, a few thousand of them freeze the whole context."""

    def __init__(self, sock: Socket, kinds: int, name: str) -> None:
        self._watched = sock
        self._socket = sock.get_monitor_socket(kinds, f"inproc://monitor-{name}")
        self.fd = self._socket.fileno()

    def events(self) -> list[MonitorEvent]:
        events = []
        while readiness(self._socket) & POLLIN:
            event = receive(self._socket).frames[0].bytes
            events.append(MonitorEvent(*struct.unpack("=HI", event)))
        return events

    def close(self) -> None:
        self.events()  # or the I/O thread may be stuck, holding the monitor's lock
        self._watched.disable_monitor()
        self._socket.close(0)

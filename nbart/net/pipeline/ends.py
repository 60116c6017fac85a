"""The relay's connections to a ventilator and to a sink. Each belongs to one thread."""

import select
from collections import deque
from contextlib import ExitStack
from typing import Generic, NamedTuple, TypeVar

import zmq

from nbart.net.pipeline.bridge import Bridge
from nbart.net.pipeline.messages import Frames, memory_bytes, next_message, opening
from nbart.net.sockets import Monitor

T = TypeVar("T")

QUEUED_MESSAGES = 4  # that ZeroMQ reads from the ventilator ahead of the relay
MAX_UNSENT, MAX_UNSENT_BYTES = 1024, 8 * 2**20
_WRITE_BUFFER_BYTES = 8192  # ZeroMQ gathers so much for each write


class Ventilator:
    def __init__(self, endpoint: str) -> None:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, 0)
            self.socket = context.socket(zmq.PULL)
            self.socket.rcvhwm = QUEUED_MESSAGES
            with opening(self.socket, "connect to", endpoint):
                if endpoint.startswith("ipc://"):
                    stack.callback((bridge := Bridge(endpoint)).close)
                    endpoint = bridge.endpoint
                self.socket.connect(endpoint)
            self.close = stack.pop_all().close

    def take(self) -> Frames | None:
        return next_message(self.socket)


class _Sent(NamedTuple, Generic[T]):
    ticket: T
    tracker: zmq.MessageTracker
    held_bytes: int  # in memory, with the ticket
    wire_bytes: int  # at least


class Sink(Generic[T]):
    """ZeroMQ drops its queue at the end, so this keeps track of what has left that queue.

    Each message comes with a ticket, by which the caller knows it.
    """

    def __init__(self, endpoint: str) -> None:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, 0)
            self._socket = context.socket(zmq.PUSH)
            self._socket.sndhwm = 0  # `has_room` is the bound
            kinds = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
            self._monitor = Monitor(self._socket, kinds, "sink")
            stack.callback(self._monitor.close)
            with opening(self._socket, "connect to", endpoint):
                self._socket.connect(endpoint)
            self.close = stack.pop_all().close
        self.fd = self._monitor.fd  # can be read when the sink comes or goes
        self.connected = False
        self._connection = -1
        self._queued: deque[_Sent[T]] = deque()
        self._latest: deque[_Sent[T]] = deque()  # which may still be in ZeroMQ's write buffer
        self._bytes = 0  # that both of those hold
        self._latest_bytes = 0  # on the wire

    @property
    def has_room(self) -> bool:
        """Not without a handshake, since ZeroMQ drops its queue if the peer is no PULL socket."""
        return self.connected and len(self._queued) < MAX_UNSENT and self._bytes < MAX_UNSENT_BYTES

    @property
    def queued(self) -> list[T]:
        """The messages that the sink has certainly not got."""
        return [it.ticket for it in self._queued]

    @property
    def uncertain(self) -> list[T]:
        """Those that have left the queue last, if the sink has stopped taking bytes."""
        return [it.ticket for it in self._latest]

    @property
    def busy(self) -> bool:
        return bool(self._queued or self._latest)

    def send(self, frames: Frames, ticket: T, ticket_bytes: int) -> None:
        last = zmq.Frame(frames[-1], track=True, copy=False)
        self._socket.send_multipart([*frames[:-1], last], zmq.DONTWAIT)
        assert last.tracker
        held_bytes = memory_bytes(frames) + ticket_bytes
        wire_bytes = sum(map(len, frames)) + 2 * len(frames)
        self._queued.append(_Sent(ticket, last.tracker, held_bytes, wire_bytes))
        self._bytes += held_bytes

    def look(self) -> int:
        """Returns how many more messages have left this process."""
        for kind, fd in self._monitor.events():
            self.connected = kind == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if kind == zmq.EVENT_CONNECTED:
                self._connection = fd
        while self._queued and self._queued[0].tracker.done:
            self._latest.append(self._queued.popleft())
            self._latest_bytes += self._latest[-1].wire_bytes
        before, stalled = len(self._latest), self._is_stalled()
        while self._latest:
            later_bytes = self._latest_bytes - self._latest[0].wire_bytes
            if stalled and later_bytes < _WRITE_BUFFER_BYTES:
                break
            self._latest_bytes = later_bytes
            self._bytes -= self._latest.popleft().held_bytes
        return before - len(self._latest)

    def _is_stalled(self) -> bool:
        """Whether the system has no room for ZeroMQ's write buffer."""
        if not self.connected:
            return False
        (poll := select.poll()).register(self._connection, select.POLLOUT)
        return not poll.poll(0)

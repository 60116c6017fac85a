"""The PUSH and the PULL to which a pipeline's worker program connects."""

from contextlib import ExitStack
from typing import NamedTuple

import zmq

from nbart.net.pipeline.messages import Frames, next_message, opening, wait_for_any
from nbart.net.sockets import POLLOUT, Monitor, readiness

_MOST_ANSWERS = 4  # at a time. It takes only two to show that there is one too many.


class News(NamedTuple):
    answers: list[Frames]
    opened: bool  # a connection, on either socket
    ended: bool


class ProgramSockets:
    """It belongs to one thread. It never ends a connection, as ZeroMQ would make a new one."""

    def __init__(self, feed: str, collect: str) -> None:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, 0)
            self._feed, self._collect = context.socket(zmq.PUSH), context.socket(zmq.PULL)
            self._collect.rcvhwm = _MOST_ANSWERS
            self._monitors = []
            for name, sock, endpoint in (
                ("feed", self._feed, feed),
                ("collect", self._collect, collect),
            ):
                monitor = Monitor(sock, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED, name)
                stack.callback(monitor.close)
                self._monitors.append(monitor)
                with opening(sock, "bind", endpoint):
                    sock.bind(endpoint)
            self.close = stack.pop_all().close
        self._open: tuple[set[int], set[int]] = set(), set()

    @property
    def connections(self) -> tuple[int, int]:
        """At the feed, and at the collect. One that cannot yet take a message does not count."""
        feeds, collects = map(len, self._open)
        return feeds if readiness(self._feed) & POLLOUT else 0, collects

    def send(self, frames: Frames) -> bool:
        """False if nobody is connected."""
        try:
            self._feed.send_multipart(frames, zmq.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def wait(self, timeout_s: float, wake_fd: int) -> News:
        """The connections are looked at last, so no answer comes before word of its connection."""
        wait_for_any([self._collect, wake_fd, *(it.fd for it in self._monitors)], timeout_s)
        answers: list[Frames] = []
        while len(answers) < _MOST_ANSWERS and (frames := next_message(self._collect)):
            answers.append(frames)
        kinds = set()
        for monitor, descriptors in zip(self._monitors, self._open, strict=True):
            for kind, fd in monitor.events():
                kinds.add(kind)
                (descriptors.add if kind == zmq.EVENT_ACCEPTED else descriptors.discard)(fd)
        return News(answers, zmq.EVENT_ACCEPTED in kinds, zmq.EVENT_DISCONNECTED in kinds)

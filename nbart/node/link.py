"""Byte messages between two nodes, outside any transfer: for orders, and their answers."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from nbart.errors import UsageError
from nbart.model.messages import Segment
from nbart.model.terms import Member
from nbart.node.peers import Peers, address
from nbart.node.threads import Task
from nbart.protocol.stalls import Stalls
from nbart.protocol.stream import MAX_MESSAGE_BYTES, Stream
from nbart.protocol.timers import Timers

_log = logging.getLogger("nbart")


class End:
    """The loop's side of a link."""

    def __init__(self, member: Member, on_message: Callable[[bytes], object], heard: float) -> None:
        self.member, self.on_message = member, on_message
        self.peer, _ = address(member)
        self.stream = Stream(time.time_ns())
        self.heard = heard  # in awake time
        self.answered = False
        self.trouble = ""


class Links:
    """All of a node's links. Only the loop calls it."""

    def __init__(self, peers: Peers, stalls: Stalls) -> None:
        self.timers: Timers[bytes] = Timers()
        self.stalls = stalls
        self._peers = peers
        self._ends: dict[bytes, End] = {}
        self._changed: set[bytes] = set()

    def open(self, end: End) -> None:
        """It takes the place of any other to the same member."""
        if old := self._ends.get(end.peer):
            self.close(old)
        self._ends[end.peer] = end
        self._peers.hold([end.member])
        self._changed.add(end.peer)

    def close(self, end: End) -> None:
        if self._ends.get(end.peer) is end:
            self.flush(time.monotonic())
            del self._ends[end.peer]
            self.timers.cancel(end.peer)
            self._peers.release([end.member])

    def queue(self, end: End, message: bytes) -> None:
        if self._ends.get(end.peer) is end:
            end.stream.queue(message)
            self._changed.add(end.peer)

    def reconnected(self, peer: bytes) -> None:
        if end := self._ends.get(peer):
            end.stream.hurry()
            self._changed.add(peer)

    def receive(self, peer: bytes, segment: Segment, now: float) -> None:
        if (end := self._ends.get(peer)) and not end.stream.overflowed:
            end.heard, end.answered = self.stalls.awake(now), True
            self._changed.add(peer)
            if (message := end.stream.receive(segment)) is not None:
                try:
                    end.on_message(message)
                except Exception:  # the owner's bug must not take the node with it
                    _log.exception("the receiver of %s's messages raised", end.member.name)

    def flush(self, now: float) -> None:
        self._changed.update(self.timers.expired(now))
        while self._changed:
            end = self._ends[self._changed.pop()]
            for segment in end.stream.due(now):
                self._peers.send(end.peer, segment)
            self.timers.wake(end.peer, end.stream.next_beat)
            overflowed = "sent a message that is too long" if end.stream.overflowed else ""
            end.trouble = overflowed or self._peers.trouble(end.peer)


class Link:
    """Messages to one other node: authenticated, in order, and once. Safe to use from any thread.

    Both nodes open it, and either may dial. If the other opens its end anew, it may get again the
    messages that it had taken within the last second.
    """

    def __init__(self, end: End, links: Links, call: Callable[[Task], bool]) -> None:
        self.member = end.member
        self._end, self._links, self._call = end, links, call
        self._lock = threading.Lock()
        self._sent_bytes = 0

    def send(self, message: bytes) -> None:
        """Returns at once. The message waits in memory until the other node has it."""
        if not isinstance(message, bytes) or len(message) > MAX_MESSAGE_BYTES:
            raise UsageError(f"a link carries bytes, up to {MAX_MESSAGE_BYTES} at a time.")
        with self._lock:
            self._sent_bytes += len(message)
        self._call(partial(self._links.queue, self._end, message))

    @property
    def unsent_bytes(self) -> int:
        """The size of the messages that the other node has not yet acknowledged."""
        return self._sent_bytes - self._end.stream.acknowledged_bytes

    @property
    def heard(self) -> bool:
        """Whether the other end has ever answered."""
        return self._end.answered

    @property
    def silent_s(self) -> float:
        """Seconds since the other end's last beat or message. This node's stalls do not count."""
        return max(0.0, self._links.stalls.last_read - self._end.heard)

    @property
    def trouble(self) -> str:
        """What is known to be wrong, beyond silence. It reads on from the other node's name."""
        return self._end.trouble

    @property
    def _superseded(self) -> bool:
        """Whether the other node now talks to another process that has this node's key."""
        return self._end.stream.superseded

    def close(self) -> None:
        """What has been sent gets one try, and then the link is forgotten."""
        self._call(partial(self._links.close, self._end))

    def __repr__(self) -> str:
        return f"<nbart.Link to {self.member.name}>"

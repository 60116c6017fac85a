"""The grid's messages to and from one other node, over a link, with a bound on what waits."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

from nbart.errors import Malformed
from nbart.grid.exchange import codec
from nbart.grid.exchange.messages import Message
from nbart.grid.loop import Loop
from nbart.model.terms import Member
from nbart.node.node import Node

MAX_UNREAD_BYTES = 32 * 2**20
PACKET_COST_BYTES = 1024  # an empty packet takes room and time too


class Heard(NamedTuple):
    channel: "Channel"
    session: int
    messages: list[Message]
    size_bytes: int


Hear: TypeAlias = Callable[[Heard], None]
Offended: TypeAlias = Callable[["Channel", str], None]


class Channel:
    """`send` is safe from any thread. The callbacks run on `loop`, and none runs after `close`.

    `hear` gets each packet, and may raise Malformed. `offended` is told why, or that the other node
    has sent too much, or a kind of message that is not among `accepted`.
    """

    def __init__(
        self,
        node: Node,
        member: Member,
        loop: Loop,
        accepted: Collection[type],
        hear: Hear,
        offended: Offended,
        packet_cost_bytes: int = PACKET_COST_BYTES,
    ) -> None:
        """Each packet that waits for `loop` counts as `packet_cost_bytes` longer than it is."""
        self._packet_cost_bytes = packet_cost_bytes
        self.name, self.session = member.name, 0
        self._loop, self._accepted, self._hear, self._offended = loop, accepted, hear, offended
        self._lock = threading.Lock()
        self._sent_bytes = 0
        self._marks: deque[int] = deque()  # where each counted packet ends, in all that was sent
        self._in_bytes = self._out_bytes = 0  # each is written by one thread only
        self._flooded = self._closed = False
        node.admit([member])
        self.link = node.link(member, self._arrive)

    def send(self, messages: Sequence[Message], counted: bool = False) -> None:
        """With no messages, it still sends a packet."""
        for data in codec.packets(self.session, messages):
            with self._lock:
                self.link.send(data)
                self._sent_bytes += len(data)
                if counted:
                    self._marks.append(self._sent_bytes)

    @property
    def unacknowledged(self) -> int:
        """How many of the packets that were sent as `counted` the other node has yet to take."""
        with self._lock:
            taken_bytes = self._sent_bytes - self.link.unsent_bytes
            while self._marks and self._marks[0] <= taken_bytes:
                self._marks.popleft()
            return len(self._marks)

    def complain(self, why: str) -> None:
        """Tell `offended` of something that the channel's user has found. Call it on `loop`."""
        if not self._closed:
            self._offended(self, why)

    def close(self) -> None:
        self._closed = True
        self.link.close()

    def _arrive(self, data: bytes) -> None:
        """On the node's thread."""
        if not self._flooded:
            self._in_bytes += len(data) + self._packet_cost_bytes
            self._flooded = self._in_bytes - self._out_bytes > MAX_UNREAD_BYTES
            self._loop.post(self._read, b"" if self._flooded else data)

    def _read(self, data: bytes) -> None:
        self._out_bytes += len(data) + self._packet_cost_bytes
        if self._closed:
            return
        try:
            if self._flooded:
                raise Malformed("it floods its link")
            self._hear(Heard(self, *codec.decode(data, self.name, self._accepted), len(data)))
        except Malformed as error:
            self._offended(self, str(error))

"""Envelopes in and out of the transport, and the flow control that keeps chunks from piling up."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial

from nbart.crypto.keys import PublicKey
from nbart.errors import Malformed, NewerFormat
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Chunk, Envelope, Message
from nbart.model.names import Party, Role
from nbart.model.terms import Member, Roster
from nbart.net.transport import Arrival, Transport
from nbart.node.workers import Inbox, Task
from nbart.store.interrupt import Interrupt
from nbart.wire import packets

MAX_UNSTORED_BYTES = 32 * 1024 * 1024  # chunks received and not yet on their way to disk
MAX_CHUNKS_PER_PEER = 2  # being read, or waiting for room in the socket's own queue


class Post:
    def __init__(
        self,
        own_key: bytes,
        transport: Transport,
        inbox: Inbox,
        deliver: Callable[[bytes, Envelope], None],
    ) -> None:
        self._own_key, self._transport, self._inbox, self._deliver = (
            own_key,
            transport,
            inbox,
            deliver,
        )
        self._unstored_bytes = 0
        self._waiting_reads: dict[bytes, deque[tuple[Interrupt, Callable[[Task], None]]]] = {}
        self._reading: Counter[bytes] = Counter()
        self._garbled: dict[bytes, str] = {}

    def admit(self, members: Iterable[Member]) -> None:
        for member in members:
            self._transport.admit(*_address(member))

    def join(self, roster: Roster, role: Role) -> None:
        self.admit(roster.members.values())
        for peer in self._peers(roster, role):
            self._transport.hold(peer)

    def leave(self, roster: Roster, role: Role) -> None:
        for peer in self._peers(roster, role):
            self._transport.release(peer)
            if waiting := self._waiting_reads.get(peer):
                self._waiting_reads[peer] = deque(read for read in waiting if not read[0].raised)

    def _peers(self, roster: Roster, role: Role) -> set[bytes]:
        return {roster.keys[peer.node].curve_key for peer in roster.peers(role)} - {self._own_key}

    def send(self, roster: Roster, role: Role, to: Party, message: Message) -> None:
        envelope = Envelope(roster.transfer, roster.digest, role, to.role, message)
        self.send_to(roster.keys[to.node].curve_key, envelope)

    def send_to(self, peer: bytes, envelope: Envelope) -> None:
        if peer == self._own_key:  # one node in two roles
            self._inbox.put(partial(self._deliver, peer, envelope))
        else:
            payload = envelope.message.payload if isinstance(envelope.message, Chunk) else None
            self._transport.send(peer, packets.encode(envelope), payload)

    def receive(self, arrival: Arrival) -> None:
        try:
            envelopes = packets.decode(arrival.frame, arrival.payload)
        except NewerFormat as error:
            self._garbled[arrival.peer] = f"is newer: {error}"
        except Malformed as error:
            self._garbled[arrival.peer] = f"sends what is not nbart: {error}"
        else:
            self._garbled.pop(arrival.peer, None)
            for envelope in envelopes:
                self._deliver(arrival.peer, envelope)

    def troubles(self, roster: Roster, nodes: Iterable[str]) -> Iterator[str]:
        """What is known to be wrong with the links to these nodes."""
        for node in nodes:
            peer = roster.keys[node].curve_key
            if trouble := self._garbled.get(peer) or self._transport.trouble(peer):
                yield f"{node} {trouble}"

    @property
    def has_room(self) -> bool:
        """Whether to read from the sockets. A disk slower than the network says no."""
        return self._unstored_bytes < MAX_UNSTORED_BYTES

    def reserve(self, size: int) -> Task:
        """Count a received chunk against the bound, until the returned task is called."""

        def release() -> None:
            self._unstored_bytes -= size

        self._unstored_bytes += size
        return release

    def when_room(self, peer: bytes, interrupt: Interrupt, read: Callable[[Task], None]) -> None:
        """Call `read` once the peer's link can take a chunk. It must call back when it is done.

        So a peer that never reads holds a few chunks, however many transfers it pulls in.
        """
        self._waiting_reads.setdefault(peer, deque()).append((interrupt, read))

    def start_reads(self) -> None:
        for peer, waiting in list(self._waiting_reads.items()):
            room = MAX_CHUNKS_PER_PEER - self._transport.queued_payloads(peer)
            while waiting and (waiting[0][0].raised or self._reading[peer] < room):
                interrupt, read = waiting.popleft()
                if not interrupt.raised:
                    self._reading[peer] += 1
                    read(partial(self._reading.subtract, (peer,)))
            if not waiting:
                del self._waiting_reads[peer]


@lru_cache(maxsize=4096)  # asked for each member of each transfer
def _address(member: Member) -> tuple[bytes, Endpoint | None]:
    endpoint = Endpoint.parse(member.endpoint) if member.endpoint else None
    return PublicKey.parse(member.key).curve_key, endpoint

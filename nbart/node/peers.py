"""The other nodes: who is admitted, envelopes to and from them, and what is wrong with each."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache

from nbart.crypto.keys import PublicKey
from nbart.errors import Malformed, NewerFormat
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Chunk, Envelope, Message, Segment
from nbart.model.names import Party, Role
from nbart.model.terms import Member, Roster
from nbart.net.transport import Arrival, Transport
from nbart.wire import packets
from nbart.wire.packets import Parcel


class Peers:
    def __init__(self, own_key: bytes, transport: Transport) -> None:
        self.own_key = own_key
        self.to_self: deque[Envelope] = deque()  # one node in two roles
        self.dials = True
        self._transport = transport
        self._expelled: set[bytes] = set()
        self._garbled: dict[bytes, str] = {}

    def admit(self, members: Iterable[Member]) -> None:
        for peer, endpoint in map(address, members):
            self._expelled.discard(peer)
            self._transport.admit(peer, endpoint if self.dials else None)

    def expel(self, members: Iterable[Member]) -> None:
        for peer, _ in map(address, members):
            self._expelled.add(peer)
            self._transport.expel(peer)

    def hold(self, members: Iterable[Member]) -> None:
        """Admit these, unless they were expelled, and stay connected until `release`."""
        for peer, endpoint in map(address, members):
            if peer != self.own_key:
                if peer not in self._expelled:
                    self._transport.admit(peer, endpoint if self.dials else None)
                self._transport.hold(peer)

    def release(self, members: Iterable[Member]) -> None:
        for peer, _ in map(address, members):
            if peer != self.own_key:
                self._transport.release(peer)

    def send_for(self, roster: Roster, role: Role, to: Party, message: Message) -> None:
        envelope = Envelope(roster.transfer, roster.digest, role, to.role, message)
        self.send(roster.keys[to.node].curve_key, envelope)

    def send(self, peer: bytes, item: Envelope | Segment) -> None:
        if isinstance(item, Segment):
            self._transport.send(peer, packets.encode(item))
        elif peer == self.own_key:
            self.to_self.append(item)
        else:
            payload = item.message.payload if isinstance(item.message, Chunk) else None
            self._transport.send(peer, packets.encode(item), payload)

    def split(self, arrival: Arrival) -> list[Parcel | Segment]:
        self._garbled.pop(arrival.peer, None)
        try:
            return packets.split(arrival.frame, arrival.payload)
        except NewerFormat as error:
            self._garbled[arrival.peer] = f"is newer: {error}"
        except Malformed as error:
            self._garbled[arrival.peer] = f"sends what is not nbart: {error}"
        return []

    def open(self, peer: bytes, parcel: Parcel) -> Envelope | None:
        try:
            return parcel.open()
        except Malformed as error:
            self._garbled[peer] = f"sends what is not nbart: {error}"
        return None

    def connected(self, member: Member) -> bool:
        """Any thread may ask."""
        peer, _ = address(member)
        return peer == self.own_key or self._transport.connected(peer)

    def trouble(self, peer: bytes) -> str:
        return self._garbled.get(peer) or self._transport.trouble(peer)

    def troubles(self, roster: Roster, nodes: Iterable[str]) -> Iterator[str]:
        """What is known to be wrong with the links to these nodes."""
        for node in nodes:
            if trouble := self.trouble(roster.keys[node].curve_key):
                yield f"{node} {trouble}"


def partners(roster: Roster, role: Role) -> list[Member]:
    """The members that this role talks to."""
    return [member for party, member in roster.parties.items() if party.role is not role]


@lru_cache(maxsize=4096)  # asked for each member of each transfer
def address(member: Member) -> tuple[bytes, Endpoint | None]:
    endpoint = Endpoint.parse(member.endpoint) if member.endpoint else None
    return PublicKey.parse(member.key).curve_key, endpoint

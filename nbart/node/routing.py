"""Finding whom each message is for. It is opened only if its sender has a right to send it."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from nbart.model.messages import Ack, Busy, Envelope, Mismatch, Report, Segment, Summary
from nbart.model.names import Party, Role
from nbart.net.transport import Arrival
from nbart.node.archive import Question
from nbart.node.early import Early
from nbart.node.peers import Peers
from nbart.node.run import Run, RunName, keepers_name
from nbart.protocol.events import Received
from nbart.wire.packets import Parcel

_ANSWERS = (Ack, Mismatch)  # answering those could go on for ever
_TO_PRODUCER = (Role.CONSUMER, Role.PRODUCER)
_WORTH_KEEPING = (Summary, Report, Busy)


class ForRun(NamedTuple):
    run: Run
    event: Received


Routed: TypeAlias = ForRun | Segment | Question


class Router:
    def __init__(self, runs: Mapping[RunName, Run], peers: Peers) -> None:
        self.early = Early()
        self.ignored: dict[str, Collection[str]] = {}  # by transfer: producers that go unheard
        self._runs, self._peers = runs, peers

    def route(self, arrival: Arrival, now: float) -> Iterator[Routed]:
        peer = arrival.peer
        for parcel in self._peers.split(arrival):
            if isinstance(parcel, Segment):
                yield parcel
            elif run := self._run_for(parcel):
                if envelope := self._open_for(run, peer, parcel):
                    yield from self._to_run(run, peer, envelope)
            elif parcel.fits_roles:
                keep = parcel.kind in _WORTH_KEEPING and self.early.has_room(peer, parcel.size)
                if keep and (envelope := self._peers.open(peer, parcel)):
                    self.early.keep(peer, envelope, parcel.size, now)
                yield from _to_archive(peer, parcel, parcel.kind)

    def route_own(self, envelope: Envelope, now: float) -> Iterator[Routed]:
        """A message from one of this node's roles to another."""
        peer = self._peers.own_key
        if run := self._run_for(envelope):
            return self._to_run(run, peer, envelope)
        if isinstance(envelope.message, _WORTH_KEEPING) and self.early.has_room(peer, 0):
            self.early.keep(peer, envelope, 0, now)
        return _to_archive(peer, envelope, type(envelope.message))

    def route_early(self, run: Run) -> Iterator[Routed]:
        """What came for this run before it was opened."""
        for peer, envelope in self.early.take(run.name):
            yield from self._to_run(run, peer, envelope)

    def _run_for(self, address: Parcel | Envelope) -> Run | None:
        """Once a producer has a keeper, that answers the consumers."""
        roles = address.sender_role, address.recipient_role
        if roles == _TO_PRODUCER and (keeper := self._runs.get(keepers_name(address.transfer))):
            return keeper
        return self._runs.get((address.transfer, address.recipient_role))

    def _open_for(self, run: Run, peer: bytes, parcel: Parcel) -> Envelope | None:
        roster = run.roster
        same_terms = parcel.terms_digest == roster.digest
        is_member = (parcel.sender_role, roster.by_curve_key.get(peer)) in roster.parties
        if is_member and parcel.fits_roles and (same_terms or parcel.kind is Mismatch):
            return self._peers.open(peer, parcel)
        return None if same_terms or parcel.kind in _ANSWERS else parcel.unopened()

    def _to_run(self, run: Run, peer: bytes, envelope: Envelope) -> Iterator[Routed]:
        roster = run.roster
        if node := roster.by_curve_key.get(peer):
            sender = Party(envelope.sender_role, node)
            ignored = self.ignored.get(roster.transfer, ())
            if sender.role is not Role.PRODUCER or node not in ignored:
                yield ForRun(run, Received(sender, envelope.terms_digest, envelope.message))
        elif envelope.terms_digest != roster.digest:
            # An admitted node that believes itself a member should learn that it is not one here.
            roles = envelope.recipient_role, envelope.sender_role
            mismatch = Mismatch(roster.outline, wants_answer=False)
            self._peers.send(peer, Envelope(roster.transfer, roster.digest, *roles, mismatch))


def _to_archive(peer: bytes, address: Parcel | Envelope, kind: type) -> Iterator[Question]:
    if address.recipient_role is Role.OBSERVER and kind not in _ANSWERS:
        yield Question(peer, address.transfer, address.terms_digest, address.sender_role)

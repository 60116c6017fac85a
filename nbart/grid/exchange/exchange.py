"""One node's side of the driver's orders: its roles in transfers, its links, and its copies."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from nbart.errors import Error, Malformed
from nbart.grid import texts
from nbart.grid.engine.effects import Abandon, Drop, Probe
from nbart.grid.engine.events import Arrived, Missed, Moved, Probed, Unreachable
from nbart.grid.exchange import tickets
from nbart.grid.exchange.channel import MAX_UNREAD_BYTES, Channel, Heard
from nbart.grid.exchange.copier import Copier
from nbart.grid.exchange.holdings import SMALL_BYTES, Content, Holdings, discard, fingerprint_of
from nbart.grid.exchange.messages import (
    Ignore,
    Meet,
    Notice,
    Order,
    Part,
    Piece,
    Pull,
    Supply,
    Take,
    TicketedCopy,
)
from nbart.grid.loop import Loop
from nbart.grid.steps import DRIVER
from nbart.model.control import Cancel, Consume, Produce, RoleName, RoleState, Until
from nbart.model.names import Role
from nbart.model.terms import Member
from nbart.node.node import Node
from nbart.service.roles import Roles

LOOK_EVERY_S = 1.0
CONNECT_S = 3.0  # after which a peer without a connection is reported
MAX_NEWS_PER_LOOK = 256  # notices about values that are slow to arrive
# Another worker's packets wait in one queue with the driver's orders, so with many of them it could
# make this worker late. An honest one has a window of pulls and one of pieces on their way.
MAX_UNREAD_PEER_PACKETS = 512
MAX_PEER_PACKET_BYTES = 1024  # beyond the data of a piece

_log = logging.getLogger("nbart")


@dataclass
class _Taking:
    order: Take
    since: float
    done_bytes: int = 0
    checking: bool = False


class Exchange:
    """All but `holdings` and `busy` belongs to the loop's thread.

    `tell` takes what the engine should learn.
    """

    def __init__(
        self,
        node: Node,
        folder: Path,
        loop: Loop,
        tell: Callable[[Notice], None],
    ) -> None:
        self.node, self.folder, self.holdings = node, folder, Holdings(folder)
        node._asks_keepers = False  # no producer keeps, and the engine must hear of a miss at once
        self.members = {node.name: node.member}
        self.channels: dict[str, Channel] = {}
        self._loop, self._tell = loop, tell
        self._roles = Roles(node, partial(loop.post, self._on_role_state))
        self.copier = Copier(self.holdings, self.channels, tell)
        self._probes: dict[str, float] = {}  # by peer, with when each began
        self._heard_at: dict[str, float] = {}  # by peer
        self._secrets: dict[str, bytes] = {}  # by peer, for its tickets
        self._news_turn = 0
        self._open: set[RoleName] = set()
        self._taking: dict[str, _Taking] = {}  # by transfer

    @property
    def busy(self) -> bool:
        """Whether a role still waits for its certificate."""
        return bool(self._open)

    @property
    def open_transfers(self) -> set[str]:
        return {role.transfer for role in self._open}

    def obey(self, order: Order) -> None:
        match order:
            case Supply(value, terms, digest):
                with suppress(Error):  # then it is a silent producer, which the terms allow for
                    request = Produce(terms, self.holdings.get(value, digest))
                    self._roles.open(request, self.members)
                    self._open.add(request.name)
            case Take():
                self._take(order)
            case Ignore(transfer, ignored) if RoleName(transfer, Role.CONSUMER) in self._open:
                self.node._ignore(transfer, ignored)
            case Drop(_, value):
                self.copier.cancel(value)
                self.holdings.drop(value)
            case TicketedCopy():
                self.copier.start(order, time.monotonic())
            case Abandon(_, transfer):
                for role in (Role.PRODUCER, Role.CONSUMER):
                    self._roles.steer(Cancel(RoleName(transfer, role)))
            case Probe(_, peer):
                self._probe(peer)
            case Meet():
                self._meet_worker(order)
            case Part(name):
                self._part(name)

    def give_up(self) -> None:
        """End every role, and every link with another worker. The node itself goes on."""
        for role in self._open:
            self._roles.steer(Cancel(role))
        for name in list(self.members.keys() - {self.node.name, DRIVER}):
            self._part(name)

    # Links.

    def meet(self, member: Member, channel: Channel, secret: bytes = b"") -> None:
        """Copies pass over this channel. Whoever has opened it passes them to `hear_copy`."""
        self._secrets[member.name] = secret
        self.members[member.name], self.channels[member.name] = member, channel

    def forget(self, name: str) -> Channel | None:
        self.copier.forget(name)
        self._probes.pop(name, None)
        self._heard_at.pop(name, None)
        return self.channels.pop(name, None)

    def hear_copy(self, peer: str, message: Pull | Piece) -> None:
        """Raises Malformed."""
        if isinstance(message, Pull):
            ticketed = tickets.is_valid(message.ticket, self._secrets[peer], message.value)
            self.copier.serve(peer, message, allowed=ticketed or peer == DRIVER)
        else:
            self.copier.take(peer, message)

    def _meet_worker(self, order: Meet) -> None:
        member = self.members[order.member.name] = order.member
        with suppress(Error):  # neither of the two listens, so a copy between them is missed
            self.node.admit([member])
            if order.link and member.name not in self.channels:
                hearing = self._loop, (Pull, Piece), self._hear_worker, self._offended
                cost_bytes = MAX_UNREAD_BYTES // MAX_UNREAD_PEER_PACKETS
                self.meet(member, Channel(self.node, member, *hearing, cost_bytes), order.secret)

    def _part(self, name: str) -> None:
        if channel := self.forget(name):
            channel.close()
        if member := self.members.get(name):
            self.node.expel([member])

    def _hear_worker(self, heard: Heard) -> None:
        peer = heard.channel.name
        data_bytes = sum(len(it.data) for it in heard.messages if isinstance(it, Piece))
        if len(heard.messages) > 1 or heard.size_bytes > data_bytes + MAX_PEER_PACKET_BYTES:
            raise Malformed("it sent more in one packet than a copy takes")
        self._heard_at[peer] = time.monotonic()
        if self._probes.pop(peer, None):
            self._tell(Probed(self.node.name, peer, True))
        for message in heard.messages:
            if not isinstance(message, Pull | Piece):
                raise Malformed("it sent a message that this nbart does not know")
            self.hear_copy(peer, message)

    def _offended(self, channel: Channel, why: str) -> None:
        _log.warning("%s no longer listens to %s: %s", self.node.name, channel.name, why)
        self._part(channel.name)

    def _probe(self, peer: str) -> None:
        """Each of the two sends an empty packet. The peer's may have come already."""
        if channel := self.channels.get(peer):
            channel.send([])
        if (now := time.monotonic()) < self._heard_at.get(peer, -CONNECT_S) + CONNECT_S:
            self._tell(Probed(self.node.name, peer, True))
        else:
            self._probes.setdefault(peer, now)

    # Transfers.

    def _take(self, order: Take) -> None:
        large = order.fingerprint.size_bytes > SMALL_BYTES
        request = Consume(order.terms, self.holdings.new_path(order.value) if large else None)
        self.node._ignore(order.terms.transfer, order.ignored)
        try:
            self._roles.open(request, self.members)
        except Error as error:
            self.node._ignore(order.terms.transfer, ())
            self._miss(order, texts.brief(error))
            return
        self._open.add(request.name)
        self._taking[request.terms.transfer] = _Taking(order, time.monotonic())

    def _on_role_state(self, state: RoleState) -> None:
        transfer, role = state.name
        if state.reached is Until.ENDED:
            self._open.discard(state.name)
            if role is Role.CONSUMER:
                self.node._ignore(transfer, ())
        if role is not Role.CONSUMER or transfer not in self._taking:
            return
        order, content = self._taking[transfer].order, state.value
        if content is None:
            del self._taking[transfer]
            self._miss(order, texts.brief(state.error) if state.error else "")
        elif isinstance(content, bytes):
            self._check(order, content, self._taken)
        elif not self._taking[transfer].checking:  # orders must not wait for a long hash
            self._taking[transfer].checking = True
            then = partial(self._loop.post, self._taken)
            threading.Thread(target=self._check, args=(order, content, then), daemon=True).start()

    @staticmethod
    def _check(order: Take, content: Content, then: Callable[[Take, Content, bool], None]) -> None:
        try:
            right = fingerprint_of(content, order.fingerprint.raw) == order.fingerprint
        except Error:
            right = False
        then(order, content, right)

    def _taken(self, order: Take, content: Content, right: bool) -> None:
        del self._taking[order.terms.transfer]
        if right:
            self.holdings.put(order.value, order.fingerprint.digest, content)
            self._tell(Arrived(order.value, self.node.name))
        else:
            discard(content)
            self._miss(order, "the transfer brought other bytes than the agreed ones")

    def _miss(self, order: Take, why: str) -> None:
        self._tell(Missed(order.value, self.node.name, order.terms.transfer, why))

    def look(self, with_news: bool = True) -> None:
        """Say how the slow values are doing. Call it every LOOK_EVERY_S."""
        now = time.monotonic()
        news = list(self._news(now))
        if len(news) > MAX_NEWS_PER_LOOK:  # they take turns
            self._news_turn = (self._news_turn + MAX_NEWS_PER_LOOK) % len(news)
            news = (news + news)[self._news_turn :][:MAX_NEWS_PER_LOOK]
        for notice in news if with_news else ():
            self._tell(notice)
        for peer in [peer for peer, since in self._probes.items() if now >= since + CONNECT_S]:
            del self._probes[peer]
            self._tell(Probed(self.node.name, peer, self.node.connected(self.members[peer])))

    def _news(self, now: float) -> Iterator[Notice]:
        for copy, moved, since in self.copier.look():
            if moved:
                yield Moved(copy.value, self.node.name)
            else:
                yield from self._unreachable(copy.value, (copy.source,), now - since)
        for transfer, taking in self._taking.items():
            order = taking.order
            if now < taking.since + LOOK_EVERY_S:
                continue
            if self._has_moved(transfer, taking):
                yield Moved(order.value, self.node.name)
            else:
                yield from self._unreachable(order.value, order.terms.producers, now - taking.since)

    def _has_moved(self, transfer: str, taking: _Taking) -> bool:
        handle = self._roles.get(RoleName(transfer, Role.CONSUMER))
        if handle is None or handle.done():
            return True
        progress, before = handle.progress(), taking.done_bytes
        taking.done_bytes = progress.done_bytes
        return progress.done_bytes != before or not progress.waiting_for  # it decodes, or syncs

    def _unreachable(self, value: str, peers: tuple[str, ...], waited_s: float) -> Iterator[Notice]:
        for peer in peers if waited_s >= CONNECT_S else ():
            if peer != self.node.name and not self.node.connected(self.members[peer]):
                yield Unreachable(value, self.node.name, peer)

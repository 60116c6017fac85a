"""One node's side of the driver's orders: its roles in transfers, its links, and its copies."""

import shutil
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nbart.errors import Error, Malformed
from nbart.grid import texts
from nbart.grid.engine.effects import Copy, Drop
from nbart.grid.engine.events import Arrived, Missed, Moved, Unreachable
from nbart.grid.exchange import messages
from nbart.grid.exchange.copier import Copier
from nbart.grid.exchange.holdings import SMALL_BYTES, Content, Holdings, discard, fingerprint_of
from nbart.grid.exchange.messages import Meet, Notice, Order, Part, Supply, Take
from nbart.grid.loop import Loop
from nbart.model.control import Cancel, Produce, RoleName, RoleState, Until
from nbart.model.names import Role
from nbart.model.terms import Member
from nbart.node.link import Link
from nbart.node.node import Node
from nbart.service.roles import Roles

LOOK_EVERY_S = 1.0
CONNECT_S = 3.0  # after which a peer without a connection is reported
MAX_UNREAD_BYTES = 32 * 2**20  # of one peer's messages
KEEP_LOGS_S = 10.0


@dataclass
class _Taking:
    order: Take
    since: float
    done_bytes: int = 0
    checking: bool = False


class Exchange:
    """All but `holdings` and `busy` belongs to the loop's thread.

    `tell` takes what the engine should learn. `hear` takes a peer's messages that are not part of a
    copy, and `offended` the name of a peer that has sent what no nbart would. Where `logs` is
    given, each transfer's folder in it is removed soon after the transfer.
    """

    def __init__(
        self,
        node: Node,
        folder: Path,
        loop: Loop,
        tell: Callable[[Notice], None],
        hear: Callable[[str, bytes], None],
        offended: Callable[[str, str], None],
        logs: Path | None = None,
    ) -> None:
        self.node, self.folder, self.holdings = node, folder, Holdings(folder)
        self.members = {node.name: node.member}
        self.links: dict[str, Link] = {}
        self._loop, self._tell, self._hear, self._offended = loop, tell, hear, offended
        self._roles = Roles(node, partial(loop.post, self._on_standing))
        self._copier = Copier(self.holdings, self.links, tell)
        self._open: set[RoleName] = set()
        self._taking: dict[str, _Taking] = {}  # by transfer
        self._logs, self._ended = logs, deque[tuple[float, str]]()

    @property
    def busy(self) -> bool:
        """Whether a role still waits for its certificate."""
        return bool(self._open)

    def obey(self, order: Order) -> None:
        match order:
            case Supply(value, terms):
                with suppress(Error):  # then it is a silent producer, which the terms allow for
                    request = Produce(terms, self.holdings.get(value))
                    self._roles.open(request, self.members)
                    self._open.add(request.name)
            case Take():
                self._take(order)
            case Drop(_, value):
                self._copier.cancel(value)
                self.holdings.drop(value)
            case Copy():
                self._copier.start(order, time.monotonic())
            case Cancel():
                self._roles.steer(order)
            case Meet(member, link):
                self.meet(member, link)
            case Part(name):
                self.part(name)

    # Links.

    def meet(self, member: Member, link: bool) -> None:
        self.members[member.name] = member
        if link and member.name not in self.links:
            self.links[member.name] = self.node.link(
                member, _Inbox(self._loop, partial(self._receive, member.name)).put
            )
        else:
            self.node.admit([member])

    def part(self, name: str) -> None:
        if link := self.links.pop(name, None):
            link.close()
        self.node.expel([self.members[name]])

    def _receive(self, peer: str, data: bytes | None) -> None:
        if peer not in self.links:
            return
        try:
            if data is None:
                raise Malformed("it floods its link")
            if data.startswith(messages.PIECE):
                self._copier.take(peer, messages.decode_piece(data))
            elif data.startswith(messages.PULL):
                self._copier.serve(peer, messages.decode_pull(data))
            else:
                self._hear(peer, data)
        except Malformed as error:
            self._offended(peer, str(error))

    # Transfers.

    def _take(self, order: Take) -> None:
        request, size_bytes = order.request, order.fingerprint.size_bytes
        if size_bytes > SMALL_BYTES:
            request = replace(request, output=self.holdings.new_path(order.value))
        try:
            self._roles.open(request, self.members)
        except Error as error:
            self._miss(order, texts.brief(error))
            return
        self._open.add(request.name)
        self._taking[request.terms.transfer] = _Taking(order, time.monotonic())

    def _on_standing(self, standing: RoleState) -> None:
        transfer, role = standing.name
        if standing.reached is Until.ENDED:
            self._open.discard(standing.name)
            if self._logs:
                self._ended.append((time.monotonic(), transfer))
        if role is not Role.CONSUMER or transfer not in self._taking:
            return
        order, content = self._taking[transfer].order, standing.value
        if content is None:
            del self._taking[transfer]
            self._miss(order, texts.brief(standing.error) if standing.error else "")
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
        del self._taking[order.request.terms.transfer]
        if right:
            self.holdings.put(order.value, order.fingerprint.digest, content)
            self._tell(Arrived(order.value, self.node.name))
        else:
            discard(content)
            self._miss(order, "the transfer brought other bytes than the agreed ones")

    def _miss(self, order: Take, why: str) -> None:
        self._tell(Missed(order.value, self.node.name, order.request.terms.transfer, why))

    def look(self) -> None:
        """Say how the slow values are doing. Call it every LOOK_EVERY_S."""
        now = time.monotonic()
        for order, since in self._copier.look():
            self._report_unreachable(order.value, [order.source], now - since)
        for transfer, taking in self._taking.items():
            if now < taking.since + LOOK_EVERY_S:
                continue
            if self._has_moved(transfer, taking):
                self._tell(Moved(taking.order.value, self.node.name))
            else:
                producers = list(taking.order.request.terms.producers)
                self._report_unreachable(taking.order.value, producers, now - taking.since)
        while self._logs and self._ended and self._ended[0][0] + KEEP_LOGS_S < now:
            transfer = self._ended.popleft()[1]
            if not any(RoleName(transfer, role) in self._open for role in Role):
                shutil.rmtree(self._logs / transfer, ignore_errors=True)

    def _has_moved(self, transfer: str, taking: _Taking) -> bool:
        handle = self._roles.get(RoleName(transfer, Role.CONSUMER))
        if handle is None or handle.done():
            return True
        progress, before = handle.progress(), taking.done_bytes
        taking.done_bytes = progress.done_bytes
        return progress.done_bytes != before or not progress.waiting_for  # it decodes, or syncs

    def _report_unreachable(self, value: str, peers: list[str], waited_s: float) -> None:
        for peer in peers if waited_s >= CONNECT_S else ():
            if peer != self.node.name and not self.node.connected(self.members[peer]):
                self._tell(Unreachable(value, self.node.name, peer))


class _Inbox:
    """One peer's messages, on their way from the node's thread to the loop. None is a flood."""

    def __init__(self, loop: Loop, receive: Callable[[bytes | None], None]) -> None:
        self._loop, self._receive = loop, receive
        self._in_bytes = self._out_bytes = 0  # each is written by one thread only
        self._flooded = False

    def put(self, data: bytes) -> None:
        if not self._flooded:
            self._in_bytes += len(data) + 200  # an empty message takes room too
            self._flooded = self._in_bytes - self._out_bytes > MAX_UNREAD_BYTES
            self._loop.post(self._take, None if self._flooded else data)

    def _take(self, data: bytes | None) -> None:
        self._out_bytes += len(data or b"") + 200
        self._receive(data)

"""The workers that have joined: their orders and notices, their silence, and their leaving."""

import logging
import time
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from nbart.errors import Malformed
from nbart.grid.engine import events
from nbart.grid.engine.effects import Copy, Halt, Probe
from nbart.grid.engine.events import Fingerprint, WorkerJoined
from nbart.grid.exchange.channel import Channel, Hear, Heard, Offended
from nbart.grid.exchange.copier import Fetched, OnFetched
from nbart.grid.exchange.exchange import LOOK_EVERY_S, Exchange
from nbart.grid.exchange.messages import (
    Enrol,
    Join,
    Knock,
    Leave,
    Meet,
    Notice,
    Order,
    Part,
    Piece,
    Pull,
    Stop,
    TicketedCopy,
)
from nbart.grid.exchange.tickets import Tickets
from nbart.grid.home.roll import Roll
from nbart.grid.loop import Loop
from nbart.grid.members.allowance import PER_REPLICA, Allowance
from nbart.grid.members.recruiter import Recruiter
from nbart.grid.steps import DRIVER
from nbart.grid.worker.work import Work
from nbart.model.terms import Member

SILENT_S = 4.0  # a link beats every second
MAX_UNSENT_BYTES = 32 * 2**20  # of orders that a worker has not taken

_NOTICES = frozenset(typing.get_args(Notice))
_FROM_A_WORKER = _NOTICES | {Pull, Piece, Enrol, Knock, Join, Leave}

_log = logging.getLogger("nbart")


@dataclass(eq=False)
class Membership:
    member: Member
    channel: Channel
    joining: WorkerJoined | None  # until its link has carried a packet
    allowance: Allowance = field(default_factory=lambda: Allowance(time.monotonic()))
    silent: bool = False
    known: set[str] = field(default_factory=lambda: {DRIVER})  # the members that it has met
    linked: set[str] = field(default_factory=lambda: {DRIVER})
    orders: list[Order] = field(default_factory=list)  # of this turn


class Members:
    """It belongs to the engine's loop. `feed` takes events, and `take` a worker's notices."""

    def __init__(
        self,
        recruiter: Recruiter,
        roll: Roll,
        loop: Loop,
        exchange: Exchange,
        feed: Callable[[events.Event], None],
        take: Callable[[str, Notice], None],
        warn: Callable[[str], None],
    ) -> None:
        self.recruiter, self.roll, self.loop, self.exchange = recruiter, roll, loop, exchange
        self.feed, self._take, self.warn = feed, take, warn
        self.present: dict[str, Membership] = {}
        self.names: dict[str, None] = {}  # of all that have joined
        self.machines: dict[str, str] = {}  # their hostnames, by their own word
        self.most = 0  # that have been there at once
        self.closing = False
        self.tickets = Tickets()
        self.on_change: Callable[[], None] = lambda: None
        # A pool's worker has come, and this is the last statement of credit that it has.
        self.on_return: Callable[[str, bytes], None] = lambda name, last_statement: None
        self._with_orders: dict[Membership, None] = {}

    @property
    def slots(self) -> int:
        return self.recruiter.slots

    @property
    def can_halt(self) -> bool:
        return self.recruiter.can_halt

    @property
    def adaptive(self) -> bool:
        return self.recruiter.adaptive

    @property
    def capacity(self) -> int | None:
        capacity = self.recruiter.capacity
        return capacity and max(capacity, self.most)

    # Joining.

    def open_channel(
        self, member: Member, hear: Hear | None = None, offended: Offended | None = None
    ) -> Channel:
        hear, offended = hear or self.hear, offended or self.offended
        return Channel(self.exchange.node, member, self.loop, _FROM_A_WORKER, hear, offended)

    def add(self, member: Member, channel: Channel, joining: WorkerJoined, machine: str) -> None:
        """It joins as soon as its channel carries a packet."""
        self.machines[member.name] = machine
        self.exchange.meet(member, channel, self.tickets.secret(DRIVER, member.name))
        for other in self.present.values():
            other.known.discard(member.name)  # it may have come back at another endpoint
        self.present[member.name] = Membership(member, channel, joining)

    def _join(self, membership: Membership, joining: WorkerJoined) -> None:
        membership.joining, self.names[joining.name] = None, None
        self.most = max(self.most, sum(not other.joining for other in self.present.values()))
        self.roll.joined(membership.member, joining)
        self.feed(joining)
        self.loop.post(self.on_change)

    # Notices.

    def hear(self, heard: Heard) -> None:
        name = heard.channel.name
        if (membership := self.present.get(name)) is None:
            return
        if not membership.allowance.spend(heard, time.monotonic()):
            raise Malformed("it says far more than it has been asked for")
        if membership.joining:
            self._join(membership, membership.joining)
        self._note_silence(membership, False)
        for message in heard.messages:
            if isinstance(message, Pull | Piece):
                self.exchange.hear_copy(name, message)
            elif type(message) not in _NOTICES:
                raise Malformed("it sent a message that this nbart does not know")
            elif not (isinstance(message, events.Unreachable) and self.may_be_busy(message.peer)):
                self._take(name, typing.cast(Notice, message))

    def may_be_busy(self, worker: str) -> bool:
        """A replica that holds the GIL stops its worker's node, and nobody can connect to that."""
        membership = self.present.get(worker)
        return membership is None or membership.channel.link.silent_s > 2 * LOOK_EVERY_S

    def offended(self, channel: Channel, why: str) -> None:
        if channel.name in self.present:
            self.warn(f"{channel.name} is put out of the grid: {why}")
            self.feed(events.Misbehaved(channel.name, why))
            self.dismiss(channel.name, why, for_good=True)

    # Orders.

    def order(self, name: str, order: Order, naming: Iterable[str] = ()) -> None:
        """`naming` lists the members that the order calls by name."""
        if name == DRIVER:
            self.exchange.obey(order)
        elif membership := self.present.get(name):
            for other in naming:
                if other not in membership.known and other != name:
                    membership.known.add(other)
                    membership.orders.append(Meet(self.exchange.members[other]))
            membership.orders.append(order)
            membership.allowance.earn_by(order)
            self._with_orders[membership] = None

    def copy(self, copy: Copy) -> None:
        self._link(copy.node, copy.source)
        self.order(copy.node, self._ticketed(copy))

    def fetch(self, copy: Copy, then: OnFetched) -> None:
        if copy.source in self.present:
            self.exchange.copier.fetch(self._ticketed(copy), then)
        else:
            then(Fetched(withheld=True))

    def _ticketed(self, copy: Copy) -> TicketedCopy:
        ticket = self.tickets.issue(copy.source, copy.node, copy.value)
        order = TicketedCopy(copy.node, copy.value, copy.fingerprint, copy.source, ticket)
        if copy.node == DRIVER and (source := self.present.get(copy.source)):
            source.allowance.earn_by(order)
        return order

    def probe(self, probe: Probe) -> None:
        self._link(probe.node, probe.peer)
        self.order(probe.node, probe)
        self.order(probe.peer, Probe(probe.peer, probe.node))

    def run(self, name: str, work: Work, inputs: Mapping[str, Fingerprint]) -> None:
        if membership := self.present.get(name):
            membership.allowance.earn(PER_REPLICA)
            self.recruiter.run(name, work, inputs)

    def halt(self, halt: Halt) -> None:
        if self.can_halt:
            self.order(halt.worker, halt)

    def _link(self, one: str, other: str) -> None:
        for name, partner in ((one, other), (other, one)):
            if (membership := self.present.get(name)) and partner not in membership.linked:
                membership.linked.add(partner)
                membership.known.add(partner)
                secret = self.tickets.secret(name, partner)
                self.order(name, Meet(self.exchange.members[partner], True, secret))

    def flush(self) -> None:
        """Send this turn's orders, once the roll has the names and keys that they use."""
        self.roll.save_names()
        with_orders, self._with_orders = self._with_orders, {}
        for membership in with_orders:
            self._send(membership)
            if membership.channel.link.unsent_bytes > MAX_UNSENT_BYTES:
                self.loop.post(membership.channel.complain, "it does not take its orders")

    def _send(self, membership: Membership) -> None:
        orders, membership.orders = membership.orders, []
        if orders:
            membership.channel.send(orders)

    # Leaving.

    def look(self) -> None:
        for membership in list(self.present.values()):
            if not membership.joining:
                self._note_silence(membership, membership.channel.link.silent_s > SILENT_S)
        for name in self.roll.look():
            if name in self.present:
                self.warn(f"{name} is put out of the grid: it has been revoked")
                self.dismiss(name, "it has been revoked", for_good=True)

    def _note_silence(self, membership: Membership, silent: bool) -> None:
        """Silence alone is no death: a replica that holds the GIL stops its worker's node too."""
        if membership.silent != silent:
            membership.silent = silent
            self.roll.seen(membership.member.name, present=not silent)
            self.feed(events.WorkerSilent(membership.member.name, silent))

    def dismiss(self, name: str, why: str, for_good: bool = False) -> None:
        """Its recruiter gets its channel back, and closes that."""
        if (membership := self.present.get(name)) is None:
            return
        self.order(name, Stop())  # it may only have been retired, in a process that lives on
        self._send(membership)
        del self.present[name]
        self.exchange.forget(name)
        for other in self.present.values():
            if name in other.linked:
                other.known.discard(name)
                other.linked.discard(name)
                self.order(other.member.name, Part(name))
        self.recruiter.left(name, why, for_good)
        if not membership.joining:
            self.roll.seen(name, present=False)
            self.feed(events.WorkerLeft(name, why))

    def tell_all_to_stop(self) -> None:
        self.closing = True
        for name in self.present:
            self.order(name, Stop())

    def all_have_heard(self) -> bool:
        """Safe to call from any thread. A node that has stopped does not answer, but hangs up."""
        node = self.exchange.node
        return not any(
            it.orders or (it.channel.link.unsent_bytes and node.connected(it.member))
            for it in list(self.present.values())
            if not it.silent
        )

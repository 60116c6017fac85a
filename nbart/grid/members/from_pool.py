"""Workers that come to a pool by themselves. They dial, and the driver never does.

Every key in the home may connect. A key that has connected is a *visitor*, and gets a channel:

    an invitation's key   Enrol ->            <- Enrolled, or Refused
    a worker's key        <- Welcome          Join ->         and then it is a member

A worker that has been restarted says Knock, and is welcomed again.
"""

import math
import secrets
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from nbart import __version__
from nbart.crypto.keys import SecretKey
from nbart.errors import Error, Malformed, UsageError
from nbart.grid import texts
from nbart.grid.driver.options import Options, WorkerInfo
from nbart.grid.engine.events import Fingerprint, ReplicaDeclined, WorkerJoined
from nbart.grid.engine.snapshots import Snapshot
from nbart.grid.exchange import versions
from nbart.grid.exchange.channel import Channel, Heard
from nbart.grid.exchange.messages import Enrol, Join, Knock, Leave, OtherVersion, Refused, Welcome
from nbart.grid.home.home import Home
from nbart.grid.members.allowance import Allowance
from nbart.grid.members.labels import Labels
from nbart.grid.members.members import Members
from nbart.grid.members.recruiter import Recruiter
from nbart.grid.pool import enrolling
from nbart.grid.pool.leftovers import MAX_LEFTOVERS, TAG_BYTES, tag_of
from nbart.grid.pool.parcels import Parcels, value_of
from nbart.grid.steps import DRIVER
from nbart.grid.worker.work import Work
from nbart.model.terms import Member
from nbart.node.node import Node

MAX_SLOTS = 256
GONE_S = 8.0  # without a connection. A worker that lives dials again within a second or two.
ARRIVE_S, SETTLE_S = 2.5, 10.0  # at the start: for workers to dial, and for those that have to join
STEADY_S, MAX_PAUSE_S = 60.0, 30.0  # a worker that keeps restarting is welcomed ever more slowly
POLL_S = 0.02
REVOKED = "the pool's operator has revoked this worker. Ask the operator why."


class _ListeningNode(Node):
    _dials = False  # a peer that is dialled can abort the dialler's process


@dataclass(eq=False)
class _Visitor:
    member: Member  # without an endpoint
    enrolled: bool  # or else its key is an invitation's
    channel: Channel | None = None
    allowance: Allowance = field(default_factory=lambda: Allowance(time.monotonic()))
    answered: bool = False  # since it last asked
    welcomed_at: float = -math.inf
    pause_s: float = 0.0  # until the next welcome
    barred: bool = False  # until this driver ends
    excuse: str = ""  # why it is left out, which is said once


class FromPool(Recruiter):
    strangers = can_halt = True

    def __init__(self, options: Options, home: Home) -> None:
        self._options, self._home, self._labels = options, home, Labels(options)
        self._visitors: dict[str, _Visitor] = {}  # by the name of its member
        self._invitations: set[str] = set()  # their keys
        self._edition = -1
        self._slots: dict[str, int] = {}
        self._leftovers: dict[str, set[bytes]] = {}  # their tags, by worker
        self._members: Members
        self._parcels: Parcels

    @property
    def adaptive(self) -> bool:
        return True

    @property
    def join_s(self) -> float:
        return self._options.start_s

    # Starting.

    def open_node(self, key: SecretKey | None, state: Path, durable: bool) -> Node:
        address, bind = self._home.get("address"), self._home.get("bind")
        options = {"bind": bind or address, "advertise": address, "key": key, "state": state}
        try:
            return _ListeningNode(DRIVER, **options)
        except UsageError as error:
            if "bind tcp://0.0.0.0" not in str(error):
                raise
            raise UsageError(
                f"{error} For a pool, that is `nbart pool init {self._home.path} "
                f"--address {address} --bind ...`."
            ) from None

    def begin(self, members: Members) -> None:
        """It does not wait for a whole team. The calls do that, and say so."""
        self._members, self._parcels = members, Parcels(members.exchange.holdings)
        started = time.monotonic()
        while members.loop.call(lambda: self._awaits_more(time.monotonic() - started)):
            time.sleep(POLL_S)

    def _awaits_more(self, waited_s: float) -> bool:
        self._receive_visitors()
        roll, present = self._members.roll, self._members.present
        absent = [
            visitor
            for name, visitor in self._visitors.items()
            if visitor.enrolled and name not in present and not visitor.excuse
            if not roll.is_revoked(roll.workers[name].domain, name)
        ]
        if waited_s < ARRIVE_S:
            unused = "SELECT 1 FROM invitations WHERE worker IS NULL AND expires > ? LIMIT 1"
            return bool(absent or self._home.query(unused, time.time()))
        arriving = (it.channel or roll.workers[it.member.name].last_seen is None for it in absent)
        return waited_s < SETTLE_S and any(arriving)

    # Visitors.

    def look(self, snapshot: Callable[[], Snapshot], waiting_calls: int) -> None:
        if not hasattr(self, "_members"):
            return
        self._receive_visitors()
        members, node = self._members, self._members.exchange.node
        for name, membership in list(members.present.items()):
            silent_s = membership.channel.link.silent_s
            if silent_s > GONE_S and not node.connected(membership.member):
                members.dismiss(name, "its connection has ended")
            elif silent_s > self._options.orphan_s:
                members.dismiss(name, f"it has not answered for {silent_s:.0f} s")

    def _receive_visitors(self) -> None:
        members, node = self._members, self._members.exchange.node
        if self._edition != members.roll.edition:
            self._admit_new_keys()
        for name, visitor in self._visitors.items():
            if name in members.present or visitor.barred or members.closing:
                continue
            if not node.connected(visitor.member):
                self._hang_up(visitor)
                continue
            if visitor.channel is None:
                visitor.channel = members.open_channel(visitor.member, self._hear, self._offended)
            if visitor.enrolled and not visitor.answered:
                self._welcome(visitor, visitor.channel)

    def _admit_new_keys(self) -> None:
        """Used and expired invitations are admitted too, so that they can be told so."""
        roll = self._members.roll
        try:
            keys = {key for (key,) in self._home.query("SELECT key FROM invitations")}
        except Error:  # the roll warns of a home that cannot be read
            return
        self._edition = roll.edition
        for key in keys - self._invitations:
            self._invitations.add(key)
            roll.claim_key(key)
            self._admit(Member(f"invitation{len(self._invitations)}", None, key), enrolled=False)
        for name in roll.workers.keys() - self._visitors.keys():
            self._admit(Member(name, None, roll.workers[name].key), enrolled=True)

    def _admit(self, member: Member, enrolled: bool) -> None:
        self._visitors[member.name] = _Visitor(member, enrolled)
        self._members.exchange.node.admit([member])

    def _welcome(self, visitor: _Visitor, channel: Channel) -> None:
        roll, name, now = self._members.roll, visitor.member.name, time.monotonic()
        if now < visitor.welcomed_at + visitor.pause_s:
            return
        steady = now > visitor.welcomed_at + STEADY_S
        visitor.pause_s = 0.0 if steady else min(MAX_PAUSE_S, 2 * visitor.pause_s or 0.05)
        visitor.answered, visitor.welcomed_at = True, now
        if roll.is_revoked(roll.workers[name].domain, name):
            channel.session = 0
            channel.send([Refused(REVOKED)])
        else:
            channel.session = secrets.randbits(64) or 1
            channel.send([Welcome(channel.session, __version__, sys.implementation.cache_tag)])

    def _hang_up(self, visitor: _Visitor) -> None:
        if visitor.channel:
            visitor.channel.close()
        visitor.channel, visitor.answered = None, False

    def _offended(self, channel: Channel, why: str) -> None:
        visitor = self._visitors[channel.name]
        if channel.name in self._members.present:
            self._members.offended(channel, why)
        elif visitor.enrolled:
            self._members.warn(f"{channel.name} is left out of the grid: {why}")
        visitor.barred, visitor.excuse = True, why
        self._hang_up(visitor)
        self._members.exchange.node.expel([visitor.member])

    def _hear(self, heard: Heard) -> None:
        channel, members = heard.channel, self._members
        visitor, first = self._visitors[channel.name], next(iter(heard.messages), None)
        current = heard.session == channel.session != 0
        if current and channel.name in members.present and not isinstance(first, Knock | Leave):
            members.hear(heard)
            return
        # What it said in an earlier session may still be on its way, and is of no use.
        if not visitor.allowance.spend(heard, time.monotonic()):
            raise Malformed("it says far more than it has been asked for")
        if members.closing:
            return
        if isinstance(first, OtherVersion):
            self._turn_down(visitor, channel, versions.other_messages(worker=first.version))
        elif not visitor.enrolled:
            self._enrol(visitor, channel, first)
        elif isinstance(first, Knock):
            members.dismiss(channel.name, "it has been restarted")
            visitor.answered = False
            self._welcome(visitor, channel)
        elif isinstance(first, Leave) and current:
            members.dismiss(channel.name, "its owner has stopped it")
        elif isinstance(first, Join) and current:
            self._join(visitor, heard, first)

    def _turn_down(self, visitor: _Visitor, channel: Channel, why: str) -> None:
        if visitor.excuse != why and not visitor.excuse:
            who = channel.name if visitor.enrolled else "a machine with an invitation"
            self._members.warn(f"{who} is left out of the grid: {why}")
        visitor.excuse, channel.session = why, 0
        channel.send([], counted=True)  # by which it learns the driver's version
        if channel.unacknowledged > 16:
            raise Malformed("it does not take its answers")

    def _enrol(self, visitor: _Visitor, channel: Channel, request: object) -> None:
        if not isinstance(request, Enrol) or channel.unacknowledged > 16:
            raise Malformed("an invitation's key can only enrol")
        members = self._members
        try:
            pool_key = members.exchange.node.member.key
            answer = enrolling.answer(members.roll, pool_key, visitor.member.key, request)
        except Malformed:
            raise
        except Error as error:  # it asks again in a few seconds
            members.warn(f"a machine cannot enrol until this is mended: {error}")
            return
        self._edition = -1
        self._admit_new_keys()
        channel.send([answer], counted=True)

    def _join(self, visitor: _Visitor, heard: Heard, said: Join) -> None:
        members, channel = self._members, heard.channel
        row = members.roll.workers[channel.name]
        if members.roll.is_revoked(row.domain, row.name):
            visitor.answered = False
            return
        slots = min(max(1, said.slots), MAX_SLOTS)
        try:
            if said.release != __version__:
                raise UsageError(versions.mismatch(__version__, said.release))
            member = Member(row.name, said.endpoint or None, row.key)
            info = WorkerInfo(row.name, row.domain, row.name, slots, said.hostname, said.traits)
            kind = self._labels.kind(info)
        except UsageError as error:
            self._turn_down(visitor, channel, texts.brief(error))
            return
        visitor.excuse, self._slots[row.name] = "", slots
        self.slots += slots
        places = range(0, len(said.leftovers), TAG_BYTES)[:MAX_LEFTOVERS]
        self._leftovers[row.name] = {said.leftovers[at : at + TAG_BYTES] for at in places}
        listens = member.endpoint is not None
        joining = WorkerJoined(row.name, row.domain, row.name, kind, slots, said.traits, listens)
        members.add(member, channel, joining, said.hostname)
        members.on_return(row.name, said.last_statement)
        members.hear(heard._replace(messages=[]))

    # Members.

    def run(self, worker: str, work: Work, inputs: Mapping[str, Fingerprint]) -> None:
        members = self._members
        try:
            order = self._parcels.order(work, inputs)
        except Error as error:
            declined = ReplicaDeclined(work.task, worker, texts.brief(error))
            members.loop.post(members.feed, declined)
            return
        if not order.work:
            members.present[worker].allowance.expect_pieces(order.fingerprint.size_bytes)
            ticket = members.tickets.issue(DRIVER, worker, value_of(work.task))
            order = replace(order, ticket=ticket)
        members.order(worker, order)

    @property
    def has_leftovers(self) -> bool:
        return any(self._leftovers.values())

    def take_holders(self, key: bytes) -> set[str]:
        tag = tag_of(key)
        holders = {worker for worker, tags in self._leftovers.items() if key and tag in tags}
        for worker in holders:
            self._leftovers[worker].remove(tag)
        return holders

    def finished(self, task: str) -> None:
        self._parcels.forget(task)

    def left(self, worker: str, why: str, for_good: bool) -> None:
        """It keeps its name, and is welcomed again once it is connected."""
        visitor = self._visitors[worker]
        self.slots -= self._slots.pop(worker)
        del self._leftovers[worker]
        visitor.answered = False
        if visitor.channel:
            visitor.channel.session = 0
            if visitor.channel.link.unsent_bytes > 2**20:  # orders that it has not taken
                self._hang_up(visitor)

"""A pool's worker: one node, which enrols once, and then serves one driver after another."""

import math
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from nbart import __version__
from nbart.errors import UsageError
from nbart.grid import addresses
from nbart.grid.credit.keeping import Statements
from nbart.grid.engine.events import ReplicaDeclined
from nbart.grid.exchange import versions
from nbart.grid.exchange.channel import Channel, Heard
from nbart.grid.exchange.exchange import LOOK_EVERY_S
from nbart.grid.exchange.messages import (
    Enrol,
    Enrolled,
    Join,
    Knock,
    Leave,
    Meet,
    Message,
    OtherVersion,
    Refused,
    Stop,
    Welcome,
)
from nbart.grid.loop import Loop
from nbart.grid.pool.invitation import enrolment_digest
from nbart.grid.pool.leftovers import Leftovers
from nbart.grid.pool.permission import Permission
from nbart.grid.pool.session import PoolSession
from nbart.grid.pool.worker_home import WorkerHome
from nbart.grid.relay.feeder import Feeder
from nbart.grid.worker import traits
from nbart.grid.worker.lifeline import MAX_DOUBT_S
from nbart.grid.worker.past_logs import PastLogs
from nbart.grid.worker.session import FROM_THE_DRIVER
from nbart.model.credit import spelt
from nbart.model.endpoint import Endpoint
from nbart.model.names import counted
from nbart.node.node import Node
from nbart.service.suspects import Gate
from nbart.store import files

ASK_AGAIN_S = 5.0  # to enrol, since the driver may have had a full disk
PATIENCE_S = 3.0  # until it says that it cannot reach the driver
COPIED = (
    "this home is in use on another machine too, and the pool takes only one of them. Each "
    "machine needs its own: ask the pool's operator for an invitation, and give it a new --home."
)


@dataclass(frozen=True)
class Offer:
    """What the machine's owner allows."""

    slots: int
    listen: Endpoint | None
    disk_bytes: float
    permission: Permission = field(default_factory=Permission)


@dataclass(frozen=True)
class Voice:
    """How the worker speaks to its owner."""

    say: Callable[[str], None]  # a line that stays
    show: Callable[[str, str], None]  # what it is doing, and the figures, which change more often


class _WorkerNode(Node):
    _resumes = False

    def __init__(self, gate: Gate | None, *names: Any, **options: Any) -> None:
        self._gate = gate
        super().__init__(*names, **options)

    def _dial_gate(self) -> Gate | None:
        return self._gate


class PoolWorker:
    """`ended` is done when it has stopped, with the error if the pool has turned it away."""

    def __init__(self, home: WorkerHome, offer: Offer, gate: Gate, voice: Voice) -> None:
        self._home, self._offer, self._gate, self._voice = home, offer, gate, voice
        self.ended: Future[None] = Future()
        self._loop = Loop("worker", self._turn, self._end)
        self._session: PoolSession | None = None
        self._leftovers = Leftovers(home.work, offer.slots)
        self._next_look = self._asked_at = 0.0
        self._excuse = ""  # why it does not work for the present driver
        self._warned = False  # that the driver cannot be reached
        self._traits = traits.traits()
        gate.introduce([], home.pool)
        files.remove_tree(home.work)  # what a killed worker has left
        feed = offer.permission.feed
        self._feeder = Feeder(feed, home.path, self._loop, voice.say, self._end) if feed else None
        self._connect()
        self._loop.start()

    def stop(self) -> None:
        """Safe to call from any thread."""
        self._loop.post(self._end, None)

    def _connect(self) -> None:
        home, accepted = self._home, {*FROM_THE_DRIVER, Welcome, Enrolled, Refused}
        bind, host = _address(self._offer.listen, home.pool.endpoint)
        self._node = _WorkerNode(
            self._gate,
            home.name or "invited",
            bind=bind,
            advertise=host,
            key=home.invitation.key if home.invitation else home.key,
            state=home.work / "logs",
            durable=False,
        )
        self._statements = Statements(
            home.path, self._node.member, home.pool, self._offer.disk_bytes
        )
        self._past_logs = PastLogs(home.work / "logs" / self._node.name)
        self._driver = Channel(self._node, home.pool, self._loop, accepted, self._hear, self._fail)
        self._since = time.monotonic()
        self._ask()

    def _ask(self) -> None:
        home, self._asked_at = self._home, time.monotonic()
        if home.invitation:
            signature = home.key.sign(enrolment_digest(home.pool.key, home.invited_as))
            self._driver.send([Enrol(str(home.key.public), signature)])
        else:
            self._driver.send([Knock()])

    # What the driver says.

    def _hear(self, heard: Heard) -> None:
        for message in heard.messages:
            match message:
                case Refused(why):
                    self._end(UsageError(why))
                case OtherVersion(version):
                    self._sit_out(versions.other_messages(driver=version))
                case Enrolled(name, owner, key):
                    if self._home.invitation and key == str(self._home.key.public):
                        self._enrolled(name, owner)
                case Welcome():
                    self._welcomed(message)
                case _ if self._session and heard.session == self._driver.session:
                    self._obey(self._session, message)

    def _obey(self, session: PoolSession, order: Message) -> None:
        if isinstance(order, Stop):
            self._end_session()
            return
        if isinstance(order, Meet):
            self._gate.introduce([order.member], None)
        session.obey(order)

    def _fail(self, _: Channel, why: str) -> None:
        self._end(UsageError(f"the pool's driver is not understood: {why}."))

    def _enrolled(self, name: str, owner: str) -> None:
        self._home = self._home.enrolled(name, owner)
        self._voice.say(f"This machine has joined the pool as {name}, and belongs to {owner}.")
        self._driver.close()
        self._node.close(wait=False)
        self._connect()

    def _welcomed(self, welcome: Welcome) -> None:
        self._end_session(unfinished=True)
        self._driver.session, offer = welcome.session, self._offer
        if welcome.release == __version__:
            where = self._node, self._driver, self._home.work, self._loop
            allowed = offer.disk_bytes, offer.permission, self._feeder, self._leftovers
            self._session = PoolSession(*where, welcome.python, *allowed, self._statements)
            self._excuse, own = "", sys.implementation.cache_tag
            if welcome.python != own and not offer.permission.restricted:
                self._sit_out(f"the driver has Python {welcome.python}, and this worker has {own}.")
        else:
            self._sit_out(versions.mismatch(welcome.release, __version__))
        endpoint, hostname = self._node.member.endpoint or "", socket.gethostname()
        has = self._leftovers.tags(), self._statements.ask_again()
        self._driver.send([Join(__version__, offer.slots, endpoint, hostname, self._traits, *has)])
        self._next_look = 0.0

    def _sit_out(self, why: str) -> None:
        if why != self._excuse:
            self._voice.say(f"This worker cannot work for the pool's present driver: {why}")
        self._excuse = why

    def _end_session(self, unfinished: bool = False) -> None:
        session, self._session = self._session, None
        if session:
            self._statements.write(sync=True)
            session.close(unfinished)
            self._next_look = 0.0

    # Time.

    def _turn(self) -> float | None:
        if self.ended.done():
            return None
        now = time.monotonic()
        if self._session:
            self._session.turn(now)
        self._leftovers.share_slots(len(self._session.tasks) if self._session else 0)
        if now >= self._next_look:
            self._next_look = now + LOOK_EVERY_S
            self._look(now)
        return min(self._next_look, self._session.next_look if self._session else math.inf) - now

    def _look(self, now: float) -> None:
        link, home = self._driver.link, self._home
        if link._superseded:
            self._end(UsageError(COPIED))
            return
        if self._session and link.silent_s > MAX_DOUBT_S:
            self._end_session()
            self._ask()
        self._past_logs.look(now, self._session.exchange.open_transfers if self._session else ())
        self._leftovers.look(now)
        if self._leftovers.any_unwanted:
            self._leftovers.fit_in(
                self._session.room_bytes if self._session else self._offer.disk_bytes
            )
        if home.invitation and not link.unsent_bytes and now > self._asked_at + ASK_AGAIN_S:
            self._ask()
        if link.heard:
            self._warned = True
        elif link.trouble and now > self._since + PATIENCE_S and not self._warned:
            self._warned = True
            self._voice.say(
                f"The pool's driver {link.trouble}. This worker keeps trying. If the operator's "
                "program is running, ask the operator to check that address and its firewall."
            )
        self._show(link.silent_s < PATIENCE_S)

    def _show(self, answers: bool) -> None:
        session, home = self._session, self._home
        earned = home.earned()
        doing = "working for the driver" if session and answers else "waiting for a driver"
        running = f"{len(session.tasks)} of {self._offer.slots} slots busy, " if session else ""
        figures = (
            f"{running}earned {spelt(earned.credit)} credit for {counted(earned.calls, 'call')}"
        )
        if home.name:
            self._voice.show(f"{home.name}: {doing}", figures)
        else:
            self._voice.show("waiting for a driver, to enrol", "")

    def _end(self, error: Exception | None) -> None:
        if self.ended.done():
            return
        try:
            if session := self._session:  # so that its teams need not wait for it
                why = "its owner has stopped it"
                self._driver.send(
                    [ReplicaDeclined(it, self._home.name, why) for it in session.tasks]
                )
                self._driver.send([Leave()])
            self._end_session()
            self._leftovers.close()
            self._driver.close()
            self._node.close(wait=False)
            files.remove_tree(self._home.work)
        finally:
            if self._feeder:
                self._feeder.close()
            self._loop.stop()
            self.ended.set_exception(error) if error else self.ended.set_result(None)


def _address(listen: Endpoint | None, driver: str | None) -> tuple[str | None, str | None]:
    """What to bind, and the host that other workers dial."""
    if listen is None:
        return None, None
    if not listen.wildcard:
        bind, host = addresses.choose(lambda: listen.host)
        return str(Endpoint.parse(bind)._replace(port=listen.port)), host
    pool = Endpoint.parse(str(driver))
    return str(listen), addresses.choose(pool.host if pool.numeric else None)[1]

"""The workers as the driver's node knows them: started, linked, watched, and let go."""

import itertools
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from nbart.errors import Error, UsageError
from nbart.grid import texts
from nbart.grid.backends.base import Place
from nbart.grid.backends.courier import Courier
from nbart.grid.driver.labels import Labels
from nbart.grid.driver.options import Options
from nbart.grid.engine.events import Event, Failure, WorkerJoined, WorkerLeft, WorkerSilent
from nbart.grid.exchange import messages
from nbart.grid.exchange.exchange import Exchange
from nbart.grid.exchange.messages import Meet, Order, Part, Stop
from nbart.grid.loop import Loop
from nbart.grid.steps import DRIVER
from nbart.grid.worker import errands
from nbart.model.terms import Member

SILENT_S = 4.0  # a link beats every second
CONNECT_S = 10.0
FAREWELL_S = 3.0
MAX_RETRY_S = 60.0
ORDERS_PER_MESSAGE = 256

_log = logging.getLogger("nbart")


@dataclass(eq=False)
class Post:
    """One of the backend's workers, whether or not it has a node just now."""

    place: Place
    name: str
    retry_at: float = 0.0  # infinite while it has a node, or one is being started
    failures: int = 0
    excuse: str = ""  # why it has no node
    misused: bool = False  # the excuse is the caller's own mistake


@dataclass(eq=False)
class Peer:
    post: Post
    member: Member
    joining: WorkerJoined | None  # until its link has carried a message
    silent: bool = False
    probing: bool = False
    replicas: int = 0  # that the backend has not ended
    known: set[str] = field(default_factory=lambda: {DRIVER})
    linked: set[str] = field(default_factory=lambda: {DRIVER})
    orders: list[Order] = field(default_factory=list)


class Members:
    """It belongs to the engine's loop. `changed` is called when a node has joined, or failed to."""

    def __init__(
        self,
        options: Options,
        setup: bytes,
        courier: Courier,
        loop: Loop,
        exchange: Exchange,
        feed: Callable[[Event], None],
        changed: Callable[[Member | None], None],
    ) -> None:
        self._options, self._setup, self._courier, self._loop = options, setup, courier, loop
        self._exchange, self._feed, self._changed = exchange, feed, changed
        self._labels = Labels(options)
        self._names = (f"w{number}" for number in itertools.count())
        self.posts: dict[Place, Post] = {}
        self.peers: dict[str, Peer] = {}
        self._unsent: dict[Peer, None] = {}
        self._leaving: dict[str, float] = {}
        self.closing = False
        self.slots = self.most = 0  # of the workers that are there, and the most there have been

    # Joining.

    def on_places(self, places: list[Place]) -> None:
        present = set(places)
        gone = [place for place in self.posts if place not in present]
        for place in gone:  # or each would be handed the work of the one before
            self._feed(WorkerSilent(self.posts[place].name, True))
        for place in gone:
            self.dismiss(self.posts.pop(place).name, "it has left the grid")
        for place in places:
            if place not in self.posts:
                self.posts[place] = Post(place, next(self._names))
                self._start(self.posts[place])
        self.slots = sum(place.slots for place in places)

    def _start(self, post: Post) -> None:
        if not self.closing:
            post.name, post.retry_at = post.name or next(self._names), float("inf")
            then = partial(self._loop.post, self._started, post)
            self._courier.send(post.place, errands.Start(post.name, self._setup), then)

    def _started(self, post: Post, answer: Any) -> None:
        if not isinstance(answer, errands.Started):
            why = answer.summary if isinstance(answer, Failure) else "it gave no answer"
            self._leave_out(post, texts.line(why))
            return
        try:
            if answer.member.name != post.name or self._labels.has_key(answer.member):
                raise UsageError("it answered with another node's name or key")
            joining = self._labels.of(post.name, post.place, answer)
            self._exchange.meet(answer.member, link=True)
        except Error as error:
            self._courier.send(post.place, errands.Stop(self._options.grid, post.name), _ignore)
            post.misused = isinstance(error, UsageError)
            self._leave_out(post, texts.brief(error))
            post.retry_at = float("inf")  # it would only fail again
            return
        self.peers[post.name] = Peer(post, answer.member, joining)
        if self.closing or self.posts.get(post.place) is not post:
            self.dismiss(post.name, "it has left the grid")

    def _leave_out(self, post: Post, why: str) -> None:
        if not post.excuse and self.posts.get(post.place) is post and not self.closing:
            _log.warning("%s is left out of the grid: %s", post.name, why)
        post.excuse, post.failures = why, post.failures + 1
        post.retry_at = time.monotonic() + min(MAX_RETRY_S, 2.0 ** min(post.failures, 10))
        self._changed(None)

    def heard(self, name: str) -> bool:
        """Whether that worker is, or now becomes, part of the grid."""
        if (peer := self.peers.get(name)) is None:
            return False
        if joining := peer.joining:
            peer.joining, peer.post.excuse, peer.post.failures = None, "", 0
            self.most = max(self.most, sum(not other.joining for other in self.peers.values()))
            self._changed(peer.member)
            self._feed(joining)
        elif peer.silent:
            peer.silent = False
            self._feed(WorkerSilent(name, False))
        return True

    # Orders.

    def order(self, name: str, order: Order, naming: Iterable[str] = ()) -> None:
        if name == DRIVER:
            self._exchange.obey(order)
        elif peer := self.peers.get(name):
            for other in naming:
                if other not in peer.known and other != name:
                    peer.known.add(other)
                    peer.orders.append(Meet(self._exchange.members[other]))
            peer.orders.append(order)
            self._unsent[peer] = None

    def link(self, one: str, other: str) -> None:
        for name, partner in ((one, other), (other, one)):
            if (peer := self.peers.get(name)) and partner not in peer.linked:
                peer.linked.add(partner)
                peer.known.add(partner)
                self.order(name, Meet(self._exchange.members[partner], link=True))

    def flush(self) -> None:
        unsent, self._unsent = self._unsent, {}
        for peer in unsent:
            orders, peer.orders = peer.orders, []
            link = self._exchange.links.get(peer.member.name)
            for start in range(0, len(orders) if link else 0, ORDERS_PER_MESSAGE):
                assert link
                link.send(messages.encode_orders(orders[start : start + ORDERS_PER_MESSAGE]))

    def run(self, name: str, errand: errands.Run) -> None:
        if peer := self.peers.get(name):
            peer.replicas += 1
            self._courier.send(peer.post.place, errand, partial(self._loop.post, self._ran, peer))

    def _ran(self, peer: Peer, answer: Any) -> None:
        peer.replicas -= 1
        self._check(peer, answer)

    def _probed(self, peer: Peer, answer: Any) -> None:
        peer.probing = False
        self._check(peer, answer)

    def _check(self, peer: Peer, answer: Any) -> None:
        if isinstance(answer, Failure):
            self.dismiss(peer.member.name, texts.line(answer.summary))

    # Leaving.

    def look(self) -> None:
        now = time.monotonic()
        for peer in list(self.peers.values()):
            self._watch(peer, self._exchange.links[peer.member.name].silent_s)
        for post in self.posts.values():
            if now >= post.retry_at:
                self._start(post)
        for name in [name for name, due in self._leaving.items() if now >= due]:
            del self._leaving[name]
            self._exchange.part(name)

    def _watch(self, peer: Peer, silent_s: float) -> None:
        """Silence alone is no death: a task that holds the GIL stops its worker's node too."""
        name, post = peer.member.name, peer.post
        if peer.joining:
            if silent_s > CONNECT_S and not post.excuse:
                self._leave_out(post, _cannot_connect(peer.member, self._exchange.node.member))
                post.retry_at = float("inf")
        elif peer.silent != (silent_s > SILENT_S):
            peer.silent = not peer.silent
            self._feed(WorkerSilent(name, peer.silent))
        if silent_s > self._options.orphan_s and not peer.replicas:
            self.dismiss(name, f"its node has not answered for {silent_s:.0f} s")
        elif peer.silent and not peer.probing and not peer.replicas:
            peer.probing = True
            then = partial(self._loop.post, self._probed, peer)
            self._courier.send(post.place, errands.Errand(self._options.grid, name), then)

    def dismiss(self, name: str, why: str) -> None:
        """If the backend still has the worker, it gets a new node under a new name."""
        if (peer := self.peers.get(name)) is None:
            return
        self.order(name, Stop())  # it may only have been retired, in a process that lives on
        del self.peers[name]
        self._leaving[name] = time.monotonic() + FAREWELL_S
        for other in peer.linked - {DRIVER}:
            self.order(other, Part(name))
        post = peer.post
        if self.posts.get(post.place) is post:
            post.name, post.retry_at = "", time.monotonic() + 1.0
        if not peer.joining:
            self._feed(WorkerLeft(name, why))


def _cannot_connect(worker: Member, driver: Member) -> str:
    ours = f"at {driver.endpoint}" if driver.endpoint else "which has no address on its network"
    return (
        f"the driver cannot connect to {worker.name} at {worker.endpoint}, nor {worker.name} to "
        f"the driver, {ours}. Check the firewall, or pass `advertise`."
    )


def _ignore(_: object) -> None:
    pass

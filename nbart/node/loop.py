"""A node's one event loop: poll, feed the machines, fire their timers, write, send."""

import heapq
import itertools
import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial

from nbart.crypto.keys import SecretKey
from nbart.errors import Error
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Ack, Envelope, Mismatch
from nbart.model.names import Party, Role
from nbart.model.progress import Progress
from nbart.model.terms import Member
from nbart.net.transport import Transport
from nbart.node.archive import Archive
from nbart.node.jobs import as_error
from nbart.node.post import Post
from nbart.node.run import Host, Run
from nbart.node.workers import Pools
from nbart.protocol.events import Received, Reconnected, Started
from nbart.store.assembly import Assembly
from nbart.store.folder import StateFolder

PUBLISH_EVERY_S = 1.0
SAY_EVERY_S = 5.0
LAST_WORDS_S = 0.25

_log = logging.getLogger("nbart")


class Loop:
    """Other threads reach it only through `call`."""

    def __init__(
        self,
        name: str,
        key: SecretKey,
        folder: StateFolder,
        bind: Endpoint | None,
        admit: Iterable[Member],
        on_left: Callable[[Run], None],
        on_end: Callable[[Iterable[Assembly]], None],
    ) -> None:
        self._name, self._on_left, self._on_end = name, on_left, on_end
        self._pools = pools = Pools()
        try:
            self._transport = Transport(key, bind, pools.inbox.fd)
        except BaseException:
            pools.close()
            raise
        self.endpoint = self._transport.endpoint
        self.call = pools.inbox.put
        self._post = Post(key.public.curve_key, self._transport, pools.inbox, self._deliver)
        self._post.admit(admit)
        self.host = Host(key, folder, pools, self._post, self._stepped, self._left)
        self._archive = Archive(name, self.host)
        self._runs: dict[tuple[str, Role], Run] = {}
        self._unflushed: dict[Run, None] = {}
        self._timers: list[tuple[float, int, tuple[str, Role]]] = []
        self._scheduled: dict[tuple[str, Role], float] = {}
        self._serials = itertools.count()
        self._next_publish = self._next_say = time.monotonic() + PUBLISH_EVERY_S / 4
        self._published: dict[tuple[str, Role], Progress] = {}
        self._stopping: Error | None = None
        self.thread = threading.Thread(target=self._main, name=f"nbart-{name}", daemon=True)
        self.thread.start()

    def open(self, run: Run) -> None:
        self._runs[run.name] = run
        self._post.join(run.roster, run.machine.role)
        if self._stopping:
            run.end(self._stopping)
        else:
            run.feed(Started())

    def stop(self, why: Error) -> None:
        """End every run with this error, and then the loop."""
        self._stopping = why
        for run in list(self._runs.values()):
            run.end(why)

    def _main(self) -> None:
        try:
            while self._runs or not self._stopping:
                self._turn()
        except BaseException as error:  # no caller may be left waiting on a dead loop
            self.stop(as_error(error))
        finally:
            self._pools.close()
            for run in list(self._runs.values()):
                self._left(run)
            self._transport.close(LAST_WORDS_S)
            self._on_end(self.host.suspended.values())

    def _turn(self) -> None:
        inbox, transport = self._pools.inbox, self._transport
        deadline = self._timers[0][0] if self._timers else math.inf
        news = transport.poll(deadline if inbox.may_sleep() else 0.0, self._post.has_room)
        inbox.run(news.woken)
        for peer in news.connected:
            self._reconnected(peer)
        for arrival in news.arrivals:
            self._post.receive(arrival)
        self._post.start_reads()
        inbox.run(woken=False)  # what small jobs have answered at once
        now = time.monotonic()
        self._fire_timers(now)
        if now >= self._next_publish:
            self._publish(now)
        while self._unflushed:
            run, _ = self._unflushed.popitem()
            run.flush(now)
            self._schedule(run)
        transport.flush()
        self._post.start_reads()  # for which the flush has made room

    def _deliver(self, peer: bytes, envelope: Envelope) -> None:
        run = self._runs.get((envelope.transfer, envelope.recipient_role))
        if run is None:  # dropped, not stored: opening a transfer tells the peers to say it again
            self._archive.answer(peer, envelope)
        elif node := run.roster.by_curve_key.get(peer):
            sender = Party(envelope.sender_role, node)
            run.feed(Received(sender, envelope.terms_digest, envelope.message))
        elif envelope.terms_digest != run.roster.digest and not isinstance(
            envelope.message, Ack | Mismatch
        ):
            # An admitted node that believes itself a member should learn that it is not one here.
            roles = envelope.recipient_role, envelope.sender_role
            mismatch = Mismatch(run.roster.outline, wants_answer=False)
            self._post.send_to(
                peer, Envelope(envelope.transfer, run.roster.digest, *roles, mismatch)
            )

    def _reconnected(self, peer: bytes) -> None:
        for run in self._runs.values():
            if node := run.roster.by_curve_key.get(peer):
                run.feed(Reconnected(node))

    def _stepped(self, run: Run) -> None:
        self._unflushed[run] = None

    def _left(self, run: Run) -> None:
        if self._runs.pop(run.name, None):
            self._scheduled.pop(run.name, None)
            self._post.leave(run.roster, run.machine.role)
            run.jobs.release()
            self._on_left(run)

    def _schedule(self, run: Run) -> None:
        """A deadline that moves later keeps its old timer, which then finds nothing due."""
        if (deadline := run.deadline) < self._scheduled.get(run.name, math.inf):
            self._scheduled[run.name] = deadline
            heapq.heappush(self._timers, (deadline, next(self._serials), run.name))

    def _fire_timers(self, now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            due, _, name = heapq.heappop(self._timers)
            if self._scheduled.get(name) == due:
                del self._scheduled[name]
                self._runs[name].wake(now)
                self._stepped(self._runs[name])

    def _publish(self, now: float) -> None:
        """Say how far each transfer is, and whom the slow ones wait for."""
        self._next_publish = now + PUBLISH_EVERY_S * max(1, len(self._runs) / 200)
        running = {name: run.progress() for name, run in self._runs.items()}
        if running != self._published:
            self._published = running
            self._pools.syncers.submit(partial(self.host.folder.save_progress, running))
        if now >= self._next_say:
            self._next_say = now + SAY_EVERY_S
            for name, progress in running.items():
                if progress.waiting and now > self._runs[name].started + PUBLISH_EVERY_S:
                    news = "; ".join([progress.waiting, *progress.warnings])
                    _log.info("%s in %s, as %s: %s", self._name, *name, news)

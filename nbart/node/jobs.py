"""Doing what a machine's jobs ask, on worker threads."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

from nbart.errors import AlreadyDelivered, Cancelled, Error, TransferFailed
from nbart.model.certificate import LogHead
from nbart.model.limits import CHUNK_BYTES
from nbart.model.manifest import Manifest
from nbart.model.terms import Roster
from nbart.node.post import Post
from nbart.node.workers import Pools, Task, Workers
from nbart.protocol import effects, events
from nbart.protocol.predicates import qualifying_pairs
from nbart.store.assembly import Assembly
from nbart.store.interrupt import Interrupt
from nbart.store.source import Source

T = TypeVar("T")

SMALL_EVIDENCE = 64  # producers times consumers


class Jobs:
    """The jobs of one run. Every callback is made on the loop."""

    def __init__(
        self,
        roster: Roster,
        pools: Pools,
        post: Post,
        on_event: Callable[[events.Event], None],
        on_value: Callable[[object], None],
        on_error: Callable[[Error], None],
    ) -> None:
        self.interrupt = Interrupt()
        self.source: Source | None = None  # a producer's
        self.assembly: Assembly | None = None  # a consumer's
        self._roster, self._pools, self._post = roster, pools, post
        self._on_event, self._on_value, self._on_error = on_event, on_value, on_error
        self._running = 0
        self._when_idle: Task | None = None

    def start(self, job: effects.Job, log: LogHead) -> None:
        source, assembly, coders = self.source, self.assembly, self._pools.coders
        match job:
            case effects.StoreChunk() if assembly:
                self._store(assembly, job)
            case effects.ReadChunk(consumer) if source:
                peer = self._roster.keys[consumer].curve_key
                self._post.when_room(peer, self.interrupt, partial(self._read, source, job))
            case effects.Encode(block) if source:
                self._ask(
                    None if source.small else self._pools.encoders,
                    lambda: events.Encoded(source.encode(block)),
                )
            case effects.Recheck() if assembly:
                self._ask(coders, partial(assembly.recheck, job))
            case effects.Rebuild(layout, blocks) if assembly:
                pool = self._pool_for(layout.value_bytes)
                self._ask(pool, lambda: events.Rebuilt(assembly.rebuild(layout, blocks)))
            case effects.Deliver(manifest) if assembly:
                pool = self._pool_for(manifest.value_bytes)
                self.run(pool, partial(_deliver, assembly, manifest), self._on_value)
            case effects.Judge(vouches, known):
                small = len(self._roster.producers) * len(vouches.rows) <= SMALL_EVIDENCE
                self._ask(
                    None if small else coders,
                    lambda: events.Judged(qualifying_pairs(vouches, known), log),
                )
            case _:
                raise AssertionError(f"{job} is not a job for this role")

    def _pool_for(self, value_bytes: int) -> Workers:
        """A small value is little more than a sync, and is not kept waiting by large ones."""
        return self._pools.syncers if value_bytes <= CHUNK_BYTES else self._pools.coders

    def _store(self, assembly: Assembly, job: effects.StoreChunk) -> None:
        release = self._post.reserve(len(job.payload))
        lane = job.block if job.layout.chunks > 1 else 0
        self._ask(self._pools.movers, partial(assembly.store, job), lane, release)

    def _read(self, source: Source, job: effects.ReadChunk, done: Task) -> None:
        def read() -> events.Event:
            return events.ChunkRead(job.consumer, job.number, source.read_chunk(job.number))

        self._ask(None if source.small else self._pools.movers, read, job.consumer, done)

    def _ask(
        self,
        pool: Workers | None,
        job: Callable[[], events.Event],
        lane: Hashable = 0,
        then: Task | None = None,
    ) -> None:
        self.run(pool, job, self._on_event, lane, then)

    def run(
        self,
        pool: Workers | None,
        job: Callable[[], T],
        on_result: Callable[[T], None],
        lane: Hashable = 0,
        then: Task | None = None,
    ) -> None:
        """`then` is called last, however the job ends.

        With no pool, the job runs here: it touches no disk, and costs less than waking a thread.
        """

        def work() -> None:
            try:
                answer: Task = partial(on_result, job())
            except Exception as error:
                answer = partial(self._failed, error)
            self._pools.inbox.put(partial(finish, answer))

        def finish(answer: Task) -> None:
            try:
                answer()
            except Exception as error:  # a bug must not take the node's other transfers with it
                self._failed(error)
            if then:
                then()
            self._running -= 1
            self._settle()

        self._running += 1
        if pool:
            pool.submit(work, (self._roster.transfer, lane))
        else:
            work()

    def _failed(self, error: Exception) -> None:
        if not isinstance(error, Cancelled):  # that one only answers `stop`
            self._on_error(as_error(error))

    def stop(self, when_idle: Task) -> None:
        self.interrupt.raised = True
        self._when_idle = when_idle
        self._settle()

    def release(self) -> None:
        """Let go of the run, so that its value is freed now and not at some later collection."""
        del self._on_event, self._on_value, self._on_error

    def _settle(self) -> None:
        if self._when_idle and not self._running:
            task, self._when_idle = self._when_idle, None
            task()


def _deliver(assembly: Assembly, manifest: Manifest) -> object:
    try:
        return assembly.deliver(manifest)
    except AlreadyDelivered as error:
        return error  # no reason to stop: the consumer may still owe reports


def as_error(error: BaseException) -> Error:
    if isinstance(error, Error):
        return error
    failure = TransferFailed(f"nbart met an unexpected error: {error!r}.")
    failure.__cause__ = error
    return failure

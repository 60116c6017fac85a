"""Workers that a backend has started: it runs an errand on each, which starts a node there."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from nbart import __version__
from nbart.crypto.keys import SecretKey
from nbart.errors import Error, UsageError
from nbart.grid import addresses, texts, values
from nbart.grid.backends.base import Backend, Place
from nbart.grid.backends.courier import Courier
from nbart.grid.driver.options import Options, WorkerInfo
from nbart.grid.engine.events import Failure, Fingerprint, WorkerJoined, WorkerSilent
from nbart.grid.engine.snapshots import Snapshot
from nbart.grid.exchange import versions
from nbart.grid.exchange.channel import Channel
from nbart.grid.exchange.codec import MAX_TRAITS
from nbart.grid.members.labels import Labels
from nbart.grid.members.members import Members
from nbart.grid.members.recruiter import Recruiter
from nbart.grid.steps import DRIVER
from nbart.grid.worker import errands
from nbart.grid.worker.lifeline import Lifeline
from nbart.grid.worker.work import Work
from nbart.grid.worker.worker_node import Setup
from nbart.model.names import listed
from nbart.model.terms import Member
from nbart.node.node import Node

CONNECT_S = 10.0
FAREWELL_S = 3.0  # for a worker that is dismissed to hear of it
MAX_RETRY_S = 60.0
STATIC_JOIN_S = 10.0  # how long a task waits for workers on a grid that does not replace them


@dataclass(eq=False)
class _Tenancy:
    """What is in one of the backend's places: a worker, one that is starting, or none."""

    place: Place
    name: str = ""
    channel: Channel | None = None  # while it has a node
    retry_at: float = 0.0  # infinite while it has a node, or one is being started
    failures: int = 0
    excuse: str = ""  # why it has no node
    misused: bool = False  # the excuse is the caller's own mistake
    replicas: int = 0  # that the backend has not ended
    probing: bool = False


class FromBackend(Recruiter):
    def __init__(self, options: Options, backend: Backend) -> None:
        self._options, self._backend, self._courier = options, backend, Courier(backend)
        self._labels = Labels(options)
        self._tenancies: dict[Place, _Tenancy] = {}
        self._by_name: dict[str, _Tenancy] = {}  # those that have a node
        self._leaving: dict[Channel, float] = {}
        self._places: list[Place] = []  # at the start
        self._machines: dict[Place, Any] = {}
        self._setup = b""
        self._members: Members

    @property
    def capacity(self) -> int | None:
        return len(self._tenancies) if self._backend.fixed else None

    @property
    def adaptive(self) -> bool:
        return self._backend.adaptive

    @property
    def join_s(self) -> float:
        start_s = self._options.start_s
        return start_s if self._backend.regrows else min(start_s, STATIC_JOIN_S)

    # Starting.

    @property
    def _late(self) -> str:
        return f"it did not answer within start_timeout = {self._options.start_s:g} s"

    def open_node(self, key: SecretKey | None, state: Path, durable: bool) -> Node:
        options, self._places = self._options, self._courier.places()
        if not self._places and not self.adaptive:
            raise UsageError("the grid has no workers. Wait until it has started them.")
        self._machines = self._ask(dict.fromkeys(self._places, errands.Locate()), options.start_s)
        found = {machine for machine in self._machines.values() if isinstance(machine, str)}
        if self._places and not found:
            names = listed(f"w{number}" for number in range(len(self._places)))
            why = _summary(self._machines.get(self._places[0], Failure(self._late)))
            raise Error(f"no node started on {names}: {why}")
        local = addresses.machine() if options.advertise is None else None
        local = local if found == {local} else None
        bind, host = _own_address(addresses.LOOPBACK if local else options.advertise)
        node = Node(DRIVER, bind=bind, advertise=host, key=key, state=state, durable=durable)  # type: ignore[arg-type]
        try:
            lifeline = Lifeline.here(node.member, options.orphan_s, self._backend.witness())
            folders = options.scratch, options.worker_logs
            setup = Setup(options.grid, node.member, options.advertise, local, *folders, lifeline)
            self._setup = values.ship(setup)[0]
        except BaseException:
            node.close(wait=False)
            raise
        return node

    def _ask(self, tasks: Mapping[Place, Callable[[], Any]], timeout_s: float) -> dict[Place, Any]:
        """The answers that come in time."""
        asked: dict[Place, futures.Future[Any]] = {place: futures.Future() for place in tasks}
        for place, task in tasks.items():
            self._courier.send(place, task, asked[place].set_result)
        _wait(asked.values(), timeout_s)
        return {place: answer.result() for place, answer in asked.items() if answer.done()}

    def begin(self, members: Members) -> None:
        self._members, settled = members, futures.Future[None]()

        def check() -> None:
            awaited = filter(None, map(self._tenancies.get, self._machines))
            answered = all(it.excuse or not it.name or it.name in members.names for it in awaited)
            if answered and (self._places or members.names) and not settled.done():
                settled.set_result(None)

        members.on_change = check
        members.loop.post(self._on_places, self._places)
        self._courier.watch(partial(members.loop.post, self._on_places))
        _wait([settled], self._options.start_s)
        members.loop.call(self._conclude)

    def _conclude(self) -> None:
        members = self._members
        members.on_change = lambda: None
        absent = [it for it in self._tenancies.values() if it.name and it.name not in members.names]
        if not members.names:
            names = listed(it.name for it in absent) or "any worker"
            kind = UsageError if any(it.misused for it in absent) else Error
            raise kind(f"no node started on {names}: {(absent and absent[0].excuse) or self._late}")
        for it in absent:
            if not it.excuse and it.place in self._places:
                members.warn(f"{it.name} is left out of the grid until it answers: {self._late}")

    # Joining.

    def _on_places(self, places: list[Place]) -> None:
        present = set(places)
        gone = [place for place in self._tenancies if place not in present]
        for place in gone:  # or each would be handed the work of the one before
            self._members.feed(WorkerSilent(self._tenancies[place].name, True))
        for place in gone:
            self._members.dismiss(self._tenancies.pop(place).name, "it has left the grid")
        for place in places:
            if place not in self._tenancies:
                self._start(self._tenancies.setdefault(place, _Tenancy(place)))
        self.slots = sum(place.slots for place in places)

    def _start(self, tenancy: _Tenancy) -> None:
        members = self._members
        if not members.closing:
            tenancy.name, tenancy.retry_at = tenancy.name or members.roll.new_name(), math.inf
            errand = errands.Start(tenancy.name, self._setup, __version__)
            self._send(tenancy, errand, partial(self._started, tenancy))

    def _send(self, to: _Tenancy, errand: Callable[[], Any], then: Callable[[Any], None]) -> None:
        self._courier.send(to.place, errand, partial(self._members.loop.post, then))

    def _started(self, tenancy: _Tenancy, answer: Any) -> None:
        members, name = self._members, tenancy.name
        if not isinstance(answer, errands.Started):
            self._leave_out(tenancy, _summary(answer))
            return
        try:
            member, joining = self._examine(tenancy, answer)
            tenancy.channel = members.open_channel(member)
        except Exception as error:  # what a faulty worker returns may have any shape
            self._send(tenancy, errands.Stop(self._options.grid, name), lambda _: None)
            tenancy.misused = isinstance(error, UsageError)
            self._leave_out(tenancy, texts.brief(error))
            tenancy.retry_at = math.inf  # it would only fail again
            return
        self._by_name[name] = tenancy
        members.add(member, tenancy.channel, joining, texts.line(answer.hostname))
        if members.closing or self._tenancies.get(tenancy.place) is not tenancy:
            members.dismiss(name, "it has left the grid")

    def _examine(self, tenancy: _Tenancy, said: errands.Started) -> tuple[Member, WorkerJoined]:
        place, name, roll = tenancy.place, tenancy.name, self._members.roll
        if said.release != __version__:
            raise UsageError(versions.mismatch(__version__, texts.line(said.release)))
        member = Member(said.member.name, said.member.endpoint, said.member.key)
        if member.name != name or not roll.claim_key(member.key):
            raise UsageError("it answered with another node's name or key")
        hostname, machine = texts.line(said.hostname), texts.line(said.machine)
        traits = {texts.line(k): texts.line(v) for k, v in islice(said.traits.items(), MAX_TRAITS)}
        host = place.host or self._labels.host(hostname, machine)
        info = WorkerInfo(name, host, place.label, place.slots, hostname, traits)
        domain, kind = self._labels.domain(place.name, info), self._labels.kind(info)
        if roll.is_revoked(domain, place.name):
            raise UsageError("it has been revoked")
        listens = member.endpoint is not None
        return member, WorkerJoined(name, domain, place.name, kind, place.slots, traits, listens)

    def _leave_out(self, tenancy: _Tenancy, why: str) -> None:
        members, current = self._members, self._tenancies.get(tenancy.place) is tenancy
        if not tenancy.excuse and current and not members.closing:
            members.warn(f"{tenancy.name} is left out of the grid: {why}")
        tenancy.excuse, tenancy.failures = why, tenancy.failures + 1
        tenancy.retry_at = time.monotonic() + min(MAX_RETRY_S, 2.0 ** min(tenancy.failures, 10))
        members.loop.post(members.on_change)

    # Running.

    def run(self, worker: str, work: Work, inputs: Mapping[str, Fingerprint]) -> None:
        tenancy = self._by_name[worker]
        tenancy.replicas += 1
        errand = errands.Run(self._options.grid, worker, work, inputs)
        self._send(tenancy, errand, partial(self._ran, worker))

    def _ran(self, worker: str, answer: Any) -> None:
        if tenancy := self._by_name.get(worker):
            tenancy.replicas -= 1
            self._check(worker, answer)

    def _probed(self, worker: str, answer: Any) -> None:
        if tenancy := self._by_name.get(worker):
            tenancy.probing = False
            self._check(worker, answer)

    def _check(self, worker: str, answer: Any) -> None:
        if isinstance(answer, Failure):
            self._members.dismiss(worker, _summary(answer))

    def look(self, snapshot: Callable[[], Snapshot], waiting_calls: int) -> None:
        now = time.monotonic()
        for tenancy in list(self._by_name.values()):
            self._watch(tenancy)
        for tenancy in self._tenancies.values():
            if now >= tenancy.retry_at:
                self._start(tenancy)
        for channel in [channel for channel, due in self._leaving.items() if now >= due]:
            del self._leaving[channel]
            channel.close()
            self._members.exchange.node.expel([channel.link.member])
        if self._backend.regrows and not self._backend.fixed:
            self._signal_demand(snapshot(), waiting_calls)

    def _watch(self, tenancy: _Tenancy) -> None:
        members, name = self._members, tenancy.name
        membership = members.present[name]
        silent_s = membership.channel.link.silent_s
        if not membership.joining:
            tenancy.excuse, tenancy.failures = "", 0
        elif silent_s > CONNECT_S and not tenancy.excuse:
            self._leave_out(tenancy, _cannot_connect(membership.member, members.exchange.node))
            tenancy.retry_at = math.inf
        if silent_s > self._options.orphan_s and not tenancy.replicas:
            members.dismiss(name, f"its node has not answered for {silent_s:.0f} s")
        elif membership.silent and not tenancy.probing and not tenancy.replicas:
            tenancy.probing = True
            self._send(
                tenancy, errands.Errand(self._options.grid, name), partial(self._probed, name)
            )

    def _signal_demand(self, snapshot: Snapshot, waiting_calls: int) -> None:
        """Tell a cluster that grows and shrinks what it cannot see: whom and how many it needs."""
        backend, present, adaptive = self._backend, len(self._tenancies), self.adaptive
        living = [worker for worker in snapshot.workers if worker.name in self._by_name]
        wanted = snapshot.awaited_team
        if wanted and len(living) >= present:
            wanted = max(wanted, present + 1)
        if adaptive and (snapshot.tasks or not snapshot.workers):
            wanted = max(wanted, self._options.team_size)
        if adaptive and snapshot.queued:
            wanted = max(wanted, present + min(present, waiting_calls))
        self._courier.tell(backend.want, wanted if wanted > present else 0)
        stays = [
            (self._by_name[worker.name].place, errands.Stay(self._options.grid, worker.name))
            for worker in living
            if worker.keeps or (adaptive and snapshot.tasks)
        ]
        self._courier.tell(backend.retain, stays)

    # Leaving.

    def left(self, worker: str, why: str, for_good: bool) -> None:
        """If the backend still has its place, that gets a new node under a new name."""
        tenancy, now = self._by_name.pop(worker), time.monotonic()
        assert tenancy.channel
        self._leaving[tenancy.channel] = now + (0.0 if for_good else FAREWELL_S)
        if for_good:  # it may not listen to its link
            self._send(tenancy, errands.Stop(self._options.grid, worker), lambda _: None)
        tenancy.name, tenancy.channel, tenancy.replicas, tenancy.probing = "", None, 0, False
        tenancy.retry_at = math.inf if for_good else now + 1.0

    def end(self) -> None:
        """The order reaches every node at once. Only a worker with a free slot can confirm it."""

        def idle() -> dict[Place, Callable[[], Any]]:
            return {
                it.place: errands.Stop(self._options.grid, it.name)
                for it in self._tenancies.values()
                if it.name and self._can_confirm(it)
            }

        self._ask(self._members.loop.call(idle), errands.STOP_S)

    def _can_confirm(self, tenancy: _Tenancy) -> bool:
        if (membership := self._members.present.get(tenancy.name)) is None:
            return not tenancy.excuse  # it is starting
        free = not membership.silent and tenancy.replicas < tenancy.place.slots
        return free or membership.joining is not None

    def close(self) -> None:
        self._courier.close()


def _own_address(advertise: addresses.Advertise) -> tuple[str | None, str | None]:
    """The driver dials every worker, so it can do without an address on their network."""
    try:
        return addresses.choose(advertise)
    except Exception:  # the caller's function may look for an interface that only workers have
        return None, None


def _wait(awaited: Iterable[futures.Future[Any]], timeout_s: float) -> None:
    futures.wait(list(awaited), min(timeout_s, threading.TIMEOUT_MAX))


def _summary(answer: object) -> str:
    said = answer.summary if isinstance(answer, Failure) else None
    return texts.line(said) if isinstance(said, str) else "it gave no answer"


def _cannot_connect(worker: Member, driver: Node) -> str:
    endpoint = driver.member.endpoint
    ours = f"at {endpoint}" if endpoint else "which has no address on its network"
    return (
        f"the driver cannot connect to {worker.name} at {worker.endpoint}, nor {worker.name} to "
        f"the driver, {ours}. Check the firewall, or pass `advertise`."
    )

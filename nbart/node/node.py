"""The public Node."""

import os
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, overload
from weakref import WeakValueDictionary

from nbart.errors import Cancelled, UsageError
from nbart.model.certificate import Certificate
from nbart.model.credit import Credit, Statement
from nbart.model.endpoint import Endpoint
from nbart.model.names import Party, Role, node_name
from nbart.model.records import State
from nbart.model.terms import Member, Outline, Roster, Terms
from nbart.net.addresses import sharing_its_port
from nbart.net.gate import DialGate
from nbart.node import arguments
from nbart.node.arguments import PathLike
from nbart.node.descriptors import make_room_for
from nbart.node.handle import Handle
from nbart.node.keeping import Keeping
from nbart.node.link import End, Link
from nbart.node.loop import NodeLoop
from nbart.node.registry import Registry
from nbart.node.run import Run
from nbart.node.steering import handle_of
from nbart.node.threads import NO_THREADS
from nbart.node.with_block import ClosesWithBlock
from nbart.protocol.consumer import Consumer
from nbart.protocol.events import Abandon, Event, Excuse, Received
from nbart.protocol.grace import GRACE_S, MIN_RATE_BYTES_PER_S
from nbart.protocol.late import LateConsumer
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.participant import GONE_S, PATIENCE_S
from nbart.protocol.producer import Producer
from nbart.store.assembly import Assembly
from nbart.store.folder import StateFolder
from nbart.store.log import terms_in
from nbart.store.source import Source

STOP_WAIT_S = 0.5  # a sync under way cannot be interrupted, so the loop may end later

# The loops that may yet hold a state folder, although `close` has returned.
_stopping: WeakValueDictionary[Path, threading.Thread] = WeakValueDictionary()


class Node(ClosesWithBlock):
    """One identity, running on threads of its own. It plays any roles in any number of transfers.

    With no arguments it has fresh keys, a free loopback port and a temporary state folder.

    - `bind` is where it listens. Port 0 is any free port, and None makes a node that only dials.
    - `advertise` is the host, or the whole endpoint, at which others reach it.
    - `key` is a secret key file, and `state` the folder under which it keeps `NAME/TRANSFER/`.
    - `admit` lists who may connect, beside the members of the transfers that it opens.
    - `patience` is how many seconds it waits without progress or word from the observer.
    - `durable=False` syncs nothing to disk, which is quicker, and only for a node with fresh keys.
    """

    _dials = True  # or else it only listens, whatever endpoints the others have
    _resumes = True  # or else its owner sees to it that no transfer is opened again after a crash
    _asks_keepers = True  # or else a consumer that misses the close fails at once

    def __init__(
        self,
        name: str | None = None,
        *,
        bind: str | None = "tcp://127.0.0.1:0",
        advertise: str | None = None,
        key: PathLike | None = None,
        state: PathLike | None = None,
        admit: Iterable[Member] = (),
        patience: float = PATIENCE_S,
        durable: bool = True,
    ) -> None:
        if not durable and key is not None and self._resumes:  # it could sign against itself
            raise UsageError("a node with a lasting key must be durable. Leave out one of them.")
        self.name = node_name(f"node-{secrets.token_hex(4)}" if name is None else name)
        self._key = arguments.secret_key(key)
        self._patience_s = arguments.positive("patience", patience)
        listen, admit = None if bind is None else Endpoint.parse(bind), list(admit)
        self._peers = {member.key for member in admit}
        if listen and advertise:
            others = (Endpoint.parse(member.endpoint) for member in admit if member.endpoint)
            listen = sharing_its_port(listen, others)
        self._registry = Registry(self.name)
        self._pid = os.getpid()
        self._folder = StateFolder(Path(state) if state else None, self.name, durable)
        if predecessor := _stopping.get(self._folder.path):
            predecessor.join()
        self._folder.lock()
        try:
            gate = self._dial_gate()
            self._loop = NodeLoop(
                self.name, self._key, self._folder, self._registry, listen, gate, self._main
            )
        except BaseException:
            self._folder.unlock()
            raise
        self._loop.peers.dials = self._dials
        self._loop.peers.admit(admit)
        try:
            self._loop.thread.start()
        except RuntimeError:
            self._loop.stop(UsageError(NO_THREADS))
            self._main()
            raise UsageError(NO_THREADS) from None
        try:
            parts = self._folder, self._loop, self._registry
            self._keeping = Keeping(self.name, self._key, *parts, self._open)
            endpoint = arguments.advertised(self._loop.endpoint, advertise)
            self.member = Member(self.name, endpoint, str(self._key.public))
        except BaseException:
            self.close(wait=False)
            raise

    def produce(
        self,
        terms: Terms,
        value: Any,
        *,
        timeout: float | None = None,
        patience: float | None = None,
        keep: float | None = None,
    ) -> Handle[Certificate]:
        """Produce a value: bytes-like, a binary file, which is read now, or a `pathlib.Path`.

        A folder is produced as a tar archive that is the same on every host.
        After `timeout` seconds the role stops as not finished, and can be resumed.
        With `keep`, the node serves late consumers for that many seconds after the close.
        """
        roster = self._roster(terms, Role.PRODUCER)
        keep = None if keep is None else arguments.positive("keep", keep, or_zero=True)
        with self._registry.reserving(terms.name, Role.PRODUCER):
            who = roster, self.name, self._key, self._patience(patience)
            producer = Producer(*who, stalls=self._loop.stalls, keeps=keep is not None)
            run = self._new_run(producer, timeout)
            run.source = source = Source(value, roster, self._folder.path, run.interrupt, timeout)
            if keep is not None:
                run.keep = partial(self._keeping.keep, roster, source, run.interrupt, keep)
            if not producer.closed:  # any block kept under this name is an earlier transfer's
                self._keeping.drop(terms.name)
            return self._open(run)

    @overload
    def consume(
        self,
        terms: Terms,
        output: None = None,
        *,
        timeout: float | None = None,
        patience: float | None = None,
    ) -> Handle[bytes]: ...
    @overload
    def consume(
        self,
        terms: Terms,
        output: PathLike,
        *,
        unpack: bool = False,
        timeout: float | None = None,
        patience: float | None = None,
    ) -> Handle[Path]: ...
    def consume(
        self,
        terms: Terms,
        output: PathLike | None = None,
        *,
        unpack: bool = False,
        timeout: float | None = None,
        patience: float | None = None,
    ) -> Handle[Any]:
        """Consume a value: into memory, or into `output`, which appears only when it is whole.

        With `unpack`, the value is a folder's archive, and `output` becomes that folder.
        """
        roster = self._roster(terms, Role.CONSUMER)
        with self._registry.reserving(terms.name, Role.CONSUMER):
            who = roster, self.name, self._key, self._patience(patience)
            kind = LateConsumer if self._asks_keepers else Consumer
            consumer = kind(*who, stalls=self._loop.stalls, inflow=self._loop.inflow)
            run = self._new_run(consumer, timeout)
            path = None if output is None else Path(output)
            assembly = Assembly(
                roster,
                self._folder.path / terms.name,
                path,
                run.interrupt,
                unpack,
                self._folder.durable,
            )
            fetches = consumer.state is not State.CONSUMED and not consumer.closed
            if isinstance(consumer, LateConsumer) and consumer.missed_the_value:
                consumer.rebuilt_earlier = assembly.noted_late()
                fetches = consumer.rebuilt_earlier is None
            if fetches:
                assembly.prepare()
            run.assembly = assembly
            return self._open(run)

    def observe(
        self,
        terms: Terms,
        *,
        grace: float = GRACE_S,
        min_rate: float = MIN_RATE_BYTES_PER_S,
        timeout: float | None = None,
        standby: Iterable[str] = (),
        settle: bool = False,
        abandon: bool = False,
    ) -> Handle[Certificate]:
        """Gather reports, certify, and close.

        It closes once nothing is missing, or someone is certified and `grace` seconds bring no new
        evidence. Busy consumers postpone that by what their blocks take at `min_rate` bytes a
        second. At `timeout` it closes if anyone is certified. It does not wait for the producers
        named in `standby`, who have not been asked to compute. With `settle`, nor does it wait
        for those whom the evidence shows at fault.

        With `abandon` it ends the transfer at once, for good, with nobody certified. But if some
        have earned their reward already, it closes as at a timeout, and they keep it.
        """
        roster = self._roster(terms, Role.OBSERVER, must_talk=not abandon)
        grace, min_rate = (
            arguments.positive("grace", grace, or_zero=True),
            arguments.positive("min_rate", min_rate),
        )
        shared = self._loop.workload, self._loop.stalls
        observer = Observer(
            roster,
            self._key,
            grace,
            min_rate,
            arguments.standbys(roster, standby),
            *shared,
            settle=settle,
        )
        with self._registry.reserving(terms.name, Role.OBSERVER):
            return self._open(self._new_run(observer, timeout), [Abandon()] * bool(abandon))

    def link(self, member: Member, on_message: Callable[[bytes], object]) -> Link:
        """Exchange messages with a node that opens a link to this one too.

        `on_message` is called on this node's thread, so it must be quick.
        """
        if self._members([member])[0].key == self.member.key:
            raise UsageError(f"{self.name} cannot open a link to itself.")
        if member.endpoint is None and self.member.endpoint is None:
            raise UsageError(f"neither {self.name} nor {member.name} has an endpoint to dial.")
        loop = self._loop
        end = End(member, on_message, loop.stalls.awake(time.monotonic()))
        if not loop.call(partial(loop.links.open, end)):
            raise UsageError(f"the node {self.name} is closed.")
        return Link(end, loop.links, loop.call)

    def connected(self, member: Member) -> bool:
        """Whether a connection to that node is up. One is made for a transfer or a link."""
        return self._loop.peers.connected(member)

    def admit(self, members: Iterable[Member]) -> None:
        """Let these connect, and dial them at these endpoints from now on."""
        self._loop.call(partial(self._loop.peers.admit, self._members(members)))

    def expel(self, members: Iterable[Member]) -> None:
        """End their connections, and refuse them whatever any terms say, until `admit`."""
        self._loop.call(partial(self._loop.peers.expel, self._members(members)))

    def close(self, wait: bool = True) -> None:
        """Wait for the transfers to close, unless `wait` is false, and stop.

        It also waits out the time for which a producer was asked to `keep` its block.
        After waiting, it raises the first error that no handle has shown to anyone.
        """
        if os.getpid() != self._pid:  # a forked child has none of its threads, and owns nothing
            return
        try:
            if wait:
                self._registry.wait()
        finally:
            self._registry.refuse_more()
            why = Cancelled(f"{self.name} was stopped. Start the transfer again to resume.")
            self._loop.call(partial(self._loop.stop, why))
            _stopping[self._folder.path] = self._loop.thread
            self._loop.thread.join(None if self._registry.idle else STOP_WAIT_S)
        if wait:
            self._registry.raise_unseen()

    def __repr__(self) -> str:
        return f"<nbart.Node {self.name} at {self.member.endpoint}>"

    def _main(self) -> None:
        try:
            self._loop.run()
        finally:
            self._folder.unlock()

    def _members(self, members: Iterable[Member]) -> list[Member]:
        """Check the members that a call names, and make room for their connections."""
        if os.getpid() != self._pid:
            raise UsageError(f"{self.name} does not survive fork. Make a node in the child.")
        for member in (members := list(members)):
            if not isinstance(member, Member):
                raise UsageError(f"give an nbart.Member, not {member!r:.80}.")
            self._peers.add(member.key)
        make_room_for(len(self._peers), len(self._registry))
        return members

    def _roster(self, terms: Terms, role: Role, must_talk: bool = True) -> Roster:
        roster = Roster(arguments.terms(terms))
        member = roster.parties.get(Party(role, self.name))
        if member is None:
            raise UsageError(f"{self.name} is not a {role} in the terms of {terms.name}.")
        if member.key != self.member.key:
            raise UsageError(
                f"the terms of {terms.name} give {self.name} another key than its own."
            )
        if must_talk:
            roster.check_reachable()
        self._members(roster.members.values())
        return roster

    def _patience(self, seconds: float | None) -> float:
        return self._patience_s if seconds is None else arguments.positive("patience", seconds)

    def _new_run(self, machine: Machine, timeout: float | None) -> Run:
        timeout = None if timeout is None else arguments.positive("timeout", timeout, or_zero=True)
        self._loop.writer.catch_up(machine.roster.transfer, machine.role)
        return Run(self._driven(machine), self._folder, self._key, self._loop.stalls, timeout)

    def _ignore(self, transfer: str, producers: tuple[str, ...]) -> None:
        """Drop what these producers send, so that this node vouches for none of them."""
        ignored = self._loop.router.ignored  # one change to a dict is safe from any thread
        if producers:
            ignored[transfer] = producers
        else:
            ignored.pop(transfer, None)

    def _left_open(self) -> dict[str, Outline]:
        """The transfers that this node has observed, that still have a log, and have not closed."""
        logs = {
            name: self._folder.log(name, Role.OBSERVER) for name in self._loop.writer.unclosed()
        }
        return {name: terms for name, log in logs.items() if (terms := terms_in(log))}

    def _abandon_silently(self, terms: Terms) -> Handle[Certificate]:
        """As `observe` with `abandon`, for members that are gone: none is dialled or waited for."""
        roster = self._roster(terms, Role.OBSERVER, must_talk=False)
        with self._registry.reserving(terms.name, Role.OBSERVER):
            run = self._new_run(Observer(roster, self._key), None)
            run.is_silent = True
            return self._open(run, [Excuse(frozenset(roster.parties)), Abandon()])

    def _consume_silently(self, terms: Terms, closing: Certificate) -> Handle[Any]:
        """End the log of a transfer that has closed, and drop whatever it kept of the value."""
        roster = self._roster(terms, Role.CONSUMER, must_talk=False)
        with self._registry.reserving(terms.name, Role.CONSUMER):
            run = self._new_run(Consumer(roster, self.name, self._key, GONE_S), None)
            run.assembly = Assembly(roster, self._folder.path / terms.name, None, run.interrupt)
            run.is_silent = True
            return self._open(run, [Received(roster.observer, roster.digest, closing)])

    def _begin_credit(self) -> None:
        """Write the register in its compact format, as credit needs. Call it before `observe`."""
        self._loop.writer.credits.begin()

    def _record_credit(self, credit: Credit) -> Future[Statement]:
        """Sign what a transfer has earned, once, after its close. The result is on disk.

        The future's callbacks run on one of this node's threads, so they must be quick.
        """
        recorded: Future[Statement] = Future()
        recorded.set_running_or_notify_cancel()
        if not self._loop.call(partial(self._loop.writer.record, credit, recorded)):
            recorded.set_exception(Cancelled(f"{self.name} has stopped."))
        return recorded

    def _unregister(self, transfers: tuple[str, ...]) -> None:
        """Take closed transfers out of the register, which only a node that is not durable may."""
        self._loop.call(partial(self._loop.writer.unregister, transfers))

    def _dial_gate(self) -> DialGate | None:
        """Who has a say over this node's dials. The service's node has one."""
        return None

    def _driven(self, machine: Machine) -> Machine:
        """The machine that this node drives for a role. The simulator's liars wrap it here."""
        return machine

    def _open(self, run: Run, orders: Iterable[Event] = ()) -> Handle[Any]:
        self._registry.add(run)
        if not self._loop.call(partial(self._loop.open, run, orders)):
            run.promise.abandon(Cancelled(f"{self.name} has stopped."))
            self._registry.remove(run)
        return handle_of(run, self._loop)

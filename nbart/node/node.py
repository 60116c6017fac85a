"""The public Node."""

import math
import os
import secrets
import tempfile
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, Self, overload

from nbart.crypto.keys import SecretKey
from nbart.errors import Cancelled, Error, UsageError
from nbart.model.certificate import Certificate
from nbart.model.endpoint import Endpoint
from nbart.model.names import Party, Role, node_name
from nbart.model.progress import Progress
from nbart.model.records import State
from nbart.model.terms import Member, Roster, Terms
from nbart.node.descriptors import make_room_for
from nbart.node.handle import Handle
from nbart.node.loop import Loop
from nbart.node.registry import Registry
from nbart.node.run import Run
from nbart.protocol.consumer import Consumer
from nbart.protocol.events import TimedOut
from nbart.protocol.grace import GRACE_S, MIN_RATE_BYTES_PER_S
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.participant import PATIENCE_S
from nbart.protocol.producer import Producer
from nbart.store.assembly import Assembly
from nbart.store.folder import StateFolder
from nbart.store.keyfiles import load_key
from nbart.store.source import Source

STOP_WAIT_S = 0.5  # a sync under way cannot be interrupted, so the loop may end later

PathLike = str | os.PathLike[str]


class Node:
    """One identity, running on threads of its own. It plays any roles in any number of transfers.

    With no arguments it has fresh keys, a free loopback port and a temporary state folder.

    - `bind` is where it listens. Port 0 is any free port, and None makes a node that only dials.
    - `advertise` is the host, or the whole endpoint, at which others reach it.
    - `key` is a secret key file, and `state` the folder under which it keeps `NAME/TRANSFER/`.
    - `admit` lists who may connect, beside the members of the transfers that it opens.
    - `patience` is how many seconds it waits without progress or word from the observer.
    """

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
    ) -> None:
        self.name = node_name(f"node-{secrets.token_hex(4)}" if name is None else name)
        self._key = SecretKey.generate() if key is None else load_key(Path(key))
        self._patience_s = _positive("patience", patience)
        listen, admit = None if bind is None else Endpoint.parse(bind), list(admit)
        self._peers = {member.key for member in admit}
        self._registry = Registry(self.name)
        self._scratch = None if state else tempfile.TemporaryDirectory(prefix="nbart-")
        self._folder = StateFolder(
            Path(self._scratch.name if self._scratch else state or ""), self.name
        )
        self._folder.lock()
        try:
            self._loop = Loop(
                self.name,
                self._key,
                self._folder,
                listen,
                admit,
                self._registry.remove,
                self._release,
            )
        except BaseException:
            self._release()
            raise
        try:
            endpoint = _advertised(self._loop.endpoint, advertise)
            self.member = Member(self.name, endpoint, str(self._key.public))
        except BaseException:
            self.close(wait=False)
            raise

    def produce(
        self, terms: Terms, value: Any, *, timeout: float | None = None
    ) -> Handle[Certificate]:
        """Produce a value: bytes-like, a `pathlib.Path`, or a binary file, which is read now.

        After `timeout` seconds the role stops as not finished, and can be resumed.
        """
        roster = self._roster(terms, Role.PRODUCER)
        with self._registry.reserving(terms.name, Role.PRODUCER):
            run = self._new_run(Producer(roster, self.name, self._key, self._patience_s), timeout)
            run.jobs.source = Source(value, roster, self._folder.path, run.jobs.interrupt)
            return self._open(run)

    @overload
    def consume(
        self, terms: Terms, output: None = None, *, timeout: float | None = None
    ) -> Handle[bytes]: ...
    @overload
    def consume(
        self, terms: Terms, output: PathLike, *, timeout: float | None = None
    ) -> Handle[Path]: ...
    def consume(
        self, terms: Terms, output: PathLike | None = None, *, timeout: float | None = None
    ) -> Handle[Any]:
        """Consume a value: into memory, or into `output`, which appears only when it is whole."""
        roster = self._roster(terms, Role.CONSUMER)
        with self._registry.reserving(terms.name, Role.CONSUMER):
            consumer = Consumer(roster, self.name, self._key, self._patience_s)
            run = self._new_run(consumer, timeout)
            path = None if output is None else Path(output)
            assembly = Assembly(roster, self._folder.path / terms.name, path, run.jobs.interrupt)
            if consumer.state is not State.CONSUMED and not consumer.closed:
                assembly.prepare()
            run.jobs.assembly = assembly
            return self._open(run)

    def observe(
        self,
        terms: Terms,
        *,
        grace: float = GRACE_S,
        min_rate: float = MIN_RATE_BYTES_PER_S,
        timeout: float | None = None,
    ) -> Handle[Certificate]:
        """Gather reports, certify, and close.

        It closes once nothing is missing, or someone is certified and `grace` seconds bring no new
        evidence. Busy consumers postpone that by what their blocks take at `min_rate` bytes a
        second. At `timeout` it closes if anyone is certified.
        """
        roster = self._roster(terms, Role.OBSERVER)
        grace, min_rate = _positive("grace", grace, or_zero=True), _positive("min_rate", min_rate)
        with self._registry.reserving(terms.name, Role.OBSERVER):
            return self._open(self._new_run(Observer(roster, self._key, grace, min_rate), timeout))

    def close(self, wait: bool = True) -> None:
        """Wait for the transfers to close, unless `wait` is false, and stop.

        After waiting, it raises the first error that no handle has shown to anyone.
        """
        try:
            if wait:
                self._registry.wait()
        finally:
            self._registry.refuse_more()
            why = Cancelled(f"{self.name} was stopped. Start the transfer again to resume.")
            self._loop.call(partial(self._loop.stop, why))
            self._loop.thread.join(None if self._registry.idle else STOP_WAIT_S)
        if wait:
            self._registry.raise_unseen()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close(wait=kind is None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        import asyncio  # only its users pay for the import

        try:
            await asyncio.to_thread(self.close, kind is None)
        except asyncio.CancelledError:
            self.close(wait=False)
            raise

    def __repr__(self) -> str:
        return f"<nbart.Node {self.name} at {self.member.endpoint}>"

    def _roster(self, terms: Terms, role: Role) -> Roster:
        if not isinstance(terms, Terms):
            raise UsageError(f"give nbart.Terms, as `cluster.terms(name)` does, not {terms!r:.80}.")
        roster = Roster(terms)
        member = roster.parties.get(Party(role, self.name))
        if member is None:
            raise UsageError(f"{self.name} is not a {role} in the terms of {terms.name}.")
        if member.key != self.member.key:
            raise UsageError(
                f"the terms of {terms.name} give {self.name} another key than its own."
            )
        roster.check_reachable()
        self._peers.update(member.key for member in roster.members.values())
        make_room_for(len(self._peers), len(self._registry))
        return roster

    def _new_run(self, machine: Machine, timeout: float | None) -> Run:
        timeout = None if timeout is None else _positive("timeout", timeout, or_zero=True)
        return Run(self._loop.host, self._driven(machine), timeout)

    def _driven(self, machine: Machine) -> Machine:
        """The machine that this node drives for a role. The simulator's liars wrap it here."""
        return machine

    def _open(self, run: Run) -> Handle[Any]:
        self._registry.add(run)
        if not self._loop.call(partial(self._loop.open, run)):
            run.promise.abandon(Cancelled(f"{self.name} has stopped."))
            self._registry.remove(run)

        def stop(error: Error) -> None:
            self._loop.call(partial(run.end, error))

        progress = partial(self._progress, run)
        expire = partial(self._loop.call, partial(run.feed, TimedOut()))
        return Handle(run.roster.transfer, run.promise, progress, stop, expire)

    def _progress(self, run: Run) -> Progress:
        answer: Future[Progress] = Future()

        def ask() -> None:
            try:
                answer.set_result(run.progress())
            except Exception as error:
                answer.set_exception(error)

        if threading.current_thread() is self._loop.thread or not self._loop.call(ask):
            return run.progress()
        return answer.result()

    def _release(self, suspended: Iterable[Assembly] = ()) -> None:
        self._folder.unlock()
        if self._scratch:
            for assembly in suspended:  # without their logs they can never be resumed
                assembly.discard()
            self._scratch.cleanup()


def _advertised(bound: Endpoint | None, advertise: str | None) -> str | None:
    if bound is None or advertise is None:
        if bound and bound.wildcard:
            raise UsageError(f"nobody can dial {bound}. Pass `advertise`, this machine's address.")
        return str(bound) if bound else None
    if advertise.count(":") == 1 or "://" in advertise or "]:" in advertise:
        return advertise
    return str(Endpoint(advertise.strip("[]"), bound.port))


def _positive(name: str, number: float, or_zero: bool = False) -> float:
    if (
        not isinstance(number, int | float)
        or math.isnan(number)
        or number < 0
        or not (number or or_zero)
    ):
        least = "0 or more" if or_zero else "above 0"
        raise UsageError(f"{name} must be a number, {least}. It is {number!r}.")
    return number

"""The driver's side of credit: who earns what, and how each statement reaches its earners."""

import logging
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

from nbart.crypto.keys import PublicKey
from nbart.grid.credit.lines import latest_first, statement_in
from nbart.grid.credit.sums import Sum
from nbart.grid.engine.effects import Earnings
from nbart.grid.exchange.messages import Earned
from nbart.grid.loop import Loop
from nbart.grid.members.members import Members
from nbart.grid.steps import DRIVER
from nbart.model.certificate import Certificate
from nbart.model.credit import SECONDS_PLACES, Credit, Earner, Statement, amount
from nbart.model.spelling import to_base64
from nbart.store.register_lines import REGISTER_FILE

# Some thousands of statements. An honest worker misses only those that were on their way, and
# another could claim to have none each time that it joins.
MAX_MISSED_BYTES = 2 * 2**20

_log = logging.getLogger("nbart")


class Crediting:
    """It belongs to the engine's loop. `in_background` runs a job on another thread."""

    def __init__(
        self,
        members: Members,
        loop: Loop,
        in_background: Callable[[Callable[[], object]], None],
        workers_keep: bool,
    ) -> None:
        self._members, self._loop, self._in_background = members, loop, in_background
        self._node, self._workers_keep = members.exchange.node, workers_keep
        self.sums: dict[str, Sum] = {}  # of this run, by worker
        self._credited: dict[str, set[str]] = {}  # the voters that each task has credited
        self._fewer: dict[str, tuple[int, Decimal]] = {}  # calls and credit, by task
        self._keys: dict[str, PublicKey] = {}
        self._recording: deque[tuple[str, Future[Statement]]] = deque()  # with their transfers
        # The tasks whose unchecked results the driver has yet to read, and the credit that waits.
        self._unread: set[str] = set()
        self._held: dict[str, tuple[Credit, Future[None]]] = {}
        # A returning worker's new statements wait here, until it is sent those that it has missed.
        self._behind: dict[str, list[Statement]] = {}
        self._warned = False
        members.on_return = self._catch_up
        self.on_statement: Callable[[Statement], None] = lambda statement: None
        self._node._begin_credit()

    @property
    def busy(self) -> bool:
        """Whether a statement has yet to be sent. Safe to ask from any thread."""
        return bool(self._held or self._recording or self._behind)

    def credit(
        self, certificate: Certificate, earnings: Earnings, agreeing: Mapping[str, str]
    ) -> None:
        """A transfer has closed. `agreeing` are those who computed its value, with their voters."""
        credited, earners = self._credited.setdefault(earnings.task, set()), []
        for name in certificate.certified_producers:
            if name in agreeing and agreeing[name] not in credited:
                credited.add(agreeing[name])
                earners.append(self._earner(name))
        calls, total = self._fewer.get(earnings.task, (earnings.calls, earnings.credit))
        if not earners or not calls:
            return
        credit = Credit(
            certificate.transfer,
            certificate.digest,
            earnings.task.replace(":", "."),  # a job's steps are called `job1:0`
            calls,
            total,
            amount(earnings.seconds, SECONDS_PLACES),
            certificate.terms.faulty_producers == 0,
            tuple(earners),
        )
        if earnings.task in self._unread:
            self._held[earnings.task] = credit, Future()
        else:
            self._record(credit)

    def _record(self, credit: Credit) -> Future[Statement]:
        recorded = self._node._record_credit(credit)
        self._recording.append((credit.transfer, recorded))
        recorded.add_done_callback(lambda _: self._loop.post(self._hand_out))
        return recorded

    def hold(self, task: str) -> None:
        """Its result rests on one worker's word, and earns nothing until `release`."""
        self._unread.add(task)

    def release(self, task: str, earns: bool) -> None:
        """The driver has read the result. One that it has thrown away never earns."""
        if held := self._held.pop(task, None):
            credit, decided = held
            if earns:
                self._record(credit).add_done_callback(lambda _: decided.set_result(None))
            else:
                decided.set_result(None)
        elif task in self._unread and not earns:  # its transfer has yet to close
            self.reduce(task, 0, Decimal(0))
        self._unread.discard(task)

    def reduce(self, task: str, calls: int, credit: Decimal) -> None:
        """Some calls of the task's batch were cancelled, and only these are run."""
        self._fewer[task] = calls, credit

    def finished(self, task: str) -> None:
        self._credited.pop(task, None)
        self._fewer.pop(task, None)
        self._unread.discard(task)

    def unrecorded(self) -> dict[str, Future[Any]]:
        """The statements that are not yet handed out, by transfer."""
        held = {credit.transfer: decided for credit, decided in self._held.values()}
        return {**held, **dict(self._recording)}

    def _earner(self, name: str) -> Earner:
        if name not in self._keys:
            self._keys[name] = PublicKey.parse(self._members.exchange.members[name].key)
        owner = "" if name == DRIVER else self._members.roll.domain_of(name).strip()
        return Earner.of(name, self._keys[name], owner)

    def _hand_out(self) -> None:
        """In the register's order, so that a worker's last statement says which it has missed."""
        while self._recording and (recorded := self._recording[0][1]).done():
            if (error := recorded.exception()) is None:
                self._send(recorded.result())
            elif not self._warned:
                self._warned = True
                _log.warning("the driver cannot record what its workers have earned: %s", error)
            self._recording.popleft()

    def _send(self, statement: Statement) -> None:
        self.on_statement(statement)
        for name, _, _ in statement.earned.earners:
            self.sums[name] = self.sums.get(name, Sum()).plus(statement.earned)
            if name in self._behind:
                self._behind[name].append(statement)
            elif self._workers_keep and name != DRIVER:
                self._members.order(name, Earned(statement.text.encode()))

    def _catch_up(self, name: str, last: bytes) -> None:
        """A pool's worker has joined, and `last` is the latest statement that it has."""
        waiting: list[Statement] = []
        self._behind[name], earner = waiting, self._earner(name)
        register = self._members.roll.home.state / DRIVER / REGISTER_FILE

        def search() -> None:
            if self._behind.get(name) is waiting:  # or else it has joined once more since
                self._loop.post(self._caught_up, name, waiting, missed(register, earner, last))

        self._in_background(search)

    def _caught_up(self, name: str, waiting: list[Statement], found: list[Statement]) -> None:
        if self._behind.get(name) is not waiting:
            return
        # The search may also have seen statements that were written while it ran.
        newer = {it.earned.transfer for it in waiting} | self.unrecorded().keys()
        for statement in (*(it for it in found if it.earned.transfer not in newer), *waiting):
            self._members.order(name, Earned(statement.text.encode()))
        del self._behind[name]


def missed(register: Path, earner: Earner, last: bytes) -> list[Statement]:
    """The earner's statements that come after `last`, in order. Of too many, the latest."""
    known, room_bytes = statement_in(last), MAX_MISSED_BYTES
    found: list[Statement] = []
    named = f"{earner.name}:{to_base64(earner.key_tag)}:".encode()
    with suppress(OSError):
        for statement in latest_first(register, named):
            if statement == known:
                return found[::-1]
            if (room_bytes := room_bytes - len(statement.text)) < 0:
                break
            found.append(statement)
    # A register that was restored from a backup may not have `last`, and still have earlier ones.
    return [it for it in reversed(found) if known is None or it.time > known.time]

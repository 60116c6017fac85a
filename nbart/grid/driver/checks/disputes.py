"""Saying where a dispute's results differ, and keeping a record of it.

No result waits for this. What does wait, for at most `DESCRIBE_S`, is the dispute's own warning or
error, and the workers' order to drop the bytes in question.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from nbart.errors import Error
from nbart.grid import texts
from nbart.grid.agreeing import Difference
from nbart.grid.driver.checks.fetching import Fetch, Fetching, when_fetched
from nbart.grid.driver.checks.subject import Label, Subject
from nbart.grid.engine.effects import Disputed, Drop, Side
from nbart.grid.engine.events import Fingerprint
from nbart.grid.exchange.exchange import LOOK_EVERY_S
from nbart.grid.exchange.holdings import Content
from nbart.grid.explain import NOWHERE, Where
from nbart.grid.home.disputes import MAX_DISPUTES, Dispute

if TYPE_CHECKING:
    from nbart.grid.driver.driver import Driver

DESCRIBE_S = 10.0
MAX_OPEN = 256
MAX_LATE_TASKS = 1024
MAX_OPEN_BYTES = 2**30  # that the open disputes fetch, in all
# An outvoted result's size is a liar's word, so it is fetched only if it is like the agreed one's.
MAX_GROWTH, ANY_SIZE_BYTES = 4, 2**20


@dataclass(eq=False)
class _Open:
    effect: Disputed
    subject: Subject
    time: float
    fetches: list[Fetch] = field(default_factory=list)
    left_s: float = DESCRIBE_S
    waiting: list[Callable[[Where], None]] = field(default_factory=list)
    described: Future[None] = field(default_factory=Future)

    @property
    def sides(self) -> tuple[Side, Side]:
        """The two that are set against each other."""
        one, other, *_ = sorted(self.effect.sides, key=lambda side: not side.outputs)
        return one, other

    @property
    def names(self) -> tuple[str, str]:
        return self.sides[0].workers[0], self.effect.outvoted or self.sides[1].workers[0]


class Disputes:
    """It belongs to the engine's loop, but for `count` and `latest`."""

    def __init__(self, driver: "Driver", fetching: Fetching) -> None:
        self._driver, self._fetching = driver, fetching
        self.count = 0  # that there have ever been
        self._records: deque[Dispute] = deque(maxlen=MAX_DISPUTES)
        self._open: list[_Open] = []
        self._late: dict[str, tuple[Subject, set[str]]] = {}  # finished tasks, and who still runs
        self._held_back: dict[str, dict[str, Drop]] = {}  # by value and node
        # What was said of the latest disputes, by their task's title and their outvoted worker.
        self._said: dict[tuple[str, str], Where] = {}

    def latest(self, count: int = MAX_DISPUTES) -> list[Dispute]:
        """The oldest first."""
        return list(self._records.copy())[-count:]

    def undescribed(self) -> list[Future[None]]:
        return [it.described for it in self._open]

    # What the engine says.

    def await_dissent(self, task: str, subject: Subject, running: set[str]) -> None:
        """The task is finished, and these workers have yet to vote."""
        self._late[task] = subject, running
        if len(self._late) > MAX_LATE_TASKS:
            del self._late[next(iter(self._late))]

    def voted(self, task: str, worker: str) -> None:
        if task in self._late:
            (running := self._late[task][1]).discard(worker)
            if not running:
                del self._late[task]

    def open(self, effect: Disputed, subject: Subject | None) -> None:
        """A task that is finished comes without its subject."""
        if subject is None:
            if effect.task not in self._late:
                return
            subject = self._late[effect.task][0]
        # A batch that fails is split, and the call at fault then has a dispute of its own.
        if len(effect.sides) < 2 or (not effect.outvoted and subject.calls > 1):
            return
        self._said.pop((subject.title, effect.outvoted), None)  # jobs' steps share their titles
        self._open.append(it := _Open(effect, subject, time.time()))
        one, other = it.sides
        rows = zip(effect.values, one.outputs, other.outputs, strict=False)
        value, *prints = next((row for row in rows if row[1] != row[2]), ("",))
        if value and self._has_room(it, *prints):
            self._held_back.setdefault(value, {})
            pairs = zip(it.names, prints, strict=True)
            it.fetches = [self._fetching.get(name, value, each) for name, each in pairs]
            when_fetched(it.fetches, partial(self._fetched, it, *prints))
        else:
            self._close(it)

    def _has_room(self, it: _Open, one: Fingerprint, other: Fingerprint) -> bool:
        smaller, larger = sorted((one.size_bytes, other.size_bytes))
        if (
            larger
            > MAX_GROWTH * (one.size_bytes if it.effect.outvoted else smaller) + ANY_SIZE_BYTES
        ):
            return False
        taken = sum(fetch.fingerprint.size_bytes for each in self._open for fetch in each.fetches)
        return len(self._open) <= MAX_OPEN and taken + smaller + larger <= MAX_OPEN_BYTES

    def when_described(self, title: str, outvoted: str, then: Callable[[Where], None]) -> None:
        """Call `then` with where the results differ, as soon as that is known or cannot be."""
        for it in self._open:
            if (it.subject.title, it.effect.outvoted) == (title, outvoted):
                it.waiting.append(then)
                return
        then(self._said.get((title, outvoted), NOWHERE))

    def drop(self, order: Drop) -> None:
        if order.value in self._held_back:
            self._held_back[order.value][order.node] = order
        else:
            self._driver.members.order(order.node, order)

    def make_way(self, node: str, value: str) -> None:
        """The node is to get the value anew, which a Drop that came later would remove."""
        if order := self._held_back.get(value, {}).pop(node, None):
            self._driver.members.order(node, order)

    def look(self) -> None:
        for it in list(self._open):
            it.left_s -= LOOK_EVERY_S
            if it.left_s < 0:
                self._close(it)

    def close_all(self) -> None:
        for it in list(self._open):
            self._close(it)

    # Describing.

    def _fetched(self, it: _Open, *prints: Fingerprint) -> None:
        one, other = (fetch.content for fetch in it.fetches)
        if one is None or other is None:
            self._close(it)
        elif it in self._open:
            raw = prints[0].raw, prints[1].raw
            self._driver.run_here("disputes", partial(self._describe, it, one, other, raw))

    def _describe(self, it: _Open, one: Content, other: Content, raw: tuple[bool, bool]) -> None:
        """On its own thread."""
        _, calls, tolerance, plain, *_ = it.subject
        found, outvoted = None, bool(it.effect.outvoted)
        try:
            if not it.described.done():
                how = calls, it.names, plain, tolerance
                found = it.subject.find_difference(one, other, *how, raw=raw, outvoted=outvoted)
        except Error:  # a file has gone, so the record says only what the votes do
            pass
        finally:
            self._driver.loop.post(self._close, it, found)

    def _close(self, it: _Open, found: Difference | None = None) -> None:
        if it not in self._open:
            return
        self._open.remove(it)
        label = it.subject.label(found.call if found else 0)
        if found:
            label, found = it.subject.reword(label, found)
        record = self._record(it, label, found)
        self.count += 1
        self._records.append(record)
        self._driver.members.roll.note_dispute(record)
        where = _in_words(it, record, found)
        self._said[it.subject.title, it.effect.outvoted] = where
        for key in list(islice(self._said, max(0, len(self._said) - MAX_OPEN))):
            del self._said[key]
        for then in it.waiting:
            then(where)
        self._let_go(it)
        it.described.set_result(None)

    def _let_go(self, it: _Open) -> None:
        for fetch in it.fetches:
            self._fetching.release(fetch)
        wanted = {fetch.value for each in self._open for fetch in each.fetches}
        for value in self._held_back.keys() - wanted:
            for order in self._held_back.pop(value).values():
                self.drop(order)

    def _record(self, it: _Open, label: Label, found: Difference | None) -> Dispute:
        effect, subject = it.effect, it.subject
        roll = self._driver.members.roll
        domains = {
            worker: roll.domain_of(worker) if worker in roll.workers else domain
            for side in effect.sides
            for worker, domain in zip(side.workers, side.domains, strict=True)
        }
        blamed = [effect.outvoted] if effect.outvoted else list(domains)
        function, arguments = label
        if not found and subject.calls > 1:
            arguments = f"one of {subject.calls} calls, from {arguments}"
        return Dispute(
            function,
            arguments,
            (effect.outvoted,) if effect.outvoted else (),
            tuple(domains[worker] for worker in blamed),
            tuple(self._driver.members.machines.get(worker, "") for worker in blamed),
            tuple(domains),
            found.text if found else _from_the_votes(it),
            it.time,
        )


def _in_words(it: _Open, record: Dispute, found: Difference | None) -> Where:
    if not found:
        return Where(record.difference)
    call = f"for {record.function}({record.arguments}), " if record.arguments else ""
    if not call and not it.subject.title.startswith(record.function):  # one of a part's Dask tasks
        call = f"for {record.function}, "
    return Where(call + found.text, found.advice)


def _from_the_votes(it: _Open) -> str:
    """All that can be said without the bytes."""
    (one, other), names = it.sides, it.names
    if not other.outputs:
        why = other.failure.summary if other.failure else "it gave no result"
        return texts.line(f"{names[1]} failed: {why}")
    sizes = [sum(each.size_bytes for each in side.outputs) for side in (one, other)]
    text = f"the result has {sizes[0]:,} bytes on {names[0]}, and {sizes[1]:,} on {names[1]}"
    # Those who agreed may have dropped theirs, if the dissent came late.
    fetches = it.fetches[1:] if it.effect.outvoted else it.fetches
    if late := [name for fetch in fetches for name in fetch.withholders]:
        return f"{text}, and {late[0]} did not hand its bytes over"
    return f"{text}, and the driver could not look at where they differ"

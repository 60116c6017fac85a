"""A call on its way to the workers: its pickle, its options, and where its outcome goes."""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, cast

from nbart.errors import UsageError
from nbart.grid import agreeing, references, values
from nbart.grid.cache.keys import Draft
from nbart.grid.driver.checks.subject import FindDifference, Label, Reword, as_it_is
from nbart.grid.driver.checks.suspects import Given
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor.arrivals import Arrival, Outcome
from nbart.grid.driver.executor.futures import GridFuture, Kept
from nbart.grid.engine.effects import Fault
from nbart.grid.engine.events import Asked, Fingerprint, Plan
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content, Spool, fingerprint_of
from nbart.grid.references import Input
from nbart.grid.steps import DRIVER
from nbart.grid.values import Classes
from nbart.grid.worker.work import Part, Work
from nbart.store import files

# A larger pickle goes to a file, and from there to the workers' nodes. In a task of the backend,
# it would be copied in memory for each replica.
LARGE_CALL_BYTES = 16 * 2**20


@dataclass(frozen=True, eq=False)
class Packed:
    """A pickle, and the results that it refers to."""

    data: bytes | Input
    size_bytes: int
    classes: Classes
    arguments: tuple[Input, ...]
    holders: Sequence[object]  # while these live, the engine keeps their values

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.arguments if isinstance(self.data, bytes) else (*self.arguments, self.data)


def pack(
    driver: Driver,
    thing: Any,
    snapshot: values.Snapshot | None = None,
    in_snapshot: references.Found | None = None,
) -> Packed:
    with (
        references.finding(driver.options.grid, in_snapshot) as found,
        Spool(driver.exchange.holdings.folder, "call", LARGE_CALL_BYTES) as spool,
    ):
        classes = values.ship_to(thing, cast(BinaryIO, spool), snapshot=snapshot)
        size_bytes, content = spool.tell(), spool.finish()
    data = content if isinstance(content, bytes) else Input()
    packed = Packed(data, size_bytes, classes, tuple(found.places), found.holders)
    if isinstance(data, Input):
        share(driver, content, True, data, packed)
    return packed


def measure(grid: str, thing: Any) -> Packed | None:
    """As `pack`, but the pickle is thrown away. None if it cannot be pickled."""
    with references.finding(grid) as found:
        try:
            classes = values.ship_to(thing, cast(BinaryIO, counter := _Counter()))
        except UsageError:
            return None
    return Packed(b"", counter.tell(), classes, tuple(found.places), found.holders)


class _Counter:
    _place = 0

    def write(self, data: Any) -> None:
        self._place += memoryview(data).nbytes

    def tell(self) -> int:
        return self._place

    def seek(self, place: int) -> None:
        self._place = place


def share(
    driver: Driver,
    content: Content,
    raw: bool,
    result: Input,
    holder: object,
    known: Fingerprint | None = None,
) -> None:
    """Make it a value that workers copy from the driver, for as long as `holder` lives.

    `known` is its fingerprint, if the caller has taken that.
    """
    name, fingerprint = driver.new_name("shared"), known or fingerprint_of(content, raw)
    if isinstance(content, Path):  # workers on this machine look for it by its name
        with files.failing_as("rename", content):
            content = content.rename(driver.exchange.holdings.new_path(name))
    driver.exchange.holdings.put(name, fingerprint.digest, content)

    def announce() -> None:
        driver.share(name, fingerprint)
        result.form, result.fingerprint, result.on_driver = name, fingerprint, True
        result.wake()

    driver.loop.post(announce)
    hold(driver, name, holder)


def hold(driver: Driver, value: str, holder: object) -> None:
    weakref.finalize(holder, driver.loop.post, driver.release, value).atexit = False


class Call:
    """A call of `submit`. The other kinds differ only in where their outcomes go."""

    count = 1  # of the calls that it stands for
    earning_calls: int | None = None  # that it is credited as, if not as those that it runs
    has_own_future = True
    consumers: tuple[str, ...] = (DRIVER,)
    files: tuple[str, ...] | None = None  # for a job's step, the values that it takes as files
    prefix = ""  # of the lines of progress about it
    most_bytes = math.inf  # of its batch's outcomes. A vote for more counts as a failure.
    drafts: Sequence[Draft | None] = ()  # for a cache: of its calls' keys, once it is packed
    arguments = ""  # in a short form
    always_plain = False  # its outcome is plain data on every grid
    may_go_unchecked = True

    def __init__(self, title: str, future: GridFuture[Any], packed: Packed | None) -> None:
        self.title, self.future, self._packed = title, future, packed
        self.reword: Reword = as_it_is
        self.find_difference: FindDifference = agreeing.difference

    # On the engine's loop.

    def packed(self) -> Packed:
        assert self._packed
        return self._packed

    def own_bytes(self) -> int:
        """What it adds to the size of its batch."""
        return self.packed().size_bytes

    def labels(self) -> list[Label]:
        """One for each of its calls."""
        return [Label(self.title, self.arguments)]

    def given(self) -> Given | None:
        """How its results are named, should they turn out to be suspect."""
        return Given(Label(self.title, self.arguments))

    def cut(self, count: int) -> "Call":
        """It keeps so many of its calls, and returns the rest."""
        raise NotImplementedError

    def plan(self, driver: Driver, calls: int, inputs: tuple[str, ...]) -> Plan:
        """The task for a batch of so many calls, of which this is the first."""
        name, options = driver.new_name("task"), self.future._options
        # On a pool, one owner alone must not choose a pickle that the driver loads.
        safe = self.always_plain or driver.options.plain or not driver.members.recruiter.strangers
        return Plan(
            name,
            (name,),
            inputs,
            options.faulty,
            options.team_size,
            standby=driver.options.standby is not False,
            consumers=self.consumers,
            calls=calls,
            title=f"{self.title} ({name})",
            time_limit_s=None if options.time_limit == math.inf else options.time_limit,
            tolerant=options.tolerant,
            check=options.check if self.may_go_unchecked and safe else 1.0,
        )

    def submitted(self, plan: Plan, classes: Classes) -> None:
        pass

    @staticmethod
    def work(calls: Sequence["Call"], blank: Work) -> Work:
        """Fill in what the replicas of a batch of these calls run."""
        parts, files = tuple(_part(call.packed()) for call in calls), calls[0].files
        return replace(blank, parts=parts, is_step=files is not None, files=files or ())

    def agreed(self, fingerprint: Fingerprint, raised: bool) -> None:
        self._packed, self.drafts = None, ()  # and with them, its hold on its inputs

    def failed(self, fault: Fault) -> None:
        """The engine has given it up, and its future is about to hear of that."""

    # On the results' thread.

    @staticmethod
    def deliver(calls: Sequence["Call"], arrival: Arrival) -> bool:
        """Give a batch's calls their outcomes. Returns whether the value is still needed."""
        needed = False
        for call, outcome in zip(calls, arrival.outcomes(len(calls)), strict=True):
            future = call.future
            check_for_none(future._driver, call.title, [outcome])
            if resolve(future, arrival, outcome):
                hold(future._driver, arrival.name, future)
                needed = True
        return needed


def _part(packed: Packed) -> Part:
    data = packed.data if isinstance(packed.data, bytes) else packed.data.form
    return Part(data or b"", tuple(it.form or b"" for it in packed.arguments))


def resolve(future: GridFuture[Any], arrival: Arrival, outcome: Outcome) -> bool:
    """Returns whether later calls take it from node to node, which they do if it is large."""
    result = future._input
    if outcome.error is None:
        result.classes, result.fingerprint = arrival.classes, arrival.fingerprint
        result.form, result.on_driver = outcome.value or arrival.name, True
        result.origin = arrival.name if outcome.value else ""
    future._resolve(outcome.result, outcome.error)
    return outcome.error is None and outcome.value is None


def note_if_unchecked(future: GridFuture[Any], given: Given | None) -> None:
    """Its result goes to the caller. Safe to call from any thread."""
    if given and (rests_on := future._input.rests_on):
        driver = future._driver
        driver.results.post(driver.suspects.note, given, future._value, future._trust, rests_on)


def check_for_none(driver: Driver, title: str, found: Sequence[Outcome]) -> None:
    if any(outcome.result is None and outcome.error is None for outcome in found):
        driver.warn_of_none(title)


class KeptCall(Call):
    """A call of `keep`. Its future has no result, and is done once the value is agreed."""

    consumers = ()

    def submitted(self, plan: Plan, classes: Classes) -> None:
        result = self.future._input
        result.form, result.classes = plan.name, classes
        self.future._driver.loop.post(result.wake)

    def agreed(self, fingerprint: Fingerprint, raised: bool) -> None:
        super().agreed(fingerprint, raised)
        if is_none(fingerprint, self.future._driver.options.plain):
            self.future._driver.warn_of_none(self.title)
        if not raised:
            self.future._input.fingerprint = fingerprint
            self.future._resolve()

    @staticmethod
    def deliver(calls: Sequence[Call], arrival: Arrival) -> bool:
        """Its value has come to the driver because it is an exception, or is being fetched."""
        future = calls[0].future
        if future.done():
            future._input.on_driver = True
            future._driver.loop.post(future._input.wake)
        else:
            future._resolve(error=arrival.outcomes(1)[0].error)
        return True


def is_none(fingerprint: Fingerprint, plain: bool) -> bool:
    """Whether it is that of a lone call that returned None."""
    return fingerprint == _fingerprint_of_none(plain)


@cache
def _fingerprint_of_none(plain: bool) -> Fingerprint:
    with Spool(Path(), "none") as spool:
        (writer := outcomes.Writer(spool, plain)).add_returned(None, {})
        writer.finish()
        return fingerprint_of(spool.finish(), raw=False)


def bring(driver: Driver, inputs: Sequence[Input], then: Callable[[], None]) -> None:
    """Call `then` once all are on the driver, or one has failed. For the engine's loop."""

    def ask() -> None:
        for it in inputs if references.first_error(inputs) is None else ():
            if isinstance(it.form, str) and not it.on_driver:
                driver.feed(Asked(it.form))
        references.when(inputs, lambda it: it.on_driver, then)

    references.when(inputs, lambda it: it.form is not None, ask)


def fetch(kept: Kept) -> GridFuture[Any]:
    ended, result = kept._ended, kept._input
    driver = ended._driver
    future: GridFuture[Any] = GridFuture(driver, ended._options, calls=0)
    future._holds, future._input.own = kept, result.own

    def deliver() -> None:
        kept, future._holds = future._holds, None
        future._value, future._certificate = ended._value, ended._certificate
        future._seconds, future._size_bytes = ended._seconds, ended._size_bytes
        future._input.rests_on = result.rests_on
        if result.error is not None:
            future._fail(result.error)
        elif not future.done():
            assert isinstance(result.form, str)
            assert result.fingerprint
            arrival = Arrival(
                driver.exchange.holdings,
                result.form,
                result.fingerprint,
                result.classes,
                driver.options.plain and not result.own,
                unchecked=result.unchecked,
            )
            (outcome,) = arrival.outcomes(1)
            if outcome.value is None and not arrival.fingerprint.raw:
                future._holds = kept
            resolve(future, arrival, outcome)

    future._on_cancel = lambda: setattr(future, "_holds", None)
    driver.loop.post(bring, driver, [result], lambda: driver.results.post(deliver))
    return future

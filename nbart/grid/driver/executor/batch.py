"""A batch: some calls that run as one task of the engine, from their inputs to their outcomes."""

from collections.abc import Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING

from nbart.errors import Error
from nbart.grid import explain, references, values
from nbart.grid.agreeing import Tolerance
from nbart.grid.cache.keys import Key
from nbart.grid.driver.checks.subject import Label, Subject
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor import teams
from nbart.grid.driver.executor.arrivals import Arrival, LoneFailure, bounded_traces
from nbart.grid.driver.executor.calls import Call, note_if_unchecked
from nbart.grid.engine.effects import Agreed, Cause, Fault
from nbart.grid.engine.events import Failure, Plan, Vote
from nbart.grid.engine.notes import NoAgreement
from nbart.grid.errors import JobFailed, TimedOut
from nbart.grid.exchange.messages import Voted
from nbart.grid.references import Input
from nbart.grid.results import PendingCertificate
from nbart.grid.values import NO_CLASSES, Classes
from nbart.grid.worker.work import Work
from nbart.model.credit import EXACT, amount

if TYPE_CHECKING:
    from nbart.grid.driver.executor.queue import Series

# A vote's unchecked parts wait in the driver's memory, so they weigh more in a batch's size.
UNCHECKED_WEIGHT = 8


class Batch:
    """It belongs to the engine's loop. Its calls are of one kind, and have the same options."""

    def __init__(self, driver: Driver, calls: Sequence[Call], series: "Series") -> None:
        self._driver, self._calls, self._series = driver, calls, series
        self.prefix, self._most_bytes = calls[0].prefix, calls[0].most_bytes
        self._credit = calls[0].future._options.credit  # for each call
        self.plan: Plan | None = None
        self.certificates: dict[str, PendingCertificate] = {}
        self.inputs: Sequence[Input] = ()  # until it is agreed or has failed
        self._classes: Classes = NO_CLASSES
        self._votes: dict[str, Voted] = {}  # until it is agreed
        self._options, self._title = calls[0].future._options, calls[0].title
        self._reword, self._find_difference = calls[0].reword, calls[0].find_difference
        self._plain = driver.options.plain or calls[0].always_plain
        self._ran = 0  # how many calls its replicas were given
        self._labels: Sequence[Label] = ()  # of those, once a dispute may need them
        self._keys: list[Key | None] = []  # of its calls, if the cache is to keep any
        self._unlike: dict[str, str] = {}  # by worker, a module that it has in another form
        self._arrival: Arrival | None = None
        self._has_holders = False  # of its replicas from an earlier driver

    @property
    def _count(self) -> int:
        return sum(call.count for call in self._calls)

    def launch(self) -> None:
        """Submit it as soon as the engine has every value that it takes."""
        try:
            found = (it for call in self._calls for it in call.packed().inputs)
            self.inputs = list(dict.fromkeys(found))
        except Error as error:
            self._split_or_fail(error)
            return
        for call in self._calls:
            call.future._on_cancel = self._reconsider
        references.when(self.inputs, lambda it: it.form is not None, self._submit)

    def _submit(self) -> None:
        self._reconsider()
        if not self._calls:
            return
        if (error := references.first_error(self.inputs)) is not None:
            self._split_or_fail(error)
            return
        own = (call.packed().classes for call in self._calls)
        self._classes = _merged([*(it.classes for it in self.inputs), *own])
        names = dict.fromkeys(it.form for it in self.inputs if isinstance(it.form, str))
        plan = self._calls[0].plan(self._driver, self._count, tuple(names))
        earning = self._calls[0].earning_calls
        earning = plan.calls if earning is None else earning
        plan = replace(plan, earning_calls=earning, credit=self._credit_for(earning))
        if carried := tuple({it.origin for it in self.inputs if it.origin}):
            plan = replace(plan, carried=carried)
        self.plan = plan
        recruiter = self._driver.members.recruiter
        may_have = recruiter.has_leftovers and self._calls[0].files is None  # a step has no key
        if may_have and (holders := recruiter.take_holders(self._work().key)):
            plan = self.plan = teams.with_holders(plan, holders, self._driver.engine.snapshot())
            self._has_holders = True
        self.certificates = {value: Future() for value in plan.outputs}
        self._calls[0].submitted(plan, self._classes)
        self._driver.submit(plan, self)

    def _credit_for(self, calls: int) -> Decimal:
        return EXACT.multiply(amount(self._credit), calls)

    def _release_credit(self, earns: bool) -> None:
        if self.plan:
            self._driver.crediting.release(self.plan.name, earns)

    # Cancelling and failing.

    def _reconsider(self) -> None:
        if self._arrival is None and all(call.future.done() for call in self._calls):
            self._let_go()

    def drop(self) -> None:
        """Nobody wants its outcomes, whether it runs or not."""
        for call in self._let_go():
            call.future._fail(CancelledError())

    def _let_go(self) -> Sequence[Call]:
        calls, self._calls, self.inputs = self._calls, (), ()
        self._release_credit(earns=True)
        for value in self.certificates:
            self._driver.release(value)
        return calls

    def _split_or_fail(self, error: BaseException) -> None:
        """The call at fault, if one is, ends up failing alone."""
        several, calls = self._count > 1, self._let_go()
        if several:
            self._series.split(calls)
        elif calls:
            self._driver.results.post(calls[0].future._fail, error)

    def failed(self, value: str, fault: Fault) -> None:
        if not self._calls:  # it was delivered, and later calls may still name the value
            return
        if self._has_holders and self.plan and self.plan.team and not self._arrival:
            self._series.launch(self._let_go())  # a team that was named takes no newcomers
            return
        if self._count > 1 and fault.cause is not Cause.TOO_FEW_WORKERS:
            self._split_or_fail(CancelledError())
            return
        if fault.cause is Cause.TOO_FEW_WORKERS and self.plan:
            self._series.fail_queued(self.plan.replicas, _error_of(fault, (), explain.NOWHERE))
        calls, inputs, self._calls, self.inputs = self._calls, self.inputs, (), ()
        for call in calls:
            call.failed(fault)
        # An input's exception is read on that thread too, and so is known by then.
        fail = partial(self._driver.results.post, self._fail, calls, inputs, fault)
        self._driver.disputes.when_described(fault.reason.title, "", fail)

    def _fail(
        self, calls: Sequence[Call], inputs: Sequence[Input], fault: Fault, where: explain.Where
    ) -> None:
        for call in calls:
            error, result = _error_of(fault, inputs, where), call.future._input
            call.future._fail(error)
            if result.error is None:  # it was kept, and is lost
                result.error = error
                self._driver.loop.post(result.wake)
        # Only from here on does no later call name the value, so the engine may forget it.
        self._driver.loop.post(self._let_go)

    # What the driver tells it.

    def work(self) -> Work:
        """Its first replica starts."""
        assert self.plan
        can_halt, submitted = self._driver.members.can_halt, self._count
        self._calls = [call for call in self._calls if call.future._start(can_halt)]
        self._ran = count = self._count
        if count < submitted:
            self._driver.crediting.reduce(self.plan.name, count, self._credit_for(count))
        return self._work()

    def subject(self, labelled: bool = True) -> Subject:
        assert self.plan
        if labelled and not self._labels and not self._arrival:
            self._labels = [label for call in self._calls for label in call.labels()]
        tolerance = Tolerance(self._options.rtol, self._options.atol)
        labels = self._labels or [Label(self._title)]
        describing = labels, self._reword, self._find_difference
        return Subject(self.plan.title, self._ran, tolerance, self._plain, *describing)

    def _work(self) -> Work:
        assert self.plan
        calls, classes = self._calls, _merged([it.classes for it in self.inputs])
        blank = Work(
            self.plan.name,
            self.plan.outputs,
            (),
            values.ship(None, classes)[0] if classes else b"",
            plain=self._driver.options.plain,
        )
        keys = self._keys = self._keys_now()
        sources = {name: it for key in keys if key for name, it in key.sources.items()}
        if any(key and not key.sources.items() <= sources.items() for key in keys):
            keys = self._keys = []  # a module was edited between two of its calls
        only = keys[0].digest if len(keys) == 1 and keys[0] else b""
        blank = replace(blank, key=only, sources=sources)
        return calls[0].work(calls, blank) if calls else blank

    def _keys_now(self) -> list[Key | None]:
        """A key covers the inputs' classes, so it is finished when those are pickled."""
        cache = self._driver.cache
        if cache is None or not any(call.drafts for call in self._calls):
            return []
        return [
            cache.key(call.title, draft)
            for call in self._calls
            for draft in call.drafts or [None] * call.count
        ]

    def voted(self, worker: str, voted: Voted) -> Vote:
        """Returns the vote as it counts."""
        if self._arrival is None:
            traces = bounded_traces(voted.traces, self._count) if voted.vote.failure else {}
            parts = {place: it for place, it in voted.unchecked.items() if place < self._ran}
            self._votes[worker] = replace(voted, traces=traces, unchecked=parts)
            if voted.unlike and self._keys:
                self._unlike[worker] = voted.unlike
        if (size_bytes := sum(it.size_bytes for it in voted.vote.outputs)) > self._most_bytes:
            return Vote((), Failure(f"its result has {size_bytes:,} bytes, which is too many"))
        return voted.vote

    def agreed(self, agreed: Agreed, others_run: bool) -> None:
        others_may_start = self.plan and not self.plan.standby and not agreed.unchecked
        if others_run or others_may_start or len(self._votes) > len(agreed.workers):
            self.subject()  # while its calls still have their arguments
        votes, self._votes = [self._votes[worker] for worker in agreed.workers], {}
        name, fingerprint = next(iter(self.certificates)), agreed.outputs[0]
        traces, parts = [it.traces for it in votes], [it.unchecked for it in votes if it.unchecked]
        holdings, plain = self._driver.exchange.holdings, self._driver.options.plain
        self._arrival = Arrival(
            holdings, name, fingerprint, self._classes, plain, traces, parts, bool(agreed.unchecked)
        )
        if not self._calls:
            return
        if agreed.unchecked:
            self._driver.crediting.hold(agreed.task)
        self._check_sources(agreed.workers)
        # By the longest time, a liar can make later batches smaller, but never larger.
        calls_s = max(it.seconds for it in votes)
        if not self._has_holders:  # who answer at once, however long the call took
            calls_s = min(calls_s, agreed.seconds)
        sent_bytes = sum(call.own_bytes() for call in self._calls)
        beside_bytes = max((sum(map(len, it.values())) for it in parts), default=0)
        size_bytes = max(fingerprint.size_bytes, sent_bytes, UNCHECKED_WEIGHT * beside_bytes)
        self._series.learn(self._count, calls_s, agreed.seconds, size_bytes)
        self._series.count_task(bool(agreed.unchecked))
        trust = self._driver.trusts.of(agreed.unchecked) if agreed.unchecked else None
        rests_on, self.inputs = references.rests_on(self.inputs, trust), ()
        for call in self._calls:
            future = call.future
            future._trust, future._input.rests_on = trust, rests_on
            future._input.unchecked = parts if self._ran == 1 else ()
            future._value, future._certificate = name, self.certificates[name]
            future._seconds, future._size_bytes = calls_s, fingerprint.size_bytes
            if not trust:  # or else it may have to run again, and keeps its arguments
                note_if_unchecked(future, call.given() if rests_on else None)
                call.agreed(fingerprint, agreed.raised)

    def _check_sources(self, workers: Sequence[str]) -> None:
        """Any one of those who agree may be the honest one."""
        worker = next((it for it in workers if it in self._unlike), None)
        if worker and (cache := self._driver.cache):
            self._keys = []
            cache.warn(
                f"the cache does not keep results that {worker} agrees to: its module "
                f"{self._unlike[worker]} is not the driver's, or has been changed since it was "
                "imported there. Give the workers the same file, and start them again."
            )

    def ready(self, value: str) -> None:
        calls = self._calls
        if calls and calls[0].consumers:  # a kept call's value may yet be lost
            self._calls = ()
        if calls:
            self._driver.results.post(self._deliver, calls, self._arrival)

    def _deliver(self, calls: Sequence[Call], arrival: Arrival) -> None:
        keys, self._keys = self._keys, []
        trust = calls[0].future._trust
        if not self._driver.trusts.holds(trust):  # its domain has been caught in the meantime
            self._driver.loop.post(self._run_again, calls)
            return
        if keys and (cache := self._driver.cache):
            cache.put(keys, arrival, self._options.checking, trust)
        try:
            needed = calls[0].deliver(calls, arrival)
        except LoneFailure:
            self._driver.loop.post(self._run_again, calls)
            return
        for call in calls if trust else ():
            if given := call.given():  # at once, since the caller may already ask for the suspects
                self._driver.suspects.note(given, arrival.name, trust, call.future._input.rests_on)
        if not needed:
            self._driver.loop.post(self._let_go)
        elif trust:
            self._driver.loop.post(self._release_credit, True)

    def _run_again(self, calls: Sequence[Call]) -> None:
        self._release_credit(earns=False)
        self._let_go()
        for call in calls:
            call.may_go_unchecked = False
        self._series.launch(calls)


def _merged(all_classes: Sequence[Classes]) -> Classes:
    return {number: kind for classes in all_classes for number, kind in classes.items()}


def _error_of(fault: Fault, inputs: Sequence[Input], where: explain.Where) -> BaseException:
    """The exception of a kept call is raised by all that depend on it."""
    inherited = references.first_error(it for it in inputs if it.form == fault.input)
    if inherited is not None:
        return inherited
    error = (TimedOut if fault.cause is Cause.TIMED_OUT else JobFailed)(explain.fault(fault, where))
    error._disputed = isinstance(fault.reason, NoAgreement) and len(fault.reason.camps) > 1
    return error

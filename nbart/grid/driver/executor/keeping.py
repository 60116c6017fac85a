"""`keep`: a call whose result stays on the workers."""

import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Future
from functools import partial
from typing import Any

from nbart.grid import explain
from nbart.grid.driver import tasks
from nbart.grid.driver.executor.arrivals import Arrival, Outcome
from nbart.grid.driver.executor.calls import classes_of
from nbart.grid.driver.executor.futures import GridFuture, Kept
from nbart.grid.driver.executor.submitting import Submitter, resolve
from nbart.grid.driver.tasks import Submission
from nbart.grid.engine.effects import Agreed, Fault
from nbart.grid.engine.events import Asked
from nbart.grid.errors import JobFailed
from nbart.grid.exchange.holdings import SMALL_BYTES
from nbart.grid.loop import Loop
from nbart.grid.references import Argument, Parcel, Source
from nbart.grid.results import Receipt
from nbart.grid.texts import title_of
from nbart.grid.worker.work import Work


def keep(submitter: Submitter, function: Callable[..., Any], args: Any, keywords: Any) -> Kept:
    ended, loop = submitter.new_future(), submitter.launcher.driver.loop
    task = _KeptTask(submitter, ended, title_of(function))
    ended._on_cancel = partial(loop.post, task.drop)
    kept = Kept(ended, task.source, task.fetch)
    weakref.finalize(kept, _forget, loop, weakref.ref(task))
    loop.post(task.launch, submitter.pack(ended, function, args, keywords))
    return kept


def _forget(loop: Loop, reference: "weakref.ref[_KeptTask]") -> None:
    if task := reference():
        loop.post(task.drop)


class _KeptTask(Submission):
    """It must not refer to its Kept, except through a fetch that is under way."""

    def __init__(self, submitter: Submitter, ended: GridFuture[None], title: str) -> None:
        launcher = submitter.launcher
        self._launcher, self._driver, self._submitter = launcher, launcher.driver, submitter
        self._ended, self._title, self._name = ended, title, launcher.new_name()
        self.source = Source(Future(), Argument(self._name), ended)
        self._parcel: Parcel | None = None  # which holds its inputs, until it has its result
        self._work: Work | None = None
        self._receipt: Receipt = Future()
        self._arrival: Arrival | None = None
        self._arrived = self._raised = False
        self._fault: Fault | None = None
        self._fetches: list[tuple[GridFuture[Any], Kept]] = []

    def launch(self, parcel: Parcel | None) -> None:
        self._parcel = parcel
        tasks.when_known(self._driver.loop, parcel.sources if parcel else (), self._submit)

    def _submit(self) -> None:
        parcel, ended, known = self._parcel, self._ended, self.source.known
        if known.done():
            return
        error = tasks.upstream_error(parcel.sources) if parcel else ended.exception()
        if parcel is None or error:
            self._parcel = None
            known.set_exception(error)
            self._driver.results.post(resolve, ended, Outcome(error=error))
            self._answer()
            return
        ended._value = self._name
        self.source.argument.classes = classes_of([parcel])
        self._work = tasks.work_of(self._name, (self._name,), [parcel], None)
        plan = self._launcher.plan(self._name, self._title, [parcel], 1, kept=True)
        self._driver.submit(plan, self, {self._name: self._receipt})
        known.set_result(None)
        self._answer()

    def drop(self) -> None:
        """Nothing refers to it any longer, or the grid has cancelled all that has not started."""
        self._parcel = None
        if not self.source.known.done():
            self.source.known.cancel()
        self._driver.release(self._name)
        if not self._ended.done() and not self._ended.cancel():
            self._ended._resolve(error=CancelledError())
        self._answer()

    def work(self) -> Work:
        assert self._work
        self._ended._claim()
        return self._work

    def agreed(self, agreed: Agreed, seconds: float, traces: Mapping[int, str]) -> None:
        holdings, classes = self._driver.exchange.holdings, self.source.argument.classes
        self._arrival = Arrival(holdings, self._name, agreed.outputs[0], classes, traces)
        self._parcel, self._work, self._raised = None, None, agreed.raised
        self._ended._receipt, self._ended._seconds = self._receipt, agreed.seconds
        self._ended._size_bytes = agreed.outputs[0].size_bytes
        if not agreed.raised:
            self._ended._resolve()  # nobody can have given it a callback

    def ready(self, value: str) -> None:
        self._arrived = True
        if self._raised:
            self._driver.results.post(self._deliver, self._ended, None)
        self._answer()

    def failed(self, value: str, fault: Fault) -> None:
        parcel, self._parcel, self._fault = self._parcel, None, fault
        self._driver.results.post(self._fail, fault, parcel)
        self._answer()

    def _fail(self, fault: Fault, parcel: Parcel | None) -> None:
        self._ended._resolve(error=tasks.error_of(fault, parcel.sources if parcel else ()))
        # Once raised, an exception holds the caller's variables. So the driver must not hold it.
        if tasks.upstream_error([self.source]):
            self._driver.loop.post(self._driver.release, self._name)

    def fetch(self, kept: Kept) -> GridFuture[Any]:
        future = self._submitter.new_future(calls=0)
        self._driver.loop.post(self._fetch, future, kept)
        return future

    def _fetch(self, future: GridFuture[Any], kept: Kept) -> None:
        self._fetches.append((future, kept))
        future._on_cancel = partial(self._driver.loop.post, self._answer)
        self._answer()

    def _answer(self) -> None:
        known = self.source.known
        self._fetches = [fetch for fetch in self._fetches if not fetch[0].done()]
        if not self._fetches or not known.done():
            return
        if self._arrived or self._fault or tasks.upstream_error([self.source]):
            fetches, self._fetches = self._fetches, []
            for future, kept in fetches:
                self._driver.results.post(self._deliver, future, kept)
        else:
            self._driver.feed(Asked(self._name))

    def _deliver(self, future: GridFuture[Any], kept: Kept | None) -> None:
        future._value, future._receipt = self._name, self._ended._receipt
        if self._arrived and self._arrival and not tasks.upstream_error([self.source]):
            (outcome,) = self._arrival.outcomes(1)
            future._argument.form, future._hold = self._name, kept
            future._argument.classes = self.source.argument.classes
            if outcome.frame and len(outcome.frame) <= SMALL_BYTES:
                future._argument.form, future._hold = outcome.frame, None
            elif outcome.path and kept:  # a file lasts until the grid is closed
                self._driver.lasting.append(kept)
        elif self._ended.cancelled():
            outcome = Outcome(error=CancelledError())
        elif self._fault and not self._ended.exception(0):  # it was made, and then lost
            outcome = Outcome(error=JobFailed(explain.fault(self._fault)))
        else:
            outcome = Outcome(error=self._ended.exception(0))
        resolve(future, outcome)

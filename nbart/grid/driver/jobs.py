"""`run` and `mapreduce` on the engine: a job's steps go in together, and the caller waits."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import replace

from nbart.errors import NotFinished
from nbart.grid import explain, references
from nbart.grid.driver import tasks
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.tasks import Submission
from nbart.grid.driver.unfinished import Standing
from nbart.grid.engine.effects import Agreed, Fault
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.events import Fingerprint, Plan
from nbart.grid.errors import JobFailed
from nbart.grid.references import Parcel
from nbart.grid.results import Receipt
from nbart.grid.steps import Step
from nbart.grid.worker.work import Work
from nbart.model.names import counted, listed

# A delivery's task is remembered until the grid is closed, and its arguments need not be.
_SPENT = Parcel(b"", {}, (), ())


class JobRun:
    def __init__(self, driver: Driver, name: str, steps: Sequence[Step]) -> None:
        self.driver, self.name = driver, name
        self._tasks = [_StepTask(self, step, place) for place, step in enumerate(steps)]
        self.receipts: dict[str, Receipt] = {
            value: Future() for task in self._tasks for value in task.outputs
        }
        # The values that the caller gets, each with its fingerprint once that is agreed.
        self.results: dict[str, Fingerprint | None] = {
            value: None for task in self._tasks if task.step.consumers for value in task.outputs
        }
        self._awaited = set(self.results)
        self._outcome: Future[None] = Future()
        self._plans: list[Plan] = []

    def value(self, output: str) -> str:
        return f"{self.name}-{output}" if output else self.name

    def run(self, timeout_s: float | None) -> None:
        """Returns once the results are with their consumers."""
        driver = self.driver
        driver.unfinished.add_job(self)
        try:
            sources = [source for task in self._tasks for source in task.parcel.sources]
            driver.loop.post(tasks.when_known, driver.loop, sources, self._submit)
            try:
                self._outcome.exception(timeout_s and min(timeout_s, threading.TIMEOUT_MAX))
            except TimeoutError:
                standing = driver.loop.call(lambda: self.standing(driver.engine))
                raise NotFinished(
                    f"{self.name} is not finished after {timeout_s:g} s: {standing.text}."
                ) from None
            self._outcome.result()
        except BaseException:
            self._outcome.cancel()
            self.release()
            raise
        finally:
            driver.unfinished.remove(self)

    def release(self) -> None:
        for value in self.results:
            self.driver.loop.post(self.driver.release, value)

    def cancel(self) -> None:
        """A job starts at once."""

    def _abort(self, error: BaseException) -> None:
        with suppress(InvalidStateError):
            self._outcome.set_exception(error)

    # On the engine's loop.

    def _submit(self) -> None:
        driver, submitted, self._tasks = self.driver, self._tasks, []
        if error := tasks.upstream_error(s for task in submitted for s in task.parcel.sources):
            self._abort(error)
        if self._outcome.done() or driver.frozen:
            return
        for task in submitted:
            self._plans.append(plan := task.plan(bool(driver.options.standby)))
            driver.submit(plan, task, {value: self.receipts[value] for value in plan.outputs})
        for value in self.receipts.keys() - self.results.keys():
            driver.release(value)

    def arrived(self, value: str) -> None:
        self._awaited.discard(value)
        if not self._awaited:
            count = counted(len(self.receipts), "certificate")
            self.driver.say(f"{self.name}: finished, with {count}")
            self.driver.results.post(self._succeed)

    def _succeed(self) -> None:
        with suppress(InvalidStateError):
            self._outcome.set_result(None)

    def standing(self, engine: Engine) -> Standing:
        done = total = 0
        busy: dict[str, str] = {}
        for plan in self._plans:
            task, count = engine.task(plan.name), plan.quorum if plan.standby else plan.replicas
            done += min(count, task.ended) if task else count
            total += count
            if task:
                busy = dict.fromkeys(task.unanswered, "no answer") | busy
                busy.update(dict.fromkeys(task.running, plan.title))
        transfers = sum(receipt.done() for receipt in self.receipts.values()), len(self.receipts)
        text = "{} of {} replicas run, {} of {} transfers certified".format(done, total, *transfers)
        waiting = listed((f"{name} ({busy[name]})" for name in sorted(busy)), most=4)
        return Standing(self.name, done, total, text + (f"; waiting for {waiting}" if busy else ""))


class _StepTask(Submission):
    def __init__(self, job: JobRun, step: Step, place: int) -> None:
        self._job, self._name = job, f"{job.name}:{place}"
        self.step = replace(step, compute=lambda inputs, folder: ())
        self.outputs = tuple(map(job.value, step.outputs))
        self._files = tuple(map(job.value, step.inputs))
        self.parcel = references.pack(job.driver.options.grid, step.compute)

    def plan(self, standby: bool) -> Plan:
        step = self.step
        return Plan(
            self._name,
            self.outputs,
            (*self._files, *tasks.inputs_of([self.parcel])),
            step.faulty,
            step.replicas,
            standby,
            step.consumers,
            step.faulty_consumers,
            step.producers,
            title=step.title,
            code=step.code,
        )

    def work(self) -> Work:
        return tasks.work_of(self._name, self.outputs, [self.parcel], self._files)

    def agreed(self, agreed: Agreed, seconds: float, traces: Mapping[int, str]) -> None:
        if self.step.consumers:
            self._job.results.update(zip(self.outputs, agreed.outputs, strict=True))
        self.parcel = _SPENT

    def ready(self, value: str) -> None:
        self._job.arrived(value)

    def failed(self, value: str, fault: Fault) -> None:
        self._job.driver.results.post(self._job._abort, JobFailed(explain.fault(fault)))

    def note(self, text: str) -> str:
        return f"{self._job.name}: {text}"

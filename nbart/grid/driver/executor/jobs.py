"""`run` and `mapreduce`: a job's steps go in together, each as a batch, and share one future."""

import threading
from collections.abc import Sequence

from nbart.errors import NotFinished
from nbart.grid import references
from nbart.grid.driver.checks.subject import Label
from nbart.grid.driver.checks.suspects import Given
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor.arrivals import Arrival
from nbart.grid.driver.executor.batch import Batch
from nbart.grid.driver.executor.calls import Call, pack
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.driver.executor.queue import Queue, Series
from nbart.grid.driver.options import CallOptions
from nbart.grid.driver.progress import ProgressLine
from nbart.grid.engine.events import Fingerprint, Plan
from nbart.grid.results import PendingCertificate
from nbart.grid.steps import Step
from nbart.model.names import counted, listed


class RunningJob:
    def __init__(self, queue: Queue, steps: Sequence[Step], credit: float) -> None:
        self._queue, self._driver = queue, queue.driver
        self.name = self._driver.new_name("job")
        self.future: GridFuture[None] = GridFuture(
            self._driver, CallOptions(credit=credit), calls=0
        )
        self.future._start()  # so that `cancel_futures` passes it by
        self.certificates: dict[str, PendingCertificate] = {}  # of all its values
        # The values that the caller gets, each with its fingerprint once it has arrived.
        self.results: dict[str, Fingerprint | None] = {
            self.value(output): None for step in steps if step.consumers for output in step.outputs
        }
        self._batches: list[Batch] = []

    def value(self, output: str) -> str:
        return f"{self.name}-{output}" if output else self.name

    def run(self, steps: Sequence[Step], timeout_s: float | None) -> None:
        """Returns once the results are with their consumers."""
        driver = self._driver
        try:
            calls = [_StepCall(self, step, place) for place, step in enumerate(steps)]
            inputs = [it for call in calls for it in call.packed().inputs]
            driver.unfinished.watch(self.future, self._progress)
            driver.loop.post(
                references.when, inputs, lambda it: it.form is not None, lambda: self._launch(calls)
            )
            try:
                self.future.exception(timeout_s and min(timeout_s, threading.TIMEOUT_MAX))
            except TimeoutError:
                text = driver.loop.call(self._progress).text
                raise NotFinished(
                    f"{self.name} is not finished after {timeout_s:g} s: {text}."
                ) from None
            self.future.result()
        except BaseException:
            self.future._resolve(error=NotFinished(f"{self.name} was given up."))
            self.release()
            raise

    def release(self) -> None:
        for value in self.results:
            self._driver.loop.post(self._driver.release, value)

    def _launch(self, calls: list["_StepCall"]) -> None:
        """A step names the outputs of earlier ones, so either all are submitted, or none is."""
        inputs = (it for call in calls for it in call.packed().inputs)
        if (error := references.first_error(inputs)) is not None:
            self.future._resolve(error=error)
        for call in calls:
            if self.future.done():
                break
            self._batches.append(batch := Series(self._queue).launch([call]))
            self.certificates.update(batch.certificates)
            if batch.plan is None:
                break
        calls.clear()
        for value in self.certificates.keys() - self.results.keys():
            self._driver.release(value)

    def arrived(self, value: str, fingerprint: Fingerprint) -> None:
        self.results[value] = fingerprint
        if all(self.results.values()):
            count = counted(len(self.certificates), "certificate")
            self._driver.say(f"{self.name}: finished, with {count}")
            self._driver.results.post(self.future._resolve)

    def _progress(self) -> ProgressLine:
        done = total = 0
        busy: dict[str, str] = {}
        for plan in filter(None, (batch.plan for batch in self._batches)):
            task = self._driver.engine.task(plan.name)
            count = plan.quorum if plan.standby else plan.replicas
            done += min(count, task.ended) if task else count
            total += count
            if task:
                busy = dict.fromkeys(task.unanswered, "no answer") | busy
                busy.update(dict.fromkeys(task.running, plan.title))
        closed = sum(certificate.done() for certificate in self.certificates.values())
        text = f"{done} of {total} replicas run, "
        text += f"{closed} of {len(self.certificates)} transfers certified"
        if busy:
            waiting = listed((f"{name} ({busy[name]})" for name in sorted(busy)), most=4)
            text += f"; waiting for {waiting}"
        return ProgressLine(self.name, done, total, text)


class _StepCall(Call):
    def __init__(self, job: RunningJob, step: Step, place: int) -> None:
        super().__init__(step.title, job.future, pack(job.future._driver, step.compute))
        self.job, self._step, self._name = job, step, f"{job.name}:{place}"
        self.consumers, self.prefix = step.consumers, f"{job.name}: "
        self.earning_calls = step.earning_calls
        self.files = tuple(map(job.value, step.inputs))

    def given(self) -> Given | None:
        return Given(Label(f"{self.title} of {self.job.name}"))

    def plan(self, driver: Driver, calls: int, inputs: tuple[str, ...]) -> Plan:
        step = self._step
        del self._step  # whose arguments the call need not keep alive
        return Plan(
            self._name,
            tuple(map(self.job.value, step.outputs)),
            (*(self.files or ()), *inputs),
            step.faulty,
            step.replicas,
            bool(driver.options.standby),
            step.consumers,
            step.faulty_consumers,
            step.producers,
            title=step.title,
            code=step.code,
        )

    @staticmethod
    def deliver(calls: Sequence[Call], arrival: Arrival) -> bool:
        (call,) = calls
        assert isinstance(call, _StepCall)
        call.job.arrived(arrival.name, arrival.fingerprint)
        return True

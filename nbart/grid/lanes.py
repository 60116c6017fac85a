"""One worker's steps in a job, handed to the grid one at a time.

Not every grid keeps tasks in order, and a queue left behind a hung task could not be withdrawn.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from nbart.grid.adapters import Pending
from nbart.grid.calls import Failure, brief
from nbart.grid.crew import Crew
from nbart.grid.plan import Task
from nbart.grid.station import WAIT_S

PING_EVERY_S = 1.0


@dataclass(frozen=True)
class Step:
    """A call of a Station's method."""

    method: str
    args: tuple[Any, ...] = ()
    task: Task | None = None  # None for a step on which all the worker's tasks depend


@dataclass(frozen=True)
class Finished:
    step: Step
    answer: Any
    seconds: float


class Lane:
    def __init__(self, crew: Crew, worker: str, job: str, tasks: Sequence[Task]) -> None:
        self._crew, self.worker, self.tasks = crew, worker, tasks
        self._steps = deque(_steps(job, tasks))
        self.pending: Pending | None = None
        self._current = Step("ping")
        self._since = 0.0
        self.out = False  # the worker is of no more use to this job

    def overdue(self, seconds: float) -> bool:
        """Whether the step under way has taken longer than this."""
        return time.monotonic() > self._since + seconds

    @property
    def doing(self) -> str:
        """What holds the worker up, unless it is itself waiting for others."""
        if self.pending and self._current.task and self._current.method == "compute":
            return self._current.task.title
        return "no answer" if self.pending and self.overdue(4 * WAIT_S) else ""

    def poll(self) -> Finished | None:
        """Send the next step if there is room, and return the one that has ended, if any."""
        finished = self._collect(self.pending) if self.pending and self.pending.done() else None
        now = time.monotonic()
        # An idle worker still serves its blocks, so its death is worth knowing.
        if not (self.out or self.pending) and (self._steps or now > self._since + PING_EVERY_S):
            step = self._current = self._steps.popleft() if self._steps else Step("ping")
            self._since, self.pending = now, self._crew.step(self.worker, step.method, *step.args)
        return finished

    def _collect(self, pending: Pending) -> Finished | None:
        step, self.pending = self._current, None
        try:
            answer = pending.result()
            dead = isinstance(answer, Failure) and answer.gone
        except Exception as error:
            answer, dead = Failure(brief(error)), True
        (self._crew.dead.add if dead else self._crew.dead.discard)(self.worker)
        if isinstance(answer, Failure):
            self.out = dead or step.task is None
            self._steps = deque(later for later in self._steps if later.task is not step.task)
        elif answer is False:
            self._steps.appendleft(step)
            return None
        elif step.method == "ping":
            return None
        return Finished(step, answer, time.monotonic() - self._since)


def _steps(job: str, tasks: Sequence[Task]) -> Iterator[Step]:
    used = [terms for task in tasks if task.compute for terms in task.inputs]
    kept = [terms for task in tasks if not task.compute for terms in task.inputs]
    yield Step("open", (job, used, kept))
    for task in tasks:
        inputs = [terms.name for terms in task.inputs]
        if inputs:
            yield Step("has", (job, inputs), task)
        if task.compute:
            yield Step("compute", (job, task.compute, inputs, task.outputs), task)

"""Seeing a job through: its steps go to the workers, and its transfers are observed and closed."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

from nbart.errors import NotFinished
from nbart.grid.calls import Failure
from nbart.grid.closing import Transfers
from nbart.grid.crew import POLL_S, Crew
from nbart.grid.faults import Replicas
from nbart.grid.lanes import Finished, Lane
from nbart.grid.plan import DRIVER, Task
from nbart.model.certificate import Certificate
from nbart.model.names import counted, listed

LOOK_EVERY_S = 1.0
REPEAT_EVERY_S = 5.0


class Runner:
    def __init__(
        self,
        crew: Crew,
        name: str,
        tasks: Sequence[Task],
        grace_s: float,
        say: Callable[[str], object],
    ) -> None:
        self._crew, self._name, self._grace_s, self._say = crew, name, grace_s, say
        self._replicas = {task: Replicas(task) for task in tasks}
        self._makers = {terms.name: task for task in tasks for terms in task.outputs}
        shares = defaultdict(list)
        for task in tasks:
            for worker in task.workers:
                shares[worker].append(task)
        self._lanes = [Lane(crew, worker, name, share) for worker, share in shares.items()]
        self._transfers = Transfers(crew.node)
        self._longest_task_s = 0.0
        self._said, self._said_at = "", -math.inf

    def run(self, timeout_s: float) -> dict[str, Certificate]:
        deadline, failed = time.monotonic() + timeout_s, True
        try:
            for task in self._replicas:
                for terms in task.outputs:
                    self._transfers.open(terms)
            self._work_until(lambda: not self._transfers.uncertified, deadline)
            if self._transfers.uncertified:
                raise NotFinished(
                    f"{self._name} is not finished after {timeout_s:g} s: {self._standing()}."
                )
            self._wait_for_stragglers(deadline)
            certificates, failed = self._transfers.close(), False
        finally:
            if failed:
                self._transfers.abandon()
            for lane in self._lanes:
                if lane.worker not in self._crew.dead:
                    self._crew.step(lane.worker, "forget", self._name, failed)
        self._say(f"{self._name}: finished, with {counted(len(certificates), 'certificate')}")
        return certificates

    def _wait_for_stragglers(self, deadline: float) -> None:
        """The result is in. Slower replicas may still earn their rewards."""
        for lane in self._lanes:
            if self._crew.doubtful(lane.worker):
                self._excuse(lane)
        # Fixed here, or a worker could stretch it with each task that it dawdles over.
        patience_s = self._grace_s + self._longest_task_s
        transfers = self._transfers
        self._work_until(lambda: transfers.closed or transfers.still_for(patience_s), deadline)
        for lane in self._lanes if not transfers.closed else ():
            if lane.pending and lane.overdue(patience_s):
                self._say(f"{self._name}: gave up on {lane.worker}")
                self._crew.give_up_on(lane.worker, lane.pending)

    def _work_until(self, done: Callable[[], bool], deadline: float) -> None:
        next_look = time.monotonic() + LOOK_EVERY_S
        while not done() and (now := time.monotonic()) < deadline:
            for lane in self._lanes:
                if finished := lane.poll():
                    self._take(lane, finished)
            self._transfers.listen(POLL_S)
            for transfer, why in self._transfers.failed.items():
                raise self._replicas[self._makers[transfer]].error(why)
            if now >= next_look:
                next_look = now + LOOK_EVERY_S
                self._transfers.check_observers()
                self._show(now)

    def _take(self, lane: Lane, finished: Finished) -> None:
        task, answer = finished.step.task, finished.answer
        self._transfers.note_movement()
        if isinstance(answer, Failure):
            where = f" in {task.title}" if task else ""
            self._say(f"{self._name}: {lane.worker} failed{where}: {answer.summary}")
            if lane.out or task is None:
                self._excuse(lane)
            else:
                lost = task.inputs if finished.step.method == "has" else ()
                self._transfers.excuse(lane.worker, lost, task.outputs)
            for hit in lane.tasks if lane.out or task is None else [task]:
                self._replicas[hit].failures.setdefault(lane.worker, answer)
                self._check(hit)
        elif task and finished.step.method == "compute":
            self._longest_task_s = max(self._longest_task_s, finished.seconds)
            self._replicas[task].digests[lane.worker] = answer
            self._check(task)

    def _excuse(self, lane: Lane) -> None:
        for task in lane.tasks:
            self._transfers.excuse(lane.worker, task.inputs, task.outputs)

    def _check(self, task: Task) -> None:
        uncertified = self._transfers.uncertified
        needed = any(terms.name in uncertified for terms in task.outputs or task.inputs)
        if needed and self._replicas[task].hopeless:
            # A task that could not get its input is not the one to blame.
            missing = (self._makers[t.name] for t in task.inputs if t.name in uncertified)
            split = (maker for maker in missing if self._replicas[maker].split)
            raise self._replicas[next(split, task)].error()

    def _show(self, now: float) -> None:
        standing = self._standing()
        if standing != self._said or now >= self._said_at + REPEAT_EVERY_S:
            self._said, self._said_at = standing, now
            self._say(f"{self._name}: {standing}")

    def _standing(self) -> str:
        computing = [r for r in self._replicas.values() if r.task.compute]
        done = sum(len(r.digests.keys() | r.failures.keys()) for r in computing)
        total, transfers = sum(len(r.task.workers) for r in computing), len(self._transfers)
        busy = [
            f"{lane.worker} ({lane.doing})"
            for lane in self._lanes
            if lane.doing and lane.worker != DRIVER
        ]
        return (
            f"{done} of {total} replicas run, "
            f"{transfers - len(self._transfers.uncertified)} of {transfers} transfers certified"
            + (f"; waiting for {listed(busy, most=4)}" if busy else "")
        )

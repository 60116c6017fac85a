"""What the driver knows of each replica, and when that means that a job cannot finish."""

from collections import defaultdict
from collections.abc import Iterable

from nbart.errors import TransferFailed
from nbart.grid.calls import Failure
from nbart.grid.plan import Task
from nbart.model.names import listed


class JobFailed(TransferFailed):
    """More replicas of a task raised, died or disagreed than the job tolerates."""


class Replicas:
    """The replicas of one task. Their word decides no value and no reward, only when to give up."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.digests: dict[str, bytes] = {}
        self.failures: dict[str, Failure] = {}

    @property
    def _camps(self) -> list[list[str]]:
        camps = defaultdict(list)
        for worker in self.task.workers:
            if worker in self.digests and worker not in self.failures:
                camps[self.digests[worker]].append(worker)
        return list(camps.values())

    @property
    def split(self) -> bool:
        """Whether there are several results, and none has enough signers to be believed."""
        return len(camps := self._camps) > 1 and max(map(len, camps)) <= self.task.faulty

    @property
    def hopeless(self) -> bool:
        """Whether too few can agree, even if all who are still working join the largest camp."""
        sizes = [len(camp) for camp in self._camps]
        return len(self.failures) + sum(sizes) - max(sizes, default=0) > self.task.faulty

    def error(self, also: str = "") -> JobFailed:
        task, facts = self.task, [also] if also else []
        by_cause = defaultdict(list)
        for worker in task.workers:
            if worker in self.failures:
                by_cause[self.failures[worker].summary].append(worker)
        if len(self._camps) > 1:
            facts.insert(0, _disagreement(self._camps, task.code, bool(by_cause)))
        facts += [f"{listed(workers)} failed: {why}" for why, workers in by_cause.items()]
        traces = [(w, failure.details) for w, failure in self.failures.items() if failure.details]
        return JobFailed(
            f"{task.title} went wrong on more of its workers than the {task.faulty} tolerated. "
            + " ".join(fact.rstrip(".") + "." for fact in facts)
            + "".join(f"\n\nOn {worker}:\n{details}" for worker, details in traces[:1])
        )


def _disagreement(camps: Iterable[list[str]], code: str, others_failed: bool) -> str:
    results = "; ".join(map(listed, camps))
    if others_failed:
        return f"Its results differ ({results}): one is a lie, or the {code} is not deterministic"
    return (
        f"Its results differ ({results}). The likely cause is a {code} that is not deterministic: "
        "look for clocks, random numbers, hash() and the order of sets"
    )

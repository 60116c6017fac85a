"""Which of a worker's asked replicas takes its free slot."""

from itertools import islice

from nbart.grid.engine.core.records import Replica, Stage, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Start
from nbart.grid.engine.tasks.placement import MAX_BACKLOG
from nbart.grid.engine.values import last_copies, parties


def review(state: State, worker: Worker) -> None:
    state.held_back.pop(worker, None)
    while worker.asked and len(worker.running) < worker.slots and (replica := _next(state, worker)):
        task = replica.task
        worker.running[task.plan.name] = worker.asked.pop(task.plan.name)
        replica.stage, replica.since, replica.started_at = Stage.RUNNING, state.now, state.now
        task.runs += 1
        inputs = {value.name: value.fingerprint for value in task.inputs if value.fingerprint}
        state.do(Start(task.plan.name, worker.name, inputs))
        state.review(task)


def _next(state: State, worker: Worker) -> Replica | None:
    """Results that are still needed go before those that only earn a reward."""
    first = None
    able = (r for r in worker.asked.values() if not r.missing and _may_start(state, r))
    for replica in islice(able, 2 * MAX_BACKLOG):
        if replica.task.agreed is None:
            return replica
        first = first or replica
    return first


def _may_start(state: State, replica: Replica) -> bool:
    if _gives_away(state, replica) or last_copies.must_wait(state, replica):
        state.held_back[replica.worker] = None
        return False
    return True


def _gives_away(state: State, replica: Replica) -> bool:
    """Whether its arguments hold a result for which this worker could still be paid."""
    return any(
        name in state.values and parties.is_secret_from(state.values[name], replica.worker)
        for name in replica.task.plan.carried
    )

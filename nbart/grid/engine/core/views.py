"""How the snapshots are taken."""

from nbart.grid.engine.core.records import Stage, Task, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.snapshots import Snapshot, TaskView, WorkerView
from nbart.model.limits import MAX_PRODUCERS


def of_grid(state: State) -> Snapshot:
    workers = sorted(state.workers.by_name.values(), key=lambda worker: worker.order)
    domains = len(state.workers.seen(True))
    return Snapshot(
        tuple(_of_worker(state, worker) for worker in workers),
        domains,
        domains == 1 and not (state.rules.always_apart or state.rules.strict),
        len(state.tasks),
        len(state.ready),
        max((task.plan.replicas for task in state.awaiting_workers.values()), default=0),
    )


def _of_worker(state: State, worker: Worker) -> WorkerView:
    return WorkerView(
        worker.name,
        worker.domain,
        worker.place.removeprefix(f"{worker.domain} "),
        worker.kind,
        _condition(state, worker),
        worker.slots,
        len(worker.running),
        worker.ran,
        worker.outvoted,
        len(worker.values),
        any(value.stays or worker.name in value.consumers for value in worker.values.values()),
    )


def _condition(state: State, worker: Worker) -> str:
    if not worker.alive:
        return "gone"
    if state.workers.is_benched(worker):
        return "benched"
    if not worker.responsive:
        return "silent" if worker.silent else "stuck"
    return "busy" if worker.load else "idle"


def of_task(task: Task) -> TaskView:
    team = task.team.items()
    return TaskView(
        sum(replica.stage is Stage.ENDED for _, replica in team),
        tuple(name for name, replica in team if replica.stage is Stage.RUNNING),
        tuple(name for name, r in team if r.stage is Stage.ASKED and not r.worker.responsive),
    )


def widest_team(state: State, faulty: int | None) -> int:
    workers, team_size = state.workers, max(3, 2 * state.rules.faulty + 1)
    apart = workers.apart(team_size)
    usable = max((workers.usable[kind].voters(apart) for kind in workers.kinds), default=0)
    if usable < team_size:
        usable = workers.usable[None].voters(apart)
    least = min(
        len(workers.seen(apart)), 2 * (state.rules.faulty if faulty is None else faulty) + 1
    )
    return min(MAX_PRODUCERS, max(usable, least, 1))

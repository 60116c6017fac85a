"""How the snapshots are taken."""

from nbart.grid.engine.records import Stage, Task, Worker
from nbart.grid.engine.snapshots import Snapshot, TaskView, WorkerView
from nbart.grid.engine.state import State
from nbart.model.limits import MAX_PRODUCERS


def of_grid(state: State) -> Snapshot:
    workers = sorted(state.pool.workers.values(), key=lambda worker: worker.order)
    domains = len(state.pool.seen(True))
    return Snapshot(
        tuple(_of_worker(state, worker) for worker in workers),
        domains,
        domains == 1 and not (state.rules.always_apart or state.rules.strict),
        len(state.tasks),
        len(state.ready),
        max((task.plan.replicas for task in state.starved.values()), default=0),
    )


def _of_worker(state: State, worker: Worker) -> WorkerView:
    return WorkerView(
        worker.name,
        worker.domain,
        worker.seat.removeprefix(f"{worker.domain} "),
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
    if state.pool.is_benched(worker):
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
    pool, team_size = state.pool, max(3, 2 * state.rules.faulty + 1)
    apart = pool.apart(team_size)
    usable = max((pool.usable[kind].voters(apart) for kind in pool.kinds), default=0)
    if usable < team_size:
        usable = pool.usable[None].voters(apart)
    least = min(len(pool.seen(apart)), 2 * (state.rules.faulty if faulty is None else faulty) + 1)
    return min(MAX_PRODUCERS, max(usable, least, 1))

"""How the snapshots are taken."""

from collections import defaultdict

from nbart.grid.engine.core.records import Stage, Task, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.snapshots import (
    Overview,
    ReplicaView,
    Snapshot,
    StandingView,
    TaskView,
    WorkerView,
)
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


def overview(state: State, now: float) -> Overview:
    workers, by_voter = state.workers.by_name, defaultdict(list)
    for worker in workers.values():
        by_voter[state.workers.voter(worker)].append(worker)
    return Overview(
        of_grid(state),
        tuple(_standing(state, voter, own, now) for voter, own in by_voter.items()),
        {name: _oldest_replica(it, now) for name, it in workers.items() if it.running},
    )


def _standing(state: State, voter: str, workers: list[Worker], now: float) -> StandingView:
    """Each place had a record of its own while the grid had too few domains, and those count."""
    domain = workers[0].domain
    voters = {domain, *(worker.place for worker in workers)}
    records = [state.records[it] for it in voters if it in state.records]
    return StandingView(
        domain if voter == domain else f"{domain}/{voter.removeprefix(f'{domain} ')}",
        tuple(worker.name for worker in workers),
        sum(record.agreements for record in records),
        sum(record.offences for record in records),
        max(0.0, *(state.distrusted.get(it, 0.0) - now for it in voters)),
    )


def _oldest_replica(worker: Worker, now: float) -> ReplicaView:
    replica = next(iter(worker.running.values()))
    return ReplicaView(replica.task.plan.title, now - replica.started_at)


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

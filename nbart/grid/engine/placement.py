"""Who is in a task's team, and which of them run."""

from collections.abc import Callable, Collection, Iterator
from itertools import islice

from nbart.grid.engine import explain
from nbart.grid.engine.effects import Start
from nbart.grid.engine.pool import Ring
from nbart.grid.engine.records import Replica, Stage, Task, Worker
from nbart.grid.engine.state import State

MAX_BACKLOG = 64  # replicas that wait for one worker only so that it may earn their rewards
MAX_HUNGRY = 2  # tasks that are started before there are slots for all their replicas
LOOK_AT_HOLDERS = 16
LOOK_AHEAD = 32  # tasks


def dispatch(state: State, eager: bool) -> None:
    """Hand out the free slots: first to tasks that are under way, then to new ones.

    With `eager`, a task may start on fewer slots than it needs. Three workers are then all busy,
    though each task takes two.
    """
    state.pool.rebalance()
    for task in list(state.hungry.values()):
        _staff(state, task)
    while state.ready and _place(state, task := _next_task(state), eager):
        del state.ready[task.plan.name]


def _next_task(state: State) -> Task:
    """The first, unless the free workers lack its inputs and have those of one close behind."""
    first, free = next(iter(state.ready.values())), state.pool.free[None]
    if first.inputs and first.passed_over < LOOK_AHEAD and len(free) >= first.plan.quorum:
        for task in islice(state.ready.values(), LOOK_AHEAD):
            if sum(holder in free for holder in _holders(task)) >= task.plan.quorum:
                first.passed_over += task is not first
                return task
    return first


def start_replicas(state: State, worker: Worker) -> None:
    """Results that are still needed go before those that only earn a reward."""
    while worker.asked and len(worker.running) < worker.slots:
        waiting = [replica for replica in worker.asked.values() if not replica.missing]
        if not waiting:
            return
        replica = next((r for r in waiting if r.task.agreed is None), waiting[0])
        task = replica.task
        worker.running[task.plan.name] = worker.asked.pop(task.plan.name)
        replica.stage, replica.since = Stage.RUNNING, state.now
        task.runs += 1
        inputs = {value.name: value.fingerprint for value in task.inputs if value.fingerprint}
        state.do(Start(task.plan.name, worker.name, inputs))
        state.review(task)


def place_given(state: State, task: Task) -> None:
    task.placed = True
    for name in task.plan.team:
        if worker := state.node(name):
            replica = _enlist(state, task, worker)
            if not task.plan.standby:
                ask(state, replica)
        else:
            task.gone.append((state.pool.workers[name], "it has left the grid"))
    _placed(state, task)


def can_host(state: State, task: Task) -> bool:
    """Terms may name the dead, so it takes only enough living voters to agree."""
    pool, plan = state.pool, task.plan
    apart = pool.apart(plan.replicas)
    return len(pool.seen(apart)) >= plan.replicas and pool.living.voters(apart) >= plan.quorum


def _place(state: State, task: Task, eager: bool) -> bool:
    """Whether the task has left the queue."""
    pool, plan = state.pool, task.plan
    if not can_host(state, task):
        state.starved[plan.name] = task
        state.review(task)
        return True
    task.apart = pool.apart(plan.replicas)
    for kind in _kinds(state, task):
        task.kind = kind
        usable = pool.usable[task.kind].voters(task.apart)
        # Whoever is free next takes the rest, so it must have the inputs coming in any case.
        early = eager and len(state.hungry) < MAX_HUNGRY
        early = early and (not task.inputs or usable <= plan.replicas)
        least = 1 if early or usable < plan.quorum else plan.quorum
        if pool.free[task.kind].voters(task.apart) < least:
            continue
        runners: list[Worker] = []
        while len(runners) < plan.quorum and (
            worker := _choose(state, task, pool.free[task.kind], runners)
        ):
            runners.append(worker)
        if len(runners) >= least:
            _form_team(state, task, runners)
            return True
    return False


def _kinds(state: State, task: Task) -> list[str | None]:
    pool = state.pool
    sizes = {kind: pool.usable[kind].voters(task.apart) for kind in pool.kinds}
    if enough := [kind for kind, size in sizes.items() if size >= task.plan.replicas]:
        return [*enough]
    present = [kind for kind, size in sizes.items() if size]
    return [present[0]] if len(present) == 1 else [None]


def _form_team(state: State, task: Task, runners: list[Worker]) -> None:
    task.placed, task.starving_since = True, None
    for worker in runners:
        ask(state, _enlist(state, task, worker))
    top_up(state, task)
    for replica in task.team.values() if not task.plan.standby else ():
        if replica.stage is Stage.STANDING_BY and replica.worker.load < MAX_BACKLOG:
            ask(state, replica)
    if len(runners) < task.plan.quorum:
        state.hungry[task.plan.name] = task  # `dispatch` counts it at once
    if not task.apart and len(domains := state.pool.seen(True)) > 1:
        state.warn_once("domains", explain.few_domains(len(domains), task.plan))
    _placed(state, task)


def _placed(state: State, task: Task) -> None:
    state.review(task)
    for value in task.inputs:
        if not value.settled:
            state.review(value)


def top_up(state: State, task: Task) -> None:
    """Fill the team's empty places with standbys."""
    plan, pool = task.plan, state.pool
    while len(task.team) < plan.replicas and not plan.team and not task.doom:
        others = [*taken(task), *(replica.worker for replica in task.team.values())]
        worker = None if plan.standby else _choose(state, task, pool.free[task.kind], others)
        worker = worker or _choose(state, task, pool.usable[task.kind], others)
        if not worker and pool.benched and pool.usable[None].voters(task.apart) < plan.replicas:
            worker = pool.living.choose(others, not task.apart, lambda it: it.responsive)
        if not worker:
            return
        _enlist(state, task, worker)


def taken(task: Task) -> list[Worker]:
    """Those whose domains can add no replica. Once it is agreed, no replica is a new vote."""
    workers = [r.worker for r in task.team.values() if r.stage is not Stage.STANDING_BY]
    workers += [worker for worker, _ in task.barred]
    return workers if task.agreed else workers + [worker for worker, _ in task.votes.values()]


def _staff(state: State, task: Task) -> None:
    while task.lacking > 0 and (replica := _next_replica(state, task)):
        ask(state, replica)
        task.lacking -= 1


def _next_replica(state: State, task: Task) -> Replica | None:
    """A task that is agreed does not wait for a free slot: those who need it may hold them all."""
    pool, others, urgent = state.pool, taken(task), task.agreed is not None
    standbys = [r for r in task.team.values() if r.stage is Stage.STANDING_BY]
    if task.plan.team:
        answering = [r for r in standbys if r.worker.responsive] or standbys
        return min(answering, key=lambda r: r.worker.load / r.worker.slots, default=None)
    for ring in (pool.free, pool.usable) if urgent else (pool.free,):
        for replica in standbys:
            worker = replica.worker
            if worker in ring[None] and _fits(state, task, others)(worker):
                return replica
        if not task.doom and (chosen := _choose(state, task, ring[task.kind], others)):
            return _recruit(state, task, chosen)
    if task.doom:
        return next((r for r in standbys if r.worker.responsive), None)
    share = not task.apart
    if pool.usable[task.kind].choose(others, share, _anyone):
        return None  # one will be free
    if task.kind is not None and pool.usable[None].choose(others, share, _anyone):
        task.kind = None
        return _next_replica(state, task)
    benched = pool.benched and pool.living.choose(
        others, share, lambda worker: worker.responsive and (worker.free or urgent)
    )
    return _recruit(state, task, benched) if benched else None


def _recruit(state: State, task: Task, worker: Worker) -> Replica:
    """A newcomer takes the place of a standby: of the one from its own domain, if there is one."""
    if worker.name in task.team:
        return task.team[worker.name]
    standbys = [r for r in task.team.values() if r.stage is Stage.STANDING_BY]
    twins = [r for r in standbys if task.voter(r.worker) == task.voter(worker)]
    if twins or (standbys and len(task.team) >= task.plan.replicas):
        state.dismiss((twins or standbys)[-1])
    return _enlist(state, task, worker)


def _choose(state: State, task: Task, ring: Ring, others: Collection[Worker]) -> Worker | None:
    """Those who have the inputs already come first."""
    fits = _fits(state, task, others)
    for worker in _holders(task):
        if worker in ring and fits(worker):
            return worker
    return ring.choose(others, _may_share(state, task, others), fits)


def _holders(task: Task) -> Iterator[Worker]:
    largest = max(
        islice(task.inputs, LOOK_AT_HOLDERS),
        key=lambda value: value.fingerprint.size_bytes if value.fingerprint else 0,
        default=None,
    )
    return islice(largest.holders.values() if largest else (), LOOK_AT_HOLDERS)


def _fits(state: State, task: Task, others: Collection[Worker]) -> Callable[[Worker], bool]:
    share = _may_share(state, task, others)
    used = {other.seat if share else other.domain for other in others}

    def fits(worker: Worker) -> bool:
        if (worker.seat if share else worker.domain) in used or task.plan.name in worker.running:
            return False
        # A task that kills its workers must not take the same bystander down each time.
        return not task.deaths or not any(
            replica.task.deaths and not replica.hung
            for replica in (*worker.running.values(), *worker.asked.values())
        )

    return fits


def _may_share(state: State, task: Task, others: Collection[Worker]) -> bool:
    """Only where the grid has too few domains, and only once each of them is in use."""
    if task.apart:
        return False
    used = {other.domain for other in others}
    return all(domain in used for domain in state.pool.usable[task.kind].domains)


def _anyone(_: Worker) -> bool:
    return True


def _enlist(state: State, task: Task, worker: Worker) -> Replica:
    name = task.plan.name
    first = next(iter(task.team.values()), None)
    if first and first.worker.kind != worker.kind and not task.plan.team:
        state.warn_once("kinds", explain.mixed_kinds(first.worker, worker, task.plan))
    replica = task.team[worker.name] = worker.teams[name] = Replica(task, worker)
    state.pool.turn(worker, ran=False)
    for value in task.inputs:
        if worker.name not in value.holders:
            replica.missing[value.name] = value
            state.need(value, worker).replicas[name] = replica
    return replica


def ask(state: State, replica: Replica) -> None:
    replica.stage, replica.since = Stage.ASKED, state.now
    replica.worker.asked[replica.task.plan.name] = replica
    state.pool.refresh(replica.worker)
    state.pool.turn(replica.worker)
    state.review(replica.worker)
    state.review(replica.task)

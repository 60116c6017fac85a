"""Who is in a task's team, and which of them are asked to run."""

from collections.abc import Callable, Collection
from itertools import islice

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Replica, Stage, Task, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.core.workers import Ring
from nbart.grid.engine.effects import Warn
from nbart.grid.engine.notes import Ending, FewDomains, MixedKinds, Trouble

MAX_BACKLOG = 64  # replicas that wait for one worker only so that it may earn their rewards
MAX_EARLY = 2  # tasks that are started before there are slots for all their replicas
LOOK_AT_HOLDERS = 16
LOOK_AHEAD = 32  # tasks

Test = Callable[[Worker], bool]


def dispatch(state: State, eager: bool) -> None:
    """Hand out the free slots: first to tasks that are under way, then to new ones.

    With `eager`, a task may start on fewer slots than it needs. Three workers are then all busy,
    though each task takes two.
    """
    if state.workers.benched:
        state.workers.rebalance()
    for task in list(state.short_of_replicas.values()) if state.short_of_replicas else ():
        while task.lacking > 0 and (replica := _next_replica(state, task)):
            ask(state, replica)
            task.lacking -= 1
    while state.ready and _place(state, task := _next_task(state), eager):
        del state.ready[task.plan.name]


def make_ready(state: State, task: Task, first: bool = False) -> None:
    """A task whose inputs have just been made goes first, so that they can be dropped sooner."""
    if task.input_fault:
        state.review(task)
    elif task.plan.team:
        _place_given(state, task)
    else:
        state.ready[task.plan.name] = task
        state.ready.move_to_end(task.plan.name, last=not first)


def _next_task(state: State) -> Task:
    """The first, unless the free workers lack its inputs and have those of one close behind."""
    first, free = next(iter(state.ready.values())), state.workers.free[None]
    if first.inputs and first.passed_over < LOOK_AHEAD and len(free) >= first.plan.quorum:
        for task in islice(state.ready.values(), LOOK_AHEAD):
            if sum(holder in free for holder in _holders(task)) >= task.plan.quorum:
                first.passed_over += task is not first
                return task
    return first


def _place_given(state: State, task: Task) -> None:
    task.placed, task.apart = True, state.workers.apart(task.plan.replicas)
    for name in task.plan.team:
        if worker := state.node(name):
            replica = _enlist(state, task, worker)
            if not task.plan.standby:
                ask(state, replica)
        else:
            gone = state.member(name)
            task.set_back().troubles.append((gone, Trouble(name, Ending.FAILED, gone.left_because)))
    _placed(state, task)


def written_off(state: State, task: Task, apart: bool) -> set[str]:
    """Voters whose slots are all hung. A caller who has set a time limit does not wait for them."""
    return set() if task.plan.time_limit_s is None else state.workers.stuck_voters(apart)


def can_host(state: State, task: Task) -> bool:
    """Terms may name the dead, so unless the rules are strict, enough to agree will do."""
    workers, plan = state.workers, task.plan
    apart = workers.apart(plan.replicas)
    least = plan.replicas if state.rules.strict else plan.quorum
    present = workers.living.voters(apart) - len(written_off(state, task, apart))
    return len(workers.seen(apart)) >= plan.replicas and present >= least


def _place(state: State, task: Task, eager: bool) -> bool:
    """Whether the task has left the queue."""
    workers, plan = state.workers, task.plan
    if not can_host(state, task):
        state.awaiting_workers[plan.name] = task
        state.review(task)
        return True
    if not workers.free[None]:
        return False
    task.apart = workers.apart(plan.replicas)
    for kind in _kinds(state, task):
        task.kind = kind
        if plan.may_go_unchecked and _place_alone(state, task):
            return True
        usable = workers.usable[kind].voters(task.apart)
        # Whoever is free next takes the rest, so it must have the inputs coming in any case.
        early = eager and len(state.short_of_replicas) < MAX_EARLY
        early = early and (not task.inputs or usable <= plan.replicas)
        least = 1 if early or usable < plan.quorum else plan.quorum
        if workers.free[kind].voters(task.apart) < least:
            continue
        runners: list[Worker] = []
        while len(runners) < plan.quorum and (
            worker := _choose(state, task, workers.free[kind], runners)
        ):
            runners.append(worker)
        if len(runners) >= least:
            _form_team(state, task, runners)
            return True
    return False


def _place_alone(state: State, task: Task) -> bool:
    """Only the worker whose turn it is, so that one that is not trusted yet gets work too."""
    worker = _choose(state, task, state.workers.free[task.kind], [])
    if not worker or not standings.may_run_alone(state, worker):
        return False
    task.placed, task.awaits_workers_since = True, None
    task.lone = _enlist(state, task, worker)
    ask(state, task.lone)
    _placed(state, task)
    return True


def _kinds(state: State, task: Task) -> list[str | None]:
    if task.plan.tolerant:
        return [None]
    workers = state.workers
    sizes = {kind: workers.usable[kind].voters(task.apart) for kind in workers.kinds}
    if enough := [kind for kind, size in sizes.items() if size >= task.plan.replicas]:
        return [*enough]
    present = [kind for kind, size in sizes.items() if size]
    return [present[0]] if len(present) == 1 else [None]


def _form_team(state: State, task: Task, runners: list[Worker]) -> None:
    plan, task.placed, task.awaits_workers_since = task.plan, True, None
    for worker in runners:
        ask(state, _enlist(state, task, worker))
    complete_team(state, task)
    if len(runners) < plan.quorum:
        state.short_of_replicas[plan.name] = task  # `dispatch` counts it at once
    domains = len(state.workers.seen(True))
    if not task.apart and domains > 1 and state.is_news(FewDomains):
        state.do(Warn(FewDomains(domains, plan.replicas, plan.faulty)))
    _placed(state, task)


def complete_team(state: State, task: Task) -> None:
    _top_up(state, task)
    for replica in task.team.values() if not task.plan.standby else ():
        if replica.stage is Stage.STANDING_BY and replica.worker.load < MAX_BACKLOG:
            ask(state, replica)


def _placed(state: State, task: Task) -> None:
    state.review(task)
    for value in task.inputs:
        if not value.settled:
            state.review(value)


def renew_standbys(state: State, task: Task) -> None:
    """Before a transfer is tried again, make sure that those who fill its terms can be asked."""
    for replica in list(task.team.values()) if not task.plan.team else ():
        if replica.stage is Stage.STANDING_BY and not replica.worker.responsive:
            state.dismiss(replica)
    _top_up(state, task)


def _top_up(state: State, task: Task) -> None:
    """Fill the team's empty places with standbys."""
    plan, workers = task.plan, state.workers
    while len(task.team) < plan.replicas and not plan.team and not task.input_fault:
        others = [*taken(task), *(replica.worker for replica in task.team.values())]
        worker = None if plan.standby else _choose(state, task, workers.free[task.kind], others)
        worker = worker or _choose(state, task, workers.usable[task.kind], others)
        few = workers.benched and workers.usable[None].voters(task.apart) < plan.replicas
        if not worker and few:
            worker = _benched(state, task, others, urgent=True)
        if not worker:
            return
        _enlist(state, task, worker)


def taken(task: Task) -> list[Worker]:
    """Those whose voters can add no replica. Once it is agreed, no replica is a new vote."""
    workers = [r.worker for r in task.team.values() if r.stage is not Stage.STANDING_BY]
    if task.setbacks:
        workers += task.setbacks.excluded.values()
    return workers if task.agreed else workers + [r.worker for r in task.votes.values()]


def max_losses(task: Task) -> int:
    """A voter that has left the task more often than this is not asked again."""
    return 2 * task.plan.replicas + 2


def _next_replica(state: State, task: Task) -> Replica | None:
    """A task that is agreed does not wait for a free slot: those who need it may hold them all."""
    workers, others, urgent = state.workers, taken(task), task.agreed is not None
    standbys = [r for r in task.team.values() if r.stage is Stage.STANDING_BY]
    if task.plan.team:
        answering = [r for r in standbys if r.worker.responsive] or standbys
        return min(answering, key=lambda r: r.worker.load / r.worker.slots, default=None)
    if task.setbacks and task.setbacks.losses:
        _pass_over_losers(state, task, others)
    for ring in (workers.free, workers.usable) if urgent else (workers.free,):
        for replica in standbys:
            if replica.worker in ring[None] and _fits(state, task, others)[0](replica.worker):
                return replica
        if not task.input_fault and (chosen := _choose(state, task, ring[task.kind], others)):
            return _recruit(state, task, chosen)
    if task.input_fault:
        return next((r for r in standbys if r.worker.responsive), None)
    if workers.usable[task.kind].choose(others, not task.apart, _eligible(task)):
        return None  # one will be free
    if task.kind is not None and workers.usable[None].choose(
        others, not task.apart, _eligible(task)
    ):
        task.kind = None
        return _next_replica(state, task)
    benched = _benched(state, task, others, urgent) if workers.benched else None
    return _recruit(state, task, benched) if benched else None


def _pass_over_losers(state: State, task: Task, others: list[Worker]) -> None:
    """A worker that dies at once is always the first to be free, and must not get every turn."""
    assert task.setbacks
    for most in range(0 if task.agreed else 1, max_losses(task) + 1):
        task.setbacks.most_losses = most
        if state.workers.usable[task.kind].choose(others, not task.apart, _eligible(task)):
            return


def _benched(state: State, task: Task, others: list[Worker], urgent: bool) -> Worker | None:
    eligible = _eligible(task)
    return state.workers.living.choose(
        others,
        not task.apart,
        lambda it: it.responsive and (urgent or it.load < it.slots) and eligible(it),
    )


def _recruit(state: State, task: Task, worker: Worker) -> Replica:
    """A newcomer takes the place of a standby: of the one from its own domain, if there is one."""
    if worker.name in task.team:
        return task.team[worker.name]
    standbys = [r for r in task.team.values() if r.stage is Stage.STANDING_BY]
    twins = [r for r in standbys if r.voter == task.voter(worker)]
    if twins or (standbys and len(task.team) >= task.plan.replicas):
        state.dismiss((twins or standbys)[-1])
    return _enlist(state, task, worker)


def _choose(state: State, task: Task, ring: Ring, others: Collection[Worker]) -> Worker | None:
    """Those who have the inputs already come first."""
    fits, share = _fits(state, task, others)
    for worker in _holders(task):
        if worker in ring and fits(worker):
            return worker
    return ring.choose(others, share, fits)


def _holders(task: Task) -> list[Worker]:
    if not task.inputs:
        return []
    largest = max(
        islice(task.inputs, LOOK_AT_HOLDERS),
        key=lambda value: value.fingerprint.size_bytes if value.fingerprint else 0,
    )
    return list(islice(largest.holders.values(), LOOK_AT_HOLDERS))


def _eligible(task: Task) -> Test:
    """Whether a worker could run the task, if it were free and its voter had no replica."""
    setbacks, name = task.setbacks, task.plan.name

    def eligible(worker: Worker) -> bool:
        if name in worker.running:
            return False
        if task.informed and not task.unpaid and task.voter(worker) in task.informed:
            return False
        return setbacks is None or (
            worker.place not in setbacks.declined
            and setbacks.losses.get(task.voter(worker), 0) <= setbacks.most_losses
        )

    return eligible


def _fits(state: State, task: Task, others: Collection[Worker]) -> tuple[Test, bool]:
    """Whether a worker can join the others now, and whether it may share a domain with them.

    It may only where the grid has too few domains, and only once each of those is in use.
    """
    eligible, suspect = _eligible(task), task.suspect
    share = not task.apart and not state.workers.usable[task.kind].choose(others, False, eligible)
    used = {other.place if share else other.domain for other in others}

    def fits(worker: Worker) -> bool:
        if (worker.place if share else worker.domain) in used or not eligible(worker):
            return False
        # A task that kills its workers must not take the same bystander down each time.
        return not suspect or not any(
            replica.task.suspect and not replica.hung
            for replica in (*worker.running.values(), *worker.asked.values())
        )

    return fits, share


def _enlist(state: State, task: Task, worker: Worker) -> Replica:
    plan, first = task.plan, next(iter(task.team.values()), None)
    one_kind = not (plan.team or plan.tolerant)
    if first and one_kind and first.worker.kind != worker.kind and state.is_news(MixedKinds):
        state.do(Warn(MixedKinds(first.worker.build, worker.build, plan.replicas)))
    replica = Replica(task, worker, task.voter(worker))
    task.team[worker.name] = worker.teams[plan.name] = replica
    state.workers.turn(worker, ran=False)
    for value in task.inputs:
        if worker.name not in value.holders:
            replica.missing[value.name] = value
            state.need(value, worker).replicas[plan.name] = replica
    return replica


def ask(state: State, replica: Replica) -> None:
    replica.stage, replica.since = Stage.ASKED, state.now
    replica.worker.asked[replica.task.plan.name] = replica
    state.workers.refresh(replica.worker)
    state.workers.turn(replica.worker)
    state.review(replica.worker)
    state.review(replica.task)

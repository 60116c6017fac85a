"""How many more replicas a task wants, and when it cannot succeed."""

import math
from collections import defaultdict
from collections.abc import Mapping

from nbart.grid.engine.core.records import Replica, Setbacks, Stage, Task, camp
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Cause, Fault, Warn
from nbart.grid.engine.notes import Ending, NoAgreement, Shortage, Trouble
from nbart.grid.engine.tasks import clocks, comparing, judging, placement, spot_checks, voting


def review(state: State, task: Task) -> None:
    if task.over:
        return
    if not task.placed:
        _review_unplaced(state, task)
        return
    if task.plan.tolerant:
        voting.review(state, task)
    task.lacking = _review_agreed(state, task) if task.agreed else _review_open(state, task)
    if task.lacking > 0:
        state.short_of_replicas[task.plan.name] = task
    else:
        state.short_of_replicas.pop(task.plan.name, None)


def _review_unplaced(state: State, task: Task) -> None:
    if task.input_fault:
        state.give_up(task, task.input_fault)
    elif task.plan.name in state.awaiting_workers:
        if placement.can_host(state, task):
            task.awaits_workers_since = None
            placement.make_ready(state, state.awaiting_workers.pop(task.plan.name), first=True)
        elif not _waits_for_joiners(state, task):
            state.give_up(task, Fault(Cause.TOO_FEW_WORKERS, _shortage(state, task)))


def _review_open(state: State, task: Task) -> int:
    """How many more replicas it wants now."""
    plan = task.plan
    if plan.time_limit_s is not None:
        clocks.time_out(state, task)
    if task.lone:
        spot_checks.review(state, task, task.lone)
    if task.lone:
        return 0
    pending = [replica for replica in task.team.values() if replica.pending]
    clocks.mark_late(state, task, pending)
    on_time = sum(map(_counts, pending))
    votes = [replica.vote for replica in task.votes.values() if replica.vote]
    best, best_soon = comparing.support(state, task)
    # Splitting a batch finds the call that is to blame, which more replicas would not.
    extra = 0 if plan.calls > 1 else plan.faulty + 1
    budget = max(0, plan.replicas + extra - len(votes) - on_time)
    hopeless = (
        sum(not vote.outputs for vote in votes) > plan.faulty
        or (len(votes) >= plan.replicas and best < plan.quorum and all(it.failure for it in votes))
        or (task.setbacks and _too_many(task, task.setbacks))
    )
    if hopeless or not _has_hope(state, task, plan.quorum - best - len(pending), budget):
        fault = task.input_fault or _failure(state, task)
        if fault.cause is Cause.DISPUTED and not fault.input:
            judging.dispute(state, task)
        state.give_up(task, fault)
        return 0
    if task.setbacks and len(task.setbacks.deaths) > plan.faulty and not votes:
        budget = min(budget, 1 - on_time)  # it may be what kills them, so risk one at a time
    return min(budget, plan.quorum - best_soon - on_time)


def _counts(replica: Replica) -> bool:
    return not replica.late and (replica.stage is Stage.RUNNING or replica.worker.responsive)


def _too_many(task: Task, setbacks: Setbacks) -> bool:
    plan, deaths = task.plan, setbacks.deaths
    return (
        len(setbacks.timed_out) > plan.faulty
        or len(setbacks.excluded) > plan.replicas
        or (plan.calls > 1 and len(deaths) > plan.faulty)
        or sum(deaths.values()) - _repeats(deaths, plan.faulty) > plan.replicas
    )


def _repeats(counts: Mapping[str, int], faulty: int) -> int:
    """What the worst F voters have added beyond one each. A faulty voter is one fault."""
    return sum(count - 1 for count in sorted(counts.values(), reverse=True)[:faulty])


def _review_agreed(state: State, task: Task) -> int:
    """A transfer takes a quorum of holders. Those who have died are replaced by running again."""
    plan, members = task.plan, task.team.values()
    right = awaited = silent = slow = 0
    for replica in members:
        if replica.pending:
            state.review(replica)
        right += replica.right
        missed = replica.in_between and replica.missed_at is not None
        awaited += replica.awaited and not missed
        slow += missed
        silent += replica.right and replica.worker.silent and task.needs_senders
    unsent = False
    for value in task.outputs:
        if value.maker:
            state.review(value)
            unsent |= not value.holders if value.settled else value.transfer is None
    if not unsent or task.exhausted or task.unchecked:
        _has_hope(state, task, 0, 0)
        return 0
    short = plan.quorum - right + silent - awaited
    runs = task.runs - (_repeats(task.setbacks.losses, plan.faulty) if task.setbacks else 0)
    budget = max(0, 4 * plan.replicas - runs)
    rescuers = _rescuers(task)
    overdue = sum(replica.hung for replica in rescuers)
    if _has_hope(state, task, short, budget, silent + overdue + slow):
        return min(short, budget)
    if overdue < len(rescuers):  # too few for a transfer, but one is enough for a plain copy
        return 0
    # Those who have been sent an output can still run the task, though not for pay.
    task.exhausted = task.unpaid or not task.informed
    task.unpaid, task.awaits_workers_since = True, None
    state.review(task)
    return 0


def _rescuers(task: Task) -> list[Replica]:
    """The replicas that may yet bring back an output which nobody holds.

    A silent holder does not count, since it may be dead already.
    """
    needed = (value for value in task.outputs if value.maker and value.wanted)
    if not any(all(holder.silent for holder in value.holders.values()) for value in needed):
        return []
    return [r for r in task.team.values() if r.stage is Stage.RUNNING and not r.halted]


def _has_hope(state: State, task: Task, short: int, budget: int, silent: int = 0) -> bool:
    """Whether `short` more replicas can be had, now or from workers that may yet come or answer."""
    workers, living, ever = state.workers, 0, 0
    if short > 0 and (task.plan.team or task.input_fault):
        living = ever = sum(r.stage is Stage.STANDING_BY for r in task.team.values())
    elif short > 0:
        used = _used_up(state, task)
        living = workers.living.voters(task.apart) - sum(map(workers.has_living, used))
        living -= len(placement.written_off(state, task, task.apart) - used)
        # Once an honest worker has declined, it is the task that asks too much.
        ever = living if _is_declined(task) else len(workers.seen(task.apart)) - len(used)
    if short <= min(living, budget):
        # An agreed result does not wait for ever for workers that live but never answer.
        if short <= 0 or not task.agreed:
            task.awaits_workers_since = None
            state.awaiting_workers.pop(task.plan.name, None)
            return True
    elif short > min(ever, budget) + silent:
        return False
    return _waits_for_joiners(state, task, quietly=short <= living)


def _used_up(state: State, task: Task) -> set[str]:
    """The voters that can add no replica."""
    used = {task.voter(worker) for worker in placement.taken(task)}
    if not task.unpaid:
        used |= task.informed
    if setbacks := task.setbacks:
        most = placement.max_losses(task)
        used.update(voter for voter, losses in setbacks.losses.items() if losses > most)
        used.update(
            voter
            for voter in {task.voter(worker) for worker in setbacks.declined.values()}
            if all(worker.place in setbacks.declined for worker in state.workers.of(voter))
        )
    return used


def _is_declined(task: Task) -> bool:
    decliners = task.setbacks.declined.values() if task.setbacks else ()
    return len({task.voter(worker) for worker in decliners}) > task.plan.faulty


def _waits_for_joiners(state: State, task: Task, quietly: bool = False) -> bool:
    state.awaiting_workers[task.plan.name] = task
    if task.awaits_workers_since is None:
        task.awaits_workers_since = state.now
    # A worker that is only being restarted is back before there is a word about it.
    warn_at = task.awaits_workers_since + min(state.rules.stall_s, state.rules.join_s / 2)
    if not quietly and state.now < warn_at:
        state.timers.wake(task, warn_at)
    elif not quietly and state.is_news(Shortage):
        state.do(Warn(_shortage(state, task)))
    due = task.awaits_workers_since + _wait_s(state, task)
    if state.now >= due and not (quietly and task.awaits_workers_since == state.now):
        return False
    state.timers.wake(task, due)
    return True


def _wait_s(state: State, task: Task) -> float:
    """A pool waits for its owners, unless a whole team of them has already had its say."""
    unheard = not task.agreed and len(task.votes) < task.plan.replicas
    return math.inf if state.rules.strict and unheard else state.rules.join_s


def _shortage(state: State, task: Task) -> Shortage:
    plan = task.plan
    apart = task.apart if task.placed else state.workers.apart(plan.replicas)
    present = state.workers.living.voters(apart) - len(placement.written_off(state, task, apart))
    return Shortage(plan.title, plan.replicas, plan.faulty, apart, present, _wait_s(state, task))


def _failure(state: State, task: Task) -> Fault:
    """Why a task's replicas have not agreed."""
    plan, setbacks = task.plan, task.set_back()
    votes = [(r.worker, r.vote) for r in task.votes.values() if r.vote]
    votes.sort(key=lambda pair: pair[0].order)
    raised = [(worker.name, vote.failure) for worker, vote in votes if vote.failure]
    camps = defaultdict(list)
    for worker, vote in votes:
        if not vote.failure:
            camps[camp(vote)].append(worker.build)
    troubles = [Trouble(name, Ending.FAILED, failure.summary) for name, failure in raised]
    troubles += [trouble for _, trouble in sorted(setbacks.troubles, key=lambda it: it[0].order)]
    reason = NoAgreement(
        plan.title,
        plan.code,
        plan.faulty,
        plan.time_limit_s,
        tuple(map(tuple, camps.values())),
        tuple(dict.fromkeys(troubles)),
        all_raised=not camps and len(votes) > 1 and all(vote.outputs for _, vote in votes),
        trace=next(((name, it.details) for name, it in raised[:1] if it.details), None),
    )
    # What more than F voters have met with is the call's own doing, whatever the others say.
    causes = {
        Cause.TIMED_OUT: len(setbacks.timed_out),
        Cause.DISPUTED: len(camps) if len(camps) > 1 else 0,
        Cause.RAISED: len(raised),
        Cause.KILLED: len(setbacks.deaths),
        Cause.DECLINED: len({task.voter(worker) for worker in setbacks.declined.values()}),
    }
    found = [cause for cause, count in causes.items() if count > plan.faulty]
    found += [cause for cause, count in causes.items() if count]
    if not found and not troubles:  # nothing went wrong, but nobody was left to ask
        return Fault(Cause.TOO_FEW_WORKERS, _shortage(state, task))
    return Fault(found[0] if found else Cause.KILLED, reason)

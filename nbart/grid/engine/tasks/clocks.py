"""When a replica is late, hung, or past its task's time limit.

Nothing here bears on whether a result is right. The clocks only decide how soon a task ends.
"""

import math

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Replica, Stage, Task
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Note
from nbart.grid.engine.notes import Ending, GaveUpOn, Harm


def time_out(state: State, task: Task) -> None:
    for replica in list(task.team.values()):
        due = _limit(replica)
        if state.now < due:
            state.timers.wake(task, due)
        else:
            _stop_waiting(state, replica)
            state.halt(replica)
            task.set_back().timed_out.append(replica)
            state.lose(replica, Ending.TIMED_OUT)


def _limit(replica: Replica) -> float:
    limit_s = replica.task.plan.time_limit_s
    runs = replica.began and replica.stage is Stage.RUNNING
    return replica.since + limit_s if runs and limit_s is not None else math.inf


def mark_late(state: State, task: Task, pending: list[Replica]) -> None:
    """A liar that answers at once makes the honest look late, so their number is bounded.

    Those that wait in the backend's queue are not counted, since any number may be kept there.
    """
    lates = sum(r.late and not _is_queued(r) for r in task.team.values())
    for replica in pending:
        if replica.late or (lates >= 2 * task.plan.faulty and not _is_queued(replica)):
            continue
        due = _late_at(state, replica, lates)
        if state.now < due:
            state.timers.wake(task, due)
        else:
            replica.late = True
            lates += not _is_queued(replica)


def _is_queued(replica: Replica) -> bool:
    return replica.stage is Stage.RUNNING and not replica.began


def _late_at(state: State, replica: Replica, lates: int) -> float:
    task, rules = replica.task, state.rules
    first_few = lates < task.plan.faulty
    if first_few and state.stallers and standings.may_stall(state, replica.worker):
        return state.now
    slack_s = min(rules.late_s, rules.grace_s) + (0.0 if first_few else rules.grace_s)
    if task.longest_s is not None:
        return replica.since + 2 * task.longest_s + slack_s
    if _is_queued(replica) and not replica.worker.silent:
        return replica.since + rules.late_s + rules.grace_s
    if task.setbacks and len(task.setbacks.deaths) > task.plan.faulty:
        # It runs alone, and has outlived those that died. It may be a faulty worker that hangs.
        return replica.since + 2 * task.setbacks.fatal_s + slack_s
    return math.inf


def review_straggler(state: State, replica: Replica) -> None:
    """A replica whose task is agreed may still earn its reward, but not take for ever over it."""
    task, worker = replica.task, replica.worker
    if not replica.pending or not worker.alive:
        return
    asked, is_member = replica.stage is Stage.ASKED, task.team.get(worker.name) is replica
    if asked and (not is_member or worker.responsive):
        return
    if is_member and not task.agreed:  # the vote has been opened again
        return
    longest_s = task.longest_s or 0.0
    due = max(replica.since + longest_s, task.agreed_at if task.agreed else 0.0)
    due = min(due + longest_s + state.rules.grace_s, _limit(replica))
    if _is_queued(replica) and not worker.silent and task.agreed:  # it has no run to wait out
        due = min(due, max(replica.since, task.agreed_at, worker.woke_at) + state.rules.grace_s)
    if state.now < due and not replica.hung and not (asked and worker.stuck):
        state.timers.wake(replica, due)
    elif asked:
        state.lose(replica, Ending.SILENT)
    else:
        if not replica.hung:
            _stop_waiting(state, replica)
            if not task.over and replica.began:
                state.do(Note(task.plan.name, GaveUpOn(worker.name)))
        # A slow worker may be the only honest one left that can send the value.
        needed = not task.over and (task.needs_senders or task.needs_stragglers)
        if not replica.halted and (not needed or state.now >= _limit(replica)):
            state.halt(replica)
            blame_hang(state, replica)
            state.review(task)


def _stop_waiting(state: State, replica: Replica) -> None:
    replica.hung, worker = True, replica.worker
    state.workers.refresh(worker)
    state.review(replica.task)
    if worker.stuck:
        for task in (*(r.task for r in worker.asked.values()), *state.short_of_replicas.values()):
            state.review(task)


def blame_hang(state: State, replica: Replica) -> None:
    """Others have agreed on the task, and this replica was given up."""
    task, worker = replica.task, replica.worker
    if worker.silent and not all(other.task.agreed for other in worker.running.values()):
        return  # one of its other calls may have killed it, or may hold the GIL
    if not replica.began:
        standings.absent(state, worker, task.plan.title)
    elif (task.plan.time_limit_s or math.inf) > 2 * (task.longest_s or 0.0):
        standings.accident(state, worker, Harm.HUNG, task.plan.title, replica.started_at)

"""When a task's replicas agree, when it takes another, and when it cannot succeed.

Among F + 1 domains that agree, one is honest. Nothing else here bears on whether a result is right:
the clocks and the limits only decide how soon a task ends.
"""

from collections import Counter

from nbart.grid.engine import explain, placement
from nbart.grid.engine.effects import Agreed, Cause, Drop, Fault, Note
from nbart.grid.engine.events import Failure, Vote
from nbart.grid.engine.records import Replica, Stage, Task, Worker, camp
from nbart.grid.engine.state import State
from nbart.grid.steps import DRIVER

# What it learns.


def take_vote(state: State, replica: Replica, vote: Vote) -> None:
    task, worker = replica.task, replica.worker
    if len(vote.outputs) != len(task.plan.outputs):
        vote = Vote((), vote.failure or Failure("its answer does not fit the task"))
    replica.stage, replica.vote = Stage.ENDED, vote
    del worker.running[task.plan.name]
    worker.ran += 1
    state.timers.cancel(replica)
    state.pool.refresh(worker)
    state.review(worker)
    for value in task.outputs if vote.outputs else ():
        if not value.settled:
            value.touch(worker)
        elif worker.name not in value.nodes:
            state.do(Drop(worker.name, value.name))
    if task.over:
        return
    state.review(task)
    if vote.failure and not vote.outputs:
        text = f"{worker.name} failed in {task.plan.title}: {vote.failure.summary}"
        state.do(Note(task.plan.name, text))
    if task.agreed:
        _judge(state, task, worker, vote)
        return
    task.longest_s = max(task.longest_s or 0.0, state.now - replica.since)
    task.seconds[worker.name] = state.now - replica.since
    task.votes.setdefault(task.voter(worker), (worker, vote))
    backers = [w for w, other in task.votes.values() if camp(other) == camp(vote)]
    if vote.outputs and len(backers) >= task.plan.quorum:
        _agree(state, task, vote, backers)


def _agree(state: State, task: Task, vote: Vote, backers: list[Worker]) -> None:
    task.agreed, task.agreed_at, task.starving_since = vote, state.now, None
    names = tuple(worker.name for worker in backers)
    seconds = min(task.seconds[name] for name in names)
    state.do(Agreed(task.plan.name, vote.outputs, vote.failure is not None, names, seconds))
    for value, fingerprint in zip(task.outputs, vote.outputs, strict=True):
        value.fingerprint = fingerprint
        if vote.failure and value.stays:
            value.raised, value.consumers = vote.failure.summary or "an exception", (DRIVER,)
            continue
        for user in reversed(value.users.values()):
            user.unready -= 1
            if not user.unready:
                make_ready(state, user, first=True)
    for worker, other in task.votes.values():
        _judge(state, task, worker, other)


def make_ready(state: State, task: Task, first: bool = False) -> None:
    """A task whose inputs have just been made goes first, so that they can be dropped sooner."""
    if task.doom:
        state.review(task)
    elif task.plan.team:
        placement.place_given(state, task)
    else:
        state.ready[task.plan.name] = task
        state.ready.move_to_end(task.plan.name, last=not first)


def _judge(state: State, task: Task, worker: Worker, vote: Vote) -> None:
    agreed = task.agreed
    assert agreed
    if camp(vote) == camp(agreed):
        for value in task.outputs if worker.alive else ():
            if not value.settled:
                state.hold(value, worker)
        return
    if vote.failure and agreed.failure:  # an exception's text may name a path or a process
        return
    worker.outvoted += 1
    peers = sum(w.kind == worker.kind and camp(v) == camp(agreed) for w, v in task.votes.values())
    # A worker that was told to run it may lack a file that the others have, which is no offence.
    if peers <= task.plan.faulty or (task.plan.team and not vote.outputs):
        return
    apart = state.pool.apart(2 * state.rules.faulty + 1)
    voter = worker.domain if apart else worker.seat
    if seconds := state.pool.bench(voter, state.now):
        state.timers.wake(voter, state.now + seconds)
        state.do(Note(task.plan.name, explain.benched(worker, apart, task.plan, seconds)))


# What it does about it.


def review(state: State, task: Task) -> None:
    if task.over:
        return
    if not task.placed:
        _review_unplaced(state, task)
        return
    task.lacking = _review_agreed(state, task) if task.agreed else _review_open(state, task)
    if task.lacking > 0:
        state.hungry[task.plan.name] = task
    else:
        state.hungry.pop(task.plan.name, None)


def _review_unplaced(state: State, task: Task) -> None:
    if task.doom:
        state.give_up(task, task.doom)
    elif task.plan.name in state.starved:
        if placement.can_host(state, task):
            task.starving_since = None
            make_ready(state, state.starved.pop(task.plan.name), first=True)
        elif not _waits_for_joiners(state, task):
            state.give_up(task, Fault(Cause.STARVED, explain.too_few(state, task)))


def _review_open(state: State, task: Task) -> int:
    """How many more replicas it wants now."""
    plan, votes = task.plan, [vote for _, vote in task.votes.values()]
    _mark_late(state, task)
    pending = [replica for replica in task.team.values() if replica.pending]
    on_time = sum(map(_counts, pending))
    best = max(Counter(camp(vote) for vote in votes if vote.outputs).values(), default=0)
    # Splitting a batch finds the call that is to blame, which more replicas would not.
    batch = plan.calls > 1
    budget = max(0, plan.replicas + (0 if batch else plan.faulty + 1) - len(votes) - on_time)
    hopeless = (
        sum(not vote.outputs for vote in votes) > plan.faulty
        or (len(votes) >= plan.replicas and all(vote.failure for vote in votes))
        or task.deaths > (0 if batch else plan.replicas)
        or len(task.barred) > plan.replicas
    )
    if hopeless or not _has_hope(state, task, plan.quorum - best - len(pending), budget):
        state.give_up(task, task.doom or explain.failure(task))
        return 0
    if task.deaths > plan.faulty and not votes:  # it may be what kills them: risk one at a time
        budget = min(budget, 1 - on_time)
    return min(budget, plan.quorum - best - on_time)


def _review_agreed(state: State, task: Task) -> int:
    """A transfer takes a quorum of holders. Those who have died are replaced by running again."""
    for replica in task.team.values():
        if replica.pending:
            state.review(replica)
    unsent = False
    for value in task.outputs:
        if not value.settled:
            state.review(value)
            unsent |= value.transfer is None
    if not unsent or task.exhausted:
        return 0
    members = task.team.values()
    silent = sum(r.right and r.worker.silent for r in members) if task.pressed else 0
    short = task.plan.quorum - sum(r.right for r in members) + silent
    short -= sum(r.pending and not r.hung for r in members)
    budget = max(0, 4 * task.plan.replicas - task.runs)
    task.exhausted = not _has_hope(state, task, short, budget, silent)
    return 0 if task.exhausted else min(short, budget)


def _has_hope(state: State, task: Task, short: int, budget: int, silent: int = 0) -> bool:
    """Whether `short` more replicas can be had, now or from workers that may yet come."""
    pool, living, ever = state.pool, 0, 0
    if short > 0 and (task.plan.team or task.doom):
        living = ever = sum(r.stage is Stage.STANDING_BY for r in task.team.values())
    elif short > 0:
        used = {task.voter(worker) for worker in placement.taken(task)}
        living = pool.living.voters(task.apart) - sum(map(pool.has_living, used))
        ever = len(pool.seen(task.apart)) - len(used)
    if short <= min(living, budget):
        # An agreed result does not wait for ever for workers that live but never answer.
        if short <= 0 or not task.agreed:
            task.starving_since = None
            state.starved.pop(task.plan.name, None)
            return True
    elif short > min(ever, budget) + silent:
        return False
    return _waits_for_joiners(state, task, quietly=short <= living)


def _waits_for_joiners(state: State, task: Task, quietly: bool = False) -> bool:
    state.starved[task.plan.name] = task
    if task.starving_since is None:
        task.starving_since = state.now
    # A worker that is only being restarted is back before there is a word about it.
    warn_at = task.starving_since + min(state.rules.stall_s, state.rules.join_s / 2)
    if not quietly and state.now >= warn_at:
        state.warn_once("starved", explain.waiting_for_workers(state, task))
    elif not quietly:
        state.timers.wake(task, warn_at)
    due = task.starving_since + state.rules.join_s
    if state.now >= due and not (quietly and task.starving_since == state.now):
        return False
    state.timers.wake(task, due)
    return True


def _counts(replica: Replica) -> bool:
    return not replica.late and (replica.stage is Stage.RUNNING or replica.worker.responsive)


def _mark_late(state: State, task: Task) -> None:
    """A liar that answers at once makes the honest look late, so their number is bounded."""
    rules, faulty = state.rules, task.plan.faulty
    for replica in task.team.values():
        if task.longest_s is None or task.lates >= 2 * faulty:
            return
        if replica.pending and not replica.late:
            slack_s = min(rules.late_s, rules.grace_s)
            slack_s += rules.grace_s if task.lates >= faulty else 0.0
            due = replica.since + 2 * task.longest_s + slack_s
            if state.now < due:
                state.timers.wake(task, due)
            else:
                replica.late = True
                task.lates += 1


def review_straggler(state: State, replica: Replica) -> None:
    """A replica whose task is agreed may still earn its reward, but not take for ever over it."""
    task, worker = replica.task, replica.worker
    if replica.hung or not replica.pending or not worker.alive:
        return
    asked = replica.stage is Stage.ASKED
    if asked and (task.team.get(worker.name) is not replica or worker.responsive):
        return
    longest_s = task.longest_s or 0.0
    due = max(replica.since + longest_s, task.agreed_at if task.agreed else 0.0)
    due += longest_s + state.rules.grace_s
    if state.now < due and not (asked and worker.stuck):
        state.timers.wake(replica, due)
    elif asked:
        task.gone.append((worker, "it does not answer"))
        state.dismiss(replica)
    else:
        replica.hung = True
        state.pool.refresh(worker)
        state.review(task)
        if not task.over:
            state.do(Note(task.plan.name, f"gave up on {worker.name}"))
        for other in worker.asked.values() if worker.stuck else ():
            state.review(other.task)

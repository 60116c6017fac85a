"""When a task's replicas agree, and what that says about each of them.

Among F + 1 voters that agree, one is honest. A voter has one vote, however often it is run.
"""

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Death, Replica, Stage, Task, Worker, camp
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Agreed, Drop, Note
from nbart.grid.engine.events import Failure, Vote
from nbart.grid.engine.notes import Ending, Harm, ReplicaFailed
from nbart.grid.engine.tasks import clocks, placement
from nbart.grid.steps import DRIVER


def take_vote(state: State, replica: Replica, vote: Vote) -> None:
    task, worker = replica.task, replica.worker
    if len(vote.outputs) != len(task.plan.outputs):
        vote = Vote((), vote.failure or Failure("its answer does not fit the task"))
    _free_slot(state, replica)
    worker.ran += 1
    for value in task.outputs if vote.outputs else ():
        if value.maker:
            value.touch(worker)
        elif worker.name not in value.nodes:
            state.do(Drop(worker.name, value.name))
    if replica.halted:
        if task.team.get(worker.name) is replica:
            state.lose(replica, Ending.SILENT if replica.began else Ending.NEVER_BEGAN)
        return
    # From the start and not from when it began, which is only the worker's word.
    replica.vote, replica.seconds = vote, state.now - replica.started_at
    state.review(task)
    if vote.failure and not vote.outputs and not task.over:
        why = vote.failure.summary
        state.do(Note(task.plan.name, ReplicaFailed(worker.name, task.plan.title, why)))
    if task.agreed:
        _judge(state, replica)
        return
    task.longest_s = max(task.longest_s or 0.0, replica.seconds)
    task.votes.setdefault(replica.voter, replica)
    if vote.outputs and len(task.votes) >= task.plan.quorum:
        backers = _backers(task, vote)
        if len(backers) >= task.plan.quorum:
            _agree(state, task, vote, backers)


def take_refusal(state: State, replica: Replica, why: str) -> None:
    task, worker = replica.task, replica.worker
    _free_slot(state, replica)
    if task.team.get(worker.name) is not replica:
        return
    if replica.late and not replica.halted:  # it has kept the task waiting for this answer
        standings.absent(state, worker, task.plan.title)
    state.lose(replica, Ending.SILENT if replica.halted and replica.began else Ending.DECLINED, why)


def take_death(state: State, worker: Worker) -> None:
    """Take a worker that has left off its teams."""
    running = list(worker.running.values())
    since = max((r.since for r in (*running, *worker.asked.values())), default=state.now)
    death = Death(worker, since, state.now, sum(not r.task.agreed for r in running))
    missed = None  # a task that has lost something by it
    for replica in list(worker.teams.values()):
        task = replica.task
        if replica.stage is Stage.RUNNING:
            failed = ReplicaFailed(worker.name, task.plan.title, worker.left_because)
            state.do(Note(task.plan.name, failed))
            if not task.agreed:
                _note_death(state, replica, death)
        if replica.stage is Stage.STANDING_BY and task.plan.standby:
            state.dismiss(replica)
        else:
            missed = task
            state.lose(replica, Ending.FAILED, worker.left_because)
    if missed and not death.open_tasks:
        standings.accident(state, worker, Harm.DIED, missed.plan.title, since)
    for replica in running:
        state.timers.cancel(replica)
    worker.running.clear()


def _note_death(state: State, replica: Replica, death: Death) -> None:
    setbacks = replica.task.set_back()
    setbacks.deaths[replica.voter] = setbacks.deaths.get(replica.voter, 0) + 1
    setbacks.fatal_s = max(setbacks.fatal_s, state.now - replica.started_at)
    setbacks.unjudged.append(death)
    state.suspects[replica.task.plan.name] = replica.task


def _free_slot(state: State, replica: Replica) -> None:
    for task in state.awaiting_workers.values() if replica.hung else ():
        state.review(task)
    replica.stage = Stage.ENDED
    del replica.worker.running[replica.task.plan.name]
    state.timers.cancel(replica)
    state.workers.refresh(replica.worker)
    state.review(replica.worker)


def _backers(task: Task, vote: Vote) -> list[Replica]:
    side = camp(vote)
    return [r for r in task.votes.values() if r.vote and camp(r.vote) == side]


def _agree(state: State, task: Task, vote: Vote, backers: list[Replica]) -> None:
    task.agreed, task.agreed_at, task.awaits_workers_since = vote, state.now, None
    names, seconds = tuple(r.worker.name for r in backers), min(r.seconds for r in backers)
    task.quickest_s = seconds
    state.do(Agreed(task.plan.name, vote.outputs, vote.failure is not None, names, seconds))
    for value, fingerprint in zip(task.outputs, vote.outputs, strict=True):
        value.fingerprint = fingerprint
        if vote.failure and value.stays:
            value.raised, value.consumers = vote.failure.summary, (DRIVER,)
            continue
        for user in reversed(value.users.values()):
            user.unready -= 1
            if not user.unready:
                placement.make_ready(state, user, first=True)
    for replica in task.votes.values():
        _judge(state, replica)
    if setbacks := task.setbacks:  # the call can be run, so it was not what went wrong
        state.suspects.pop(task.plan.name, None)
        for death in setbacks.unjudged:
            death.open_tasks -= 1
            if not death.open_tasks:
                title = task.plan.title
                standings.accident(state, death.worker, Harm.DIED, title, death.since, death.at)
        for replica in setbacks.timed_out:
            clocks.blame_hang(state, replica)


def _judge(state: State, replica: Replica) -> None:
    task, worker, vote, agreed = replica.task, replica.worker, replica.vote, replica.task.agreed
    assert vote
    assert agreed
    if camp(vote) == camp(agreed):
        replica.right = True
        task.computed.add(task.party(worker))
        standings.agreed(state, worker)
        for value in task.outputs if worker.alive else ():
            if value.maker:
                state.hold(value, worker)
        return
    if vote.failure and agreed.failure:  # an exception's text may name a path or a process
        return
    if vote.failure and task.over and task.plan.inputs:  # they may have been dropped under it
        return
    worker.outvoted += 1
    if task.plan.team and not vote.outputs:  # it was told to run it, and may lack a file
        return
    if sum(other.worker.kind == worker.kind for other in _backers(task, agreed)) > task.plan.faulty:
        standings.offence(state, worker, Harm.LIED, task.plan.title, replica.started_at)
    else:
        standings.differed(state, worker, task.plan.title)

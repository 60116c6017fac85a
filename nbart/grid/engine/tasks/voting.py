"""When a task's replicas agree.

Among F + 1 voters that agree, one is honest. A voter has one vote, however often it is run.
With a tolerance, the winner is close to F others, so it is honest or close to one that is.
"""

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Death, Replica, Stage, Task, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Drop, Note
from nbart.grid.engine.events import Closeness, Failure, Vote
from nbart.grid.engine.notes import Ending, Harm, ReplicaFailed
from nbart.grid.engine.tasks import announcing, clocks, comparing, judging, spot_checks


def take_vote(state: State, replica: Replica, vote: Vote) -> None:
    task, worker = replica.task, replica.worker
    if len(vote.outputs) != len(task.plan.outputs):
        vote = Vote((), vote.failure or Failure("its answer does not fit the task"))
    _free_slot(state, replica)
    worker.ran += 1
    for value in task.outputs if vote.outputs else ():
        if value.maker:
            value.touch(worker)
    if not replica.halted:
        _record(state, replica, vote)
    elif task.team.get(worker.name) is replica:
        state.lose(replica, Ending.SILENT if replica.began else Ending.NEVER_BEGAN)
    for value in task.outputs if vote.outputs else ():  # last, as a dispute may need the bytes
        if not value.maker and worker.name not in value.nodes:
            state.do(Drop(worker.name, value.name))


def _record(state: State, replica: Replica, vote: Vote) -> None:
    task, worker = replica.task, replica.worker
    # From the start and not from when it began, which is only the worker's word.
    replica.vote, replica.seconds = vote, state.now - replica.started_at
    state.review(task)
    if vote.failure and not vote.outputs and not task.over:
        why = vote.failure.summary
        state.do(Note(task.plan.name, ReplicaFailed(worker.name, task.plan.title, why)))
    if task.agreed:
        judging.judge(state, replica)
        return
    task.longest_s = max(task.longest_s or 0.0, replica.seconds)
    task.votes.setdefault(replica.voter, replica)
    if not task.lone:
        _count(state, task)
    elif spot_checks.goes_unchecked(state, replica):
        task.unchecked = True
        _agree(state, task, vote, [replica])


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
        if replica.unjudged:
            comparing.doubt(state, replica)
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


def review(state: State, task: Task) -> None:
    """A tolerant task's votes are not all it needs, since comparisons come later."""
    if not task.agreed and not _count(state, task):
        comparing.compare_votes(state, task)
        return
    for replica in list(task.team.values()):
        if replica.unjudged:
            judging.judge(state, replica)
        if replica.unjudged:
            comparing.review_unjudged(state, task, replica)
        elif replica.adopting and replica.worker.silent:
            replica.note_miss(state.now)
            comparing.wait_for(state, replica)


def _count(state: State, task: Task) -> bool:
    """Agree on a result that is close to a quorum's, if there is one."""
    votes = comparing.results(task)
    for winner, vote in votes if len(votes) >= task.plan.quorum else ():
        close = [it for it, its in votes if comparing.closeness(task, vote, its) is Closeness.CLOSE]
        if len(close) >= task.plan.quorum:
            _agree(state, task, vote, [winner, *(it for it in close if it is not winner)])
            return True
    return False


def _agree(state: State, task: Task, vote: Vote, backers: list[Replica]) -> None:
    task.agreed, task.agreed_at, task.awaits_workers_since = vote, state.now, None
    task.backers = backers
    if task.plan.may_go_unchecked and not task.unchecked:
        state.recent_s.append(task.quickest_s)
    for value, fingerprint in zip(task.outputs, vote.outputs, strict=True):
        value.fingerprint = fingerprint
    announcing.begin(state, task)
    voted = list(task.votes.values())
    if task.drawn and task.drawn not in voted:  # it has left, with its bytes
        voted.append(task.drawn)
    for replica in voted:
        judging.judge(state, replica)
    if setbacks := task.setbacks:  # the call can be run, so it was not what went wrong
        state.suspects.pop(task.plan.name, None)
        for death in setbacks.unjudged:
            death.open_tasks -= 1
            if not death.open_tasks:
                title = task.plan.title
                standings.accident(state, death.worker, Harm.DIED, title, death.since, death.at)
        setbacks.unjudged.clear()
        for replica in setbacks.timed_out:
            clocks.blame_hang(state, replica)

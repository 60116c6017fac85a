"""What the agreed result says about each replica that has voted."""

from collections import defaultdict
from collections.abc import Sequence

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Replica, Task, camp
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Disputed, Side
from nbart.grid.engine.events import Closeness, Vote
from nbart.grid.engine.notes import Harm
from nbart.grid.engine.tasks import comparing
from nbart.grid.engine.values import last_copies
from nbart.grid.steps import DRIVER


def judge(state: State, replica: Replica) -> None:
    task, vote, agreed = replica.task, replica.vote, replica.task.agreed
    assert vote
    assert agreed
    found = comparing.closeness(task, vote, agreed)
    is_member = task.team.get(replica.worker.name) is replica
    if found is None:
        if not is_member:
            comparing.doubt(state, replica)
        elif not replica.unjudged:
            replica.unjudged, replica.hung = True, False
        return
    replica.unjudged = False
    if found is not Closeness.FAR:
        _accept(state, replica, camp(vote) == camp(agreed), is_member)
    elif not replica.judged:
        _reject(state, replica, vote, agreed)
    replica.judged = not task.unchecked


def _accept(state: State, replica: Replica, same: bool, is_member: bool) -> None:
    task, worker = replica.task, replica.worker
    assert replica.vote
    if not replica.judged and not task.unchecked:
        again = task.party(worker) in task.computed  # one task adds one to a streak at most
        standings.agreed(state, worker, [] if again else [it.worker for it in task.backers])
    task.computed.add(task.party(worker))
    if same:
        replica.right = True
    elif is_member:
        replica.adopting, replica.hung, replica.missed_at = True, False, None
    for value, own in zip(task.outputs, replica.vote.outputs, strict=True):
        # The driver has the agreed bytes, since it has compared them.
        has_it = own == value.fingerprint or worker.name == DRIVER
        if value.maker and has_it and worker.alive and (same or is_member):
            state.hold(value, worker)
            # The vote has freed a slot, which is filled before the value is reviewed.
            if not task.tentative:
                last_copies.regroup(state, value)


def _reject(state: State, replica: Replica, vote: Vote, agreed: Vote) -> None:
    task, worker, plan = replica.task, replica.worker, replica.task.plan
    if vote.failure and agreed.failure:  # an exception's text may name a path or a process
        return
    if vote.failure and task.over and plan.inputs:  # they may have been dropped under it
        return
    worker.outvoted += 1
    winners = [it for it in task.backers if it.vote and camp(it.vote) == camp(agreed)]
    sides = _side(winners, agreed), _side([replica], vote)
    state.do(Disputed(plan.name, plan.outputs, sides, worker.name))
    if plan.team and not vote.outputs:  # it was told to run it, and may lack a file
        return
    # A tolerance says how far kinds may differ, so beyond it they explain nothing.
    if plan.tolerant or sum(it.worker.kind == worker.kind for it in winners) > plan.faulty:
        standings.offence(state, worker, Harm.LIED, plan.title, replica.started_at, task=plan.name)
    else:
        standings.differed(state, worker, plan.title, plan.name)
    if vote.outputs:
        standings.caught(state, worker, plan.title, outvoted=True)


def dispute(state: State, task: Task) -> None:
    """The task fails because its results differ. Nobody is to blame, but nobody has agreed."""
    camps = defaultdict(list)
    for replica, vote in sorted(comparing.results(task), key=lambda it: it[0].worker.order):
        if not vote.failure:
            camps[vote].append(replica)
            standings.end_streak(state, replica.worker)
    sides = tuple(_side(replicas, vote) for vote, replicas in camps.items())
    state.do(Disputed(task.plan.name, task.plan.outputs, sides))


def _side(replicas: Sequence[Replica], vote: Vote) -> Side:
    workers = [replica.worker for replica in replicas]
    return Side(tuple(it.name for it in workers), tuple(it.domain for it in workers), *vote)

"""A task that a trusted voter runs alone, and the draw that decides whether others check it.

The draw comes after the vote, and from a secret. So each lie that is told alone is checked with
the chance that the caller has asked for, whatever the worker knows.
"""

from hashlib import blake2b

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Replica, Task
from nbart.grid.engine.core.state import State
from nbart.grid.engine.events import Vote
from nbart.grid.engine.tasks import placement

MAX_UNCHECKED_BYTES = 256 * 2**20  # so that one worker's word cannot fill the driver's disk


def goes_unchecked(state: State, replica: Replica) -> bool:
    """The replica that ran alone has voted. Unless its word is taken, it gets its team."""
    task, vote = replica.task, replica.vote
    assert vote
    task.lone = None
    if _is_ordinary(task, vote) and standings.is_trusted(state, replica.worker):
        if not _is_drawn(state, task):
            return True
        task.drawn = replica
        state.records[state.workers.voter(replica.worker)].drawn.append(task)
    placement.complete_team(state, task)
    return False


def _is_ordinary(task: Task, vote: Vote) -> bool:
    if vote.failure:
        return False
    (output,) = vote.outputs
    # Several calls' outcomes are never a file's bytes, and the driver could not tell them apart.
    return output.size_bytes <= MAX_UNCHECKED_BYTES and not (output.raw and task.plan.calls > 1)


def _is_drawn(state: State, task: Task) -> bool:
    digest = blake2b(task.plan.name.encode(), digest_size=8, key=state.rules.seed).digest()
    return int.from_bytes(digest) < task.plan.check * 2**64


def review(state: State, task: Task, lone: Replica) -> None:
    """No other replica shows how long this one should take, so it is measured by earlier tasks.

    Being late costs it nothing but the check, and the next task is then allowed as long.
    """
    due = lone.since + 2 * max(state.recent_s, default=0.0) + state.rules.late_s
    if task.team.get(lone.worker.name) is lone and state.now < due:
        state.timers.wake(task, due)
    else:
        task.lone = None
        placement.complete_team(state, task)

"""A replica whose result is close to the agreed one takes the agreed bytes, and produces those.

They come from the driver, which has fetched them for the comparison. So no other worker can keep
them from it, and a replica that does not get them has only itself to blame.
"""

from nbart.grid.engine.core.records import Replica, Task, Value
from nbart.grid.engine.core.state import State
from nbart.grid.engine.notes import Ending, Harm
from nbart.grid.engine.tasks import comparing
from nbart.grid.engine.values import copies
from nbart.grid.steps import DRIVER


def tend(state: State, value: Value, task: Task) -> None:
    for replica in [it for it in task.team.values() if it.adopting]:
        name = replica.worker.name
        lacking = [it for it in task.outputs if it.maker and name not in it.holders]
        if not lacking:
            replica.adopting, replica.right, replica.adopted = False, True, True
            state.review(task)
        elif value in lacking:
            _supply(state, value, replica)


def _supply(state: State, value: Value, replica: Replica) -> None:
    worker = replica.worker
    need = state.need(value, worker)
    if need.source or worker.silent:
        return
    if DRIVER in need.tried:
        need.tried.clear()
        need.round += 1
        replica.note_miss(state.now)
        state.review(replica.task)
    if need.round < copies.ROUNDS:
        copies.start(state, value, need, state.driver)
        return
    need.round = 0  # it may still need the value as an input
    assert replica.missed_at is not None
    if not worker.was_silent_since(replica.started_at):
        comparing.blame(state, replica.task, worker, Harm.REFUSED, replica.missed_at)
    comparing.strike_out(state, replica, Ending.WITHHELD)

"""When the caller, and the tasks that take a result, learn that it is agreed.

That is at once, with two exceptions. An unchecked result may be a lie that its worker never hands
over. A tolerant task may give other bytes when it is run again, so its result can be lost with its
holders. Where such a result goes to the driver alone, it stays tentative until it has arrived.
Until then nobody has learnt of it, so the vote can be opened again and may end otherwise.

A drawn task's result also waits until the replica that ran alone has been judged. Otherwise a liar
could keep its bytes back until the caller has all its results and has left, and never be caught.
"""

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Stage, Task, Tentative, Value
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Agreed
from nbart.grid.engine.notes import Ending, Harm
from nbart.grid.engine.tasks import comparing, placement
from nbart.grid.engine.values import parties
from nbart.grid.steps import DRIVER


def begin(state: State, task: Task) -> None:
    """The task has just been agreed."""
    assert task.agreed
    plan, names = task.plan, tuple(it.worker.name for it in task.backers)
    voter = state.workers.voter(task.backers[0].worker) if task.unchecked else ""
    raised = task.agreed.failure is not None
    agreed = Agreed(plan.name, task.agreed.outputs, raised, names, task.quickest_s, voter)
    if task.unchecked or (plan.tolerant and plan.is_only_returned):
        task.tentative = Tentative(agreed, state.records[voter].streaks_ended if voter else 0)
    else:
        _announce(state, task, agreed)


def _announce(state: State, task: Task, agreed: Agreed) -> None:
    assert task.agreed
    task.tentative = None
    state.do(agreed)
    for value in task.outputs:
        if task.agreed.failure and value.stays:
            value.raised, value.consumers = task.agreed.failure.summary, (DRIVER,)
            continue
        for user in reversed(value.users.values()):
            user.unready -= 1
            if not user.unready:
                placement.make_ready(state, user, first=True)


def review(state: State, task: Task, value: Value, tentative: Tentative) -> None:
    """Announce the result, open the vote again, or wait."""
    voter = tentative.agreed.unchecked
    stands = not voter or state.records[voter].streaks_ended == tentative.streaks_ended
    if stands and (DRIVER in value.holders or (value.settled and not task.unchecked)):
        if task.awaits_check:
            return
        _announce(state, task, tentative.agreed)
        if tentative.certified:
            state.settle(value, tentative.certified)
    elif value.transfer or value.settled:
        return
    elif DRIVER in value.fetching and state.now < tentative.answer_due:
        # The old bytes may yet arrive, and must not be taken for the new ones.
        state.timers.wake(value, tentative.answer_due)
    elif task.unchecked:
        can_send = any(parties.can_send(replica, value) for replica in task.team.values())
        if value.attempts and DRIVER not in value.holders:
            _blame_lone(state, task, tentative)
        if value.attempts or not stands or not can_send:
            _reopen(state, task, value)
    elif comparing.agreed_bytes_are_lost(task):
        _reopen(state, task, value)


def _blame_lone(state: State, task: Task, tentative: Tentative) -> None:
    """It was told to produce its result, and the driver has not got that.

    A backlog may explain it, so that is not always its fault. But it has to earn its trust again,
    or it could delay every task that it runs alone.
    """
    worker = task.backers[0].worker
    standings.end_streak(state, worker)
    if worker.alive and not (tentative.crowded or worker.was_silent_since(task.agreed_at)):
        standings.accident(state, worker, Harm.WITHHELD, task.plan.title, task.agreed_at)


def _reopen(state: State, task: Task, value: Value) -> None:
    """The vote of one that ran alone stands, so that its team can show whether it was a lie."""
    for replica in list(task.team.values()):
        if replica.right and not task.unchecked:
            state.lose(replica, Ending.WITHHELD)
        elif replica.halted and replica.stage is Stage.RUNNING:
            state.lose(replica, Ending.SILENT)
        elif replica.vote:
            replica.right = replica.unjudged = replica.hung = False
            replica.missed_at = None
    if not task.unchecked:
        task.votes = {it.voter: it for it in task.team.values() if it.vote}
    task.forget_agreement()
    value.fingerprint, value.promised = None, False
    value.holders.clear()
    value.fetching.clear()
    state.end_turn(value.turn)
    state.queued.discard(value)
    placement.complete_team(state, task)
    state.review(task)

"""Who produces a value, who consumes it, and who may not see it yet.

Whoever has a value, its digest or its manifest can vote for it or produce it without computing.
So until the value is settled, each party that has not computed it is one of two things, never both:

    a possible producer   it is on the team or in the terms, and is sent nothing of the value
    informed              it has been sent the value, and is neither asked to run it nor named

A possible producer that needs the value gets a plain copy once the transfer has closed.
"""

from itertools import chain

from nbart.grid.engine.core.records import Replica, Stage, Task, Value, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.notes import Ending
from nbart.grid.engine.values import routes
from nbart.grid.steps import DRIVER


def is_secret_from(value: Value, node: Worker) -> bool:
    task = value.maker
    if task is None or value.settled or node.name == DRIVER:
        return False
    party = task.party(node)
    if party in task.computed:
        return False
    return party in task.named or any(task.party(r.worker) == party for r in task.team.values())


def inform(value: Value, node: Worker) -> None:
    """The node is about to be told to get the value."""
    value.touch(node)
    value.fetching.add(node.name)
    task = value.maker
    if task and not (value.settled or node.name == DRIVER or task.party(node) in task.computed):
        task.informed.add(task.party(node))


def can_send(replica: Replica, value: Value) -> bool:
    worker = replica.worker
    return replica.right and (not worker.silent or (worker.frozen and not value.attempts))


def producers(state: State, value: Value, task: Task) -> list[Worker]:
    """A team's worth of names: the holders, then whoever the certificate has most to say about."""
    plan, members = task.plan, task.team.values()
    if task.unchecked:
        return [task.backers[0].worker]
    if plan.team:
        chosen = [state.member(name) for name in plan.team]
    else:
        ranked = [r.worker for r in members if can_send(r, value)]
        ranked += [r.worker for r in members if r.vote and r.vote.outputs and not r.right]
        ranked += [r.worker for r in members if r.stage is not Stage.STANDING_BY]
        ranked += [r.worker for r in members]
        ranked += [worker for worker, _ in task.setbacks.troubles] if task.setbacks else ()
        by_voter: dict[str, Worker] = {}
        for worker in chain(ranked, task.named.values(), state.workers.seen(task.apart)):
            if len(by_voter) == plan.replicas:
                break
            if (voter := task.voter(worker)) not in task.informed:
                by_voter.setdefault(voter, worker)
        chosen = sorted(by_voter.values(), key=_order)
    if plan.standby:  # the first hold the data blocks, so a consumer has nothing to decode
        chosen.sort(key=lambda w: w.name not in task.team or not task.team[w.name].right)
    return chosen


def agreeing(task: Task, names: tuple[str, ...]) -> dict[str, str]:
    """Those of the producers that have computed the agreed value, with their voters."""
    return {name: it.voter for name in names if (it := task.team.get(name)) and it.right}


def standbys(task: Task, names: tuple[str, ...]) -> tuple[str, ...]:
    """The producers that were never asked, never got to begin, or only fill out the terms."""
    asked = {
        name
        for name, replica in task.team.items()
        if replica.awaited or replica.began or replica.vote
    }
    if task.setbacks:
        troubles = (trouble for _, trouble in task.setbacks.troubles)
        asked.update(it.worker for it in troubles if it.ending not in _BLAMELESS)
    return tuple(name for name in names if name not in asked)


_BLAMELESS = (Ending.DECLINED, Ending.NEVER_BEGAN)


def destination(value: Value, task: Task) -> tuple[tuple[str, ...], int]:
    """Where the value is wanted, if that is known yet, and how many of those may be faulty."""
    if value.consumers:
        return value.consumers, value.faulty_consumers
    waits = bool(value.users) and not value.hurried and not value.promised
    takers = (user for user in value.users.values() if user.team)
    if not (taker := next(takers, None if waits else task)):
        return (), 0
    team = sorted((replica.worker for replica in taker.team.values()), key=_order)
    team = [worker for worker in team if not worker.silent] or team
    return tuple(worker.name for worker in team), taker.plan.faulty


def consumers(
    state: State, value: Value, task: Task, senders: list[Worker], wanted: tuple[str, ...]
) -> tuple[str, ...] | None:
    """Those of the wanted that may see the value and hear its producers. None, to wait."""
    if wanted == (DRIVER,):
        return wanted
    unproven = {task.party(sender) for sender in senders} - task.computed
    members = [
        replica.worker
        for sender in senders
        if (replica := task.team.get(sender.name)) and (replica.right or not sender.silent)
    ]
    found, known = [], True
    for name in wanted:
        node = state.member(name)
        party = task.party(node)
        if name != DRIVER and (party in unproven or is_secret_from(value, node)):
            # A consumer that the caller has named keeps its reward if its party computes in time.
            awaited = (task.party(r.worker) for r in task.team.values() if r.awaited)
            known &= not (value.consumers and party in awaited)
        elif not all(routes.may_dial(node, sender) for sender in senders):
            continue  # such terms are not valid, even if the sender only fills them out
        elif node.alive:
            answers = [routes.connected(state, node, member, value) for member in members]
            if False not in answers:
                known &= None not in answers
                found.append(name)
        else:
            found.append(name)
    return tuple(found) if known else None


def _order(worker: Worker) -> tuple[int, str]:
    return worker.order

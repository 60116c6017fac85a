"""What each event changes. A handler records the fact, and names what is to be reviewed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from nbart.grid.engine import events as ev
from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Comparisons, Replica, Task, Value
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Drop
from nbart.grid.engine.notes import Harm
from nbart.grid.engine.tasks import comparing, placement, voting
from nbart.grid.engine.values import copies, deliveries, routes
from nbart.grid.steps import DRIVER

# What the caller does.


def _submitted(state: State, event: ev.Submitted) -> None:
    plan = event.plan
    inputs = [state.values[name] for name in dict.fromkeys(plan.inputs)]
    task = state.tasks[plan.name] = Task(plan, inputs, unfinished=len(plan.outputs))
    task.comparisons = Comparisons() if plan.tolerant else None
    state.most_faulty = max(state.most_faulty, plan.faulty)
    spread = 2 * plan.faulty + 1
    for name in plan.outputs:
        value = state.values[name] = Value(
            name,
            task,
            plan.title,
            plan.consumers,
            plan.faulty_consumers,
            stays=not plan.consumers,
            spread=min(len(plan.consumers) or spread, spread),
        )
        task.outputs.append(value)
    for value in inputs:
        value.users[plan.name] = task
        tentative = bool(value.maker and value.maker.tentative)
        task.unready += value.fingerprint is None or tentative or value.raised is not None
        if value.fault and not task.input_fault:
            task.input_fault = replace(value.fault, input=value.name)
    if task.input_fault or not task.unready:
        placement.make_ready(state, task)


def _shared(state: State, event: ev.Shared) -> None:
    value = Value(event.value, None, event.title, fingerprint=event.fingerprint, settled=True)
    state.values[value.name] = value
    state.hold(value, state.driver)


def _asked(state: State, event: ev.Asked) -> None:
    if (value := state.values.get(event.value)) and not value.consumers:
        value.consumers = (DRIVER,)
        state.review(value)


def _released(state: State, event: ev.Released) -> None:
    if value := state.values.get(event.value):
        value.held = False
        state.review(value)


# What happens to workers.


def _joined(state: State, event: ev.WorkerJoined) -> None:
    _left(state, ev.WorkerLeft(event.name))
    if before := state.workers.by_name.get(event.name):
        worker = state.new_worker(event.name, before.domain, before.place)
        worker.ran, worker.outvoted = before.ran, before.outvoted
    else:
        worker = state.new_worker(event.name, event.domain, f"{event.domain} {event.place}")
    worker.kind, worker.slots = event.kind, event.slots
    worker.traits, worker.listens = event.traits, event.listens
    state.workers.add(worker)
    standings.bench_the_distrusted(state)
    for task in reversed(state.awaiting_workers.values()):
        state.review(task)


def _first_joined(state: State, event: ev.FirstWorkersJoined) -> None:
    for worker in sorted(state.workers.living, key=lambda worker: worker.order):
        state.workers.turn(worker)


def _left(state: State, event: ev.WorkerLeft) -> None:
    if not (worker := state.node(event.name)):
        return
    worker.left_because = event.why
    state.workers.remove(worker)
    voting.take_death(state, worker)
    routes.forget(state, worker)
    for limit in (worker.transfers, worker.copies_in, worker.copies_out):
        limit.waived = True
        state.review(limit)
    for value in list(worker.values.values()):
        value.lost_a_holder |= worker.name in value.holders
        if transfer := value.transfer:
            deliveries.excuse(transfer, worker.name)
            transfer.told.pop(worker.name, None)  # it may come back, and run the task again
        state.drop(value, worker)
        state.review(value)
        if value.maker and not value.holders:  # the last holder need not have been in the team
            state.review(value.maker)
    for task in state.short_of_replicas.values():
        state.review(task)


def _silent(state: State, event: ev.WorkerSilent) -> None:
    if not (worker := state.node(event.name)):
        return
    worker.silent = event.silent
    worker.woke_at = worker.woke_at if event.silent else state.now
    state.workers.refresh(worker)
    for replica in worker.teams.values():
        state.review(replica.task)
    for value in worker.values.values():
        if value.transfer:
            deliveries.note_silence(state, value.transfer, worker)
        state.review(value)


def _misbehaved(state: State, event: ev.Misbehaved) -> None:
    if worker := state.workers.by_name.get(event.worker):
        standings.offence(state, worker, Harm.MISBEHAVED, event.why, state.now)


# What nodes say.


def _running(state: State, worker: str, task: str) -> Replica | None:
    node = state.node(worker)
    return node.running.get(task) if node else None


def _began(state: State, event: ev.ReplicaBegan) -> None:
    replica = _running(state, event.worker, event.task)
    if replica and not replica.began and not replica.hung:
        replica.began, replica.since = True, state.now
        if replica.task.plan.time_limit_s is not None:  # its other deadlines have only moved later
            state.review(replica.task)


def _declined(state: State, event: ev.ReplicaDeclined) -> None:
    if replica := _running(state, event.worker, event.task):
        voting.take_refusal(state, replica, event.why)


def _ended(state: State, event: ev.ReplicaEnded) -> None:
    if replica := _running(state, event.worker, event.task):
        voting.take_vote(state, replica, event.vote)


def _compared(state: State, event: ev.Compared) -> None:
    if task := state.tasks.get(event.task):
        comparing.take_answer(state, task, event)


def _arrived(state: State, event: ev.Arrived) -> None:
    if not (node := state.node(event.node)):
        return
    value = state.values.get(event.value)
    if value is None:
        if event.value in node.recalled:  # it is still working off its backlog
            node.recalled.remove(event.value)
            node.received_at = state.now
        state.do(Drop(node.name, event.value))
    elif node.name in value.fetching:
        node.received_at = state.now
        if value.transfer:
            deliveries.arrived(state, value.transfer, node)
        if need := value.needs.get(node.name):
            copies.arrived(state, value, need)
        value.fetching.remove(node.name)
        state.hold(value, node)


def _moved(state: State, event: ev.Moved) -> None:
    if not (value := state.values.get(event.value)):
        return
    if value.transfer:
        deliveries.moved(state, value.transfer, event.node)
    if (need := value.needs.get(event.node)) and need.source:
        copies.moved(state, need)


def _missed(state: State, event: ev.Missed) -> None:
    if not (value := state.values.get(event.value)):
        return
    tentative = value.maker.tentative if value.maker else None
    if value.transfer and value.transfer.shipment.name == event.route:
        deliveries.excuse(value.transfer, event.node)
    elif tentative and event.node == DRIVER and event.route == tentative.transfer:
        tentative.answer_due = -math.inf
    elif (need := value.needs.get(event.node)) and need.source and need.source.name == event.route:
        need.due, need.why = state.now, event.why
    state.review(value)


def _unreachable(state: State, event: ev.Unreachable) -> None:
    """On its own word, a node only changes where its own copy comes from."""
    value, node, peer = state.values.get(event.value), *map(state.node, (event.node, event.peer))
    if not (value and node and peer) or peer.silent or DRIVER in (node.name, peer.name):
        return
    transfer, need = value.transfer, value.needs.get(node.name)
    if need and need.source is peer:
        need.due, need.excused = state.now, True
        state.review(value)
    elif not (transfer and node.name in transfer.waiting and peer.name in transfer.told):
        return
    routes.doubt(state, node, peer)


def _probed(state: State, event: ev.Probed) -> None:
    if (node := state.node(event.node)) and (pair := node.pairs.get(event.peer)):
        routes.take_answer(state, node, pair, event.connected)


def _transfer_ended(state: State, event: ev.TransferEnded) -> None:
    value = state.values[event.value]
    assert value.transfer
    deliveries.end(state, value, value.transfer, event)


HANDLERS: dict[type, Callable[[State, Any], None]] = {
    ev.Submitted: _submitted,
    ev.Shared: _shared,
    ev.Asked: _asked,
    ev.Released: _released,
    ev.WorkerJoined: _joined,
    ev.FirstWorkersJoined: _first_joined,
    ev.WorkerLeft: _left,
    ev.WorkerSilent: _silent,
    ev.Misbehaved: _misbehaved,
    ev.ReplicaBegan: _began,
    ev.ReplicaDeclined: _declined,
    ev.ReplicaEnded: _ended,
    ev.Compared: _compared,
    ev.Arrived: _arrived,
    ev.Moved: _moved,
    ev.Missed: _missed,
    ev.Unreachable: _unreachable,
    ev.Probed: _probed,
    ev.TransferEnded: _transfer_ended,
    ev.Tick: lambda state, event: None,
}

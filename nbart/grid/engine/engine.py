"""The grid's engine: events in, effects out.

    submitted --(inputs agreed)--> ready --(free slots)--> placed --(F + 1 votes)--> agreed
              --(each output's first transfer closes)--> finished

An event only records a fact, and names what it bears on. Each of those is then reviewed: compared
with what should be, and put right. So no rule depends on the order in which facts came.

`placement` makes teams, `voting` judges their replicas, `deliveries` runs each value's certified
transfer, and `copies` takes it wherever else it is needed.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from nbart.grid.engine import copies, deliveries, explain, placement, views, voting
from nbart.grid.engine import events as ev
from nbart.grid.engine.effects import Drop, Effect, Fault, Note, Standing
from nbart.grid.engine.records import Replica, Stage, Task, Transfer, Value, Worker
from nbart.grid.engine.rules import Rules
from nbart.grid.engine.snapshots import Snapshot, TaskView
from nbart.grid.engine.state import State, Thing
from nbart.grid.steps import DRIVER

DIAL_S = 2.0
MAX_AWAITING_WORKERS = 32  # tasks. Those behind them would only wait for workers too.


class Engine:
    def __init__(self, rules: Rules, standings: Mapping[str, Standing] | None = None) -> None:
        """`standings` are the last that an earlier engine gave out, by voter."""
        self._state = State(rules)

    @property
    def deadline(self) -> float:
        """When it next wants a Tick."""
        return self._state.timers.next

    @property
    def has_room(self) -> bool:
        """Whether another task would do more than wait behind those that it has."""
        return not self._state.ready and len(self._state.starved) <= MAX_AWAITING_WORKERS

    def snapshot(self) -> Snapshot:
        return views.of_grid(self._state)

    def task(self, name: str) -> TaskView | None:
        """Unless it has finished."""
        task = self._state.tasks.get(name)
        return views.of_task(task) if task else None

    def delivering(self, value: str) -> bool:
        """Whether the value's certified transfer is under way, so that Settled will soon come."""
        found = self._state.values.get(value)
        return bool(found and found.attempts and not found.settled)

    def widest_team(self, faulty: int | None) -> int:
        """How many produce by default: a worker of each domain, of one kind if there are enough.

        Deaths do not lower the number of liars that are tolerated below the grid's own.
        """
        return views.widest_team(self._state, faulty)

    def handle(self, event: ev.Event, now: float) -> list[Effect]:
        state = self._state
        state.now = now
        if now >= state.redial_at:
            _redial(state)
        _HANDLERS[type(event)](state, event)
        for thing in state.timers.expired(now):
            state.review(thing)
        while True:
            while state.changed:
                _review(state, state.changed.popitem(last=False)[0])
            placement.dispatch(state, eager=isinstance(event, ev.ReplicaEnded))
            if not state.changed:
                break
        effects, state.effects = state.effects, []
        return effects


def _review(state: State, thing: Thing | Worker) -> None:
    if isinstance(thing, Value):
        _review_value(state, thing)
    elif isinstance(thing, Task):
        voting.review(state, thing)
    elif isinstance(thing, Worker):
        placement.start_replicas(state, thing)
    elif isinstance(thing, Replica):
        voting.review_straggler(state, thing)
    elif record := state.pool.benched.get(thing):
        if state.now >= record.until:
            state.pool.lift(thing)
        else:
            state.timers.wake(thing, record.until)


def _review_value(state: State, value: Value) -> None:
    if value.name not in state.values:
        return
    if task := value.maker:
        if task.agreed is None:
            if not value.wanted and not any(output.wanted for output in task.outputs):
                state.give_up(task, None)
            return
        if value.transfer:
            deliveries.tend(state, value, task, value.transfer)
        else:
            deliveries.begin(state, value, task)
    if value.wanted and not value.fault:
        copies.tend(state, value)
    elif value.settled and not value.wanted:
        for node in list(value.nodes.values()):
            state.drop(value, node)
        state.timers.cancel(value)
        del state.values[value.name]


# What the caller does.


def _submitted(state: State, event: ev.Submitted) -> None:
    plan = event.plan
    inputs = [state.values[name] for name in dict.fromkeys(plan.inputs)]
    task = state.tasks[plan.name] = Task(plan, inputs, unsettled=len(plan.outputs))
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
        task.unready += value.fingerprint is None or bool(value.raised)
        if value.fault and not task.doom:
            task.doom = Fault(value.fault.cause, value.fault.text, value.name)
    if task.doom or not task.unready:
        voting.make_ready(state, task)


def _shared(state: State, event: ev.Shared) -> None:
    value = Value(event.value, None, event.title, fingerprint=event.fingerprint)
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
    seat = f"{event.domain} {event.place}"  # never equal to a domain's name
    state.pool.add(Worker(event.name, event.domain, seat, event.kind, event.slots, event.traits))
    for task in reversed(state.starved.values()):
        state.review(task)


def _first_joined(state: State, event: ev.FirstWorkersJoined) -> None:
    for worker in sorted(state.pool.living, key=lambda worker: worker.order):
        state.pool.turn(worker)


def _left(state: State, event: ev.WorkerLeft) -> None:
    if not (worker := state.node(event.name)):
        return
    state.pool.remove(worker)
    for replica in list(worker.teams.values()):
        task = replica.task
        if replica.stage is Stage.RUNNING:
            task.deaths += 1
            task.lates -= replica.late  # or its successor could hang, and never be replaced
            state.do(
                Note(task.plan.name, f"{worker.name} failed in {task.plan.title}: {event.why}")
            )
        if replica.stage is not Stage.STANDING_BY or not task.plan.standby:
            task.gone.append((worker, event.why))
        state.dismiss(replica)
    for replica in worker.running.values():
        state.timers.cancel(replica)
    worker.running.clear()
    for value in list(worker.values.values()):
        value.bereaved |= worker.name in value.holders
        value.needs.pop(worker.name, None)
        if value.transfer:
            deliveries.excuse(value.transfer, worker.name)
        state.drop(value, worker)
        state.review(value)
    for task in state.hungry.values():
        state.review(task)


def _silent(state: State, event: ev.WorkerSilent) -> None:
    if worker := state.node(event.name):
        worker.silent = event.silent
        state.pool.refresh(worker)
        for replica in worker.teams.values():
            state.review(replica.task)
        for value in worker.values.values():
            if value.transfer and not event.silent:  # it gets the time that it has missed
                _moved_transfer(state, value.transfer)
            state.review(value)


# What nodes say.


def _ended(state: State, event: ev.ReplicaEnded) -> None:
    if (worker := state.node(event.worker)) and (replica := worker.running.get(event.task)):
        voting.take_vote(state, replica, event.vote)


def _declined(state: State, event: ev.ReplicaDeclined) -> None:
    _ended(state, ev.ReplicaEnded(event.task, event.worker, ev.Vote((), ev.Failure(event.why))))


def _arrived(state: State, event: ev.Arrived) -> None:
    if not (node := state.node(event.node)):
        return
    value = state.values.get(event.value)
    if value is None:
        state.do(Drop(node.name, event.value))
    elif value.fingerprint and node.name in value.nodes:  # or else a Drop is on its way
        if (transfer := value.transfer) and node.name in transfer.waiting:
            del transfer.waiting[node.name]
            transfer.arrived += 1
            transfer.moved_at = state.now
        value.fetching.discard(node.name)
        state.hold(value, node)


def _moved(state: State, event: ev.Moved) -> None:
    if not (value := state.values.get(event.value)):
        return
    if (transfer := value.transfer) and event.node in transfer.waiting:
        _moved_transfer(state, transfer)
    if (need := value.needs.get(event.node)) and need.source:
        need.due = min(state.now + copies.allowance_s(state, need), need.limit)


def _moved_transfer(state: State, transfer: Transfer) -> None:
    transfer.moved_at = max(transfer.moved_at, min(state.now, transfer.limit))


def _missed(state: State, event: ev.Missed) -> None:
    if not (value := state.values.get(event.value)):
        return
    if value.transfer and value.transfer.shipment.name == event.route:
        deliveries.excuse(value.transfer, event.node)
    elif (need := value.needs.get(event.node)) and need.source and need.source.name == event.route:
        need.due, need.why = state.now, event.why
    state.review(value)


def _unreachable(state: State, event: ev.Unreachable) -> None:
    value, node, peer = state.values.get(event.value), *map(state.node, (event.node, event.peer))
    if not (value and node and peer) or peer.silent or DRIVER in (node.name, peer.name):
        return
    transfer, need = value.transfer, value.needs.get(node.name)
    # A producer dials only once it is told to produce.
    told_at = transfer.told.get(peer.name, state.now) if transfer else state.now
    if transfer and node.name in transfer.waiting and state.now >= told_at + DIAL_S:
        deliveries.excuse(transfer, node.name)
    elif need and need.source is peer:
        need.due = state.now
    else:
        return
    if node.reaches(peer) and node is not peer:
        node.hidden = peer.hidden = True
        state.redial_at = min(state.redial_at, state.now + state.redial_s)
        one, other = sorted((node, peer), key=lambda worker: worker.order)
        state.warn_once(f"{one.name} {other.name}", explain.unreachable(one, other))
    state.review(value)


def _redial(state: State) -> None:
    """The network may have been mended. If not, finding that out again costs some seconds."""
    for worker in state.pool.living:
        worker.hidden = False
    state.redial_at, state.redial_s = math.inf, 2 * state.redial_s


def _transfer_ended(state: State, event: ev.TransferEnded) -> None:
    value = state.values[event.value]
    assert value.transfer
    deliveries.end(state, value, value.transfer, event.certified)


_HANDLERS: dict[type, Callable[[State, Any], None]] = {
    ev.Submitted: _submitted,
    ev.Shared: _shared,
    ev.Asked: _asked,
    ev.Released: _released,
    ev.WorkerJoined: _joined,
    ev.WorkerLeft: _left,
    ev.WorkerSilent: _silent,
    ev.FirstWorkersJoined: _first_joined,
    ev.Misbehaved: lambda state, event: None,
    ev.ReplicaBegan: lambda state, event: None,
    ev.Probed: lambda state, event: None,
    ev.ReplicaDeclined: _declined,
    ev.ReplicaEnded: _ended,
    ev.Arrived: _arrived,
    ev.Moved: _moved,
    ev.Missed: _missed,
    ev.Unreachable: _unreachable,
    ev.TransferEnded: _transfer_ended,
    ev.Tick: lambda state, event: None,
}

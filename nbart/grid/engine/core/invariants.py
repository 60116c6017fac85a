"""What holds between any two events. Checking it takes time in proportion to the whole state."""

from collections import Counter

from nbart.grid.engine.core.limits import Limit
from nbart.grid.engine.core.records import Stage, Task, Value, Worker
from nbart.grid.engine.core.state import State


def check(state: State) -> None:
    """Raises AssertionError."""
    assert not state.changed
    for queue in (state.ready, state.awaiting_workers, state.short_of_replicas):
        assert queue.keys() <= state.tasks.keys()
    _check_limits(state)
    for worker in state.workers.by_name.values():
        _check_worker(state, worker)
    for task in state.tasks.values():
        _check_task(state, task)
    for value in state.values.values():
        _check_value(state, value)


def _check_limits(state: State) -> None:
    counts = Counter[Limit[Value]]()
    for value in state.values.values():
        if value.transfer:
            counts.update(member.transfers for member in value.transfer.members.values())
        for need in value.needs.values():
            if need.source:
                counts.update((need.source.copies_out, need.node.copies_in))
    for node in (state.driver, *state.workers.living):
        for limit in (node.transfers, node.copies_in, node.copies_out):
            assert limit.open == counts[limit], node.name
            assert limit.full or not limit.front, node.name
            assert not limit.queue or limit.open + limit.tickets >= limit.most, node.name


def _check_worker(state: State, worker: Worker) -> None:
    workers = state.workers
    usable = worker.responsive and not workers.is_benched(worker)
    assert (worker in workers.usable[None]) == usable, worker.name
    assert (worker in workers.free[None]) == (usable and worker.load < worker.slots), worker.name
    assert len(worker.running) <= worker.slots, worker.name
    assert worker.alive or not (worker.teams or worker.running or worker.values), worker.name
    assert worker.asked.keys() <= worker.teams.keys() <= state.tasks.keys(), worker.name
    assert worker.values.keys() <= state.values.keys(), worker.name
    idle = len(worker.running) < worker.slots and worker not in state.held_back
    assert not idle or all(replica.missing for replica in worker.asked.values()), worker.name


def _check_task(state: State, task: Task) -> None:
    name = task.plan.name
    voters = [task.voter(replica.worker) for replica in task.team.values()]
    assert len(set(voters)) == len(voters), f"two members of {name} share a domain"
    assert task.unfinished == sum(value.maker is task for value in task.outputs) > 0, name
    assert task.placed or task.unready or name in state.ready or name in state.awaiting_workers, (
        name
    )
    assert all(value.users[name] is task for value in task.inputs), name
    named = {*task.named, *(task.party(replica.worker) for replica in task.team.values())}
    assert task.unpaid or task.informed.isdisjoint(named), f"a producer of {name} has seen it"
    if task.unchecked:
        assert task.plan.may_go_unchecked, name
        assert task.team.keys() <= {task.backers[0].worker.name}, f"{name} judges by one's word"
    elif task.agreed:
        backers = {replica.voter for replica in task.backers}
        assert len(backers) > task.plan.faulty, f"{name} is agreed by too few"
    assert task.agreed or not any(it.in_between or it.right for it in task.team.values()), name
    for worker, replica in task.team.items():
        assert replica.worker.teams[name] is replica, name
        assert (name in replica.worker.asked) == (replica.stage is Stage.ASKED), name
        assert (name in replica.worker.running) == (replica.stage is Stage.RUNNING), name
        assert all(name in value.needs[worker].replicas for value in replica.missing.values())


def _check_value(state: State, value: Value) -> None:
    assert value.wanted or value.maker, f"{value.name} is held for nobody"
    assert value.holders.keys() | value.needs.keys() <= value.nodes.keys(), value.name
    assert not value.holders.keys() & value.needs.keys(), value.name
    assert all(value.name in node.values for node in value.nodes.values()), value.name
    assert value.holders or value.fault or value.maker, f"{value.name} is nowhere"
    assert not (value.transfer and value.settled), value.name
    if value.transfer:
        faulty = value.transfer.shipment.faulty_producers
        assert len(value.transfer.expected.standby) <= faulty, value.name

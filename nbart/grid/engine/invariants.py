"""What holds between any two events. Checking it takes time in proportion to the whole state."""

from nbart.grid.engine.engine import Engine
from nbart.grid.engine.records import Stage, Task, Value, Worker, camp
from nbart.grid.engine.state import State


def check(engine: Engine) -> None:
    """Raises AssertionError."""
    state = engine._state
    assert not state.changed
    for queue in (state.ready, state.starved, state.hungry):
        assert queue.keys() <= state.tasks.keys()
    for worker in state.pool.workers.values():
        _check_worker(state, worker)
    for task in state.tasks.values():
        _check_task(state, task)
    for value in state.values.values():
        _check_value(state, value)


def _check_worker(state: State, worker: Worker) -> None:
    pool = state.pool
    usable = worker.responsive and not pool.is_benched(worker)
    assert (worker in pool.usable[None]) == usable, worker.name
    assert (worker in pool.free[worker.kind]) == (usable and worker.free), worker.name
    assert len(worker.running) <= worker.slots, worker.name
    assert worker.alive or not (worker.teams or worker.running or worker.values), worker.name
    assert worker.asked.keys() <= worker.teams.keys() <= state.tasks.keys(), worker.name
    assert worker.values.keys() <= state.values.keys(), worker.name
    idle = len(worker.running) < worker.slots
    assert not idle or all(replica.missing for replica in worker.asked.values()), worker.name


def _check_task(state: State, task: Task) -> None:
    name = task.plan.name
    voters = [task.voter(replica.worker) for replica in task.team.values()]
    assert len(set(voters)) == len(voters), f"two members of {name} share a domain"
    assert task.unsettled == sum(not value.settled for value in task.outputs) > 0, name
    assert task.placed or task.unready or name in state.ready or name in state.starved, name
    assert all(value.users[name] is task for value in task.inputs), name
    if agreed := task.agreed:
        backers = sum(camp(vote) == camp(agreed) for _, vote in task.votes.values())
        assert backers > task.plan.faulty, f"{name} is agreed by too few"
    for worker, replica in task.team.items():
        assert replica.worker.teams[name] is replica, name
        assert (name in replica.worker.asked) == (replica.stage is Stage.ASKED), name
        assert (name in replica.worker.running) == (replica.stage is Stage.RUNNING), name
        assert all(name in value.needs[worker].replicas for value in replica.missing.values())


def _check_value(state: State, value: Value) -> None:
    assert value.wanted or not value.settled, f"{value.name} is held for nobody"
    assert value.holders.keys() | value.needs.keys() <= value.nodes.keys(), value.name
    assert not value.holders.keys() & value.needs.keys(), value.name
    assert all(value.name in node.values for node in value.nodes.values()), value.name
    assert value.holders or value.fault or not value.settled, f"{value.name} is nowhere"
    assert not (value.transfer and value.settled), value.name
    if value.transfer:
        faulty = value.transfer.shipment.faulty_producers
        assert len(value.transfer.expected.standby) <= faulty, value.name

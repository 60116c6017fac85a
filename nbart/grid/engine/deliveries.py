"""A value's first delivery: a certified transfer from the team that made it."""

import math

from nbart.grid.engine import placement
from nbart.grid.engine.effects import (
    Abandon,
    Consume,
    Expect,
    Expire,
    Observe,
    Produce,
    Shipment,
)
from nbart.grid.engine.records import Replica, Stage, Task, Transfer, Value, Worker
from nbart.grid.engine.state import State
from nbart.grid.steps import DRIVER

MAX_ATTEMPTS = 4
MIN_RATE_BYTES_PER_S = 32 * 1024  # bounds what a node can gain by saying that a value moves
PER_TRANSFER_S = 0.1  # for each other transfer that the same node has open


def begin(state: State, value: Value, task: Task) -> None:
    """Open the transfer, once it is known where to and enough holders answer."""
    unwanted = (
        not value.wanted and not value.attempts
    )  # what was begun is seen through, for its pay
    if unwanted or value.fault or task.exhausted or value.attempts >= MAX_ATTEMPTS:
        state.settle(value)
        return
    consumers, faulty_consumers = _destination(value, task)
    if not consumers:
        return
    if sum(_can_send(replica, value) for replica in task.team.values()) < task.plan.quorum:
        if not task.pressed:
            task.pressed = True
            state.review(task)
        return
    if value.attempts:
        placement.top_up(state, task)
    producers = _producers(state, value, task)
    nodes = [node for name in consumers if (node := state.node(name))]
    if (
        value.attempts >= MAX_ATTEMPTS // 2
        or len(nodes) < len(consumers) - faulty_consumers
        or any(not node.reaches(p) for node in nodes if node.hidden for p in producers)
    ):  # every worker reaches the driver, and can take its copy from there
        consumers, faulty_consumers, nodes = (DRIVER,), 0, [state.driver]
    assert value.fingerprint
    value.attempts += 1
    shipment = Shipment(
        value.name if value.attempts == 1 else f"{value.name}.{value.attempts}",
        value.name,
        value.fingerprint,
        tuple(worker.name for worker in producers),
        consumers,
        task.plan.faulty,
        faulty_consumers,
    )
    _open(state, value, task, shipment, nodes)


def _can_send(replica: Replica, value: Value) -> bool:
    worker = replica.worker
    return replica.right and (not worker.silent or (worker.frozen and not value.attempts))


def _destination(value: Value, task: Task) -> tuple[tuple[str, ...], int]:
    if value.consumers or not value.wanted:
        return value.consumers or (DRIVER,), value.faulty_consumers
    takers = (user for user in value.users.values() if user.team)
    if not (taker := next(takers, None if value.users else task)):
        return (), 0
    team = sorted((replica.worker for replica in taker.team.values()), key=_order)
    team = [worker for worker in team if not worker.silent] or team
    return tuple(worker.name for worker in team), min(taker.plan.faulty, max(0, len(team) - 1))


def _order(worker: Worker) -> tuple[int, str]:
    return worker.order


def _producers(state: State, value: Value, task: Task) -> list[Worker]:
    """A team's worth of names: the holders, then whoever the certificate has most to say about."""
    plan, members = task.plan, list(task.team.values())
    if plan.team:
        ranked = [state.member(name) for name in plan.team]
    else:
        ranked = [r.worker for r in members if _can_send(r, value)]
        ranked += [r.worker for r in members if r.vote and r.vote.outputs and not r.right]
        ranked += [r.worker for r in members if r.stage is not Stage.STANDING_BY]
        ranked += [r.worker for r in members] + [worker for worker, _ in task.gone]
    chosen: dict[str, Worker] = {}
    for candidates in (ranked, state.pool.seen(task.apart)):
        for worker in candidates:
            if len(chosen) == plan.replicas:
                break
            chosen.setdefault(task.voter(worker), worker)
    producers = list(chosen.values()) if plan.team else sorted(chosen.values(), key=_order)
    if plan.standby:  # the first hold the data blocks, so a consumer has nothing to decode
        producers.sort(key=lambda w: w.name not in task.team or not task.team[w.name].right)
    return producers


def _open(state: State, value: Value, task: Task, shipment: Shipment, nodes: list[Worker]) -> None:
    members = _members(state, shipment)
    crowd = max(member.transfers for member in members)
    for member in members:
        member.transfers += 1
    allowance_s = state.rules.stall_s * 2 ** (value.attempts - 1) + PER_TRANSFER_S * crowd
    slowest_s = shipment.fingerprint.size_bytes * len(nodes) * (1 + crowd) / MIN_RATE_BYTES_PER_S
    transfer = value.transfer = Transfer(
        shipment,
        Expect(shipment.name, _standby(task, shipment), (), ()),
        dict.fromkeys(node.name for node in nodes),
        allowance_s,
        moved_at=state.now,
        limit=state.now + allowance_s + slowest_s + 2 * (task.longest_s or 0.0),
    )
    transfer.excused = {name: None for name in shipment.consumers if name not in transfer.waiting}
    state.do(Observe(shipment, transfer.expected.standby))
    for node in nodes:
        value.touch(node)
        value.fetching.add(node.name)
        state.do(Consume(node.name, shipment))
    if value.attempts > 1:
        _wake_standbys(state, task, shipment)
    tend(state, value, task, transfer)


def _members(state: State, shipment: Shipment) -> list[Worker]:
    return [state.member(name) for name in (*shipment.producers, *shipment.consumers)]


def _standby(task: Task, shipment: Shipment) -> tuple[str, ...]:
    """Those who were never asked, which includes whoever only fills a place in the terms."""
    asked = {name for name, r in task.team.items() if r.stage is not Stage.STANDING_BY}
    asked.update(worker.name for worker, _ in (*task.gone, *task.barred))
    return tuple(name for name in shipment.producers if name not in asked)


def tend(state: State, value: Value, task: Task, transfer: Transfer) -> None:
    if transfer.expiring:
        return
    shipment = transfer.shipment
    members = [task.team[name] for name in shipment.producers if name in task.team]
    for replica in members:
        if replica.vote and replica.vote.outputs and replica.worker.name not in transfer.told:
            transfer.told[replica.worker.name] = transfer.moved_at = state.now
            state.do(Produce(replica.worker.name, shipment))
    allowance_s = transfer.allowance_s
    if any(node and node.frozen for node in map(state.node, (*transfer.told, *transfer.waiting))):
        allowance_s += 2 * (task.longest_s or 0.0)  # for the replica that has frozen it to end
    stalled = state.now >= transfer.moved_at + allowance_s
    transfer.stalled |= stalled
    holders = sum(replica.right for replica in members)
    if not transfer.delivered and (stalled or holders < task.plan.quorum):
        _wake_standbys(state, task, shipment)
    computing = sum(replica.pending and not replica.hung for replica in members)
    _expect(state, task, transfer)
    due = math.inf if computing else transfer.moved_at + _patience_s(state, transfer, allowance_s)
    in_vain = not transfer.delivered and (
        holders + computing < task.plan.quorum
        or transfer.arrived + len(transfer.waiting) < transfer.needed
    )
    if in_vain or state.now >= due:
        transfer.expiring = True
        state.do(Expire(shipment.name))
    else:
        state.timers.wake(value, due if stalled else transfer.moved_at + allowance_s)


def _patience_s(state: State, transfer: Transfer, allowance_s: float) -> float:
    if transfer.delivered:  # only rewards are at stake
        return max(allowance_s, state.rules.grace_s)
    nodes = map(state.node, (*transfer.told, *transfer.waiting))
    return 4 * allowance_s if any(node and node.silent for node in nodes) else allowance_s


def _wake_standbys(state: State, task: Task, shipment: Shipment) -> None:
    for name in shipment.producers:
        replica = task.team.get(name)
        if replica and replica.stage is Stage.STANDING_BY and replica.worker.responsive:
            placement.ask(state, replica)


def _expect(state: State, task: Task, transfer: Transfer) -> None:
    shipment = transfer.shipment
    standby = _standby(task, shipment)

    def owes(name: str) -> bool:
        replica = task.team.get(name)
        return bool(replica and (name in transfer.told or (replica.pending and not replica.hung)))

    excused = tuple(name for name in shipment.producers if name not in standby and not owes(name))
    expected = Expect(shipment.name, standby, excused, tuple(transfer.excused))
    if expected != transfer.expected:
        transfer.expected = expected
        state.do(expected)


def excuse(transfer: Transfer, consumer: str) -> None:
    if consumer in transfer.shipment.consumers:
        transfer.waiting.pop(consumer, None)
        transfer.excused[consumer] = None


def end(state: State, value: Value, transfer: Transfer, certified: bool) -> None:
    """Only a transfer that pays nobody is tried again, so a delivery is paid once."""
    task, shipment, value.transfer = value.maker, transfer.shipment, None
    assert task
    for member in _members(state, shipment):
        member.transfers -= 1
    if certified:
        state.settle(value, shipment.name)
        return
    for name in dict.fromkeys((*transfer.told, *shipment.consumers)):
        if state.node(name):
            state.do(Abandon(name, shipment.name))
    state.review(task)

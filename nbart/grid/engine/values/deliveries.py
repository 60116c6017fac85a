"""A value's first delivery: a certified transfer from the team that made it."""

import math

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.limits import Turn
from nbart.grid.engine.core.records import Stage, Task, Tentative, Transfer, Value, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import (
    Abandon,
    Consume,
    Earnings,
    Expect,
    Expire,
    Observe,
    Produce,
    Shipment,
)
from nbart.grid.engine.events import TransferEnded
from nbart.grid.engine.notes import Harm
from nbart.grid.engine.tasks import placement
from nbart.grid.engine.values import parties, routes
from nbart.grid.steps import DRIVER

MAX_ATTEMPTS = 4
MIN_RATE_BYTES_PER_S = 32 * 1024  # bounds what a node can gain by saying that a value moves
PER_TRANSFER_S = 0.1  # for each other transfer that the same node has open
MAX_BACKLOG_WAITS = 4  # times the usual patience, for a consumer that is busy with other values
ANSWER_S = 60.0  # for the driver's node to check the digest of a value that has come


def begin(state: State, value: Value, task: Task) -> None:
    """Open the transfer, once it is known where to, enough holders answer, and all have room."""
    if task.unchecked and value.attempts:  # it has arrived, or the task gets its whole team
        if not task.tentative:
            state.settle(value)
        return
    pointless = not (value.wanted or value.promised) or value.fault
    if pointless or task.unpaid or value.attempts >= MAX_ATTEMPTS:
        state.settle(value)
        return
    wanted, faulty = parties.destination(value, task)
    if not wanted:
        return
    senders = sum(parties.can_send(replica, value) for replica in task.team.values())
    if senders < task.quorum:
        adopting = sum(it.adopting and it.missed_at is None for it in task.team.values())
        if senders + adopting >= task.quorum:
            value.promised = True
        elif not task.needs_senders:
            task.needs_senders = True
            state.review(task)
        return
    value.promised = True
    if value.attempts:
        placement.renew_standbys(state, task)
    producers = parties.producers(state, value, task)
    if value.attempts >= MAX_ATTEMPTS // 2:
        wanted, faulty = (DRIVER,), 0
    if (consumers := parties.consumers(state, value, task, producers, wanted)) is None:
        return
    if len(consumers) <= faulty:  # the holders can stand in, so that an honest consumer is left
        holders = tuple(w.name for w in producers if w.name in value.holders and not w.silent)
        wanted = tuple(dict.fromkeys((*consumers, *holders)))
        if not value.consumers:
            consumers = parties.consumers(state, value, task, producers, wanted)
            if consumers is None:
                return
    nodes = [node for name in consumers if (node := state.node(name))]
    if len(consumers) <= faulty or len(nodes) < len(consumers) - faulty:
        # Every worker reaches the driver, and can take its copy from there.
        consumers, faulty, nodes = (DRIVER,), 0, [state.driver]
    members = [*nodes, *(w for w in producers if w.name in value.holders), state.driver]
    if _has_turn(state, value, members):
        assert value.fingerprint
        value.attempts += 1
        name = value.name if value.attempts == 1 else f"{value.name}.{value.attempts}"
        names = tuple(worker.name for worker in producers)
        task.named.update((task.party(worker), worker) for worker in producers)
        liars = 0 if task.unchecked else task.plan.faulty
        shipment = Shipment(name, value.name, value.fingerprint, names, consumers, liars, faulty)
        _open(state, value, task, shipment, nodes, {member.name: member for member in members})


def _has_turn(state: State, value: Value, members: list[Worker]) -> bool:
    for member in members:
        if member.transfers.full:
            value.turn = value.turn or Turn(value)
            value.turn.wait_for(member.transfers)
            state.queued.add(value)
            return False
    if value.turn:
        state.end_turn(value.turn)
        state.queued.discard(value)
    return True


def _open(
    state: State,
    value: Value,
    task: Task,
    shipment: Shipment,
    consumers: list[Worker],
    members: dict[str, Worker],
) -> None:
    crowd, now = max(member.transfers.open for member in members.values()), state.now
    for member in members.values():
        member.transfers.open += 1
    allowance_s = state.rules.stall_s * 2 ** (value.attempts - 1) + PER_TRANSFER_S * crowd
    load_bytes = shipment.fingerprint.size_bytes * len(consumers) * (1 + crowd)
    standby = parties.standbys(task, shipment.producers)
    agreeing = parties.agreeing(task, shipment.producers)
    transfer = value.transfer = Transfer(
        shipment,
        Expect(shipment.name, standby, (), (), agreeing),
        {node.name: now for node in consumers},
        members,
        allowance_s,
        opened_at=now,
        moved_at=now,
        crowded=crowd > 0,
        limit=now + allowance_s + load_bytes / MIN_RATE_BYTES_PER_S + 2 * (task.longest_s or 0.0),
    )
    transfer.excused = {name: None for name in shipment.consumers if name not in transfer.waiting}
    transfer.paused = {name for name, member in members.items() if member.silent}
    earnings = Earnings(task.plan.name, task.plan.earning_calls, task.plan.credit, task.quickest_s)
    state.do(Observe(shipment, standby, earnings, agreeing))
    for node in consumers:
        parties.inform(value, node)
        state.do(Consume(node.name, shipment))
    trusted = task.plan.quorum
    if state.stallers:
        holders = value.holders.values()
        trusted = sum(not standings.may_stall(state, holder) for holder in holders)
    if value.attempts > 1 or trusted < task.plan.quorum:
        _wake_standbys(state, task, shipment)
    tend(state, value, task, transfer)


def tend(state: State, value: Value, task: Task, transfer: Transfer) -> None:
    if transfer.delivered:
        _vacate(state, transfer)
    if transfer.expiring:
        return
    shipment, now = transfer.shipment, state.now
    holders = computing = 0
    for name in shipment.producers:
        if replica := task.team.get(name):
            holders += replica.right
            computing += replica.awaited
            has_bytes = replica.vote and replica.vote.outputs and not replica.in_between
            if has_bytes and name not in transfer.told:
                transfer.told[name] = transfer.told_at = transfer.moved_at = now
                state.do(Produce(name, shipment, replica.adopted))
    allowance_s = transfer.allowance_s
    silent = [node for name in transfer.paused if (node := state.node(name)) and node.silent]
    if any(node.frozen for node in silent):
        allowance_s += 2 * (task.longest_s or 0.0)  # for the replica that has frozen it to end
    # Each consumer has a clock of its own, or a faulty one could hide that another gets nothing.
    stalls_at = max(transfer.told_at, min(transfer.waiting.values(), default=math.inf))
    stalls_at += allowance_s
    if now >= stalls_at or (holders < task.quorum and not transfer.delivered):
        _hold_up(state, task, transfer)
        computing = sum(task.team[name].awaited for name in shipment.producers if name in task.team)
        if computing:
            _vacate(state, transfer, everywhere=True)
    _expect(state, task, transfer)
    patience_s = _patience_s(state, transfer, allowance_s, bool(silent))
    due = math.inf if computing else _last_progress(state, transfer, patience_s) + patience_s
    in_vain = not transfer.delivered and (
        holders + computing < task.quorum
        or transfer.arrived + len(transfer.waiting) < transfer.needed
    )
    if in_vain or now >= due:
        transfer.expiring = True
        state.do(Expire(shipment.name))
    else:
        state.timers.wake(value, due if now >= stalls_at else min(due, stalls_at))


def _vacate(state: State, transfer: Transfer, everywhere: bool = False) -> None:
    """A transfer that only waits for replicas leaves room for those that carry their inputs."""
    for name in list(transfer.members):
        if everywhere or name not in transfer.waiting:
            state.vacate(transfer.members.pop(name).transfers)


def _hold_up(state: State, task: Task, transfer: Transfer) -> None:
    transfer.held_up_at = min(transfer.held_up_at, state.now)
    task.needs_stragglers = True
    _wake_standbys(state, task, transfer.shipment)
    for name in transfer.waiting if transfer.delivered else ():
        # Others have the value, so this one must not keep their next transfers in its queue.
        if name != DRIVER and (member := transfer.members.get(name)):
            member.transfers.waived = True
            state.review(member.transfers)


def _last_progress(state: State, transfer: Transfer, patience_s: float) -> float:
    """A consumer that others have left behind keeps its reward while it works off its backlog."""
    if not (transfer.delivered and transfer.waiting):
        return transfer.moved_at
    received_at = max(state.member(name).received_at for name in transfer.waiting)
    latest = transfer.moved_at + (MAX_BACKLOG_WAITS - 1) * patience_s
    return max(transfer.moved_at, min(received_at, latest))


def _patience_s(state: State, transfer: Transfer, allowance_s: float, silence: bool) -> float:
    if not transfer.delivered:
        return 4 * allowance_s if silence else allowance_s
    # Only rewards are at stake. A block that is still on its way may take as long as the others.
    if transfer.held_up and not transfer.paused and not transfer.crowded:
        return max(allowance_s, transfer.delivered_at - transfer.told_at)
    return max(allowance_s, state.rules.grace_s, transfer.delivered_at - transfer.opened_at)


def _wake_standbys(state: State, task: Task, shipment: Shipment) -> None:
    for name in shipment.producers:
        replica = task.team.get(name)
        if replica and replica.stage is Stage.STANDING_BY and replica.worker.responsive:
            placement.ask(state, replica)


def _expect(state: State, task: Task, transfer: Transfer) -> None:
    shipment, team, before = transfer.shipment, task.team, transfer.expected
    standby = parties.standbys(task, shipment.producers)
    excused = tuple(
        name
        for name in shipment.producers
        if name not in standby
        and not (name in team and (name in transfer.told or team[name].awaited))
    )
    # The observer takes no more standbys than faults. Any others have replaced one that has died.
    standby, excused = (
        standby[: shipment.faulty_producers],
        excused + standby[shipment.faulty_producers :],
    )
    agreeing = {**before.agreeing, **parties.agreeing(task, shipment.producers)}
    if (standby, excused, len(transfer.excused), len(agreeing)) != (
        before.standby,
        before.excused_producers,
        len(before.excused_consumers),
        len(before.agreeing),
    ):
        consumers = tuple(transfer.excused)
        transfer.expected = Expect(shipment.name, standby, excused, consumers, agreeing)
        state.do(transfer.expected)


# What it learns.


def arrived(state: State, transfer: Transfer, node: Worker) -> None:
    if transfer.waiting.pop(node.name, None) is not None:
        transfer.arrived += 1
        transfer.moved_at = state.now
        if transfer.arrived == transfer.needed:
            transfer.delivered_at = state.now
        if not transfer.held_up:
            node.transfers.waived = False


def moved(state: State, transfer: Transfer, consumer: str) -> None:
    if consumer in transfer.waiting:
        at = min(state.now, transfer.limit)
        transfer.waiting[consumer] = max(transfer.waiting[consumer], at)
        transfer.moved_at = max(transfer.moved_at, at)


def note_silence(state: State, transfer: Transfer, node: Worker) -> None:
    if node.name not in transfer.shipment.consumers and node.name not in transfer.told:
        return
    transfer.paused.add(node.name)
    if not node.silent:  # it gets the time that it has missed
        transfer.moved_at = max(transfer.moved_at, min(state.now, transfer.limit))


def excuse(transfer: Transfer, consumer: str) -> None:
    if consumer in transfer.shipment.consumers:
        transfer.waiting.pop(consumer, None)
        transfer.excused[consumer] = None


def end(state: State, value: Value, transfer: Transfer, ended: TransferEnded) -> None:
    """Only a transfer that pays nobody is tried again, so a delivery is paid once."""
    task, shipment, value.transfer = value.maker, transfer.shipment, None
    assert task
    _vacate(state, transfer, everywhere=True)
    if ended.certified:
        for name in shipment.producers:
            if name in ended.unpaid:
                if (replica := task.team.get(name)) and replica.right:
                    _blame(state, task, transfer, replica.worker)
            elif task.party(worker := state.member(name)) not in task.computed:
                standings.offence(state, worker, Harm.UNASKED, task.plan.title, state.now)
    if task.tentative:
        _end_tentative(state, task, transfer, task.tentative, ended.certified)
        state.review(value)
    if ended.certified:
        if not (task.tentative and task.unchecked):
            state.settle(value, shipment.name)
        return
    for name in dict.fromkeys((*transfer.told, *shipment.consumers)):
        if state.node(name):
            state.do(Abandon(name, shipment.name))
    state.review(task)


def _end_tentative(
    state: State, task: Task, transfer: Transfer, tentative: Tentative, certified: bool
) -> None:
    """Terms that tolerate no liar are certified whatever their producer sends."""
    tentative.transfer, tentative.crowded = transfer.shipment.name, transfer.crowded
    tentative.answer_due = state.now + ANSWER_S if transfer.waiting else -math.inf
    if task.unchecked and certified:
        tentative.certified = transfer.shipment.name


def _blame(state: State, task: Task, transfer: Transfer, producer: Worker) -> None:
    """It voted for the value, and the certificate leaves it out. Could that be another's doing?"""
    shipment, name = transfer.shipment, producer.name
    told_at = transfer.told.get(name, math.inf)
    held_up = told_at < transfer.held_up_at < math.inf
    had_time = held_up or (transfer.expiring and told_at < math.inf)
    # The honest consumers alone must have been enough to certify it, and able to.
    enough = shipment.consumers == (DRIVER,) or shipment.faulty_consumers >= task.plan.faulty
    others = [state.member(other) for other in shipment.consumers if other != name]
    able = all(
        other.alive
        and routes.may_reach(producer, other)
        and other.name not in transfer.paused
        and other.name not in transfer.excused
        for other in others
    )
    if had_time and enough and able and name not in transfer.paused:
        judge = standings.offence if held_up and not transfer.crowded else standings.accident
        judge(state, producer, Harm.WITHHELD, task.plan.title, told_at)

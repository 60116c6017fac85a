"""Where a value is wanted after its first delivery, and from which holder it gets there."""

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.limits import Turn
from nbart.grid.engine.core.records import Need, Value, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Cause, Copy, Fault, Ready
from nbart.grid.engine.notes import Ending, Loss, Lost, Raised
from nbart.grid.engine.values import parties, routes
from nbart.grid.engine.values.deliveries import MIN_RATE_BYTES_PER_S
from nbart.grid.steps import DRIVER

ROUNDS = 3  # each holder is tried this often, with twice the time in each round
BUSY_ROUNDS = 5  # for the driver, while it has other values to take


def tend(state: State, value: Value) -> None:
    for name in value.consumers if not value.announced else ():
        if name not in value.holders and name not in value.unreached and (node := state.node(name)):
            state.need(value, node).firm = True
    if not value.holders and not value.maker:
        _lose(state, value, Loss.NOT_REPRODUCED if value.remade_otherwise else Loss.HOLDERS_LEFT)
        return
    spreads = value.settled and (value.stays or value.lost_a_holder)
    if spreads and value.holders and DRIVER not in value.holders:
        _spread(state, value)
    for need in list(value.needs.values()):
        if _adopts(value, need.node):
            continue
        if not need.firm and not need.replicas:
            state.end_need(value, need.node)
        elif _may_copy(value, need.node):
            _supply(state, value, need)
        if value.fault:
            return
    if value.consumers and not value.announced:
        _announce(state, value)
    if value.announced and not (value.maker or value.stays or value.users or value.lost_a_holder):
        _tidy(state, value)


def _adopts(value: Value, node: Worker) -> bool:
    """Then `adoption.py` sees to its copy."""
    replica = value.maker.team.get(node.name) if value.maker else None
    return bool(replica and replica.adopting)


def _may_copy(value: Value, node: Worker) -> bool:
    if value.settled:
        return True
    transfer = value.transfer
    if transfer is None or not transfer.delivered or parties.is_secret_from(value, node):
        return False
    return transfer.held_up or node.name not in transfer.waiting


def expire(state: State, value: Value) -> None:
    """End the copies that have had their time."""
    for need in value.needs.values():
        if not (source := need.source):
            continue
        if source.alive and state.now < need.due:
            state.timers.wake(value, need.due)
            continue
        state.end_copy(need)
        need.tried.add(source.name)
        need.node.bad_sources.add(source.place)
        if source.alive and not (source.silent or need.excused or _is_busy(source, need.node)):
            need.refusers += (source,)


def _is_busy(source: Worker, node: Worker) -> bool:
    return bool(source.transfers.open or node.transfers.open)


def _supply(state: State, value: Value, need: Need) -> None:
    node = need.node
    if need.source or node.silent or not value.holders:
        return
    holders = [holder for holder in value.holders.values() if routes.may_reach(holder, node)]
    if untried := [h for h in holders if h.name not in need.tried and not h.silent]:
        start(state, value, need, min(untried, key=lambda holder: _cost(state, holder, node)))
    elif node.name != DRIVER and DRIVER not in value.holders:
        state.need(value, state.driver).firm = True
    elif node.name == DRIVER and any(holder.silent for holder in holders):
        return  # it answers again, or is given up
    elif need.round + 1 < _rounds(need):
        need.round += 1
        need.tried.clear()
        state.review(value)
    elif node.name == DRIVER:
        _lose(state, value, Loss.NOT_SENT, tuple(value.holders), need.why)
    else:  # even the driver's copy does not get there, so the fault is that worker's
        for replica in list(need.replicas.values()):
            state.lose(replica, Ending.LACKED_INPUT, need.why, value.name)
        state.end_need(value, node)
        value.unreached[node.name] = node
        state.review(value)


def _rounds(need: Need) -> int:
    """A value that the driver does not get is lost, and its own backlog may be the only cause."""
    node = need.node
    busy = need.excused or node.transfers.open or node.copies_in.open
    return BUSY_ROUNDS if node.name == DRIVER and busy else ROUNDS


def _cost(state: State, source: Worker, node: Worker) -> tuple[bool, bool, bool, int]:
    doubtful = source.place in node.bad_sources or standings.may_stall(state, source)
    load = source.transfers.open + source.copies_out.open
    return doubtful, source.copies_out.full, source.name == DRIVER, load


def start(state: State, value: Value, need: Need, source: Worker) -> None:
    assert value.fingerprint
    limits = need.node.copies_in, source.copies_out
    if full := next((limit for limit in limits if limit.full), None):
        need.turn = need.turn or Turn(value)
        need.turn.wait_for(full)
        return
    state.end_turn(need.turn)
    crowd = max(limit.open for limit in limits)
    for limit in limits:
        limit.open += 1
    need.source, need.due = source, state.now + _allowance_s(state, need)
    need.excused = _is_busy(source, need.node)
    need.since = need.since if need.refusers else state.now
    slowest_s = value.fingerprint.size_bytes * (1 + crowd) / MIN_RATE_BYTES_PER_S
    need.limit = need.due + slowest_s * 2**need.round
    if source.name in value.holders:  # so that the next copy asks another
        value.holders[source.name] = value.holders.pop(source.name)
    state.timers.wake(value, need.due)
    parties.inform(value, need.node)
    state.do(Copy(need.node.name, value.name, value.fingerprint, source.name))


def _allowance_s(state: State, need: Need) -> float:
    return state.rules.stall_s * 2.0**need.round


def moved(state: State, need: Need) -> None:
    need.due = min(state.now + _allowance_s(state, need), need.limit)


def arrived(state: State, value: Value, need: Need) -> None:
    if need.source:
        need.node.bad_sources.discard(need.source.place)
    for refuser in need.refusers if need.source else ():
        if refuser is not need.source:
            standings.refused_copy(state, refuser, need.node, value.title, need.since)


def _spread(state: State, value: Value) -> None:
    """F holders may be liars, and deaths are not counted against F. So it takes 2·F + 1 to be safe.

    Where the grid has too few, the driver takes a copy.
    """
    apart = value.stays and state.workers.apart(value.spread)
    others = [*value.holders.values(), *(need.node for need in value.needs.values() if need.firm)]
    if state.driver in others:
        return
    voters = {worker.domain if apart else worker.place for worker in others}
    # A silent holder may be dead, which some backends take half a minute to notice.
    heard = {worker.domain if apart else worker.place for worker in others if not worker.silent}
    others += value.unreached.values()
    for count in range(len(voters), min(len(voters) - len(heard), value.spread) + value.spread):
        worker = _next_holder(state, value, others, apart)
        if worker is None:
            if count < value.spread:
                state.need(value, state.driver).firm = True
            return
        state.need(value, worker).firm = True
        state.workers.turn(worker, ran=False)
        others.append(worker)


def _next_holder(state: State, value: Value, others: list[Worker], apart: bool) -> Worker | None:
    """One that needs the value anyway, if there is one."""
    usable = state.workers.usable[None]
    used = {worker.domain if apart else worker.place for worker in others}
    for need in value.needs.values():
        if need.node in usable and (need.node.domain if apart else need.node.place) not in used:
            return need.node
    return usable.choose(others, not apart, lambda _: True)


def _announce(state: State, value: Value) -> None:
    """Not before the first delivery, although a consumer that is a producer too has it sooner."""
    if not value.settled and not (value.transfer and value.transfer.delivered):
        return
    awaited = [value.needs[name].node for name in value.consumers if name in value.needs]
    lacking = tuple(name for name in value.consumers if name not in value.holders)
    if len(lacking) - len(awaited) > value.faulty_consumers:
        _lose(state, value, Loss.NOT_RECEIVED, lacking)
    elif len(lacking) <= value.faulty_consumers and all(node.silent for node in awaited):
        value.announced = True
        state.do(Ready(value.name))
        if value.raised is not None:
            state.fail(value, Fault(Cause.RAISED, Raised(value.title, value.raised)))


def _tidy(state: State, value: Value) -> None:
    """A value that is with its consumers need not stay with its makers."""
    if not value.needs and not any(name in value.unreached for name in value.consumers):
        for node in list(value.nodes.values()):
            if node.name not in (*value.consumers, DRIVER) and node.name not in value.fetching:
                state.drop(value, node)


def _lose(
    state: State, value: Value, loss: Loss, nodes: tuple[str, ...] = (), detail: str = ""
) -> None:
    state.fail(value, Fault(Cause.LOST, Lost(value.title, loss, nodes, detail)))

"""Where a value is wanted after its first delivery, and from which holder it gets there."""

from nbart.grid.engine.deliveries import MIN_RATE_BYTES_PER_S
from nbart.grid.engine.effects import Cause, Copy, Fault, Ready
from nbart.grid.engine.records import Need, Value, Worker
from nbart.grid.engine.state import State
from nbart.grid.steps import DRIVER
from nbart.model.names import listed

ROUNDS = 3  # each holder is tried this often, with twice the time in each round


def tend(state: State, value: Value) -> None:
    for name in value.consumers if not value.announced else ():
        if name not in value.holders and name not in value.shunned and (node := state.node(name)):
            state.need(value, node).firm = True
    if value.settled and not value.holders:
        _lose(state, value, "all the workers that held it have left the grid")
        return
    if value.settled and (value.stays or value.bereaved) and DRIVER not in value.holders:
        _spread(state, value)
    for need in list(value.needs.values()):
        if not need.firm and not need.replicas:
            del value.needs[need.node.name]
        elif _may_copy(value, need.node):
            _supply(state, value, need)
        if value.fault:
            return
    if value.consumers and not value.announced:
        _announce(state, value)
    if value.settled and value.announced and not (value.stays or value.users or value.bereaved):
        _tidy(state, value)


def _may_copy(value: Value, node: Worker) -> bool:
    if value.settled:
        return True
    transfer = value.transfer
    if transfer is None or not transfer.delivered:
        return False
    return transfer.stalled or node.name not in transfer.waiting


def _supply(state: State, value: Value, need: Need) -> None:
    node = need.node
    if need.source and need.source.alive and state.now < need.due:
        state.timers.wake(value, need.due)
        return
    if need.source:
        need.tried.add(need.source.name)
        need.source = None
    if node.silent:
        return
    holders = [holder for holder in value.holders.values() if holder.reaches(node)]
    if untried := [h for h in holders if h.name not in need.tried and not h.silent]:
        _start(state, value, need, min(untried, key=lambda h: (h.name == DRIVER, h.transfers)))
    elif node.name != DRIVER and DRIVER not in value.holders:
        state.need(value, state.driver).firm = True
    elif node.name == DRIVER and any(holder.silent for holder in holders):
        return  # it answers again, or is given up
    elif need.round + 1 < ROUNDS:
        need.round += 1
        need.tried.clear()
        state.review(value)
    elif node.name == DRIVER:
        why = f"no copy of it came from {listed(value.holders) or 'anyone'}"
        _lose(state, value, f"{why} ({need.why})" if need.why else why)
    else:  # even the driver's copy does not get there, so the fault is that worker's
        _shun(state, value, need)


def _start(state: State, value: Value, need: Need, source: Worker) -> None:
    assert value.fingerprint
    need.source, need.due = source, state.now + allowance_s(state, need)
    need.limit = need.due + (value.fingerprint.size_bytes / MIN_RATE_BYTES_PER_S) * 2**need.round
    value.holders[source.name] = value.holders.pop(source.name)  # the next copy asks another
    state.timers.wake(value, need.due)
    value.fetching.add(need.node.name)
    state.do(Copy(need.node.name, value.name, value.fingerprint, source.name))


def allowance_s(state: State, need: Need) -> float:
    return state.rules.stall_s * 2.0**need.round


def _shun(state: State, value: Value, need: Need) -> None:
    why = f"it could not get {value.name}" + (f" ({need.why})" if need.why else "")
    for replica in list(need.replicas.values()):
        replica.task.barred.append((need.node, why))
        state.dismiss(replica)
    del value.needs[need.node.name]
    value.shunned[need.node.name] = need.node
    state.review(value)


def _spread(state: State, value: Value) -> None:
    """F holders may be liars, and deaths are not counted against F. So it takes 2·F + 1 to be safe.

    Where the grid has too few, the driver takes a copy.
    """
    apart = value.stays and state.pool.apart(value.spread)
    others = [*value.holders.values(), *(need.node for need in value.needs.values() if need.firm)]
    if state.driver in others:
        return
    voters = {worker.domain if apart else worker.seat for worker in others}
    # A silent holder may be dead, which some backends take half a minute to notice.
    heard = {worker.domain if apart else worker.seat for worker in others if not worker.silent}
    others += value.shunned.values()
    for count in range(len(voters), min(len(voters) - len(heard), value.spread) + value.spread):
        worker = state.pool.usable[None].choose(others, not apart, lambda _: True)
        if worker is None:
            if count < value.spread:
                state.need(value, state.driver).firm = True
            return
        state.need(value, worker).firm = True
        state.pool.turn(worker, ran=False)
        others.append(worker)


def _announce(state: State, value: Value) -> None:
    """Not before the first delivery, although a consumer that is a producer too has it sooner."""
    if not value.settled and not (value.transfer and value.transfer.delivered):
        return
    awaited = [value.needs[name].node for name in value.consumers if name in value.needs]
    lacking = [name for name in value.consumers if name not in value.holders]
    if len(lacking) - len(awaited) > value.faulty_consumers:
        _lose(state, value, f"it did not reach {listed(lacking)}")
    elif len(lacking) <= value.faulty_consumers and all(node.silent for node in awaited):
        value.announced = True
        state.do(Ready(value.name))
        if value.raised:
            state.fail(value, Fault(Cause.RAISED, f"{value.title} raised {value.raised}"))


def _tidy(state: State, value: Value) -> None:
    """A value that is with its consumers need not stay with its makers."""
    if not value.needs and not any(name in value.shunned for name in value.consumers):
        for node in list(value.nodes.values()):
            if node.name not in (*value.consumers, DRIVER) and node.name not in value.fetching:
                state.drop(value, node)


def _lose(state: State, value: Value, why: str) -> None:
    state.fail(value, Fault(Cause.LOST, f"the result of {value.title} is lost: {why}."))

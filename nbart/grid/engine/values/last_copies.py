"""A call may kill its workers, so it does not run on all the holders of a value at once.

What a value is spared from depends on what that costs. A task under which a worker has died may
endanger no value at all. Any other task is only kept from endangering what the caller holds, and
only if it can wait: because enough of its replicas run already, or because a copy is on its way.
A value whose maker could make the same bytes again is in no danger from those.

Values are grouped by their holders, so a worker with ten thousand has only a few groups to check.
"""

from itertools import islice

from nbart.grid.engine.core.records import Holding, Replica, Risk, Stage, Task, Value
from nbart.grid.engine.core.state import State
from nbart.grid.steps import DRIVER

MAX_HOLDERS = 32  # a value that has more is taken to be safe


def regroup(state: State, value: Value) -> None:
    holding = _holding(value)
    if holding == value.holding:
        return
    for name in value.holding[0] if value.holding else ():
        holdings = state.member(name).holdings
        if value.holding and (group := holdings.get(value.holding)):
            group.pop(value, None)
            if not group:
                del holdings[value.holding]
    value.holding = holding
    for name in holding[0] if holding else ():
        assert holding
        value.holders[name].holdings.setdefault(holding, {})[value] = None


def _holding(value: Value) -> Holding | None:
    holders = value.holders
    if DRIVER in holders or len(holders) > MAX_HOLDERS or value.fault or not value.wanted:
        return None
    # A given team takes no newcomers, so it cannot be counted on to make the value again.
    remaker = value.maker if value.maker and not value.maker.plan.team else None
    if remaker and not value.stays and DRIVER in value.consumers:
        return None  # it is on its way there, or made again
    # A silent holder may be dead already.
    names = frozenset(name for name, holder in holders.items() if not holder.silent)
    if not value.held or (remaker and _gives_same_bytes(remaker, value)):
        return names, Risk.SUSPECT
    will_spread = not value.settled or _is_spreading(value)
    return names, Risk.ANY if len(names) < value.spread and will_spread else Risk.SURPLUS


def _gives_same_bytes(task: Task, value: Value) -> bool:
    """If it is run again. A tolerant task's replicas can adopt what the driver has compared."""
    return not task.comparisons or (value, value.fingerprint) in task.comparisons.fetched


def _is_spreading(value: Value) -> bool:
    return any(need.firm and not need.node.silent for need in value.needs.values())


def all_run_one_call(value: Value) -> bool:
    """A call that has given no result yet may have started on its holders before they had it."""
    first, *others = value.holders.values()
    return any(
        not replica.task.votes and not replica.hung and all(name in it.running for it in others)
        for name, replica in first.running.items()
    )


def must_wait(state: State, replica: Replica) -> bool:
    """If it must, this also sees to the copies that it waits for."""
    task, worker = replica.task, replica.worker
    if not worker.holdings or task.agreed or (task.votes and not task.suspect):
        return False
    exposed = set(_running(task))
    surplus = len(exposed) >= task.plan.quorum
    exposed.add(worker.name)
    if task.suspect:
        exposed.update(name for other in state.suspects.values() for name in _running(other))
    least = Risk.SUSPECT if task.suspect else Risk.SURPLUS if surplus else Risk.ANY
    for (holders, risk), values in worker.holdings.items():
        if risk >= least and holders <= exposed:
            # Among those that a surplus replica waits for, one is honest, and will end or die.
            for value in islice(values, 0 if surplus else state.rules.open_copies):
                _rescue(state, value)
            return True
    return False


def _running(task: Task) -> list[str]:
    return [name for name, replica in task.team.items() if replica.stage is Stage.RUNNING]


def _rescue(state: State, value: Value) -> None:
    if not value.settled:
        if not value.hurried:
            value.hurried = True
            state.review(value)
    elif not _is_spreading(value):
        state.need(value, state.driver).firm = True

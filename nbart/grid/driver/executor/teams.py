"""Asking the workers who have kept a call's replicas from an earlier driver."""

from collections.abc import Collection
from dataclasses import replace

from nbart.grid.engine.events import Plan
from nbart.grid.engine.snapshots import Snapshot


def with_holders(plan: Plan, holders: Collection[str], snapshot: Snapshot) -> Plan:
    """Only if enough domains say that they have one, so liars alone cannot choose a team.

    The rest of the team stands by, since one that ran beside replicas that answer at once would
    seem to hang. Those are the busiest workers, because the engine asks the least busy first.
    """
    usable = [it for it in snapshot.workers if it.state in ("idle", "busy")]
    usable.sort(key=lambda it: (it.name not in holders, -it.running / it.slots))
    by_domain: dict[str, str] = {}
    for worker in usable:
        if worker.kind == usable[0].kind and len(by_domain) < plan.replicas:
            by_domain.setdefault(worker.domain, worker.name)
    team = tuple(by_domain.values())
    if len(team) < plan.replicas or sum(name in holders for name in team) < plan.quorum:
        return plan
    # If all of them hold one, all are asked, or the last would get no credit for its work.
    return replace(plan, team=team, standby=not all(name in holders for name in team))

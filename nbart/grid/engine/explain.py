"""The engine's errors and warnings, in words."""

from collections import defaultdict
from collections.abc import Sequence

from nbart.grid.engine.effects import Cause, Fault
from nbart.grid.engine.events import Plan
from nbart.grid.engine.records import Task, Worker, camp
from nbart.grid.engine.state import State
from nbart.model.names import counted, listed

MAX_TRAIT_CHARS = 60


def failure(task: Task) -> Fault:
    """Why a task's replicas have not agreed."""
    plan, votes = task.plan, sorted(task.votes.values(), key=lambda pair: pair[0].order)
    camps, troubles = defaultdict(list), defaultdict(list)
    for worker, vote in votes:
        if vote.failure:
            troubles[vote.failure.summary].append(worker.name)
        else:
            camps[camp(vote)].append(worker)
    for worker, why in sorted([*task.gone, *task.barred], key=lambda pair: pair[0].order):
        troubles[why].append(worker.name)
    facts = [f"{listed(names)} failed: {why}" for why, names in troubles.items()]
    if len(camps) > 1:
        facts.insert(0, _disagreement(list(camps.values()), plan.code, bool(troubles)))
    elif not camps and len(votes) > 1 and all(vote.outputs for _, vote in votes):
        facts.insert(0, "They all raised, and not the same exception")
    traces = [(worker, vote.failure) for worker, vote in votes if vote.failure]
    text = (
        f"{plan.title} went wrong on more of its workers than the {plan.faulty} tolerated. "
        + " ".join(fact.rstrip(".") + "." for fact in facts)
        + "".join(f"\n\nOn {w.name}:\n{trace.details}" for w, trace in traces[:1] if trace.details)
    )
    if len(camps) > 1:
        return Fault(Cause.DISPUTED, text)
    return Fault(Cause.RAISED if traces else Cause.KILLED, text)


def _disagreement(camps: Sequence[Sequence[Worker]], code: str, others_failed: bool) -> str:
    results = "; ".join(listed(worker.name for worker in workers) for workers in camps)
    first, *others = (workers[0] for workers in camps)
    if other := next((worker for worker in others if worker.kind != first.kind), None):
        return (
            f"Its results differ ({results}). The likely cause is floating point, which differs "
            f"between kinds of worker: {difference(first, other)}. Make the workers alike, or "
            "round the results"
        )
    if others_failed:
        return f"Its results differ ({results}): one is a lie, or the {code} is not deterministic"
    return (
        f"Its results differ ({results}). The likely cause is a {code} that is not deterministic: "
        "look for clocks, random numbers, hash(), the order of sets, and floating point that "
        "depends on the processor or on the number of threads"
    )


def difference(one: Worker, other: Worker) -> str:
    found = [
        f"{trait} is {here:.{MAX_TRAIT_CHARS}} on {one.name} "
        f"and {there:.{MAX_TRAIT_CHARS}} on {other.name}"
        for trait in {**one.traits, **other.traits}
        if (here := one.traits.get(trait, "absent")) != (there := other.traits.get(trait, "absent"))
    ]
    return "; ".join(found[:4]) or f"{one.name} is {one.kind} and {other.name} is {other.kind}"


def mixed_kinds(one: Worker, other: Worker, plan: Plan) -> str:
    return (
        f"no kind of worker has the {plan.replicas} domains that a team takes, so teams are mixed: "
        f"{difference(one, other)}. Results in floating point may not agree."
    )


def few_domains(count: int, plan: Plan) -> str:
    return (
        f"the workers are on {counted(count, 'machine')}, and a team takes {plan.replicas} to keep "
        f"its replicas apart. {counted(plan.faulty, 'faulty worker')} is still tolerated, but a "
        "faulty machine is not: its workers could outvote the others. Add machines, or pass "
        "`domain`."
    )


def _shortage(state: State, task: Task) -> str:
    pool, plan = state.pool, task.plan
    apart = task.apart if task.placed else pool.apart(plan.replicas)
    return (
        f"{plan.title} takes {counted(plan.replicas, 'domain' if apart else 'worker')} to tolerate "
        f"{plan.faulty} faulty, and the grid has {pool.living.voters(apart)}"
    )


def waiting_for_workers(state: State, task: Task) -> str:
    return f"{_shortage(state, task)}. Waiting up to {state.rules.join_s:g} s for more to join."


def too_few(state: State, task: Task) -> str:
    return (
        f"{_shortage(state, task)}. No more joined within {state.rules.join_s:g} s. "
        "Add workers, or tolerate fewer faults."
    )


def benched(worker: Worker, apart: bool, plan: Plan, seconds: float) -> str:
    who = f"its domain {worker.domain} is" if apart else "is"
    return f"{worker.name} was outvoted in {plan.title}, and {who} benched for {seconds:g} s"


def unreachable(one: Worker, other: Worker) -> str:
    return (
        f"{one.name} and {other.name} cannot connect: neither can dial the other, as behind NAT or "
        "a firewall. Values between them now pass through the driver."
    )

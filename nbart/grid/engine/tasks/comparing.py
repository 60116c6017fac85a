"""Which votes of a tolerant task the driver compares, and what it has found.

Equal votes need no comparison, and neither do votes of different sizes. For the rest the driver
needs both results, which their workers may withhold. Such a vote is struck out.
"""

from collections import Counter
from itertools import combinations

from nbart.grid.engine.core import standings
from nbart.grid.engine.core.records import Comparison, Replica, Task, Value, Worker, camp
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Compare
from nbart.grid.engine.events import Closeness, Compared, Fingerprint, Vote
from nbart.grid.engine.notes import Ending, Harm
from nbart.grid.steps import DRIVER

MAX_MISSES = 4  # comparisons of one task that a worker may miss by being silent


def closeness(task: Task, one: Vote, other: Vote) -> Closeness | None:
    """None until the driver has compared them."""
    if camp(one) == camp(other):
        return Closeness.CLOSE
    if not task.comparisons or _shape(one) != _shape(other):
        return Closeness.FAR
    return task.comparisons.found.get(frozenset((camp(one), camp(other))))


def _shape(vote: Vote) -> tuple[list[tuple[int, bool]], bool]:
    return [(it.size_bytes, it.raw) for it in vote.outputs], vote.failure is not None


def results(task: Task) -> list[tuple[Replica, Vote]]:
    """The votes that have outputs."""
    return [(it, it.vote) for it in task.votes.values() if it.vote and it.vote.outputs]


def support(state: State, task: Task) -> tuple[int, int]:
    """The most votes that one result may turn out to have, and the most without a long wait."""
    votes, possible, soon = results(task), 0, 0
    if not task.comparisons:
        most = max(Counter(camp(vote) for _, vote in votes).values(), default=0)
        return most, most
    for replica, vote in votes:
        found = [(other, closeness(task, vote, its)) for other, its in votes]
        close = sum(it is Closeness.CLOSE for _, it in found)
        unknown = [other for other, it in found if it is None]
        prompt = sum(_is_prompt(state, replica) and _is_prompt(state, it) for it in unknown)
        possible, soon = max(possible, close + len(unknown)), max(soon, close + prompt)
    return possible, soon


def _is_prompt(state: State, replica: Replica) -> bool:
    worker = replica.worker
    return (
        replica.missed_at is None and not worker.silent and not standings.may_stall(state, worker)
    )


def compare_votes(state: State, task: Task) -> None:
    """For a task that is not agreed yet."""
    for replica, vote in results(task):
        if not _has_bytes(task, _outputs(task, vote)) and not _computers(task, vote):
            del task.votes[
                replica.voter
            ]  # its bytes have left with it, so its voter may vote again
    votes = [vote for _, vote in results(task)]
    shapes = [_shape(vote) for vote in votes]
    for one, other in combinations(votes, 2):
        # A size that a quorum has given is an honest worker's, and not one that liars have chosen.
        if closeness(task, one, other) is None and shapes.count(_shape(one)) >= task.plan.quorum:
            compare(state, task, one, other)


def compare(state: State, task: Task, one: Vote, other: Vote) -> bool:
    """Returns whether the driver is at work on it. If not, nobody can hand it one of the two."""
    assert task.comparisons
    pair, under_way = frozenset((camp(one), camp(other))), task.comparisons.under_way
    if any(it.pair == pair for it in under_way.values()):
        return True
    sides = [_outputs(task, one), _outputs(task, other)]
    values = [value for value in sides[0] if sides[0][value] != sides[1][value]]
    if not values:  # they differ only in outputs that are done with
        task.comparisons.found[pair] = Closeness.NEAR
        state.review(task)
        return True
    ones, others = ({value: side[value] for value in values} for side in sides)
    first, second = _source(state, task, one, ones), _source(state, task, other, others)
    if not (first and second):
        return False
    if (first.name, second.name) not in under_way:  # or else the two answers would look alike
        under_way[first.name, second.name] = Comparison(
            pair, (first, second), (ones, others), state.now
        )
        state.do(
            Compare(
                task.plan.name,
                tuple(value.name for value in values),
                first.name,
                tuple(ones.values()),
                second.name,
                tuple(others.values()),
            )
        )
    return True


def _outputs(task: Task, vote: Vote) -> dict[Value, Fingerprint]:
    """Without those that are done with, whose bytes may have been dropped."""
    return {value: it for value, it in zip(task.outputs, vote.outputs, strict=True) if value.maker}


def _has_bytes(task: Task, outputs: dict[Value, Fingerprint]) -> bool:
    """Whether the driver has."""
    assert task.comparisons
    return all(
        (value, it) in task.comparisons.fetched
        or (DRIVER in value.holders and it == value.fingerprint)
        for value, it in outputs.items()
    )


def _computers(task: Task, vote: Vote) -> list[Worker]:
    return [it.worker for it in task.team.values() if it.vote and camp(it.vote) == camp(vote)]


def _holders(task: Task, values: list[Value]) -> list[Worker]:
    """Of the agreed bytes, without those that have refused to hand them over."""
    assert task.comparisons
    return [
        worker
        for name, worker in values[0].holders.items()
        if task.comparisons.misses[worker] < MAX_MISSES and all(name in v.holders for v in values)
    ]


def _source(
    state: State, task: Task, vote: Vote, outputs: dict[Value, Fingerprint]
) -> Worker | None:
    if _has_bytes(task, outputs):
        return state.driver
    assert task.comparisons
    misses = task.comparisons.misses
    workers = _holders(task, [*outputs]) if vote is task.agreed else _computers(task, vote)
    return min(
        (worker for worker in workers if not worker.silent),
        key=lambda worker: (misses[worker], standings.may_stall(state, worker)),
        default=None,
    )


def agreed_bytes_are_lost(task: Task) -> bool:
    """For some output, so that a replica which gives other bytes can neither be judged nor used."""
    assert task.agreed
    return any(
        not _has_bytes(task, {value: it}) and not _holders(task, [value])
        for value, it in _outputs(task, task.agreed).items()
    )


def take_answer(state: State, task: Task, answer: Compared) -> None:
    known = task.comparisons
    if not known or not (asked := known.under_way.pop((answer.one, answer.other), None)):
        return
    state.review(task)
    if answer.closeness is not None:
        known.found[asked.pair] = answer.closeness
        known.fetched.update(it for outputs in asked.outputs for it in outputs.items())
    elif not all(value.maker for value in asked.outputs[0]):
        return  # the workers were told to drop it meanwhile
    elif answer.one == answer.other == DRIVER:  # it cannot read what it has, and must fetch again
        known.fetched.difference_update(asked.outputs[1].items())
    else:
        for worker in asked.sources:
            withheld = worker.name in answer.withheld
            if worker.alive and worker.name != DRIVER and (withheld or not answer.withheld):
                _missed(state, task, worker, asked.since, withheld)


def _missed(state: State, task: Task, worker: Worker, since: float, withheld: bool) -> None:
    """A replica that holds the GIL silences its worker, so one that is silent is asked again."""
    assert task.comparisons
    misses = task.comparisons.misses
    guilty = withheld and not worker.was_silent_since(since)
    misses[worker] += MAX_MISSES if guilty else 1
    if guilty:
        blame(state, task, worker, Harm.WITHHELD, since)
    if (replica := task.team.get(worker.name)) and replica.vote and not replica.right:
        replica.note_miss(state.now)
        if misses[worker] >= MAX_MISSES and (replica.unjudged or not task.agreed):
            strike_out(state, replica, Ending.WITHHELD)


def blame(state: State, task: Task, worker: Worker, harm: Harm, since: float) -> None:
    """A worker that has other values to move may only be slow."""
    busy = worker.transfers.open or worker.copies_in.open or worker.copies_out.open
    (standings.accident if busy else standings.offence)(state, worker, harm, task.plan.title, since)


def review_unjudged(state: State, task: Task, replica: Replica) -> None:
    """Its vote differs from the agreed one, and has not been compared with it yet."""
    assert task.agreed
    assert replica.vote
    if not compare(state, task, task.agreed, replica.vote):
        replica.note_miss(state.now)
    if agreed_bytes_are_lost(task):
        replica.hung = True  # it stays, since another replica may yet give those very bytes
        for value in task.outputs:
            value.remade_otherwise |= not value.holders
    else:
        wait_for(state, replica)


def wait_for(state: State, replica: Replica) -> None:
    """Once it has missed its turn, it gets as long as a late replica does."""
    task = replica.task
    if replica.missed_at is None:
        return
    due = replica.missed_at + (task.longest_s or 0.0) + state.rules.grace_s
    if state.now < due:
        state.timers.wake(task, due)
    elif task.needs_senders or task.needs_stragglers:  # it may be the only honest one left
        replica.hung = True
        doubt(state, replica)
    else:
        strike_out(state, replica, Ending.SILENT)


def strike_out(state: State, replica: Replica, ending: Ending) -> None:
    """Its vote is of no use. Its voter may be asked to run the task again."""
    task = replica.task
    if not task.agreed and task.votes.get(replica.voter) is replica:
        del task.votes[replica.voter]
    doubt(state, replica)
    state.lose(replica, ending)


def doubt(state: State, replica: Replica) -> None:
    """A liar that is drawn for a spot check must gain nothing by keeping its result from it."""
    task = replica.task
    if replica is task.drawn and not replica.judged:
        task.drawn = None
        standings.caught(state, replica.worker, task.plan.title, outvoted=False)

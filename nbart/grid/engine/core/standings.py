"""What each voter has done right and wrong, and what follows from that.

A lie is an offence at once. What can befall an honest worker too, such as a hang or a death, is an
accident the first time, and an offence when it is repeated. An offender is distrusted for a while.
It is benched for that time if the grid can spare it. If not, and its harm is of a kind that
keeps others waiting, its teams ask a standby from the start.

A voter is trusted to run a task alone once it has agreed with others ten times in a row.
"""

from collections.abc import Iterable

from nbart.grid.engine.core.records import Worker
from nbart.grid.engine.core.state import Record, State
from nbart.grid.engine.effects import Caught, Standing, StandingChanged, Warn
from nbart.grid.engine.notes import Harm, Harmed
from nbart.grid.steps import DRIVER

BENCH_S = 60.0  # doubled for each offence that is not forgiven
FORGIVEN_AFTER = 100  # agreements, for each offence
MEMORY_S = 600.0  # for an accident, or a lapse
MAX_LAPSES = 3
TRUSTED_AFTER = 10  # agreements in a row
CHECKS_PER_SLOT = 2  # spot checks that may be under way


def restore(state: State, voter: str, standing: Standing) -> None:
    offences = standing.offences
    state.records[voter] = Record(standing.agreements, offences, offences, standing.streak)
    if standing.benched_s > 0:
        _distrust(state, voter, standing.benched_s)


def may_stall(state: State, worker: Worker) -> bool:
    return worker.domain in state.stallers or worker.place in state.stallers


def is_trusted(state: State, worker: Worker) -> bool:
    voter = state.workers.voter(worker)
    return state.records[voter].streak >= TRUSTED_AFTER and voter not in state.distrusted


def may_run_alone(state: State, worker: Worker) -> bool:
    """A lie takes no time, and its check does. A liar must not take every task in the meantime."""
    record = state.records[voter := state.workers.voter(worker)]
    most = CHECKS_PER_SLOT * worker.slots * len(state.workers.of(voter))
    if len(record.drawn) >= most:
        record.drawn = [it for it in record.drawn if it.awaits_check or not (it.agreed or it.over)]
    return len(record.drawn) < most and is_trusted(state, worker)


def agreed(state: State, worker: Worker, backers: Iterable[Worker]) -> None:
    """A voter that agrees only with itself has not been checked, and earns no trust by it."""
    if worker.name != DRIVER:
        record = state.records[voter := state.workers.voter(worker)]
        record.agreements += 1
        record.streak += any(state.workers.voter(other) != voter for other in backers)
        if record.unforgiven and not record.agreements % FORGIVEN_AFTER:
            record.unforgiven -= 1
        _publish(state, voter)


def end_streak(state: State, worker: Worker) -> None:
    """Its place has a record too, if the grid has had too few domains."""
    for voter in (worker.domain, worker.place):
        if (record := state.records.get(voter)) and record.streak:
            record.streak = 0
            record.streaks_ended += 1
            _publish(state, voter)


def caught(state: State, worker: Worker, title: str, outvoted: bool) -> None:
    """It has given a wrong result, or has kept one from being checked."""
    if worker.name != DRIVER:
        end_streak(state, worker)
        state.do(Caught((worker.domain, worker.place), worker.name, title, outvoted))


def accident(
    state: State, worker: Worker, harm: Harm, title: str, since: float, at: float | None = None
) -> None:
    """The harm was done at `at`, or now, in work that the worker was given at `since`."""
    record, at = state.records[state.workers.voter(worker)], state.now if at is None else at
    if since > record.harmed_at + MEMORY_S:
        record.harmed_at = at
    else:
        offence(state, worker, harm, title, since, at)


def offence(
    state: State,
    worker: Worker,
    harm: Harm,
    detail: str,
    since: float,
    at: float | None = None,
    *,
    task: str = "",
) -> None:
    """Work that was under way at the last harm adds nothing, so one power cut counts once."""
    record = state.records[voter := state.workers.voter(worker)]
    end_streak(state, worker)
    # An accident was only noted, so it must not hide a lie that was told in the meantime.
    last_at = record.offended_at if harm is Harm.LIED else record.harmed_at
    if since < last_at or worker.name == DRIVER:
        return
    record.harmed_at = record.offended_at = state.now if at is None else at
    record.offences += 1
    was_benched = voter in state.workers.benched
    # A voter that cannot be benched offends task after task. If each of those doubled its time, one
    # function that is not deterministic could cost an honest voter years.
    if voter not in state.distrusted:
        record.unforgiven += 1
    seconds = BENCH_S * 2.0 ** min(max(0, record.unforgiven - 1), 30)
    benched = _distrust(state, voter, seconds)
    if harm in (Harm.HUNG, Harm.WITHHELD, Harm.REFUSED):
        state.stallers.add(voter)
    _publish(state, voter)
    record.warnings_due -= 1
    if (benched and not was_benched) or record.warnings_due <= 0:
        record.warnings_due = 4 * record.offences
        _warn(state, worker, harm, detail, record.offences, seconds if benched else 0.0, task)


def differed(state: State, worker: Worker, title: str, task: str) -> None:
    """It was outvoted by other kinds. Its kind is its own word, so it cannot go on like that."""
    if state.is_news(Harm.DIFFERED, state.workers.voter(worker)):
        _warn(state, worker, Harm.DIFFERED, title, 0, 0.0, task)
    _lapse(state, worker, Harm.DIFFERED, title, task)


def absent(state: State, worker: Worker, title: str) -> None:
    """A replica never began. A faulty worker could delay all its tasks by never saying that."""
    _lapse(state, worker, Harm.NEVER_BEGAN, title)


def _lapse(state: State, worker: Worker, harm: Harm, title: str, task: str = "") -> None:
    """What an honest worker may do again and again is no offence, but it is left alone a while."""
    record = state.records[voter := state.workers.voter(worker)]
    record.lapses = 1 + record.lapses * (state.now < record.lapsed_at + MEMORY_S)
    record.lapsed_at = state.now
    if record.lapses >= MAX_LAPSES and voter not in state.distrusted:
        benched = _distrust(state, voter, BENCH_S)
        if harm is Harm.NEVER_BEGAN:
            state.stallers.add(voter)
        _publish(state, voter)
        if state.is_news(harm, voter, MAX_LAPSES):
            _warn(state, worker, harm, title, 0, BENCH_S if benched else 0.0, task)


def refused_copy(state: State, source: Worker, node: Worker, title: str, since: float) -> None:
    """The node has got from another what the source did not send. It takes F + 1 to be believed."""
    accusers = state.records[state.workers.voter(source)].accusers
    accusers.add(state.workers.voter(node))
    if node.name == DRIVER or len(accusers) > state.most_faulty:
        accusers.clear()
        accident(state, source, Harm.WITHHELD, title, since)


def review(state: State, voter: str) -> None:
    if state.now < state.distrusted.get(voter, 0.0):
        state.timers.wake(voter, state.distrusted[voter])
    elif state.distrusted.pop(voter, None) is not None:
        state.stallers.discard(voter)
        state.workers.lift(voter)


def bench_the_distrusted(state: State) -> None:
    """A worker has joined, so the grid may be able to spare one that it could not before."""
    for voter in state.distrusted:
        if state.workers.has_living(voter):
            state.workers.bench(voter)


def _distrust(state: State, voter: str, seconds: float) -> bool:
    """Whether it is benched too."""
    state.distrusted[voter] = max(state.distrusted.get(voter, 0.0), state.now + seconds)
    state.timers.wake(voter, state.distrusted[voter])
    return state.workers.bench(voter)


def _publish(state: State, voter: str) -> None:
    record, left_s = state.records[voter], state.distrusted.get(voter, state.now) - state.now
    standing = Standing(record.agreements, record.offences, max(0.0, left_s), record.streak)
    state.do(StandingChanged(voter, standing))


def _warn(
    state: State,
    worker: Worker,
    harm: Harm,
    detail: str,
    offences: int,
    benched_s: float,
    task: str,
) -> None:
    domain = worker.domain if state.workers.voter(worker) == worker.domain else None
    state.do(Warn(Harmed(worker.name, domain, harm, detail, offences, benched_s, task)))

"""The grid's engine: events in, effects out.

    submitted --(inputs agreed)--> ready --(free slots)--> placed --(F + 1 votes)--> agreed
              --(each output is delivered, and safe)--> finished

An event only records a fact, and names what it bears on. Each of those is then reviewed: compared
with what should be, and put right. So no rule depends on the order in which facts came.

    handlers   what each event records
    tasks/     `placement` makes teams, `starting` fills slots, `clocks` times replicas, and
               `prospects` asks for more or gives up. `voting` finds the agreed result, by
               `comparing` under a tolerance, or on one word by `spot_checks`. `judging` says who
               was right, and `announcing` when the caller may learn of it.
    values/    `deliveries` runs each value's certified transfer, among the `parties` that may take
               part and the `routes` that work. `copies` takes it wherever else it is needed, and
               `last_copies` keeps it from dying with its holders. `adoption` gives it to the
               replicas that have computed a close one.
    core/      the records, the workers and their `standings`, and the `limits` on each node
"""

from collections.abc import Callable, Mapping
from typing import Any

from nbart.grid.engine import events as ev
from nbart.grid.engine.core import standings, views
from nbart.grid.engine.core.limits import Limit
from nbart.grid.engine.core.records import Pair, Replica, Task, Value, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Effect, Standing
from nbart.grid.engine.handlers import HANDLERS
from nbart.grid.engine.rules import Rules
from nbart.grid.engine.snapshots import Overview, Snapshot, TaskView
from nbart.grid.engine.tasks import announcing, clocks, placement, prospects, starting
from nbart.grid.engine.values import adoption, copies, deliveries, last_copies, routes
from nbart.grid.steps import DRIVER

MAX_AWAITING_WORKERS = 32  # tasks. Those behind them would only wait for workers too.
MAX_QUEUED_TRANSFERS = 256  # beyond which results are made faster than they can be delivered


class Engine:
    def __init__(self, rules: Rules, standings: Mapping[str, Standing] | None = None) -> None:
        """`standings` are the last that an earlier engine gave out, by voter."""
        self._state, self._stored = State(rules), dict(standings or {})

    @property
    def deadline(self) -> float:
        """When it next wants a Tick."""
        return self._state.timers.next

    @property
    def has_room(self) -> bool:
        """Whether another task would do more than wait behind those that it has."""
        state = self._state
        return (
            not state.ready
            and len(state.awaiting_workers) <= MAX_AWAITING_WORKERS
            and len(state.queued) <= MAX_QUEUED_TRANSFERS
        )

    def snapshot(self) -> Snapshot:
        return views.of_grid(self._state)

    def overview(self, now: float) -> Overview:
        return views.overview(self._state, now)

    def task(self, name: str) -> TaskView | None:
        """Unless it has finished."""
        task = self._state.tasks.get(name)
        return views.of_task(task) if task else None

    def delivering(self, value: str) -> bool:
        """Whether the value's certified transfer is open or queued, so that Settled will come."""
        found = self._state.values.get(value)
        return bool(found and found.promised and not found.settled)

    def widest_team(self, faulty: int | None) -> int:
        """How many produce by default: a worker of each domain, of one kind if there are enough.

        Deaths do not lower the number of liars that are tolerated below the grid's own.
        """
        return views.widest_team(self._state, faulty)

    def handle(self, event: ev.Event, now: float) -> list[Effect]:
        state = self._state
        state.now = now
        while self._stored:  # only the first event says what time it is
            standings.restore(state, *self._stored.popitem())
        HANDLERS[type(event)](state, event)
        if now >= state.timers.next:
            for thing in state.timers.expired(now):
                state.review(thing)
        _catch_up(state, eager=isinstance(event, ev.ReplicaEnded))
        if state.held_back:  # almost any change may have ended their wait
            for worker in state.held_back:
                state.review(worker)
            _catch_up(state, eager=False)
        effects, state.effects = state.effects, []
        return effects


def _catch_up(state: State, eager: bool) -> None:
    changed = state.changed
    while True:
        while changed:
            thing = changed.popitem(last=False)[0]
            _REVIEWS[type(thing)](state, thing)
        placement.dispatch(state, eager)
        if not changed:
            return


def _review_value(state: State, value: Value) -> None:
    if value.name not in state.values:
        return
    task = value.maker
    if task and task.tentative:
        announcing.review(state, task, value, task.tentative)
    if task and task.agreed is None:
        if not value.wanted and not any(output.wanted for output in task.outputs):
            state.give_up(task, None)
        return
    if task and task.plan.tolerant:
        copies.expire(state, value)
        adoption.tend(state, value, task)
    if task and value.transfer:
        deliveries.tend(state, value, task, value.transfer)
    elif task and not value.settled:
        deliveries.begin(state, value, task)
    if value.needs:
        copies.expire(state, value)
    if task and task.tentative and (value.wanted or not value.settled):
        return
    if value.wanted and not value.fault:
        copies.tend(state, value)
    if task and value.settled and _can_do_without_maker(state, value, task):
        state.part_from_maker(value)
    elif not task and not value.wanted:
        for node in list(value.nodes.values()):
            state.drop(value, node)
        state.timers.cancel(value)
        del state.values[value.name]
    last_copies.regroup(state, value)


def _can_do_without_maker(state: State, value: Value, task: Task) -> bool:
    """Until the value has spread, the death of its first few holders must not be its end."""
    if task.plan.tolerant and any(it.in_between and not it.hung for it in task.team.values()):
        return False  # their bytes, or the agreed ones, would be dropped under them
    if task.exhausted or value.fault or not value.wanted or DRIVER in value.holders:
        return True
    if not value.holders or any(need.firm for need in value.needs.values()):
        return False
    if value.spread > 1 and last_copies.all_run_one_call(value):
        state.timers.wake(value, state.now + state.rules.stall_s)
        return False
    return True


def _review_limit(state: State, limit: Limit[Value]) -> None:
    while turn := limit.next_turn():
        _review_value(state, turn.subject)
        if not turn.waits_for:
            state.end_turn(turn)
            if turn is turn.subject.turn:
                state.queued.discard(turn.subject)


_REVIEWS: dict[type, Callable[[State, Any], None]] = {
    Value: _review_value,
    Task: prospects.review,
    Worker: starting.review,
    Replica: clocks.review_straggler,
    Pair: routes.review,
    Limit: _review_limit,
    str: standings.review,
}

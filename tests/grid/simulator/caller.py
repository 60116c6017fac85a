"""The program that uses the grid, and what it is promised."""

from collections import Counter, defaultdict
from dataclasses import replace

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.notes import Loss
from nbart.grid.steps import DRIVER
from tests.grid.simulator.nodes import HANG_S
from tests.grid.simulator.numbers import closeness
from tests.grid.simulator.scenario import Code


class Caller:
    def __init__(self, world, scenario):
        self.world, self.scenario = world, scenario
        self.calls = {call.plan.name: call for call in scenario.calls}
        self.runs, self._lost = Counter(), Counter()  # replicas, by task
        self.outcomes = {}  # for each value that was waited for: its fault or None, and the time
        self._users = Counter(name for call in scenario.calls for name in call.plan.inputs)
        self._held, self._awaited = set(), set()
        self._honest, self._agreed = defaultdict(set), {}  # by task, and by value
        self.unchecked, self._paid_alone = set(), set()  # values
        self._paid, self._unsettled, self._unfinished = set(), set(), set()
        self._may_fail, self._ready = set(), set()  # values
        self._carried = {}

    def submit(self, call):
        plan, tell = call.plan, self.world.tell
        self._unfinished.add(plan.name)
        # The caller can pass on only the results that it has.
        plan = replace(plan, carried=tuple(name for name in plan.carried if name in self._ready))
        self._carried[plan.name] = {name: self._agreed[name] for name in plan.carried}
        self._unsettled.update(plan.outputs)
        self._held.update(plan.outputs)
        if plan.consumers or call.fetched:
            self._awaited.update(plan.outputs)
        # A batch is given up at the death of F + 1, to be split. A given team has no replacements.
        frail = (plan.calls > 1 or plan.team) and any(each.kills for each in self.scenario.mishaps)
        # A call with a time limit does not wait for workers that an endless one has taken.
        frail = frail or (plan.time_limit_s and self.scenario.count(Code.ENDLESS))
        if frail or call.code is not Code.SOUND or not self._may_fail.isdisjoint(plan.inputs):
            self._may_fail.update(plan.outputs)
        tell(ev.Submitted(plan))
        self._users.subtract(plan.inputs)
        for value in plan.inputs:
            self._release_if_done(value)
        for value in plan.outputs:
            if call.cancelled_after_s is not None:
                self.world.later(call.cancelled_after_s, self._give_up, value)
            if call.fetched and not plan.consumers:
                self.world.later(self.world.chance.choice((0, 0, 3, 30)), self._ask, value)
            elif not plan.consumers:
                self.world.later(self.world.chance.choice((0, 30)), self._release_if_done, value)

    def _ask(self, value):
        if value in self._awaited:
            self.world.tell(ev.Asked(value))

    def _give_up(self, value):
        self._awaited.discard(value)
        self._release_if_done(value)

    def _release_if_done(self, value):
        if value in self._held and value not in self._awaited and not self._users[value]:
            self._held.remove(value)
            self.world.tell(ev.Released(value))

    # What it is told.

    def started(self, task):
        """Returns the results that are among its arguments."""
        assert task in self._unfinished, f"{task} is started after it has finished"
        self.runs[task] += 1
        return self._carried[task]

    def was_needed(self, value):
        """Whether the caller has it, or still waits for it although it is agreed."""
        return value in self._agreed and (value in self._ready or value in self._awaited)

    def lost_replicas(self, tasks):
        """A task is run again only so often. After that it may fail, with all that follows it."""
        self._lost.update(tasks)
        for task in tasks:
            if self._lost[task] > self.calls[task].plan.replicas:
                self._may_fail.update(self.calls[task].plan.outputs)
                for call in self.scenario.calls:
                    if not self._may_fail.isdisjoint(call.plan.inputs):
                        self._may_fail.update(call.plan.outputs)

    def computed_honestly(self, call, inputs, vote):
        agreed = [self._agreed.get(name) for name in call.plan.inputs]
        assert inputs == agreed, f"wrong input: {call.plan.name} was run on {inputs}"
        self._honest[call.plan.name].add((vote.outputs, vote.failure is not None))

    def is_unchecked(self, shipment):
        return shipment.faulty_producers < self.plan_of(shipment.value).faulty

    def paid(self, shipment):
        """An unchecked result that is not accepted after all is delivered, and paid, again."""
        assert shipment.value not in self._paid, f"{shipment.value} is paid twice"
        if self.is_unchecked(shipment) and shipment.value not in self.unchecked:
            assert shipment.value not in self._paid_alone, f"{shipment.value} is paid twice"
            self._paid_alone.add(shipment.value)
        else:
            self._paid.add(shipment.value)

    def _agree(self, agreed):
        plan = self.calls[agreed.task].plan
        assert plan.outputs[0] not in self._agreed, f"wrong result: {agreed} is the second"
        honest = [outputs for outputs, raised in self._honest[plan.name] if raised == agreed.raised]
        right = agreed.outputs in honest or (
            plan.tolerant
            and any(closeness(it, agreed.outputs) is ev.Closeness.CLOSE for it in honest)
        )
        given_up = agreed.unchecked and self.world.nodes[agreed.workers[0]].seat.faulty
        assert right or given_up, f"wrong result: {agreed}"
        self._agreed.update(zip(plan.outputs, agreed.outputs, strict=True))
        if agreed.unchecked:
            self.unchecked.update(plan.outputs)
            self._paid.update(self._paid_alone.intersection(plan.outputs))

    def hear(self, effect):
        match effect:
            case fx.Agreed():
                self._agree(effect)
            case fx.Ready(value=value):
                if DRIVER in (self.plan_of(value).consumers or (DRIVER,)):
                    found = self.world.nodes[DRIVER].values.get(value)
                    assert found == self._agreed[value], f"wrong result: {value} is {found}"
                self._ready.add(value)
                self._end(value, None)
            case fx.Failed(value=value, fault=fault):
                plan, scenario = self.plan_of(value), self.scenario
                possible = scenario.is_survivable or scenario.can_repeat(plan)
                assert value in self._may_fail or not possible, f"needless failure: {effect}"
                # Consumers that the caller has named may be among those that a call kills.
                lost = fault.cause is fx.Cause.LOST and fault.reason.loss is not Loss.NOT_RECEIVED
                if lost and scenario.spares_holders:
                    raise AssertionError(f"needless loss: {effect}")
                self._end(value, fault)
            case fx.Settled(value=value, transfer=transfer):
                self._unsettled.remove(value)
                assert bool(transfer) == (value in self._paid), f"{effect} hides its pay"
            case fx.Finished(task=task):
                self._unfinished.remove(task)

    def plan_of(self, value):
        return self.calls[value.partition("-")[0]].plan

    def _end(self, value, fault):
        if value in self._awaited:
            self.outcomes[value] = fault, self.world.now
            self.world.later(0, self._give_up, value)

    def check_at_the_end(self):
        assert not self._awaited, f"never ends: {sorted(self._awaited)}"
        assert not self._unsettled | self._unfinished, f"never ends: {sorted(self._unsettled)}"
        scenario = self.scenario
        if scenario.is_survivable and not self._may_fail and not scenario.count(Code.ENDLESS):
            slow = [value for value, (_, at) in self.outcomes.items() if at >= HANG_S]
            assert not slow, f"waits for a hung worker: {slow}"
        for value, (_, at) in self.outcomes.items() if scenario.pool else ():
            endless = self.calls[self.plan_of(value).name].code is Code.ENDLESS
            assert not endless or at < HANG_S or scenario.has_liars, f"too late: {value}"
        if scenario.is_calm:
            for task, runs in self.runs.items():
                plan = self.calls[task].plan
                assert runs <= (plan.quorum if plan.standby else plan.replicas), f"waste: {task}"

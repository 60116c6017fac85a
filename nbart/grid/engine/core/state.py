"""The engine's whole state, and the few changes to it that every part makes."""

import math
from collections import OrderedDict, defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from nbart.grid.engine.core.limits import Limit, Turn
from nbart.grid.engine.core.records import Need, Pair, Replica, Stage, Task, Value, Worker
from nbart.grid.engine.core.workers import Workers
from nbart.grid.engine.effects import Drop, Effect, Failed, Fault, Finished, Halt, Settled
from nbart.grid.engine.notes import Ending, Trouble
from nbart.grid.engine.rules import Rules
from nbart.grid.steps import DRIVER
from nbart.protocol.timers import Timers

DRIVER_SHARE = 32  # times a worker's transfers, since the driver takes part in all of them
SOURCE_SHARE = 4  # times the copies that a node may pull, so that one node cannot fill a source
RECENT_TASKS = 64

Thing: TypeAlias = Task | Value | Replica | Worker | Pair | Limit[Value] | str  # a str is a voter


@dataclass(slots=True)
class Record:
    """One voter's past. `standings.py` has the rules."""

    agreements: int = 0
    offences: int = 0
    unforgiven: int = 0  # of those
    streak: int = 0  # agreements in a row
    streaks_ended: int = 0
    drawn: list[Task] = field(default_factory=list)  # for spot checks, which may have ended
    harmed_at: float = -math.inf
    offended_at: float = -math.inf
    warnings_due: int = 0  # offences until it is named again
    lapses: int = 0
    lapsed_at: float = -math.inf
    accusers: set[str] = field(default_factory=set)  # who say that it has refused them a copy


class State:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.now = rules, 0.0
        self.workers = Workers(2 * rules.faulty + 1, rules.always_apart or rules.strict)
        self.driver = self.new_worker(DRIVER, DRIVER, DRIVER)
        self.driver.transfers.most *= DRIVER_SHARE
        self.records: defaultdict[str, Record] = defaultdict(Record)  # by voter
        self.distrusted: dict[str, float] = {}  # voters, and until when
        self.stallers: set[str] = set()  # those of them that have kept others waiting
        self.most_faulty = rules.faulty  # that any task has asked to tolerate
        # The times of the last tasks that could have gone unchecked, and did not.
        self.recent_s: deque[float] = deque(maxlen=RECENT_TASKS)
        self.tasks: dict[str, Task] = {}
        self.values: dict[str, Value] = {}
        self.ready: OrderedDict[str, Task] = OrderedDict()  # they wait for free slots
        self.awaiting_workers: dict[str, Task] = {}  # to join
        self.short_of_replicas: OrderedDict[str, Task] = OrderedDict()
        self.suspects: dict[str, Task] = {}  # a worker has died under each
        self.held_back: dict[Worker, None] = {}  # each has a replica that may not start yet
        self.queued: set[Value] = set()  # their transfers wait for their turn
        self.awaiting_probes: dict[Pair, dict[Value, None]] = {}
        self.timers: Timers[Thing] = Timers()
        self.changed: OrderedDict[Thing, None] = OrderedDict()  # to be reviewed
        self.effects: list[Effect] = []
        self._said: set[Hashable] = set()

    def new_worker(self, name: str, domain: str, place: str) -> Worker:
        transfers, copies = self.rules.open_transfers, self.rules.open_copies
        return Worker(
            name, domain, place, Limit(transfers), Limit(copies), Limit(SOURCE_SHARE * copies)
        )

    def member(self, name: str) -> Worker:
        return self.driver if name == DRIVER else self.workers.by_name[name]

    def node(self, name: str) -> Worker | None:
        """Unless it has left."""
        node = self.driver if name == DRIVER else self.workers.by_name.get(name)
        return node if node and node.alive else None

    def do(self, effect: Effect) -> None:
        self.effects.append(effect)

    def review(self, thing: Thing) -> None:
        self.changed[thing] = None

    def is_news(self, *topic: Hashable) -> bool:
        """True the first time only, so that a warning is not repeated."""
        known = topic in self._said
        self._said.add(topic)
        return not known

    # Limits.

    def vacate(self, limit: Limit[Value]) -> None:
        limit.open -= 1
        if limit.queue or limit.front:
            self.review(limit)

    def end_turn(self, turn: Turn[Value] | None) -> None:
        if turn:
            turn.leave_queue()
            if ticket := turn.ticket:
                ticket.tickets -= 1
                turn.ticket = None
                self.review(ticket)

    # Values.

    def need(self, value: Value, node: Worker) -> Need:
        if node.name not in value.needs:
            value.needs[node.name] = Need(node)
            value.touch(node)
            self.review(value)
        return value.needs[node.name]

    def end_copy(self, need: Need) -> None:
        if source := need.source:
            need.source = None
            self.vacate(source.copies_out)
            self.vacate(need.node.copies_in)

    def end_need(self, value: Value, node: Worker) -> Need | None:
        if need := value.needs.pop(node.name, None):
            self.end_copy(need)
            self.end_turn(need.turn)
        return need

    def hold(self, value: Value, node: Worker) -> None:
        value.holders[node.name] = node
        value.touch(node)
        self.review(value)
        if need := self.end_need(value, node):
            for replica in need.replicas.values():
                del replica.missing[value.name]
                if not replica.missing:
                    self.review(node)

    def drop(self, value: Value, node: Worker) -> None:
        value.holders.pop(node.name, None)
        if node.name in value.fetching:
            value.fetching.remove(node.name)
            node.recalled.append(value.name)
        self.end_need(value, node)
        del value.nodes[node.name], node.values[value.name]
        if node.alive:
            self.do(Drop(node.name, value.name))

    def settle(self, value: Value, transfer: str = "") -> None:
        """Its certified transfer is over, or will not take place."""
        value.settled = True
        self.end_turn(value.turn)
        self.queued.discard(value)
        self.do(Settled(value.name, transfer))
        self.review(value)

    def part_from_maker(self, value: Value) -> None:
        """The value will not be made again, so what was outvoted can go."""
        task, value.maker = value.maker, None
        assert task
        self.review(value)
        for name, node in list(value.nodes.items()):
            wanted = name in value.needs or name in value.consumers or name in value.fetching
            if not wanted and name not in value.holders:
                self.drop(value, node)
        task.unfinished -= 1
        if not task.unfinished:
            self._finish(task)

    def fail(self, value: Value, fault: Fault) -> None:
        value.fault = fault
        self.do(Failed(value.name, fault))
        self.review(value)
        for user in value.users.values():
            user.input_fault = user.input_fault or replace(fault, input=value.name)
            self.review(user)
        for need in list(value.needs.values()):
            for replica in list(need.replicas.values()):
                self.dismiss(replica)
            self.end_need(value, need.node)

    # Tasks.

    def dismiss(self, replica: Replica) -> None:
        """Take a member off its team. A replica that runs keeps its slot until it ends."""
        task, worker, name = replica.task, replica.worker, replica.task.plan.name
        del task.team[worker.name], worker.teams[name]
        for value in replica.missing.values():
            if need := value.needs.get(worker.name):
                del need.replicas[name]
            self.review(value)
        replica.missing.clear()
        if replica.stage is Stage.RUNNING and worker.alive:
            self.review(replica)
        else:
            self.timers.cancel(replica)
        if worker.asked.pop(name, None) and worker.alive:
            self.workers.refresh(worker)
        if not task.over:
            self.review(task)

    def lose(self, replica: Replica, ending: Ending, detail: str = "", input: str = "") -> None:
        """Dismiss a member that has not done its part, and note why."""
        worker, setbacks = replica.worker, replica.task.set_back()
        setbacks.troubles.append((worker, Trouble(worker.name, ending, detail, input)))
        if ending is Ending.DECLINED:
            setbacks.declined[worker.place] = worker
        elif ending in (Ending.LACKED_INPUT, Ending.TIMED_OUT):
            setbacks.excluded[replica.voter] = worker
        else:
            setbacks.losses[replica.voter] = setbacks.losses.get(replica.voter, 0) + 1
        self.dismiss(replica)

    def halt(self, replica: Replica) -> None:
        if replica.stage is Stage.RUNNING and not replica.halted:
            replica.halted = True
            self.do(Halt(replica.task.plan.name, replica.worker.name))

    def give_up(self, task: Task, fault: Fault | None) -> None:
        """End a task that has no agreed result. Without a fault, nobody wants one."""
        for replica in task.team.values():
            self.halt(replica)
        for value in task.outputs:
            if fault:
                self.fail(value, fault)
            self.settle(value)
            self.part_from_maker(value)

    def _finish(self, task: Task) -> None:
        name, task.over = task.plan.name, True
        for replica in list(task.team.values()):
            self.dismiss(replica)
        for value in task.inputs:
            del value.users[name]
            self.review(value)
        task.inputs = []
        for tasks in (
            self.tasks,
            self.ready,
            self.awaiting_workers,
            self.short_of_replicas,
            self.suspects,
        ):
            tasks.pop(name, None)
        self.timers.cancel(task)
        self.do(Finished(name))

"""The engine's whole state, and the few changes to it that every part makes."""

import math
from collections import OrderedDict
from typing import TypeAlias

from nbart.grid.engine.effects import Drop, Effect, Failed, Fault, Finished, Settled, Warn
from nbart.grid.engine.pool import Pool
from nbart.grid.engine.records import Need, Replica, Stage, Task, Value, Worker
from nbart.grid.engine.rules import Rules
from nbart.grid.steps import DRIVER
from nbart.protocol.timers import Timers

Thing: TypeAlias = Task | Value | Replica | str  # a string is a benched voter


class State:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.now = rules, 0.0
        self.pool = Pool(2 * rules.faulty + 1, rules.always_apart or rules.strict)
        self.driver = Worker(DRIVER, DRIVER, DRIVER, slots=1)
        self.tasks: dict[str, Task] = {}
        self.values: dict[str, Value] = {}
        self.ready: OrderedDict[str, Task] = OrderedDict()  # they wait for free slots
        self.starved: dict[str, Task] = {}  # they wait for workers to join
        self.hungry: OrderedDict[str, Task] = OrderedDict()  # placed, and short of replicas
        self.timers: Timers[Thing] = Timers()
        self.changed: OrderedDict[Thing | Worker, None] = OrderedDict()  # to be looked at again
        self.effects: list[Effect] = []
        self.redial_at, self.redial_s = math.inf, rules.redial_s
        self._warned: set[str] = set()

    def member(self, name: str) -> Worker:
        return self.driver if name == DRIVER else self.pool.workers[name]

    def node(self, name: str) -> Worker | None:
        """Unless it has left."""
        node = self.driver if name == DRIVER else self.pool.workers.get(name)
        return node if node and node.alive else None

    def do(self, effect: Effect) -> None:
        self.effects.append(effect)

    def review(self, thing: Thing | Worker) -> None:
        self.changed[thing] = None

    def warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self.do(Warn(text))

    def need(self, value: Value, node: Worker) -> Need:
        if node.name not in value.needs:
            value.needs[node.name] = Need(node)
            value.touch(node)
            self.review(value)
        return value.needs[node.name]

    def hold(self, value: Value, node: Worker) -> None:
        value.holders[node.name] = node
        value.touch(node)
        self.review(value)
        if need := value.needs.pop(node.name, None):
            for replica in need.replicas.values():
                del replica.missing[value.name]
                if not replica.missing:
                    self.review(node)

    def drop(self, value: Value, node: Worker) -> None:
        value.holders.pop(node.name, None)
        value.fetching.discard(node.name)
        del value.nodes[node.name], node.values[value.name]
        if node.alive:
            self.do(Drop(node.name, value.name))

    def dismiss(self, replica: Replica) -> None:
        """Take a member off its team. A replica that runs cannot be stopped, and keeps its slot."""
        task, worker, name = replica.task, replica.worker, replica.task.plan.name
        del task.team[worker.name], worker.teams[name]
        for value in replica.missing.values():
            del value.needs[worker.name].replicas[name]
            self.review(value)
        replica.missing.clear()
        if replica.stage is Stage.RUNNING and worker.alive:
            self.review(replica)
        else:
            self.timers.cancel(replica)
        if worker.asked.pop(name, None):
            self.pool.refresh(worker)
        self.review(task)

    def settle(self, value: Value, transfer: str = "") -> None:
        """Its first delivery is over, or will not be. Then its maker has no more to do for it."""
        task, value.maker = value.maker, None
        assert task
        self.do(Settled(value.name, transfer))
        self.review(value)
        for node in list(value.nodes.values()):
            wanted = node.name in value.needs or node.name in value.consumers
            wanted = wanted or node.name in value.fetching
            if not wanted and node.name not in value.holders:  # what was outvoted
                self.drop(value, node)
        task.unsettled -= 1
        if not task.unsettled:
            self._finish(task)

    def fail(self, value: Value, fault: Fault) -> None:
        value.fault = fault
        self.do(Failed(value.name, fault))
        self.review(value)
        for user in value.users.values():
            user.doom = user.doom or Fault(fault.cause, fault.text, value.name)
            self.review(user)
        for need in list(value.needs.values()):
            for replica in list(need.replicas.values()):
                self.dismiss(replica)
        value.needs.clear()

    def give_up(self, task: Task, fault: Fault | None) -> None:
        """End a task that has no agreed result. Without a fault, nobody wants one."""
        for value in task.outputs:
            if fault:
                self.fail(value, fault)
            self.settle(value)

    def _finish(self, task: Task) -> None:
        name, task.over = task.plan.name, True
        for replica in list(task.team.values()):
            self.dismiss(replica)
        for value in task.inputs:
            del value.users[name]
            self.review(value)
        task.inputs = []
        for queue in (self.tasks, self.ready, self.starved, self.hungry):
            queue.pop(name, None)
        self.timers.cancel(task)
        self.do(Finished(name))

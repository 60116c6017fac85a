"""What the workers are promised: pay for what they compute, and blame only for what they do."""

from collections import Counter, defaultdict

from nbart.grid.engine import effects as fx
from nbart.grid.engine import notes
from nbart.grid.steps import DRIVER
from tests.grid.simulator.scenario import HARMFUL, Code, Lie


class Accounts:
    def __init__(self, world, scenario):
        self.world, self.scenario = world, scenario
        self._computed = defaultdict(set)  # nodes, by task
        self._harms = defaultdict(set)  # tasks, by party
        self._named, self._halted = Counter(), set()
        self._credited = defaultdict(dict)  # the engine's voters and their parties, by task
        self._unpaid = set()  # values
        self._calm = scenario.is_steady and not scenario.count(Code.KILLS)
        self._liars = scenario.has_liars
        self._direct = not any(seat.hidden or seat.joins_at for seat in scenario.seats)
        self._sound = not scenario.count(Code.COIN, Code.RANDOM)

    def began(self, node, call, lie):
        if lie in HARMFUL:
            self._harms[self.world.party(node)].add(call.plan.name)

    def computed(self, node, call):
        self._computed[call.plan.name].add(node)

    def opened(self, shipment):
        plan = self.world.caller.plan_of(shipment.value)
        call = self.world.caller.calls[plan.name]
        only_words = set(self.scenario.lies) <= {Lie.BLAME, Lie.FLOOD, Lie.FEIGN, Lie.NONE}
        kept = not plan.consumers and not call.fetched and call.code is Code.SOUND
        # Two workers may agree that they cannot connect, so this holds against one only.
        if self._calm and self._direct and only_words and kept and plan.faulty < 2:
            assert DRIVER not in shipment.consumers, f"rerouted: {shipment}"

    def paid(self, transfer, certified):
        world, shipment = self.world, transfer.shipment
        task = world.caller.plan_of(shipment.value).name
        earners = {world.party(node) for node in self._computed[task]}
        if world.caller.is_unchecked(shipment):  # a lie that is not drawn is paid
            assert len(shipment.producers) == 1, shipment
            earners.add(world.party(world.nodes[shipment.producers[0]]))
        self._credit(transfer, certified, earners)
        for name in shipment.producers:
            node = world.nodes[name]
            if name in certified:
                assert world.party(node) in earners, f"paid for nothing: {name} in {shipment}"
            elif not node.seat.faulty and self._calm and self._sound:
                owed = node in self._computed[task] and (task, name) not in self._halted
                fair = name in transfer.standby or (task, name) not in self._halted
                assert not owed or name in transfer.standby, f"honest unpaid: {name} in {shipment}"
                assert fair, f"honest unpaid: {name} is given up in {shipment}"
        for name in shipment.consumers if self._calm and not self._liars else ():
            assert name in transfer.vouches, f"honest unpaid: {name} consumes {shipment}"

    def _credit(self, transfer, certified, earners):
        """As the driver does: those who are certified and agree, and each voter once."""
        world, earnings = self.world, transfer.earnings
        plan, credited = (
            world.caller.plan_of(transfer.shipment.value),
            self._credited[earnings.task],
        )
        assert earnings.task == plan.name, earnings
        for name in certified:
            node = world.nodes[name]
            party = node.seat.name if plan.team else world.party(node)
            if (voter := transfer.agreeing.get(name)) is None:
                assert node.seat.faulty, f"honest unpaid: no credit for {name} in {transfer}"
            elif voter not in credited:
                assert party not in credited.values(), f"credited twice: {name} in {transfer}"
                assert world.party(node) in earners, f"paid for nothing: {name} in {transfer}"
                credited[voter] = party

    def hear(self, effect):
        match effect:
            case fx.Halt(task=task, worker=worker):
                self._halted.add((task, worker))
            case fx.Warn(about=notes.Harmed(worker=worker, offences=offences)):
                node = self.world.nodes[worker]
                self._named[self.world.party(node)] += 1
                blameless = not node.seat.faulty and self.scenario.is_steady and self._sound
                assert not (blameless and offences), f"wrongly blamed: {effect}"
            case fx.Settled(value=value, transfer=""):
                self._unpaid.add(value)
                self._check_unpaid(value)
            case fx.Agreed(task=task) if f"{task}-0" in self._unpaid:  # it was tentative
                self._check_unpaid(f"{task}-0")

    def _check_unpaid(self, value):
        used = self.world.caller.was_needed(value) and self._calm and self._sound
        # A withheld block takes a standby to replace it, and those may all be busy.
        busy = any(seat.busy_until for seat in self.scenario.seats)
        busy = busy or self.scenario.count(Code.ENDLESS)
        plan = self.world.caller.plan_of(value)
        scarce = busy or self._lacks_honest_quorum(plan)
        # One that only feigns to take the agreed bytes has no block to give either.
        ways = {Lie.WITHHOLD, Lie.DESERT, *([Lie.FEIGN] if plan.tolerant else ())}
        used = used and not (scarce and ways & set(self.scenario.lies))
        assert not used, f"honest unpaid: nobody is paid for {value}"

    def _lacks_honest_quorum(self, plan):
        """So many of a given team decline that no transfer can do without a faulty one's block."""
        if not plan.team or self.world.caller.calls[plan.name].code is not Code.EXOTIC:
            return False
        seats = [self.world.nodes[name].seat for name in plan.team]
        return sum(not (seat.faulty or seat.lacks_module) for seat in seats) < plan.quorum

    def check_at_the_end(self):
        world, scenario = self.world, self.scenario
        for worker in world.engine.snapshot().workers if self._sound else ():
            honest = not world.nodes[worker.name].seat.faulty
            assert not (honest and worker.outvoted), f"wrongly blamed: {worker.name}"
        assert max(self._named.values(), default=0) <= 8, f"too many warnings: {self._named}"
        if scenario.is_series and self._calm and len(scenario.lies) == 1:
            for party, tasks in self._harms.items():
                assert len(tasks) < 3 or self._named[party], f"never named: {party}"

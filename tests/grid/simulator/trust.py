"""What the caller is promised about unchecked results, and about disputes."""

from collections import Counter, defaultdict
from operator import attrgetter

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.steps import DRIVER

TRUSTED_AFTER = 10


class Trust:
    """It names results as the driver does: by the voters that each rests on, through its inputs."""

    def __init__(self, world, scenario):
        self.world, self.scenario = world, scenario
        self.named, self.caught_at = set(), {}  # values; the last time, by domain and by seat
        self.votes, self.lies = defaultdict(list), defaultdict(list)  # tasks, by party
        self.outvoted_in = []  # tasks
        self._rests_on = {}  # voters, by value
        self._returned = {}  # the time and the digest, by value
        self._runners = defaultdict(set)  # nodes, by task
        self._votes_cast = {}  # the time, and whether domains were the voters, by task and worker
        # The tasks that may count towards a streak, by domain and by seat.
        self._since_caught = defaultdict(set)
        self._finished, self._disputed, self._outvoted = set(), set(), Counter()

    def voted(self, event):
        if isinstance(event, ev.ReplicaEnded) and event.vote.outputs:
            node = self.world.nodes[event.worker]
            party = self.world.party(node)
            self._votes_cast[event.task, node.name] = self.world.events, self._has_enough_domains()
            for voter in (node.seat.domain, node.seat.name):
                self._since_caught[voter].add(event.task)
            self.votes[party].append(event.task)
            if event.vote.outputs[0].digest.startswith(b"(lie"):
                self.lies[party].append(event.task)

    def _has_enough_domains(self):
        """Until enough have joined for a team, each seat earns trust for itself."""
        domains = {node.seat.domain for node in self.world.nodes.values()} - {DRIVER}
        return len(domains) > 2 * self.scenario.faulty

    def hear(self, effect, others):
        """`others` are all the effects of the same event."""
        match effect:
            case fx.Start(task=task, worker=worker):
                self._runners[task].add(self.world.nodes[worker])
            case fx.Agreed():
                self._agreed(effect)
            case fx.Caught():
                self._caught(effect)
            case fx.Disputed():
                self._dispute(effect, others)
            case fx.Failed(value=value, fault=fx.Fault(cause=fx.Cause.DISPUTED, input="")):
                assert value in self._disputed, f"silent dispute: {effect}"
            case fx.Finished(task=task):
                self._finished.add(task)

    def _agreed(self, agreed):
        plan = self.world.caller.calls[agreed.task].plan
        voters = {agreed.unchecked} - {""}
        voters.update(*(self._rests_on.get(name, ()) for name in plan.inputs))
        for value, output in zip(plan.outputs, agreed.outputs, strict=True):
            self._rests_on[value], self._returned[value] = (
                voters,
                (self.world.events, output.digest),
            )
        if not self.named.isdisjoint(plan.inputs):
            self.named.update(plan.outputs)
        if not agreed.unchecked:
            return
        assert plan.check < 1, f"unchecked unasked: {agreed}"
        assert plan.consumers, f"unchecked and kept: {agreed}"
        assert not agreed.raised, f"unchecked exception: {agreed}"
        node = self.world.nodes[agreed.workers[0]]
        voted_at, by_domain = self._votes_cast[agreed.task, node.name]
        voter_of = attrgetter("seat.domain" if by_domain else "seat.name")
        voter = voter_of(node)
        assert voted_at > self.caught_at.get(voter, 0), f"not run again: {agreed}"
        if voter in self.caught_at or node.seat.domain not in self.scenario.trusted:
            teams = (set(map(voter_of, self._runners[task])) for task in self._since_caught[voter])
            checked = sum(len(team) > 1 for team in teams)
            assert checked >= TRUSTED_AFTER, f"trusted too soon: {agreed}"

    def _caught(self, caught):
        node = self.world.nodes[caught.worker]
        scenario = self.scenario
        innocent = not node.seat.faulty and scenario.is_steady and scenario.is_sound
        assert not innocent, f"wrongly blamed: {caught}"
        for voter in (node.seat.domain, node.seat.name):
            self.caught_at[voter] = self.world.events
            self._since_caught[voter] -= self._finished
        self.named.update(
            value for value, voters in self._rests_on.items() if voters & set(caught.voters)
        )

    def _dispute(self, dispute, others):
        workers = {worker for side in dispute.sides for worker in side.workers}
        for other in others[: others.index(dispute)]:
            dropped = isinstance(other, fx.Drop) and other.value in dispute.values
            assert not (dropped and other.node in workers), f"dropped too soon: {dispute}"
        if not dispute.outvoted:
            self._disputed.update(dispute.values)
            return
        self._outvoted[dispute.outvoted] += 1
        self.outvoted_in.append(dispute.task)
        caught = any(isinstance(it, fx.Caught) and it.worker == dispute.outvoted for it in others)
        assert caught or not dispute.sides[1].outputs, f"not caught: {dispute}"

    def check_at_the_end(self):
        for worker in self.world.engine.snapshot().workers:
            assert worker.outvoted <= self._outvoted[worker.name], f"silent dispute: {worker.name}"
        # A digest spells out all that went into it, so it shows which lies have spoilt a result.
        for party, caught_at in self.caught_at.items():
            for value in (f"{task}-0" for task in self.lies[party]):
                at, digest = self._returned.get(value, (0, b""))
                runners = self._runners[value.partition("-")[0]]
                alone = set(map(self.world.party, runners)) == {party}
                if alone and digest.startswith(b"(lie") and at < caught_at:
                    spoilt = {name for name, (_, it) in self._returned.items() if digest in it}
                    assert spoilt <= self.named, f"never named: {sorted(spoilt - self.named)}"

"""After the close: the producers keep their blocks, and a consumer comes late."""

import math
from collections import Counter
from functools import partial
from random import Random

from nbart.model import statements
from nbart.model.certificate import Certificate
from nbart.model.messages import Chunk, Pull, Summary
from nbart.model.names import Party, Role
from nbart.protocol.effects import Effect, Encode, Send
from nbart.protocol.keeper import MAX_COPIES, Keeper
from nbart.protocol.late import LateConsumer
from nbart.protocol.machine import Machine
from nbart.protocol.producer import Producer
from nbart.sim.checks.safety import consumed, require
from nbart.sim.checks.scenario import CHUNK_BYTES, Scenario, Transfer
from nbart.sim.members import key_of
from nbart.sim.world import Host, Watcher, World
from nbart.sim.world.disk import encoded
from nbart.sim.world.network import LATENCY_S

KEEP_S = 120.0
_PULL_EVERY_S = 0.05  # by a greedy consumer


class Keeping(Watcher):
    """Plays on from a transfer that has ended, in a calm world of its own."""

    def __init__(self, ended: World, transfer: Transfer, scenario: Scenario, rng: Random) -> None:
        assert ended.observer.certificate
        self._closing: Certificate = ended.observer.certificate
        self._ended, self._transfer, self._scenario, self._rng = ended, transfer, scenario, rng
        seed = rng.getrandbits(64)
        self.world = World(transfer.roster, transfer.value, seed=seed, chunk_bytes=CHUNK_BYTES)
        self.world.budget_steps = ended.budget_steps  # which the observer's log may depend on
        self.world.watchers.append(self)
        self._sent: Counter[tuple[Party, Party]] = Counter()  # chunks, by each run of a keeper
        self._began_s = 0.0

    def effect(self, host: Host, effect: Effect) -> None:
        if isinstance(effect, Send) and host.party not in self._scenario.faults:
            self._sent[host.party, effect.to] += isinstance(effect.message, Chunk)
            bounded = self._sent[host.party, effect.to] <= MAX_COPIES * self._transfer.layout.chunks
            require(bounded, "Bounded keeping", f"{host.party.node} sends without end")

    def require_a_late_value(self) -> None:
        world, rng, faults = self.world, self._rng, self._scenario.faults
        producers = [host for host in world.hosts.values() if host.party.role is Role.PRODUCER]
        honest = [host for host in producers if host.party not in faults and self._hand_over(host)]
        # Any B will do, also from outside the late consumer's prodset.
        least = min(len(honest), world.roster.shape.blocks)
        keepers = rng.sample(honest, rng.randint(least, len(honest)))
        self._began_s = world.agenda.now
        for host in (*keepers, *(host for host in producers if host.party in faults)):
            host.lose_state()  # a keeper has no log
            host.make = partial(self._keeper, host)
            host.start()
        late = self._start_late_consumer()
        self._add_trouble(late, keepers)
        while world.agenda.step(self._began_s + KEEP_S + 1):
            pass

        node, values = late.party.node, late.disk.delivered
        require(values in ([], [world.value]), "Late value", f"{node} has a wrong one, or two")
        if len(keepers) >= world.roster.shape.blocks:
            require(values, "Late value", f"{node} does not get it from those who keep it")
            require(not late.running, "Late value", f"{node} never ends")
            require(late.certificate == self._closing, "Late value", f"{node} lacks the verdict")
        ended = not any(host.running for host in keepers)
        require(ended, "Bounded keeping", "a producer serves past its time")

    def _hand_over(self, host: Host) -> bool:
        """Run an honest producer again, to keep. False if it had signed nothing by the close."""
        party, earlier = host.party, self._ended.hosts[host.party]
        if earlier.certificate is None:  # it stood by
            return False
        host.journal.records = list(earlier.journal.records)
        who = self.world.roster, party.node, key_of(party.node)
        host.make = partial(Producer, *who, chunk_bytes=CHUNK_BYTES, keeps=True)
        host.start()
        while self.world.agenda.step(math.inf):
            pass
        return host.disk.kept is not None

    def _keeper(self, host: Host) -> Machine:
        roster, node, key = self.world.roster, host.party.node, key_of(host.party.node)
        left_s = self._began_s + KEEP_S - self.world.agenda.now
        if kept := host.disk.kept:
            self._sent -= Counter(
                {pair: n for pair, n in self._sent.items() if pair[0] == host.party}
            )
            return Keeper(roster, node, key, kept.summary, kept.certificate, left_s, CHUNK_BYTES)
        # A liar shows the true manifest, whatever its block is made from.
        manifest, _ = encoded(roster, self.world.value)
        summary = Summary(manifest, key.sign(statements.summary(roster, manifest.digest)))
        host.disk.value = self._ended.hosts[host.party].disk.value
        host.disk.run(Encode(roster.producers[node]))
        keeper = Keeper(roster, node, key, summary, self._closing, left_s, CHUNK_BYTES)
        return self._scenario.wrap(keeper, key)

    def _start_late_consumer(self) -> Host:
        """One that really missed the close, or else one that begins with an empty folder."""
        world, earlier = self.world, self._ended.hosts
        honest = [p for p in earlier if p.role is Role.CONSUMER and p not in self._scenario.faults]
        missed = [party for party in honest if not consumed(earlier[party])]
        late = world.hosts[self._rng.choice(missed or honest)]
        if missed:
            late.journal.records = list(earlier[late.party].journal.records)
            late.journal.synced, late.disk = len(late.journal.records), earlier[late.party].disk

        def make() -> Machine:
            who = world.roster, late.party.node, key_of(late.party.node)
            machine = LateConsumer(*who, chunk_bytes=CHUNK_BYTES)
            machine.rebuilt_earlier = late.disk.rebuilt_late
            return machine

        late.make = make
        late.start()
        return late

    def _add_trouble(self, late: Host, keepers: list[Host]) -> None:
        """Perhaps the observer answers, someone crashes, and a faulty consumer pulls on and on."""
        world, rng, now = self.world, self._rng, self.world.agenda.now
        if rng.random() < 0.5:
            world.observer.journal.records = list(self._ended.observer.journal.records)
            world.observer.start()
        for host in (late, *keepers[:1]):
            if rng.random() < 0.5:
                when = now + rng.choice((0, 1)) + 30 * LATENCY_S * rng.random()
                world.agenda.at(when, _restart, host)
        greedy = [party for party in self._scenario.faults if party.role is Role.CONSUMER]
        for _ in range(MAX_COPIES + 2) if greedy and keepers else ():
            for offset in range(0, self._transfer.layout.chunks, 8):
                now += _PULL_EVERY_S
                pull = greedy[0], keepers[-1].party, Pull(offset, 8, True), world.roster.digest
                world.agenda.at(now, world.carry, *pull)


def _restart(host: Host) -> None:
    if host.running:
        host.crash()
        host.start()

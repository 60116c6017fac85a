"""Liveness: once all is calm, each transfer must finish, and give every honest member its due."""

import math
from collections.abc import Callable
from random import Random

from nbart.model.certificate import Outcome
from nbart.model.names import Party, Role, listed
from nbart.protocol.events import TimedOut
from nbart.protocol.observer import Observer
from nbart.sim.checks.closing import ClosingChecks
from nbart.sim.checks.safety import Violation, certified, consumed, require
from nbart.sim.checks.scenario import Scenario, Transfer
from nbart.sim.world import Host, World

SETTLE_S = 25.0  # the longest delay, and the slowest resend of a summary, a pull and two reports
MAX_STEPS_AT_ONCE = 100_000


class Liveness:
    def __init__(self, world: World, transfer: Transfer, scenario: Scenario) -> None:
        self._world, self._scenario = world, scenario
        self._closing = ClosingChecks(world, transfer, scenario)
        world.watchers.append(self._closing)
        self._honest = [
            host
            for party, host in world.hosts.items()
            if party not in scenario.faults
            and not (world.stands_by(party) and scenario.called_s == math.inf)
        ]
        self._members = {host.party for host in self._honest if host is not world.observer}
        self._consumers = [host for host in self._honest if host.party.role is Role.CONSUMER]

    def require_a_close(self, rng: Random) -> None:
        scenario, observer = self._scenario, self._world.observer
        self._wait(lambda: False, scenario.calm_s)
        settled_s = scenario.calm_s + scenario.busy_s + SETTLE_S
        self._wait(lambda: self._closed() or self._settled(), settled_s)
        if not self._closed():
            self._require_values()
            require(self._settled() or not self._peeled(), "NBART 5 (Evidence)", "reports lack")
            if not self._peeled():
                self._require_rewards()
            self._close(rng)
        assert observer.certificate
        # The paper's promises have no deadline, so a storm that outlasts the grace is an excuse.
        if observer.certificate.outcome is not Outcome.GRACE:
            self._require_values()
            self._require_rewards()
        elif scenario.in_time:
            try:
                self._require_values()
                self._require_rewards()
            except Violation as broken:
                raise Violation(f"In time: the close by grace breaks {broken}") from None

    def require_all_to_end(self, rng: Random) -> None:
        observer = self._world.observer
        self._wait(lambda: not observer.running)
        if self._closing.decided_s < self._scenario.calm_s or self._scenario.speeds:
            observer.start()  # its last words may have been lost, so its operator runs it again
        until_s = self._world.agenda.now + self._scenario.busy_s + SETTLE_S
        self._wait(lambda: not any(host.running for host in self._honest), until_s)
        closing = observer.certificate
        for host in self._honest:
            node = host.party.node
            require(not host.running, "Closing", f"{node} never ends")
            require(host.certificate == closing, "Closing", f"{node} lacks the closing certificate")
        for host in self._consumers:
            if host.party in certified(closing):
                how = f"{host.party.node} is certified, and never handed the value over"
                require(host.disk.delivered, "NBART 4 (Eventual Consumption)", how)
        self._require_a_rerun_to_change_nothing(rng.choice(self._honest))

    def _close(self, rng: Random) -> None:
        if self._scenario.grace_s == math.inf:
            self._wait(self._closed, self._world.agenda.now + 2 * rng.random() ** 4)
            self._world.observer.handle(TimedOut())
            self._wait(self._closed)
        else:
            while not self._closed() and self._world.agenda.now < self._closing.latest_s:
                self._wait(self._closed, self._closing.latest_s)
        require(self._closed(), "Closing", "the observer is past its time, and has not closed")

    def _closed(self) -> bool:
        certificate = self._world.observer.certificate
        return certificate is not None and certificate.closed

    def _peeled(self) -> bool:
        observer = self._world.observer.machine
        return isinstance(observer, Observer) and observer.evidence.peeled

    def _settled(self) -> bool:
        observer = self._world.observer
        if not all(host.disk.delivered for host in self._consumers):
            return False
        if not self._peeled():
            return self._members <= certified(observer.certificate)
        # Only the closing certificate will name anyone.
        assert isinstance(observer.machine, Observer)
        producers = {party.node for party in self._members if party.role is Role.PRODUCER}
        vouches = observer.machine.evidence.vouches
        return all(producers <= vouches.get(host.party.node, set()) for host in self._consumers)

    def _require_values(self) -> None:
        """A consumer that has logged its receipt is about to hand the value over."""
        lacking = [host.party.node for host in self._consumers if not consumed(host)]
        require(not lacking, "NBART 4 (Eventual Consumption)", f"no value at {listed(lacking)}")

    def _require_rewards(self) -> None:
        certificate = self._world.observer.certificate
        require(certificate, "NBART 5 (Evidence)", "the observer has certified nothing")
        unasked = {Party(Role.PRODUCER, node) for node in self._closing.stood_by}
        unpaid = self._members - unasked - certified(certificate)
        for role, promise in (
            (Role.PRODUCER, "NBART 6 (Producer Certification)"),
            (Role.CONSUMER, "NBART 7 (Consumer Certification)"),
        ):
            left = sorted(party.node for party in unpaid if party.role is role)
            require(not left, promise, f"honest, and not certified: {listed(left)}")

    def _require_a_rerun_to_change_nothing(self, host: Host) -> None:
        records, host.certificate = list(host.journal.records), None
        host.start()
        self._wait(lambda: not host.running)
        node = host.party.node
        require(host.certificate, "Closing", f"{node}, run again, does not repeat its result")
        require(host.journal.records == records, "Closing", f"{node}, run again, logs more")

    def _wait(self, done: Callable[[], bool], until_s: float | None = None) -> None:
        agenda, steps_at_once = self._world.agenda, 0
        until_s = agenda.now + SETTLE_S if until_s is None else until_s
        while not done():
            before = agenda.now
            if not agenda.step(until_s):
                agenda.now = max(before, until_s)
                return
            steps_at_once = steps_at_once + 1 if agenda.now == before else 0
            require(steps_at_once < MAX_STEPS_AT_ONCE, "Time passes", "a machine spins")

"""One seed: a storm with safety checked at every step, then a calm in which all must finish."""

import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random

from nbart.model.certificate import Certificate, Outcome
from nbart.model.layout import Layout
from nbart.model.names import Party, Role, listed
from nbart.model.terms import Roster
from nbart.protocol.events import TimedOut
from nbart.sim.checks.safety import Checks, Violation, certified, require
from nbart.sim.checks.scenario import CHUNK_BYTES, OTHER_VALUE, Scenario, pick_scenario
from nbart.sim.faults.adversary import Adversary
from nbart.sim.faults.crashes import Crashes
from nbart.sim.world import World
from nbart.sim.world.trace import Trace

SETTLE_S = 25.0  # the longest delay, and the slowest resend of a summary, a pull and two reports
MAX_STEPS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Result:
    """What came of one seed."""

    seed: int
    roster: Roster
    faulty: dict[Party, str]  # each with its kind of fault
    certificate: Certificate | None  # the observer's last
    violation: str | None  # the promise that was broken, and how
    logs: dict[Party, bytes]  # empty unless asked for
    trace: list[str]  # empty unless asked for


def run(
    seed: int, shape: Mapping[str, int] | None = None, *, logs: bool = False, trace: bool = False
) -> Result:
    """Simulate one transfer. `shape` fixes any of Shape's fields, and the seed picks all else."""
    rng = Random(seed)
    scenario = pick_scenario(rng, shape or {})
    trial = _Trial(scenario, rng, logs)
    world, violation = trial.world, None
    words = Trace(world)
    if trace:
        words.lines += *scenario.describe(), ""
        world.watchers.insert(0, words)
    try:
        trial.play()
    except Violation as broken:
        violation = str(broken)
    except Exception as error:  # whatever a machine raises is a finding, and needs its seed
        violation = f"No exceptions: {error!r}"
        words.lines += traceback.format_exc().splitlines() if trace else ()
    return Result(
        seed,
        scenario.roster,
        {party: str(fault) for party, fault in scenario.faults.items()},
        world.observer.certificate,
        violation,
        {party: b"".join(host.journal.lines) for party, host in world.hosts.items() if logs},
        words.lines,
    )


class _Trial:
    def __init__(self, scenario: Scenario, rng: Random, logs: bool) -> None:
        shape = scenario.roster.shape
        block_bytes = Layout(len(scenario.value), shape.blocks).block_bytes
        download_bytes = (shape.blocks + shape.faulty_producers) * block_bytes
        self.world = world = World(
            scenario.roster,
            scenario.value,
            wraps=dict.fromkeys(scenario.faults, scenario.wrap),
            weather=scenario.weather,
            seed=rng.getrandbits(64),
            chunk_bytes=CHUNK_BYTES,
            grace_s=scenario.grace_s,
            min_rate_bytes_per_s=download_bytes / scenario.allowance_s,
            logs=logs,
        )
        for party, fault in scenario.faults.items():
            if fault.kind == OTHER_VALUE:
                world.hosts[party].disk.value = scenario.other_value
        self._scenario, self._rng = scenario, rng
        self._honest = [host for p, host in world.hosts.items() if p not in scenario.faults]
        self._members = {host.party for host in self._honest if host is not world.observer}
        self._consumers = [host for host in self._honest if host.party.role is Role.CONSUMER]
        self._checks = Checks(world, scenario)
        world.watchers += self._checks, Crashes(world, scenario.faults, scenario.crashes, rng)
        if scenario.faults:
            world.watchers.append(Adversary(world, scenario.faults, scenario.moves, rng))

    def play(self) -> None:
        heal_s, observer = self._scenario.weather.heal_s, self.world.observer
        self._wait(lambda: False, heal_s)
        closed_in_storm = self._closed()
        self._wait(lambda: self._closed() or self._settled(), heal_s + SETTLE_S)
        if not self._closed():
            self._require_paper_liveness()
            self._close()
        self._wait(lambda: not observer.running)
        if closed_in_storm:  # its last words may have been lost, so its operator runs it again
            observer.start()
        self._require_all_to_end()
        # The paper's promises have no deadline, so a grace period that ran out first is excused.
        if observer.certificate and observer.certificate.outcome is not Outcome.GRACE:
            self._require_paper_liveness()
        self._require_a_rerun_to_change_nothing()

    def _close(self) -> None:
        scenario, agenda = self._scenario, self.world.agenda
        if scenario.grace_s == math.inf:
            self._wait(self._closed, agenda.now + 2 * self._rng.random() ** 4)
            self.world.observer.handle(TimedOut())
            self._wait(self._closed)
        else:
            # A job that stalled in the storm can hold up the close too.
            longest_s = scenario.grace_s + scenario.allowance_s + scenario.weather.longest_delay_s
            since_s = -math.inf
            while not self._closed() and since_s < self._checks.quiet_since_s:
                since_s = max(self._checks.quiet_since_s, scenario.weather.heal_s)
                self._wait(self._closed, since_s + longest_s + 0.1)
        require(self._closed(), "Closing", "the observer is past its time, and has not closed")

    def _closed(self) -> bool:
        certificate = self.world.observer.certificate
        return certificate is not None and certificate.closed

    def _settled(self) -> bool:
        certificate = self.world.observer.certificate
        return (
            certificate is not None
            and all(host.disk.delivered for host in self._consumers)
            and self._members <= certified(certificate)
        )

    def _require_paper_liveness(self) -> None:
        certificate = self.world.observer.certificate
        hungry = [host.party.node for host in self._consumers if not host.disk.delivered]
        require(not hungry, "NBART 4 (Eventual Consumption)", f"no value at {listed(hungry)}")
        require(certificate, "NBART 5 (Evidence)", "the observer has certified nothing")
        for role, promise in (
            (Role.PRODUCER, "NBART 6 (Producer Certification)"),
            (Role.CONSUMER, "NBART 7 (Consumer Certification)"),
        ):
            left = sorted(p.node for p in self._members - certified(certificate) if p.role is role)
            require(not left, promise, f"honest, and not certified: {listed(left)}")

    def _require_all_to_end(self) -> None:
        self._wait(lambda: not any(host.running for host in self._honest))
        closing = self.world.observer.certificate
        for host in self._honest:
            node = host.party.node
            require(not host.running, "Closing", f"{node} never ends")
            require(host.certificate == closing, "Closing", f"{node} lacks the closing certificate")
        for host in self._consumers:
            if host.party in certified(closing):
                how = f"{host.party.node} is certified, and never handed the value over"
                require(host.disk.delivered, "NBART 4 (Eventual Consumption)", how)

    def _require_a_rerun_to_change_nothing(self) -> None:
        host = self._rng.choice(self._honest)
        records, host.certificate = list(host.journal.records), None
        host.start()
        self._wait(lambda: not host.running)
        node = host.party.node
        require(host.certificate, "Closing", f"{node}, run again, does not repeat its result")
        require(host.journal.records == records, "Closing", f"{node}, run again, logs more")

    def _wait(self, done: Callable[[], bool], until_s: float | None = None) -> None:
        agenda, steps_at_once = self.world.agenda, 0
        until_s = agenda.now + SETTLE_S if until_s is None else until_s
        while not done():
            before = agenda.now
            if not agenda.step(until_s):
                agenda.now = max(before, until_s)
                return
            steps_at_once = steps_at_once + 1 if agenda.now == before else 0
            require(steps_at_once < MAX_STEPS_AT_ONCE, "Time passes", "a machine spins")

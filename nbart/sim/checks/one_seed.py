"""One seed: trouble, with safety checked at every step, then a calm in which all must finish."""

import math
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, replace
from random import Random

from nbart.model.certificate import Certificate
from nbart.model.names import Party, Role
from nbart.model.terms import Roster
from nbart.protocol.predicates import BUDGET_STEPS
from nbart.sim.checks.keeping import Keeping
from nbart.sim.checks.liveness import Liveness
from nbart.sim.checks.safety import Safety, Violation
from nbart.sim.checks.scenario import CHUNK_BYTES, OTHER_VALUE, Scenario, Transfer
from nbart.sim.checks.shapes import pick_shape
from nbart.sim.checks.slow_nodes import pick_slow_nodes
from nbart.sim.checks.storms import pick_storm
from nbart.sim.faults.adversary import Adversary
from nbart.sim.faults.crashes import Crashes
from nbart.sim.faults.mishaps import Restart
from nbart.sim.members import roster_of
from nbart.sim.world import Site, World
from nbart.sim.world.trace import Trace

SLOW_SHARE = 0.2  # of all seeds. The others have a storm.
LATE_SHARE = 0.2  # of all seeds, a consumer comes after the close


@dataclass(frozen=True)
class Result:
    """What came of one seed. If it had several transfers, this tells of the first."""

    seed: int
    roster: Roster
    faulty: dict[Party, str]  # each with its kind of fault
    certificate: Certificate | None  # the observer's last
    violation: str | None  # the promise that was broken, in any transfer, and how
    logs: dict[Party, bytes]  # empty unless asked for
    trace: list[str]  # empty unless asked for


def run(
    seed: int, shape: Mapping[str, int] | None = None, *, logs: bool = False, trace: bool = False
) -> Result:
    """Simulate one seed. `shape` fixes any of Shape's fields, and the seed picks all else."""
    rng = Random(seed)
    pick = pick_slow_nodes if rng.random() < SLOW_SHARE else pick_storm
    scenario = pick(rng, pick_shape(rng, shape or {}))
    if logs:
        scenario = _auditable(scenario)
    site = Site(scenario.weather, rng.getrandbits(64), scenario.speeds)
    worlds = [_world(site, transfer, scenario, logs) for transfer in scenario.transfers]
    lines, violation = [*scenario.describe(), ""] if trace else [], None
    for world in worlds if trace else ():
        world.watchers.append(Trace(world, lines, named=len(worlds) > 1))
    try:
        _play(worlds, scenario, rng)
        if rng.random() < LATE_SHARE:
            keeping = Keeping(worlds[0], scenario.transfers[0], scenario, rng)
            if trace:
                lines += ["", "after the close, with the clock from 0 again:"]
                keeping.world.watchers.append(Trace(keeping.world, lines, named=False))
            keeping.require_a_late_value()
    except Violation as broken:
        violation = str(broken)
    except Exception as error:  # whatever a machine raises is a finding, and needs its seed
        violation = f"No exceptions: {error!r}"
        lines += traceback.format_exc().splitlines() if trace else ()
    first = worlds[0]
    written = {p: b"".join(host.journal.lines) for p, host in first.hosts.items() if logs}
    return Result(
        seed,
        first.roster,
        {party: str(fault) for party, fault in scenario.faults.items()},
        first.observer.certificate,
        violation,
        {party: log for party, log in written.items() if log},
        lines,
    )


def _auditable(scenario: Scenario) -> Scenario:
    """An audit rightly objects to a log that was lost, or that peels within the real budget."""
    mishaps = tuple(
        replace(m, loses_state=False) if isinstance(m, Restart) else m for m in scenario.mishaps
    )
    return replace(scenario, mishaps=mishaps, budget_steps=BUDGET_STEPS)


def _world(site: Site, transfer: Transfer, scenario: Scenario, logs: bool = False) -> World:
    world = World(
        transfer.roster,
        transfer.value,
        wraps=dict.fromkeys(scenario.faults, scenario.wrap),
        site=site,
        chunk_bytes=CHUNK_BYTES,
        offer_bytes=CHUNK_BYTES if scenario.offers else 0,
        grace_s=scenario.grace_s,
        min_rate_bytes_per_s=scenario.min_rate_bytes_per_s,
        budget_steps=scenario.budget_steps,
        logs=logs,
    )
    world.stand_by(scenario.standby)
    for party, fault in scenario.faults.items():
        if fault.kind == OTHER_VALUE:
            world.hosts[party].disk.value = transfer.other_value
    return world


def _play(worlds: list[World], scenario: Scenario, rng: Random) -> None:
    site, agenda = worlds[0].site, worlds[0].agenda
    checks = []
    for world, transfer in zip(worlds, scenario.transfers, strict=True):
        world.watchers.append(Safety(world, scenario.faults))
        checks.append(Liveness(world, transfer, scenario))
        _schedule(world, transfer, scenario, rng)
    for mishap in scenario.mishaps:
        agenda.at(mishap.start_s, mishap.strike, worlds)
    if scenario.idle_transfer_s < math.inf:
        idle = Transfer(roster_of(worlds[0].roster.shape, "idle"), b"")
        agenda.at(scenario.idle_transfer_s, _world(site, idle, scenario).observer.start)
    for check in checks:
        check.require_a_close(rng)
    for check in checks:
        check.require_all_to_end(rng)


def _schedule(world: World, transfer: Transfer, scenario: Scenario, rng: Random) -> None:
    """When each host starts, and who is set against them."""
    crashes = Crashes(world, scenario.faults, scenario.crashes, rng)
    if scenario.crashes:
        world.watchers.append(crashes)
    if scenario.faults:
        world.watchers.append(Adversary(world, scenario.faults, scenario.moves, rng))
    if scenario.called_s < math.inf:
        world.agenda.at(scenario.called_s, world.stand_by, frozenset())
    for party, host in world.hosts.items():
        start_s = transfer.produced_s if party.role is Role.PRODUCER else 0.0
        if world.stands_by(party):
            start_s = scenario.called_s
        elif rng.random() < 0.15:
            start_s += scenario.weather.heal_s * rng.random() ** 3
        if start_s < math.inf:
            world.agenda.at(start_s, crashes.start, host)

"""The close: it comes neither early nor late, and costs no honest member that was in time."""

import math

from nbart.model import records as r
from nbart.model.certificate import Outcome
from nbart.model.names import Party, Role
from nbart.protocol.effects import Announce, Effect, Log
from nbart.protocol.events import Event, Started, TimedOut
from nbart.protocol.observer import Observer
from nbart.protocol.stalls import MAX_SETTLING_S
from nbart.sim.checks.safety import require
from nbart.sim.checks.scenario import Scenario, Transfer
from nbart.sim.world import Host, Watcher, World

_SLACK_S = 0.2  # for a judgement, and a sync or two


class ClosingChecks(Watcher):
    """Follows the observer of one transfer, by a clock that stops while that is paused."""

    def __init__(self, world: World, transfer: Transfer, scenario: Scenario) -> None:
        self.decided_s = math.inf  # by the real clock
        self.stood_by: frozenset[str] = frozenset()  # at that decision
        self._world, self._transfer, self._scenario = world, transfer, scenario
        self._quiet_since_s = self._quiet_since_awake_s = 0.0  # its start, or its last new evidence
        self._timed_out = False
        self._fixed_s = math.inf  # when this run of the observer first certified anyone

    def event(self, host: Host, event: Event) -> None:
        if host is self._world.observer:
            if isinstance(event, Started):
                self._note_news(host)
                self._fixed_s = math.inf
            elif isinstance(event, TimedOut):
                self._timed_out = True

    def effect(self, host: Host, effect: Effect) -> None:
        if host is not self._world.observer:
            return
        match effect:
            case Log(r.ReportReceived()):
                self._note_news(host)
            case Log(r.Certified()):
                self._fixed_s = min(self._fixed_s, self._world.agenda.now)
            case Log(r.Closing(outcome)):
                self._check_decision(host, outcome)
            case Announce(certificate) if certificate.outcome is Outcome.GRACE:
                in_time = self.decided_s <= self.latest_s
                require(in_time, "Closing", "the observer closes long after its time")

    @property
    def latest_s(self) -> float:
        """By when the observer must have closed, unless more evidence comes."""
        scenario, own_bytes = self._scenario, self._transfer.download_bytes
        # Of a transfer in which nobody has reported, the observer can only guess the size.
        open_bytes = sum(max(own_bytes, t.download_bytes) for t in scenario.transfers)
        restarted = any(m.node == self._world.observer.party.node for m in scenario.mishaps)
        if scenario.idle_transfer_s <= (math.inf if restarted else self._fixed_s):
            open_bytes += own_bytes
        allowance_s = max(scenario.grace_s, open_bytes / scenario.min_rate_bytes_per_s)
        # A job that stalled in the storm can hold up the close too.
        held_s = scenario.weather.longest_delay_s + MAX_SETTLING_S * restarted + _SLACK_S
        return max(self._quiet_since_s, scenario.calm_s) + scenario.grace_s + allowance_s + held_s

    def _note_news(self, host: Host) -> None:
        self._quiet_since_s = self._world.agenda.now
        self._quiet_since_awake_s = host.computer.awake_s

    def _check_decision(self, host: Host, outcome: Outcome) -> None:
        world, observer = self._world, host.machine
        assert isinstance(observer, Observer)
        self.decided_s, self.stood_by = world.agenda.now, observer.standby
        asked = {p for p in world.roster.producers if not world.stands_by(Party(Role.PRODUCER, p))}
        rows = (observer.evidence.vouches.get(c, set()) for c in world.roster.consumers)
        nothing_missing = all(asked <= row for row in rows)
        require(outcome is not Outcome.FAILED, "Closing", "failed, within the bounds")
        if outcome is Outcome.GRACE:
            quiet_s = host.computer.awake_s - self._quiet_since_awake_s
            require(quiet_s >= self._scenario.grace_s - 1e-9, "Closing", "grace cut short")
            waited_in_vain = nothing_missing and self._scenario.grace_s >= 1
            require(not waited_in_vain, "Standby", "the observer waits for those who stand by")
        elif not self._timed_out:
            require(nothing_missing, "Standby", "the observer closes while a vouch is missing")

"""How fast each job goes: the time that it has left, and whether it has stalled."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from nbart.grid.driver.progress import Tally

MAX_JOBS = 50  # the oldest, since those behind them only wait
MAX_STEPS = 120  # the latest, from which the rate is taken
STALLED_AFTER_S = 10.0  # at the least
STALLED_AFTER_PAUSES = 3  # times the longest pause that the job has had between two results


@dataclass(frozen=True)
class JobView:
    name: str
    unit: str
    done: int
    total: int | None
    state: str  # starting, running or stalled
    quiet_seconds: float  # since its last result, without the time that it has had to wait
    seconds_left: float | None


class _Pace:
    """Its clock stops while the job cannot be expected to move."""

    def __init__(self, done: int) -> None:
        self._clock = 0.0
        self._steps = deque([(0.0, done)], MAX_STEPS)  # when it had got how far
        self._longest_pause_s = 0.0

    @property
    def started(self) -> bool:
        return len(self._steps) > 1

    def advance(self, seconds: float, done: int, waits: bool) -> bool:
        """Returns whether it has moved."""
        moved_at, before = self._steps[-1]
        if done > before or not waits:
            self._clock += seconds
        if done > before:
            self._longest_pause_s = max(self._longest_pause_s, self._clock - moved_at)
            self._steps.append((self._clock, done))
        return done > before

    def view(self, tally: Tally) -> JobView:
        (first_at, first), (moved_at, done) = self._steps[0], self._steps[-1]
        quiet_s, total = self._clock - moved_at, tally.total
        patience_s = max(STALLED_AFTER_S, STALLED_AFTER_PAUSES * self._longest_pause_s)
        state = "starting" if not self.started else "stalled" if quiet_s > patience_s else "running"
        left_s = None
        if state == "running" and total is not None:
            each_s = (moved_at - first_at) / (done - first)
            left_s = math.ceil(max(0.0, (total - done) * each_s - quiet_s))
        return JobView(tally.name, tally.unit, done, total, state, round(quiet_s, 1), left_s)


class Paces:
    def __init__(self) -> None:
        self._paces: dict[Tally, _Pace] = {}

    def advance(
        self, seconds: float, tallies: Sequence[Tally], lacks_workers: bool
    ) -> tuple[JobView, ...]:
        """So many seconds have passed since the last call."""
        before, self._paces = self._paces, {}
        older_has_moved = False
        for tally in [it for it in tallies if it.under_way][:MAX_JOBS]:
            pace = self._paces[tally] = before.get(tally) or _Pace(tally.done)
            if tally in before:
                has_no_work = tally.total is None and not tally.unfinished_calls
                queued = older_has_moved and not pace.started
                waits = lacks_workers or has_no_work or queued
                older_has_moved |= pace.advance(seconds, tally.done, waits)
        return tuple(pace.view(tally) for tally, pace in self._paces.items())

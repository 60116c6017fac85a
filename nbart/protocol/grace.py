"""When the observer has waited long enough for more evidence. Times here are awake times."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from nbart.model.terms import Roster

GRACE_S = 30.0
MIN_RATE_BYTES_PER_S = 1024 * 1024
BUSY_LEASE_S = 3.0  # the least that one Busy counts for: a few of the consumer's beats
MAX_GUESSES = 256  # that one transfer corrects later, so that thousands do not each list thousands


@dataclass
class Load:
    """What each consumer of one transfer has to download. That is 0 while it is unknown."""

    roster: Roster
    download_bytes: int = 0


class Workload:
    """What each consumer has to download, over all the open transfers of one observer.

    They all share its link. All the observer machines of a node share one of these.
    """

    def __init__(self) -> None:
        self._open: dict[str, Load] = {}
        self._unsized: dict[str, Load] = {}
        self._known_bytes: Counter[bytes] = Counter()  # by consumer's key
        self._unknown: Counter[bytes] = Counter()  # and how many unsized transfers it is in

    def note(self, roster: Roster, download_bytes: int) -> None:
        load = self._open.get(roster.transfer) or Load(roster)
        self.forget(roster.transfer)
        load.roster, load.download_bytes = roster, download_bytes
        self._open[roster.transfer] = load
        if not download_bytes:
            self._unsized[roster.transfer] = load
        self._count(load, 1)

    def forget(self, transfer: str) -> None:
        if load := self._open.pop(transfer, None):
            self._unsized.pop(transfer, None)
            self._count(load, -1)

    def _count(self, load: Load, sign: int) -> None:
        totals = self._known_bytes if load.download_bytes else self._unknown
        for consumer in load.roster.consumers:
            key = load.roster.keys[consumer].verify_key
            totals[key] += sign * (load.download_bytes or 1)
            if not totals[key]:
                del totals[key]

    def unsized(self) -> list[Load]:
        return list(islice(self._unsized.values(), MAX_GUESSES))

    def of(self, roster: Roster, download_bytes: int) -> dict[str, int]:
        """Bytes by consumer. A transfer of unknown size is guessed to be one more of this size."""
        keys = {consumer: roster.keys[consumer].verify_key for consumer in roster.consumers}
        return {
            consumer: self._known_bytes[key] + self._unknown[key] * download_bytes
            for consumer, key in keys.items()
        }


class Grace:
    """The grace period, which each busy consumer can stretch by a bounded total."""

    def __init__(self, grace_s: float, min_rate_bytes_per_s: float) -> None:
        self.ends = math.inf  # if nobody is busy
        self._grace_s = grace_s
        self._min_rate = min_rate_bytes_per_s
        self._busy_until: dict[str, float] = {}
        self._allowance_s: dict[str, float] = {}
        self._workload_bytes: dict[str, int] = {}
        self._guessed: list[Load] = []
        self._postponed_s = 0.0
        self._deadline: float | None = None  # worked out again only after a change

    @property
    def period_s(self) -> float:
        return self._grace_s

    @property
    def fixed(self) -> bool:
        return bool(self._allowance_s)

    def fix(self, workload_bytes: dict[str, int], guessed: list[Load]) -> None:
        """Settle which transfers count. If later ones did, a liar could hold this open for ever."""
        self._workload_bytes, self._guessed = workload_bytes, guessed
        self._allowance_s = {
            consumer: max(self._grace_s, size / self._min_rate)
            for consumer, size in workload_bytes.items()
        }
        self._deadline = None

    def correct(self, guess_bytes: int) -> None:
        """Count what has since become known of the sizes that were guessed."""
        for load in self._guessed:
            for consumer in load.roster.consumers.keys() & self._workload_bytes.keys():
                self._workload_bytes[consumer] += max(0, load.download_bytes - guess_bytes)
        self.fix(self._workload_bytes, [load for load in self._guessed if not load.download_bytes])

    def restart(self, now: float) -> None:
        """New evidence has come, or the observer has started."""
        if self.fixed and now > self.ends:
            self._postponed_s += now - self.ends
        self.ends, self._deadline = now + self._grace_s, None

    def note_busy(self, consumer: str, now: float) -> None:
        self._busy_until[consumer] = now + max(self._grace_s, BUSY_LEASE_S)
        if self._deadline is not None:
            self._deadline = max(self._deadline, self._wanted_by(consumer))

    def note_done(self, consumer: str) -> None:
        if self._busy_until.pop(consumer, None) is not None:
            self._deadline = None

    @property
    def deadline(self) -> float:
        if self._deadline is None:
            self._deadline = max([self.ends, *map(self._wanted_by, self._busy_until)])
        return self._deadline

    def _wanted_by(self, consumer: str) -> float:
        left_s = self._allowance_s.get(consumer, 0.0) - self._postponed_s
        return min(self._busy_until[consumer], self.ends + left_s)

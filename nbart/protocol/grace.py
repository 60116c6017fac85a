"""When the observer has waited long enough for more evidence."""

import math

GRACE_S = 30.0
MIN_RATE_BYTES_PER_S = 1024 * 1024
BUSY_LEASE_S = 3.0  # the least that one Busy counts for: a few of the consumer's beats


class Grace:
    """The grace period, which busy consumers can stretch by a bounded total."""

    def __init__(self, grace_s: float, min_rate_bytes_per_s: float) -> None:
        self._grace_s = grace_s
        self._min_rate = min_rate_bytes_per_s
        self._ends = math.inf
        self._busy_until = -math.inf
        self._postponed_s = 0.0

    def restart(self, now: float) -> None:
        """New evidence has come, or the observer has started."""
        self._postponed_s += max(0.0, min(now, self._busy_until) - self._ends)
        self._ends = now + self._grace_s

    def note_busy(self, now: float) -> None:
        self._busy_until = now + max(self._grace_s, BUSY_LEASE_S)

    def forgive(self) -> None:
        """Nobody is certified yet, so no close has been postponed."""
        self._postponed_s = 0.0

    def deadline(self, download_bytes: int) -> float:
        """`download_bytes` is what one consumer has to fetch."""
        allowance_s = download_bytes / self._min_rate - self._postponed_s
        return max(self._ends, min(self._busy_until, self._ends + allowance_s))

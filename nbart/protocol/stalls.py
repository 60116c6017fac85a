"""A node's own stall is nobody's silence.

Resending goes by the real clock. Closing and giving up go by the time that the node was *awake*,
and wait until it has read what came meanwhile. All the machines of a node share one of these.
"""

import math

MAX_SETTLING_S = 3.0  # after a long pause, peers have hung up, and must dial and say it all again
MAX_HOLD_S = 5.0  # or a flood could hold every transfer open
_NEXT_LOOK_S = 0.01


class Stalls:
    def __init__(self) -> None:
        self.last_read = 0.0  # the awake time up to which the node has read what came
        self._paused_s = 0.0
        self._held_until = -math.inf
        self._behind_since: float | None = None  # in awake time

    def note_pause(self, seconds: float, now: float) -> None:
        """The node has just come back from this long without running."""
        self._paused_s += seconds
        self._hold(now, min(seconds, MAX_SETTLING_S))

    def note_reading(self, now: float, unread: bool) -> None:
        """The node has read from its sockets, and may have left some messages there."""
        if unread:
            self._hold(now, _NEXT_LOOK_S)
        elif now >= self._held_until:
            self._behind_since = None
        if now >= self._held_until:
            self.last_read = self.awake(now)

    def _hold(self, now: float, seconds: float) -> None:
        if self._behind_since is None:
            self._behind_since = self.awake(now)
        latest = self._behind_since + self._paused_s + MAX_HOLD_S
        self._held_until = max(self._held_until, min(now + seconds, latest))

    def awake(self, now: float) -> float:
        return now - self._paused_s

    def real(self, awake_deadline: float) -> float:
        """When a deadline in awake time may be acted on, unless the node stalls again."""
        return self.caught_up(awake_deadline + self._paused_s)

    def caught_up(self, deadline: float) -> float:
        """The same for a deadline by the real clock, such as the caller's timeout."""
        return max(deadline, self._held_until)

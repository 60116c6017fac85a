"""How many calls go into one task. A task costs some milliseconds, whatever is in it."""

import math
from dataclasses import dataclass

TARGET_S = 1.0
SHORT_S = 0.05  # a task that takes less is not worth sharing out
MAX_CALLS = 1024
MAX_BYTES = 4 * 2**20
GROWTH = 8  # the first calls may not be like the rest
PIECES = 32  # so it takes two splits at most to get one call alone


@dataclass
class Pace:
    """What has been seen of one function's calls."""

    most: int = MAX_CALLS
    largest: int = 0
    seconds_each: float = math.inf
    bytes_each: float = 0.0

    def learn(self, calls: int, seconds: float, size_bytes: int) -> None:
        """A task's own cost makes small batches look slow, so they say little after large ones."""
        each = max(seconds, 1e-6) / calls
        if 2 * calls >= self.largest or seconds > TARGET_S:
            self.seconds_each = each
        self.bytes_each = size_bytes / calls
        self.largest = max(self.largest, calls)

    def size(self, waiting: int, at_once: float) -> int:
        """Batches shrink towards the end, so that all the workers finish together."""
        share = max(waiting / (2 * at_once), SHORT_S / self.seconds_each)
        limits = (TARGET_S / self.seconds_each, MAX_BYTES / max(self.bytes_each, 1), share)
        return max(1, int(min(*limits, GROWTH * self.largest, self.most, waiting)))


def pieces(calls: int) -> list[slice]:
    size = math.ceil(calls / PIECES)
    return [slice(start, min(start + size, calls)) for start in range(0, calls, size)]

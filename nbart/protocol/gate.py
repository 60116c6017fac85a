"""The one rule that ties the log to the world: a promise waits until the log is on disk."""

from collections import deque

from nbart.protocol.effects import Effect, Send, needs_sync

MAX_HELD_SENDS = 4096  # a flood during a slow sync must not pile up acknowledgements


class SyncGate:
    """Holds one run's promises, in order, until every line logged before them is on disk.

    It starts by trusting no line: a log left by a killed run may never have reached the disk.
    """

    def __init__(self) -> None:
        self.synced_lines = 0
        self.held: deque[tuple[int, Effect]] = deque()  # each with the lines that it waits for

    def passes(self, effect: Effect, logged_lines: int) -> bool:
        """Whether the effect may go now. If not, `release` hands it back after a sync."""
        if not needs_sync(effect) or (self.synced_lines >= logged_lines and not self.held):
            return True
        if len(self.held) < MAX_HELD_SENDS or not isinstance(effect, Send):
            self.held.append((logged_lines, effect))
        return False

    def release(self, synced_lines: int) -> list[Effect]:
        """This many lines are on disk. Returns the effects that may go."""
        self.synced_lines, free = synced_lines, []
        while self.held and self.held[0][0] <= synced_lines:
            free.append(self.held.popleft()[1])
        return free

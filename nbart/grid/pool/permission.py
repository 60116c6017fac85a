"""What a machine's owner lets the pool run there."""

import sys
from dataclasses import dataclass

from nbart.errors import UsageError
from nbart.grid.worker.work import Work


@dataclass(frozen=True)
class Permission:
    """By default, any Python call and any command."""

    @property
    def restricted(self) -> bool:
        """Whether the worker runs only its owner's programs, and so unpickles nothing."""
        return False

    def admit(self, work: Work, python: str) -> Work:
        """The work as it may run here, for a driver with that Python. Raises why it may not."""
        if work.messages:
            raise UsageError("its owner has not connected a pipeline's worker with --feed")
        if work.commands:
            raise UsageError("it cannot run commands")
        if self.restricted:
            raise UsageError("its owner allows no Python calls")
        if python != (own := sys.implementation.cache_tag):
            raise UsageError(f"it has Python {own}, and the driver has {python}")
        return work

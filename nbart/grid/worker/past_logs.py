"""A worker that keeps no logs removes each transfer's folder soon after its roles have ended."""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

SWEEP_EVERY_S = 5.0


class PastLogs:
    """It goes by what is on the disk, so it also finds what an earlier driver's transfers left."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._next_sweep = folder, 0.0
        self._ended: set[str] = set()  # at the last sweep

    def look(self, now: float, open_transfers: Collection[str]) -> None:
        """A folder stays for one more sweep, since the node may still be writing its last lines."""
        if now < self._next_sweep:
            return
        self._next_sweep, ended = now + SWEEP_EVERY_S, set()
        with suppress(OSError):  # the node's own files begin with a dot, which no transfer does
            ended = {name for name in os.listdir(self._folder) if not name.startswith(".")}
        ended.difference_update(open_transfers)
        for transfer in ended & self._ended:
            shutil.rmtree(self._folder / transfer, ignore_errors=True)
        self._ended = ended - self._ended

"""Temporary folders that do not outlast a killed process: the next one on the machine sweeps."""

import fcntl
import os
import shutil
import socket
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

from nbart.store import files
from nbart.store.forks import Descriptor, Scratch

_LOCK = ".in-use"


class Folder:
    """Locked while its process lives."""

    def __init__(self, grid: str, parent: str | None) -> None:
        if parent:
            with files.failing_as("make the scratch folder", Path(parent)):
                os.makedirs(parent, exist_ok=True)
        self._scratch = Scratch(f"{_prefix()}{grid}-", parent)
        self.path = self._scratch.path
        draft = self.path / f"{_LOCK}.new"
        with files.failing_as("write in", self.path):
            self._lock = Descriptor(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600))
        with suppress(OSError):  # where locks are refused, nobody sweeps it
            fcntl.flock(self._lock.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.rename(self.path / _LOCK)

    def remove(self) -> None:
        self._lock.close()
        self._scratch.cleanup()


def sweep(parent: str | None) -> None:
    """Remove the folders of this machine's dead workers and drivers."""
    with suppress(OSError):
        for folder in list(Path(parent or tempfile.gettempdir()).glob(f"{_prefix()}*")):
            with suppress(OSError), files.opened(folder / _LOCK, os.O_WRONLY | os.O_NONBLOCK) as fd:
                if folder.lstat().st_uid == os.getuid():
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder, ignore_errors=True)


def _prefix() -> str:
    """On a share, one machine may not see another's locks."""
    return f"nbart-grid-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"

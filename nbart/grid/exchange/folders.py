"""Temporary folders that do not outlast a killed process: the next one on the machine sweeps."""

import fcntl
import os
import shutil
import socket
import tempfile
import threading
import zlib
from contextlib import suppress
from pathlib import Path
from weakref import WeakValueDictionary

from nbart.errors import Error, TransferFailed
from nbart.store import files
from nbart.store.forks import Descriptor, Scratch

_LOCK = ".in-use"

_folders: WeakValueDictionary[Path, "Folder"] = WeakValueDictionary()  # until they are removed
_spared: dict[Path, "Folder"] = {}


class Folder:
    """Locked while its process lives."""

    def __init__(self, grid: str, parent: str | None) -> None:
        if parent:
            with files.failing_as("make the scratch folder", Path(parent)):
                os.makedirs(parent, exist_ok=True)
        self._scratch = Scratch(f"{_prefix()}{grid}-", parent)
        self.path = self._scratch.path
        self._changing = threading.Lock()
        self._locks = self._lock()
        _folders[self.path] = self

    def _lock(self) -> list[Descriptor]:
        draft = self.path / f"{_LOCK}.new"
        with files.failing_as("write in", self.path):
            lock = Descriptor(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600))
            folder = Descriptor(os.open(self.path, os.O_RDONLY))
        with suppress(OSError):  # where locks are refused, nobody sweeps it
            fcntl.flock(lock.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.rename(self.path / _LOCK)
            fcntl.flock(folder.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)  # systemd-tmpfiles passes it by
        return [lock, folder]

    def restore(self) -> None:
        with self._changing, suppress(OSError, TransferFailed):  # whoever writes there reports it
            if self.path in _folders and not self._is_intact():
                self.path.mkdir(0o700, parents=True, exist_ok=True)
                if self.path.lstat().st_uid != os.getuid() or self.path.is_symlink():
                    raise Error(f"{self.path} was removed, and another user has taken its name.")
                self.path.chmod(0o700)  # the node may have made it again for its logs
                old, self._locks = self._locks, []
                for lock in old:
                    lock.close()
                self._locks = self._lock()

    def _is_intact(self) -> bool:
        return bool(self._locks and os.fstat(self._locks[0].fd).st_nlink)

    def remove(self) -> None:
        with self._changing:
            _folders.pop(self.path, None)
            if self.path not in _spared:
                for lock in self._locks:
                    lock.close()
                self._scratch.cleanup()


def restore(path: Path) -> None:
    """Make a Folder again if an administrator has swept it away."""
    if folder := _folders.get(path):
        folder.restore()


def spare(path: Path) -> None:
    """A Folder is to stay until the program ends."""
    if folder := _folders.get(path):
        _spared[path] = folder


def nearby(path: Path, pattern: str) -> list[Path]:
    """The files that match, in the Folders that this grid and user have beside this one."""
    with suppress(OSError):
        if path in _folders:
            others = path.parent.glob(f"{path.name.rpartition('-')[0]}-*")
            own = (it for it in others if it != path and it.lstat().st_uid == os.getuid())
            return [file for folder in own for file in folder.glob(pattern)]
    return []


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

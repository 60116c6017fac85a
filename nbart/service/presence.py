"""The files that show a service to be running: its lock, its process id and its socket.

Whatever sweeps temporary folders may remove any of them, so they are put back.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from nbart.errors import Error, UsageError
from nbart.service import address
from nbart.service.folder import ServiceFolder
from nbart.store import files
from nbart.store.forks import Descriptor
from nbart.store.locks import LOCK_FILE, Held, Lock

LOOK_EVERY_S = 1.0
_ORPHAN_S = 5.0  # how long the node of a killed parent may take to go


class Presence:
    def __init__(self, folder: ServiceFolder, stack: ExitStack) -> None:
        """Raises Error. All that it takes is given back when the stack closes."""
        self._folder, self._stack = folder, stack
        self._lock()
        stack.callback(files.remove, folder.pid)
        given_up = time.monotonic() + _ORPHAN_S
        while address.probe(folder.path) and time.monotonic() < given_up:
            time.sleep(0.02)
        self._write_pid()
        self.listener = stack.enter_context(closing(address.ServiceSocket(folder.path)))
        self.listener.record()
        self._keep_from_sweeps(folder.path.parent)
        self._keep_from_sweeps(self.listener.path.parent)

    def put_back(self) -> bool:
        """Whether the listener has a new socket. What cannot be done now is left for next time."""
        renewed = False
        with suppress(Error, OSError):
            self._folder.put_back_folders()
            if not (self._folder.path / LOCK_FILE).exists():
                self._lock()
            if renewed := self.listener.renew_if_gone():
                self._keep_from_sweeps(self.listener.path.parent)
            self.listener.record()
            self._write_pid()
        return renewed

    def _lock(self) -> None:
        path = self._folder.path
        try:
            self._stack.callback(Lock(path).release)
        except Held:
            node = path.parent
            raise UsageError(f"{node.name} is already running: it is served from {node}.") from None
        except OSError as error:
            raise UsageError(f"cannot lock {path}: {error.strerror}.") from None

    def _write_pid(self) -> None:
        if self._folder.parent_pid() != os.getpid():
            with files.failing_as("write", self._folder.pid):
                files.replace(self._folder.pid, f"{os.getpid()}\n", durable=False)

    def _keep_from_sweeps(self, folder: Path) -> None:
        """systemd-tmpfiles leaves a locked folder alone, with all that is in it."""
        with suppress(OSError):
            held = Descriptor(os.open(folder, os.O_RDONLY))
            self._stack.callback(held.close)
            fcntl.flock(held.fd, fcntl.LOCK_SH | fcntl.LOCK_NB)


@contextmanager
def present(folder: ServiceFolder) -> Iterator[Presence]:
    with ExitStack() as stack:
        yield Presence(folder, stack)

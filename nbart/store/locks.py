"""Holding a folder for one process at a time, also on shares that have no locks."""

import fcntl
import os
import random
import re
import socket
import time
from contextlib import suppress
from pathlib import Path

from nbart.store import files, processes
from nbart.store.forks import Descriptor

LOCK_FILE = ".lock"

_TRIES = 10  # `is_held` takes the lock for an instant, and two claims may meet
_CLAIM = re.compile(r"\.claim-1-(?P<pid>\d{1,9})-(?P<birth>\w*)@(?P<host>.*)")  # format 1


class Held(Exception):
    """Another process has the folder. `claim` is set if it cannot be seen from this host."""

    def __init__(self, claim: Path | None = None) -> None:
        self.claim = claim


class Lock:
    """Raises Held. Either kind of lock ends with its process, however that ends."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._owner = folder, os.getpid()
        self._claim: Path | None = None
        self._file = Descriptor(os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666))
        for tries_left in reversed(range(_TRIES)):
            try:
                return self._take()
            except BaseException as error:
                if not tries_left or not isinstance(error, Held):
                    self._file.close()
                    raise
            time.sleep(random.uniform(0.01, 0.02))

    def _take(self) -> None:
        try:
            fcntl.flock(self._file.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Held from None
        except OSError:
            self._stake_claim()

    def _stake_claim(self) -> None:
        """Leave a name, and then look for others'. Of two that do so at once, both give way."""
        claim = self._folder / f".claim-1-{self._owner}-{processes.birth(self._owner)}@{_host()}"
        try:
            os.close(os.open(claim, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
        except FileExistsError:
            raise Held from None
        try:
            for other, alive in _claims(self._folder).items():
                if alive is False:
                    files.remove(other)
                elif other != claim:
                    raise Held(None if alive else other)
        except BaseException:
            files.remove(claim)
            raise
        self._claim = claim

    @property
    def inherited(self) -> bool:
        return os.getpid() != self._owner

    def release(self) -> None:
        if self._claim:
            files.remove(self._claim)
        with suppress(OSError):  # a child that C code forked may share the descriptor
            fcntl.flock(self._file.fd, fcntl.LOCK_UN)
        self._file.close()


def is_held(folder: Path) -> bool:
    with suppress(OSError), files.opened(folder / LOCK_FILE, os.O_RDONLY) as fd:
        try:
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError:
            return any(alive is not False for alive in _claims(folder).values())
    return False


def _claims(folder: Path) -> dict[Path, bool | None]:
    """Whether each claim's process is alive. None if it is on another host."""
    return {
        folder / claim[0]: processes.birth(int(claim["pid"])) == claim["birth"]
        if claim["host"] == _host()
        else None
        for claim in filter(None, map(_CLAIM.fullmatch, os.listdir(folder)))
    }


def _host() -> str:
    return re.sub(r"[^\w.-]", "_", socket.gethostname(), flags=re.ASCII)

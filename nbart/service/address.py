"""Where a service listens: in a folder that only its user can enter.

That is `STATE/NODE/.service/` if it can be. A socket's path holds only about a hundred bytes, and
shares keep neither sockets nor modes, so otherwise it is a temporary folder. Either way the file
`.service/endpoint` says where.
"""

import os
import secrets
import socket
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nbart.crypto.hashes import tagged_hash
from nbart.errors import UsageError
from nbart.store import files, locks

MAX_PATH_BYTES = 103  # macOS's limit; Linux takes 107
_SOCKET_BACK_S = 3.0  # a running service makes a new socket well within this time
_SCHEME, _SOCKET, _BORROWED = "ipc://", "socket", "nbart-service-"


def service_folder(state: Path, node: str) -> Path:
    return state.absolute() / node / ".service"


def find(folder: Path) -> str | None:
    """The endpoint, if a service is running. One that is just making its socket is waited for."""
    given_up = time.monotonic() + _SOCKET_BACK_S
    while not (endpoint := probe(folder)) and locks.is_held(folder) and time.monotonic() < given_up:
        time.sleep(0.05)
    return endpoint


def probe(folder: Path) -> str | None:
    """The endpoint, if a service listens there. Its node may be starting again at this moment."""
    path = _recorded(folder)
    if path is None or not _is_private(path.parent, os.geteuid() or _owner(folder)):
        return None
    with socket.socket(socket.AF_UNIX) as trial:
        trial.setblocking(False)
        try:
            trial.connect(os.fspath(path))
        except BlockingIOError:
            pass  # so many wait for it that its queue is full
        except OSError:
            return None
    return f"{_SCHEME}{path}"


class ServiceSocket:
    """The service's socket. Its maker holds the service's lock. Raises UsageError."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._listen(_recorded(folder))

    @property
    def endpoint(self) -> str:
        return f"{_SCHEME}{self.path}"

    @property
    def fd(self) -> int:
        return self._socket.fileno()

    def _listen(self, last: Path | None) -> None:
        new = socket.socket(socket.AF_UNIX)
        path = next((path for path in _places(self._folder, last) if _bind(new, path)), None)
        if path is None:
            new.close()
            raise UsageError(
                f"cannot make a private socket in {self._folder} or in /tmp. "
                "Set TMPDIR to a short path on a local disk."
            )
        new.listen(socket.SOMAXCONN)
        new.setblocking(False)
        self._socket, self.path, self._identity = new, path, _identity(path)

    def renew_if_gone(self) -> bool:
        """Whether there is a new socket, since the old one's file has been removed."""
        if _identity(self.path) == self._identity:
            return False
        old = self._socket
        self._listen(self.path)
        old.close()
        return True

    def record(self) -> None:
        """Say where it is, unless that is said already. Raises TransferFailed."""
        with files.failing_as("write", path := self._folder / "endpoint"):
            if _recorded(self._folder) != self.path:
                files.replace(path, f"{self.endpoint}\n", durable=False)

    def close(self) -> None:
        _clear(self.path)
        self._socket.close()


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _places(folder: Path, last: Path | None) -> Iterator[Path]:
    yield folder / _SOCKET
    if last and last.parent.name.startswith(_prefix(folder)):
        yield last  # clients in other languages may still be trying it
    for root in (tempfile.gettempdir(), "/tmp"):
        yield Path(root, f"{_prefix(folder)}{secrets.token_hex(6)}", _SOCKET)


def _prefix(folder: Path) -> str:
    tag = tagged_hash("service", os.fsencode(os.path.realpath(folder)), length=4)
    return f"{_BORROWED}{tag.hex()}-"


def _bind(listener: socket.socket, path: Path) -> bool:
    if len(os.fsencode(path)) > MAX_PATH_BYTES or not str(path).isprintable():
        return False
    with suppress(OSError):
        path.parent.mkdir(0o700, exist_ok=True)
        if _is_private(path.parent, os.geteuid()):
            path.unlink(missing_ok=True)  # a killed service's
            listener.bind(os.fspath(path))
            with suppress(OSError):
                path.chmod(0o600)
            return True
    return False


def _clear(path: Path) -> None:
    files.remove(path)
    if path.parent.name.startswith(_BORROWED):
        with suppress(OSError):
            path.parent.rmdir()


def _recorded(folder: Path) -> Path | None:
    try:
        text = (folder / "endpoint").read_text(encoding="utf-8").removesuffix("\n")
    except (OSError, ValueError):
        return None
    path = Path(text.removeprefix(_SCHEME))
    # A copy of a state folder must not lead to the service of the original.
    ours = path.parent.name.startswith(_prefix(folder)) or _same(path.parent, folder)
    return path if text.startswith(_SCHEME) and text.isprintable() and ours else None


def _same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


def _owner(folder: Path) -> int:
    """Root may use anyone's service."""
    try:
        return folder.stat().st_uid
    except OSError:
        return 0


def _is_private(folder: Path, owner: int) -> bool:
    """In /tmp, another user could have taken the name while the service was down."""
    try:
        status = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and status.st_uid == owner and not status.st_mode & 0o077

"""A node's state folder: `STATE/NODE/TRANSFER/`, held by one process at a time."""

import fcntl
import json
import os
import time
from contextlib import suppress
from pathlib import Path

from nbart.errors import Malformed, UsageError
from nbart.model.certificate import Certificate
from nbart.model.names import Role
from nbart.model.progress import Progress
from nbart.store import files
from nbart.store.certificates import save_certificate
from nbart.store.documents import from_document, parse_object, to_document

PROGRESS_FORMAT = 1
_FIRST_WORD_S = 3.0
_LOCK_TRIES = 10  # `nbart status` holds the lock for an instant, to see whether it is free


class StateFolder:
    def __init__(self, state: Path, node: str) -> None:
        self.path = state.absolute() / node
        self._lock_fd: int | None = None

    def log(self, transfer: str, role: Role) -> Path:
        return self.path / transfer / f"{role}.jsonl"

    def certificate(self, transfer: str) -> Path:
        return self.path / transfer / "certificate.json"

    def has_certificate(self, transfer: str) -> bool:
        return os.path.exists(f"{self.path}/{transfer}/certificate.json")

    def save_certificate(self, certificate: Certificate) -> None:
        path = self.certificate(certificate.transfer)
        with files.failing_as("write the certificate", path):
            save_certificate(path, certificate)

    def save_progress(self, transfer: str, role: Role, progress: Progress | None) -> None:
        """What a running role says of itself, for `nbart status`. Nothing depends on it."""
        path = self.log(transfer, role).with_suffix(".progress")
        with suppress(OSError):
            if progress is None:
                path.unlink()
            else:
                text = json.dumps({"format": PROGRESS_FORMAT, "progress": to_document(progress)})
                files.replace(path, text, durable=False)

    def load_progress(self, transfer: str, role: Role) -> Progress | None:
        with suppress(OSError, Malformed):
            document = parse_object(self.log(transfer, role).with_suffix(".progress").read_bytes())
            if document.get("format") == PROGRESS_FORMAT:
                return from_document(document.get("progress"), Progress)
        return None

    def lock(self) -> None:
        """The kernel releases the lock when the process ends, however it ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            fd = os.open(self.path / ".lock", os.O_RDWR | os.O_CREAT, 0o644)
        except OSError as error:
            raise UsageError(
                f"cannot use the state folder {self.path}: {error.strerror}."
            ) from None
        for _ in range(_LOCK_TRIES):
            if _try_lock(fd, fcntl.LOCK_EX):
                os.utime(fd)  # files older than this are an earlier process's
                self._lock_fd = fd
                return
            time.sleep(0.01)
        os.close(fd)
        raise UsageError(
            f"{self.path.name} is already running: its state folder {self.path} is locked. "
            "Stop it, or use another node."
        )

    def unlock(self) -> None:
        if self._lock_fd is not None:
            fcntl.flock(self._lock_fd, fcntl.LOCK_UN)  # a forked child may share the descriptor
            os.close(self._lock_fd)
            self._lock_fd = None

    def is_running(self, transfer: str, role: Role) -> bool:
        """For a node that is in use. A role leaves its first word only after a second or two."""
        log = self.log(transfer, role)
        locked, word, logged = map(
            _modified, (self.path / ".lock", log.with_suffix(".progress"), log)
        )
        return word >= locked or logged >= max(locked, time.time() - _FIRST_WORD_S)

    def in_use(self) -> bool:
        try:
            with (self.path / ".lock").open("rb") as file:
                return not _try_lock(file.fileno(), fcntl.LOCK_SH)
        except OSError:
            return False


def _modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except OSError:
        return 0.0


def _try_lock(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True

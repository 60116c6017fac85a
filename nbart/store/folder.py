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
_LOCK_TRIES = 10  # `nbart status` holds the lock for an instant, to see whether it is free


class StateFolder:
    def __init__(self, state: Path, node: str) -> None:
        self.path = state.absolute() / node
        self._progress = self.path / ".progress"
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

    def save_progress(self, running: dict[tuple[str, Role], Progress]) -> None:
        """What the running roles say of themselves, for `nbart status`. Nothing depends on it."""
        roles = {f"{transfer}/{role}": to_document(p) for (transfer, role), p in running.items()}
        with suppress(OSError):
            text = json.dumps({"format": PROGRESS_FORMAT, "running": roles})
            files.replace(self._progress, text, durable=False)

    def load_progress(self) -> dict[str, Progress]:
        """By `TRANSFER/ROLE`. Empty unless the node is running."""
        with suppress(OSError, Malformed), (self.path / ".lock").open("rb") as lock:
            if not _try_lock(lock.fileno(), fcntl.LOCK_SH):
                document = parse_object(self._progress.read_bytes())
                if document.get("format") == PROGRESS_FORMAT:
                    return from_document(document.get("running"), dict[str, Progress])
        return {}

    def _forget_progress(self) -> None:
        with suppress(OSError):
            self._progress.unlink()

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
                self._lock_fd = fd
                self._forget_progress()  # a killed process's
                return
            time.sleep(0.01)
        os.close(fd)
        raise UsageError(
            f"{self.path.name} is already running: its state folder {self.path} is locked. "
            "Stop it, or use another node."
        )

    def unlock(self) -> None:
        if self._lock_fd is not None:
            self._forget_progress()
            fcntl.flock(self._lock_fd, fcntl.LOCK_UN)  # a forked child may share the descriptor
            os.close(self._lock_fd)
            self._lock_fd = None


def _try_lock(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True

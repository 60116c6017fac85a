"""A node's state folder: `STATE/NODE/TRANSFER/`, held by one process at a time."""

import json
import os
from contextlib import suppress
from pathlib import Path

from nbart.errors import Malformed, UsageError
from nbart.model.names import Role
from nbart.model.progress import Progress
from nbart.store import files, locks
from nbart.store.documents import from_document, parse_object, to_document
from nbart.store.forks import Scratch
from nbart.store.values import drafts

PROGRESS_FORMAT = 1
CERTIFICATE_NAME = "certificate.json"
LATE_NAME = "late.manifest"  # of a value that a consumer has rebuilt after the close
STATEMENTS_FILE = "credit.txt"  # in which a grid's worker keeps its statements of credit


class StateFolder:
    """With no `state` it is temporary, and goes at `unlock`, or else when the process exits."""

    def __init__(self, state: Path | None, node: str, durable: bool = True) -> None:
        self.durable = durable and state is not None  # or else nothing in it is synced
        self._scratch: Scratch | None = None
        if state is None:
            self._scratch = Scratch(last=drafts.forget_all)
            state = self._scratch.path
        self.path = state.absolute() / node
        self._progress = self.path / ".progress"
        self._lock: locks.Lock | None = None

    def log(self, transfer: str, role: Role) -> Path:
        return self.path.joinpath(transfer, f"{role}.jsonl")

    def certificate(self, transfer: str) -> Path:
        return self.path.joinpath(transfer, CERTIFICATE_NAME)

    def has_certificate(self, transfer: str) -> bool:
        found = os.path.exists(f"{self.path}/{transfer}/certificate.json")
        return found and not files.other_spelling(self.path / transfer)

    def draft(self, transfer: str) -> Path | None:
        """The hidden file, beside a consumer's output, that holds what has not been delivered."""
        return drafts.left_behind(self.path / transfer)

    def save_certificate(self, transfer: str, text: str, sync: bool = True) -> None:
        path = self.certificate(transfer)
        with files.failing_as("write the certificate", path):
            files.replace(path, text, sync and self.durable)

    def save_progress(self, running: dict[tuple[str, Role], Progress]) -> None:
        """What the running roles say of themselves, for `nbart status`. Nothing depends on it."""
        roles = {f"{transfer}/{role}": to_document(p) for (transfer, role), p in running.items()}
        with suppress(OSError):
            text = json.dumps({"format": PROGRESS_FORMAT, "running": roles})
            files.replace(self._progress, text, durable=False)

    def load_progress(self) -> dict[str, Progress]:
        """By `TRANSFER/ROLE`. Empty unless the node is running."""
        with suppress(OSError, Malformed):
            if self.locked():
                document = parse_object(self._progress.read_bytes())
                if document.get("format") == PROGRESS_FORMAT:
                    return from_document(document.get("running"), dict[str, Progress])
        return {}

    def locked(self) -> bool:
        """Whether some process holds the folder."""
        return locks.is_held(self.path)

    def lock(self) -> None:
        try:
            self._make()
            self._lock = locks.Lock(self.path)
        except OSError as error:
            raise UsageError(
                f"cannot use the state folder {self.path}: {files.cause(error)}. "
                "Name another with --state, or with `state` in Python."
            ) from None
        except locks.Held as held:
            advice = "Stop it, or use another node."
            if held.claim:
                advice = f"If it has stopped on its host, delete {held.claim}."
            raise UsageError(
                f"{self.path.name} is already running: its state folder {self.path} is locked. "
                + advice
            ) from None
        files.remove(self._progress)  # a killed process's

    def _make(self) -> None:
        new = [path for path in (self.path, *self.path.parents) if not os.path.exists(path)]
        if len(new) > 1:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        files.make_folder(self.path)
        for path in new if self.durable else ():  # a synced log is no use in a folder that is lost
            files.sync_folder(path.parent)

    def unlock(self) -> None:
        """Does nothing in a forked child."""
        lock, self._lock = self._lock, None
        if lock and not lock.inherited:
            files.remove(self._progress)
            lock.release()
        if self._scratch:
            self._scratch.cleanup()

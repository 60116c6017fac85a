"""What a service keeps on disk, under `STATE/NODE/`.

    .service/open/TRANSFER.ROLE    an accepted request, until its role has ended
    .service/kept/TRANSFER         a value that was consumed without an output, until released
    .service/spool/                values that clients have copied from streams
    .service/ended                 the names of the roles that ended last
    .service/members               everyone whom the cluster file has listed
    .service/reloaded              what came of the last SIGHUP
    .service/pid, .service/log     the parent's process id, and a detached service's log
    TRANSFER/ROLE.outcome          what became of the last request

Nothing that is listed or read at a start grows with the finished transfers.
"""

import errno
import json
import math
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nbart.errors import Error, Malformed, NewerFormat, UsageError
from nbart.model.control import Answer, Excuse, Opening, Request, RoleName, RoleState
from nbart.model.names import Role, transfer_name
from nbart.model.terms import Member
from nbart.service.address import service_folder
from nbart.store import files
from nbart.store.documents import parse_object
from nbart.wire.control import decode_answer, decode_request, encode_answer, encode_request

SERVICE_FORMAT = 1
LATEST_ROLES = 200


@dataclass(frozen=True)
class Accepted:
    """A request as it is carried out: with whole terms, and its timeout as a time of day."""

    action: Opening
    origin: str  # the id of the request that opened the role
    ids: tuple[str, ...]  # of the latest requests that were obeyed for it
    deadline: float  # may be infinite
    excused: Excuse | None = None  # everyone so far


@dataclass(frozen=True)
class RoleOutcome:
    state: RoleState
    ids: tuple[str, ...]


class ServiceFolder:
    """Calls for one role must come one at a time. Those for different roles need not."""

    def __init__(self, state: Path, node: str) -> None:
        self.path = service_folder(state, node)
        self.spool, self.pid, self.log = self.path / "spool", self.path / "pid", self.path / "log"
        self._open, self._kept = self.path / "open", self.path / "kept"
        self._latest: deque[RoleName] = deque(maxlen=LATEST_ROLES)
        self._latest_lines = 0
        self._latest_lock = threading.Lock()

    def make(self) -> None:
        try:
            self.path.parent.parent.mkdir(parents=True, exist_ok=True)
            files.make_folder(self.path.parent)
            for path in (self.path, self.spool, self._open, self._kept):
                path.mkdir(0o700, exist_ok=True)
            with suppress(OSError):
                self.path.chmod(0o700)
            files.sync_folder(self.path)
            files.sync_folder(self.path.parent)
            with files.tolerating(frozenset({errno.EROFS})):  # the node's may be mounted by itself
                files.sync_folder(self.path.parent.parent)
        except OSError as error:
            where = self.path.parent
            raise UsageError(f"cannot use the state folder {where}: {error.strerror}.") from None

    def put_back_folders(self) -> None:
        """Whatever sweeps old files away takes empty folders too. Raises OSError."""
        # Never the node's own folder, which whoever removes it wants gone.
        for path in (self.path, self.spool, self._open, self._kept):
            if not path.is_dir():
                path.mkdir(0o700, exist_ok=True)
                files.sync_folder(path.parent)

    def parent_pid(self) -> int | None:
        with suppress(OSError, ValueError):
            return int(self.pid.read_text())
        return None

    def accept(self, accepted: Accepted) -> None:
        path = self._request(accepted.action.name)
        actions = filter(None, (accepted.action, accepted.excused))
        requests = [encode_request(Request(action)).hex() for action in actions]
        ids = {"origin": accepted.origin, "ids": accepted.ids}
        deadline = accepted.deadline if math.isfinite(accepted.deadline) else None
        with files.failing_as("write the request", path):
            self.put_back_folders()
            _save(path, True, requests=requests, **ids, deadline=deadline)
            files.sync_folder(self._open)

    def open_roles(self) -> list[RoleName]:
        return list(filter(None, (_role_name(path.name) for path in self._open.glob("*"))))

    def remove_drafts(self) -> None:
        """Those of requests whose writing a crash cut short."""
        for path in list(self._open.glob(".*.new")):
            files.remove(path)

    def accepted(self, name: RoleName) -> Accepted:
        """Raises Malformed or UsageError."""
        match _load(self._request(name)):
            case {
                "requests": [*requests],
                "origin": str(origin),
                "ids": [*ids],
                "deadline": float() | None as deadline,
            }:
                actions = [decode_request(_unhexed(str(text))).action for text in requests]
                action, excused, *_ = *actions, None, None
                if isinstance(action, Opening) and isinstance(excused, Excuse | None):
                    deadline = deadline or math.inf
                    return Accepted(action, origin, tuple(map(str, ids)), deadline, excused)
        raise Malformed(f"{self._request(name)} is damaged.")

    def retire(self, name: RoleName, durably: bool) -> None:
        """After a power cut the request may be back, unless this was done `durably`."""
        with files.failing_as("remove the request", self._request(name)):
            self._request(name).unlink(missing_ok=True)
            if durably:
                with files.tolerating(files.GONE):
                    files.sync_folder(self._open)

    def save_outcome(self, outcome: RoleOutcome, durable: bool) -> None:
        path = self._outcome(outcome.state.name)
        answer = encode_answer(Answer(outcome.state)).hex()
        with files.failing_as("write", path):
            path.parent.mkdir(exist_ok=True)
            _save(path, durable, answer=answer, ids=outcome.ids)
            if durable:
                files.sync_folder(path.parent)
                files.sync_folder(self.path.parent)

    def outcome(self, name: RoleName) -> RoleOutcome | None:
        with suppress(Error):
            match _load(self._outcome(name)):
                case {"answer": str(answer), "ids": [*ids]}:
                    state = decode_answer(_unhexed(answer)).body
                    if isinstance(state, RoleState) and state.name == name:
                        return RoleOutcome(state, tuple(map(str, ids)))
        return None

    def kept_value(self, transfer: str) -> Path:
        return self._kept / transfer

    def place_for_value(self, transfer: str) -> Path:
        with files.failing_as("write", self._kept):
            self.put_back_folders()
        return self.kept_value(transfer)

    def kept_roles(self) -> list[RoleName]:
        names = (_role_name(f"{path.name}.{Role.CONSUMER}") for path in self._kept.glob("*"))
        return list(filter(None, names))

    def load_latest(self) -> None:
        with suppress(OSError):
            lines = (self.path / "ended").read_text("ascii", "replace").splitlines()
            self._latest.extend(filter(None, map(_role_name, lines)))
            self._latest_lines = len(lines)

    def latest(self) -> list[RoleName]:
        with self._latest_lock:
            return list(self._latest)

    def note_ended(self, name: RoleName) -> None:
        """Only `status` depends on it."""
        with self._latest_lock, suppress(OSError):
            self._latest.append(name)
            full = self._latest_lines >= 2 * LATEST_ROLES
            names = self._latest if full else [name]
            self._latest_lines = len(names) + (0 if full else self._latest_lines)
            with (self.path / "ended").open("w" if full else "a") as file:
                file.writelines(f"{transfer}.{role}\n" for transfer, role in names)

    def removed_members(self, listed: Iterable[Member]) -> list[Member]:
        """Note whom the cluster file lists now, and give those whom it once did."""
        path, now = self.path / "members", {member.key: member.name for member in listed}
        match _load(path) if path.exists() else {"names": {}}:
            case {"names": dict(names)}:
                if names | now != names:
                    with files.failing_as("write", path):
                        _save(path, True, names=names | now)
                return [Member(name, None, key) for key, name in names.items() if key not in now]
        raise UsageError(f"{path} is damaged. Delete it.")

    def _request(self, name: RoleName) -> Path:
        return self._open / f"{name.transfer}.{name.role}"

    def _outcome(self, name: RoleName) -> Path:
        return self.path.parent / name.transfer / f"{name.role}.outcome"


def _save(path: Path, durable: bool, **fields: Any) -> None:
    files.replace(path, json.dumps({"format": SERVICE_FORMAT, **fields}) + "\n", durable)


def _load(path: Path) -> dict[str, Any]:
    try:
        document = parse_object(path.read_bytes())
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}.") from None
    except Malformed:
        return {}
    found = document.get("format")
    if isinstance(found, int) and found > SERVICE_FORMAT:
        raise NewerFormat.of(str(path), found, SERVICE_FORMAT)
    return document if found == SERVICE_FORMAT else {}


def _unhexed(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        return b"\xff"  # which no message is


def _role_name(text: str) -> RoleName | None:
    transfer, _, role = text.rpartition(".")
    try:
        return RoleName(transfer_name(transfer), Role(role))
    except ValueError:
        return None

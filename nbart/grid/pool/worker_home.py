"""The folder of a pool's worker, on its owner's machine.

worker.toml   the pool's address and key, and this worker's name and secret key
credit.txt    the driver's signed statements of what it has earned
work/         values, scratch folders and logs, none of which outlasts a driver
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.grid.credit.sums import Sum, sums_of
from nbart.grid.pool.invitation import Invitation
from nbart.grid.steps import DRIVER
from nbart.model.names import node_name
from nbart.model.terms import Member
from nbart.store import files, locks, settings
from nbart.store.folder import STATEMENTS_FILE

FORMAT = 1
_KEYS = ("address", "pool", "secret", "invited_as", "invitation", "name", "owner")


@dataclass(frozen=True)
class WorkerHome:
    path: Path
    pool: Member
    key: SecretKey
    invited_as: str  # the invitation's public key, by which the same command can be run again
    invitation: Invitation | None  # until the pool has answered
    name: str = ""
    owner: str = ""

    @property
    def work(self) -> Path:
        return self.path / "work"

    @classmethod
    def load(cls, path: Path) -> Self | None:
        if not (file := path / "worker.toml").exists():
            return None
        document = settings.read_toml(file, "worker's file", FORMAT)
        with settings.place(file):
            found = settings.table(document, _KEYS)
            address, pool, secret, invited_as, invitation, name, owner = (
                settings.text(key, found.get(key, "")) for key in _KEYS
            )
            waiting = Invitation.parse(invitation) if invitation or not name else None
            driver, key = Member(DRIVER, address, pool), SecretKey.parse(secret)
            return cls(path, driver, key, invited_as, waiting, name and node_name(name), owner)

    @classmethod
    def accept(cls, path: Path, invitation: Invitation | None) -> Self:
        """The home as it is, or as this invitation makes it. A new key is on disk by then."""
        home = cls.load(path)
        if invitation is None and home is None:
            raise UsageError(
                f"{path} has not joined a pool. The first time, give the invitation that the "
                "pool's operator sent: `nbart work INVITATION --home DIR`."
            )
        invited_as = str(invitation.key.public) if invitation else ""
        if home and (invitation is None or home.invited_as == invited_as):
            return home
        if home and home.name:
            raise UsageError(
                f"{path} is already the home of {home.name}, in the pool at {home.pool.endpoint}. "
                "Leave the invitation out to go on there, or give it a new --home."
            )
        assert invitation
        key = home.key if home else SecretKey.generate()
        return cls(path, invitation.pool, key, invited_as, invitation)._saved()

    def enrolled(self, name: str, owner: str) -> Self:
        return replace(self, invitation=None, name=node_name(name), owner=owner)._saved()

    def _saved(self) -> Self:
        invitation = self.invitation.reveal() if self.invitation else ""
        values = self.pool.endpoint, self.pool.key, self.key.reveal(), self.invited_as, invitation
        lines = [
            "# One worker of an nbart pool. It holds a secret key: keep it on this machine.",
            f"format = {FORMAT}",
            *(
                f"{key} = {settings.quoted(value)}"
                for key, value in zip(_KEYS, (*values, self.name, self.owner), strict=True)
                if value
            ),
        ]
        file, draft = self.path / "worker.toml", self.path / ".worker.toml.new"
        with files.failing_as("write", file):
            files.write(draft, "\n".join([*lines, ""]).encode(), mode=0o600)
            os.replace(draft, file)
            files.sync_folder(self.path)
            files.sync_folder(self.path.parent)
        return self

    def earned(self) -> Sum:
        return sums_of(self.path / STATEMENTS_FILE, self.path).get(self.name, Sum())


@contextmanager
def held(path: Path) -> Iterator[None]:
    """Make the folder, and keep any other `nbart work` out of it."""
    if (path / "home.db").exists():
        raise UsageError(f"{path} is a driver's home. Give the worker a folder of its own.")
    if (path / "work").exists() and not (path / "worker.toml").exists():
        raise UsageError(
            f"{path} has a folder `work`, which a worker would empty. Name a new --home."
        )
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = locks.Lock(path)
    except locks.Held:
        raise UsageError(
            f"another `nbart work` is using {path}. Stop it, or give that one more --slots."
        ) from None
    except OSError as error:
        raise UsageError(f"cannot use {path} as a home: {files.cause(error)}.") from None
    try:
        yield
    finally:
        lock.release()

"""What a home stands for: a cluster file and its state, or a worker's statements of credit."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from nbart.audit.checkpoint import SavedLedger, load_ledger
from nbart.audit.files.statements import holds_statements
from nbart.audit.trust import AnyPath
from nbart.cluster import Cluster
from nbart.crypto.keys import PublicKey, SecretKey
from nbart.errors import UsageError
from nbart.store import settings
from nbart.store.folder import STATEMENTS_FILE

CLUSTER_FILE, WORKER_FILE = "cluster.toml", "worker.toml"
_WORKER_FORMAT = 1

Paths: TypeAlias = AnyPath | Iterable[AnyPath]


@dataclass(frozen=True)
class Holder:
    """A file of statements, with what its worker's home says, if that was given too."""

    path: str
    name: str = ""
    pool_key: str = ""  # which is only the owner's word
    own_key: bytes = b""

    @classmethod
    def at(cls, path: str) -> "Holder | None":
        if os.path.isfile(path):
            return cls(path) if holds_statements(path) else None
        statements, file = os.path.join(path, STATEMENTS_FILE), Path(path, WORKER_FILE)
        if not os.path.isfile(file):
            return None
        document = settings.read_toml(file, "worker's file", _WORKER_FORMAT)
        with settings.place(file):
            name, pool, secret = (
                settings.text(key, document.get(key, "")) for key in ("name", "pool", "secret")
            )
            if not name:
                raise UsageError("this worker has not joined its pool yet, so it has no credit.")
            own_key = SecretKey.parse(secret).public.verify_key if secret else b""
            return cls(statements, name, str(PublicKey.parse(pool)), own_key)

    @property
    def exists(self) -> bool:
        """A worker that has earned nothing has no file."""
        return os.path.lexists(self.path)


@dataclass(frozen=True)
class Given:
    """A command's arguments, sorted by what they are."""

    cluster: Cluster | AnyPath | None  # None if only workers' files were given
    paths: list[str]  # logs, and folders to search
    holders: list[Holder]

    @classmethod
    def of(cls, first: Cluster | AnyPath, others: Paths | None) -> "Given":
        """With None for the others, a cluster file stands for the state beside it too."""
        named = each_path(others or [])
        named = named if isinstance(first, Cluster) else [os.fspath(first), *named]
        found = {path: Holder.at(path) for path in named}
        holders = [holder for holder in found.values() if holder]
        paths = [path for path in named if not found[path]]
        if not paths and not isinstance(first, Cluster):
            return cls(None, [], holders)
        cluster = first if isinstance(first, Cluster) else paths.pop(0)
        if isinstance(cluster, str) and os.path.isdir(home := cluster):
            if not os.path.isfile(cluster := os.path.join(home, CLUSTER_FILE)):
                raise UsageError(_no_home(home))
            return cls(cluster, [_state_beside(cluster), *paths], holders)
        return cls(cluster, [_state_beside(cluster)] if others is None else paths, holders)

    @classmethod
    def for_audit(
        cls, first: Cluster | AnyPath, others: Paths | None
    ) -> tuple["Given", list[SavedLedger]]:
        """With a worker's statements, also find what to hold them against.

        That is the state beside the cluster file, and each `.json` file, which must be a ledger.
        """
        named = None if others is None else each_path(others)
        ledgers = [path for path in named or () if path.endswith(".json") and not Holder.at(path)]
        given = cls.of(first, named and [path for path in named if path not in ledgers])
        if not given.holders:
            return cls.of(first, named), []
        if given.cluster and not given.paths:
            given.paths.extend(filter(os.path.isdir, [_state_beside(given.cluster)]))
        return given, [load_ledger(Path(path)) for path in ledgers]

    @property
    def everything(self) -> list[str]:
        """A worker's logs are left out: its folder holds users' files too, under any names."""
        return [*self.paths, *(holder.path for holder in self.holders if holder.exists)]


def each_path(paths: Paths) -> list[str]:
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [os.fspath(path) for path in several]


def _state_beside(cluster: Cluster | AnyPath) -> str:
    file = cluster.path if isinstance(cluster, Cluster) else Path(cluster)
    return str(file.parent / "state")


def _no_home(folder: str) -> str:
    if os.path.exists(os.path.join(folder, "home.db")):
        return f"no driver has run on {folder} yet, so it has no {CLUSTER_FILE} and no logs."
    if os.path.exists(statements := os.path.join(folder, STATEMENTS_FILE)):
        return f"{folder} has no {WORKER_FILE}. Name the file {statements} instead."
    return (
        f"{folder} is a folder, and not a home: it has no {CLUSTER_FILE} and no {WORKER_FILE}. "
        "Give a home, or a cluster file and then the state."
    )

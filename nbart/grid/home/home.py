"""A home's files, and its database of who is who. Any number of processes may use that at once.

    home.db        workers, invitations, standings, disputes, and who has been revoked
    cluster.toml   every key that the logs may name, written from the database
    keys/          the driver's secret key
    state/         the driver's logs

A grid without a home has the same database, in memory.
"""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

from nbart.crypto.keys import SecretKey
from nbart.errors import NewerFormat, TransferFailed, UsageError
from nbart.grid.checking import Trusts
from nbart.grid.steps import DRIVER
from nbart.store import files
from nbart.store.keyfiles import key_path, load_key, save_key

FORMAT = 1
BUSY_S = 10.0
NAMED_DOMAINS = "named_domains"  # a setting: some run was given the function `domain`
_DATABASE = "home.db"
_TABLES = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value)",
    """CREATE TABLE workers (
        name TEXT PRIMARY KEY, domain TEXT NOT NULL, place TEXT NOT NULL, key TEXT NOT NULL,
        endpoint TEXT, slots INTEGER DEFAULT 0, last_seen REAL, present INTEGER DEFAULT 0,
        benched INTEGER DEFAULT 0)""",
    # `worker` is the one that has used it.
    "CREATE TABLE invitations (key TEXT PRIMARY KEY, owner TEXT, expires REAL, worker TEXT)",
    """CREATE TABLE standings (
        voter TEXT PRIMARY KEY, agreements INTEGER, offences INTEGER, benched_until REAL,
        streak INTEGER)""",
    # By this, a later run knows which of the results that went unchecked are void.
    "CREATE TABLE caught (voter TEXT PRIMARY KEY, caught_at INTEGER)",
    "CREATE TABLE disputes (number INTEGER PRIMARY KEY, outvoted INTEGER, record TEXT)",
    # An empty place stands for the whole domain.
    "CREATE TABLE revoked (domain TEXT, place TEXT, PRIMARY KEY (domain, place))",
)


class WorkerRow(NamedTuple):
    name: str
    domain: str
    place: str
    key: str
    endpoint: str | None = None
    slots: int = 0
    last_seen: float | None = None
    present: bool = False
    benched: bool = False  # when a driver last had it. An offender that is needed is not benched.


class Home:
    """Safe to use from any thread."""

    def __init__(self, path: Path, lasting: bool) -> None:
        """Use `open`, `open_or_make` or `temporary`."""
        self.path, self.lasting = path, lasting
        self.cluster_file, self.state = path / "cluster.toml", path / "state"
        self._lock = threading.RLock()
        with self._failing():
            self._db = sqlite3.connect(
                path / _DATABASE if lasting else ":memory:",
                timeout=BUSY_S,
                isolation_level=None,
                check_same_thread=False,
            )

    @classmethod
    def temporary(cls, logs: Path) -> Self:
        home = cls(logs, lasting=False)
        home._make_tables({})
        return home

    @staticmethod
    def is_at(path: Path) -> bool:
        """A database that a crash has left without its tables is none."""
        if not (path / _DATABASE).is_file():
            return False
        with closing(Home(path.absolute(), lasting=True)) as home:
            return bool(home._format())

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        path = Path(path).absolute()
        if not cls.is_at(path):
            raise UsageError(
                f"{path} is not a pool, nor another grid's home. `nbart pool init` makes a pool."
            )
        home = cls(path, lasting=True)
        if (found := home._format()) > FORMAT:
            home.close()
            raise NewerFormat.of(f"the home {path}", found, FORMAT)
        return home

    @classmethod
    def open_or_make(cls, path: str | os.PathLike[str], **settings: str) -> Self:
        """`settings` are for a new one. A crash leaves a folder in which this can be run again."""
        path = Path(path).absolute()
        if not (path / _DATABASE).exists() and (path / "cluster.toml").exists():
            raise UsageError(f"{path} has another cluster's cluster.toml. Name a new folder.")
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"cannot make the folder {path}: {files.cause(error)}.") from None
        home = cls(path, lasting=True)
        try:
            home._make_tables(settings)
        finally:
            home.close()
        return cls.open(path)

    def _make_tables(self, settings: dict[str, str]) -> None:
        with self.changing():
            if self._format():
                return
            if self.lasting:
                key_file = key_path(self.path, DRIVER)
                if key_file.exists() and not key_file.stat().st_size:  # a crash has left it
                    files.remove(key_file)
                if not key_file.exists():
                    save_key(key_file, SecretKey.generate())
            for table in _TABLES:
                self.query(table)
            for name, value in settings.items():
                self.set(name, value)
            self.query(f"PRAGMA user_version = {FORMAT}")

    def _format(self) -> int:
        return int(self.query("PRAGMA user_version")[0][0])

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def key(self) -> SecretKey | None:
        return load_key(key_path(self.path, DRIVER)) if self.lasting else None

    # The database.

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise TransferFailed(f"cannot use {self.path / _DATABASE}: {error}.") from None

    def query(self, statement: str, *values: object) -> list[Any]:
        with self._lock, self._failing():
            return self._db.execute(statement, values).fetchall()

    @contextmanager
    def changing(self) -> Iterator[None]:
        """All that is done within it reaches the disk, or none of it does."""
        with self._lock:
            self.query("BEGIN IMMEDIATE")
            try:
                yield
                self.query("COMMIT")
            finally:
                if self._db.in_transaction:
                    self.query("ROLLBACK")

    def edition(self) -> int:
        """A number that changes when another process has changed the database."""
        return int(self.query("PRAGMA data_version")[0][0])

    def get(self, name: str) -> Any:
        rows = self.query("SELECT value FROM settings WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set(self, name: str, value: str | int) -> None:
        self.query("INSERT OR REPLACE INTO settings VALUES (?, ?)", name, value)

    def workers(self) -> list[WorkerRow]:
        rows = self.query("SELECT * FROM workers ORDER BY length(name), name")
        return [WorkerRow(*row) for row in rows]

    def put_worker(self, row: WorkerRow) -> None:
        self.query("INSERT OR REPLACE INTO workers VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", *row)

    def trusts(self) -> Trusts:
        key = self.key()
        return Trusts(str(key.public) if key else "", dict(self.query("SELECT * FROM caught")))

    def revoked(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.query("SELECT domain, place FROM revoked"))


def is_revoked(revoked: frozenset[tuple[str, str]], domain: str, place: str) -> bool:
    return (domain, "") in revoked or (domain, place) in revoked


def has_named_domains(home: Home) -> bool:
    return bool(home.get("address") or home.get(NAMED_DOMAINS))


def are_one_machine(named: bool, rows: Iterable[WorkerRow]) -> bool:
    """Then users see each place as a domain of its own, as in `grid.status()`."""
    return not named and len({row.domain for row in rows}) == 1


def shown_domain(row: WorkerRow, one_machine: bool) -> str:
    return f"{row.domain}/{row.place}" if one_machine else row.domain

"""A cache's folder. Any number of programs on one machine may use it at once.

    results.db   for each key: how its result was checked, a seal, and the result if that is small
    large/       each other result, named by its key

A result is the value that its call would have had in a batch of its own. The *seal* is a digest of
that and of the rest of its row, so no damage to the database can give a call a wrong result.
"""

import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from nbart.errors import Error, NewerFormat, TransferFailed, UsageError
from nbart.grid.exchange.holdings import Content, Stored, copy_to, discard, fingerprint_of
from nbart.store import files

FORMAT = 1
BUSY_S = 60.0  # for another program's write
DRAFT_S = 24 * 3600.0  # after which a file that was never finished is removed

_APPLICATION = int.from_bytes(b"nbch")
# A result that agreed only within a tolerance would have that in `rtol` and `atol`.
_TABLE = """CREATE TABLE results (
    key BLOB PRIMARY KEY, faulty INTEGER, rtol REAL DEFAULT 0, atol REAL DEFAULT 0,
    raw INTEGER, seal BLOB, value BLOB)"""
_FIND = """SELECT faulty, raw, seal, value FROM results
    WHERE key = ? AND faulty >= ? AND rtol = 0 AND atol = 0"""
_PUT = """INSERT INTO results (key, faulty, raw, seal, value) VALUES (?, ?, ?, ?, ?)
    ON CONFLICT DO UPDATE SET faulty = excluded.faulty, rtol = 0, atol = 0, raw = excluded.raw,
    seal = excluded.seal, value = excluded.value WHERE excluded.faulty >= faulty"""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class Result(NamedTuple):
    key: bytes
    content: Content
    raw: bool


class Store:
    """Safe to use from any thread. Once it is made, it reports trouble to `warn` and goes on."""

    def __init__(self, path: str | os.PathLike[str], warn: Callable[[str], None]) -> None:
        self.path, self._warn = Path(path).absolute(), warn
        self._database, self._large = self.path / "results.db", self.path / "large"
        self._lock, self._closed = threading.RLock(), False
        self._db: sqlite3.Connection | None = None
        try:
            self._open_or_renew()
        except (OSError, sqlite3.Error) as error:
            if _code(error) not in _NO_ROOM and not files.may_pass(error):
                raise UsageError(
                    f"cannot use {self.path} as a cache: {_cause(error)}. Name a folder that you "
                    "can write in."
                ) from None
            self._cannot("write in", error)
        for draft in self._large.glob("*.draft"):
            with suppress(OSError):
                if draft.stat().st_mtime < time.time() - DRAFT_S:
                    draft.unlink()

    def _open_or_renew(self) -> sqlite3.Connection:
        if self._db is None:
            self._large.mkdir(parents=True, exist_ok=True)
            try:
                self._db = _open(self._database)
            except sqlite3.Error as error:
                if _code(error) not in _DAMAGE:
                    raise
                self._set_aside()
                self._db = _open(self._database)
            files.sync_folder(self.path)
            files.sync_folder(self.path.parent)
        return self._db

    def _set_aside(self) -> None:
        self._warn(f"{self._database} is damaged, so its results are computed again.")
        if self._db:
            self._db.close()
            self._db = None
        for suffix in ("-wal", "-shm", ""):
            with suppress(OSError):
                os.replace(f"{self._database}{suffix}", self.path / f"damaged.db{suffix}")

    def _cannot(self, action: str, error: Exception) -> None:
        self._warn(
            f"cannot {action} the cache {self.path}: {_cause(error)}. Calls go on, and those that "
            "it lacks will run again next time."
        )

    @contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, Error) as error:
            if _code(error) in _DAMAGE:
                with self._lock:
                    self._set_aside()
            elif not self._closed:
                self._cannot(action, error)

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            if self._closed:
                raise TransferFailed("the grid is closed")
            yield self._open_or_renew()

    def find(self, key: bytes, faulty: int, new_path: Callable[[], Path]) -> Stored | None:
        """A result that withstood at least so many liars. A large one is copied to a new path."""
        with self._trying("read"):
            with self._connection() as db:
                rows = db.execute(_FIND, (key, faulty)).fetchall()
            for checked, raw, seal, value in rows:
                content = value if isinstance(value, bytes) else self._copy(key, new_path())
                fingerprint = fingerprint_of(content, bool(raw))
                if seal == _seal(key, checked, fingerprint.raw, fingerprint.digest):
                    return Stored(content, fingerprint)
                discard(content)
                self._warn(f"a result in the cache {self.path} is damaged, and is computed again.")
                with self._connection() as db:
                    db.execute("DELETE FROM results WHERE key = ?", (key,))
        return None

    def _copy(self, key: bytes, path: Path) -> Content:
        """The copy is what is checked, and the caller may change it."""
        if not os.path.isfile(source := self._large / key.hex()):
            return b"missing"
        try:
            return copy_to(path, source)
        except BaseException:
            files.remove(path)
            raise

    def put(self, results: Sequence[Result], faulty: int) -> None:
        """They are on the disk when this returns, unless it has warned."""
        rows, any_large = [], False
        for key, content, raw in results:
            with self._trying("write in"):  # the small ones may fit where a large one does not
                seal = _seal(key, faulty, raw, fingerprint_of(content, raw).digest)
                if isinstance(content, Path):
                    self._write_large(key, content)
                    any_large = True
                rows.append(
                    (key, faulty, raw, seal, None if isinstance(content, Path) else content)
                )
        with self._trying("write in"), self._connection() as db:
            if any_large:
                files.sync_folder(self._large)
            with db:
                db.execute("BEGIN IMMEDIATE")
                db.executemany(_PUT, sorted(rows, key=lambda row: row[0]))

    def _write_large(self, key: bytes, content: Path) -> None:
        self._large.mkdir(parents=True, exist_ok=True)
        draft = self._large / f"{secrets.token_hex(8)}.draft"
        try:
            with files.opened(copy_to(draft, content), os.O_RDONLY) as fd:
                files.sync(fd)
            draft.replace(self._large / key.hex())
        finally:
            files.remove(draft)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._db:
                self._db.close()


def _open(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=BUSY_S, isolation_level=None, check_same_thread=False)
    try:
        db.text_factory = bytes  # damage may make text of any bytes
        if not _is_made(db, path):
            _use_log(db)
            with db:
                db.execute("BEGIN IMMEDIATE")
                if not _is_made(db, path):
                    db.execute(_TABLE)
                    db.execute(f"PRAGMA application_id = {_APPLICATION}")
                    db.execute(f"PRAGMA user_version = {FORMAT}")
        db.execute("PRAGMA synchronous = FULL")
    except BaseException:
        db.close()
        raise
    return db


def _is_made(db: sqlite3.Connection, path: Path) -> bool:
    application, found, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchall()[0]
    if tables and application != _APPLICATION:
        raise UsageError(f"{path} is another program's. Give the cache a folder of its own.")
    if found > FORMAT:
        raise NewerFormat.of(f"the cache {path.parent}", found, FORMAT)
    return bool(tables)


def _use_log(db: sqlite3.Connection) -> None:
    """With a write-ahead log, a batch takes one sync. This step ignores the busy timeout."""
    deadline = time.monotonic() + BUSY_S
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _seal(key: bytes, faulty: object, raw: bool, digest: bytes) -> bytes:
    return blake3(key + digest + ascii((faulty, raw)).encode()).digest()


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _cause(error: Exception) -> str:
    """Without a file's own name, so that one trouble gives one warning."""
    origin = error.__context__ if isinstance(error, TransferFailed) else error
    return files.cause(origin) if isinstance(origin, OSError) else str(error).rstrip(".")

"""A cache's folder. Any number of programs on one machine may use it at once.

    results.db   for each key: how its result was checked, a seal, and the result if that is small
    large/       each other result, named by its key

A result is the value that its call would have had in a batch of its own. The *seal* is a digest of
that and of the rest of its row, so no damage to the database can give a call a wrong result.
"""

import base64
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
from nbart.grid.checking import Checking, Trust
from nbart.grid.exchange.holdings import Content, Stored, copy_to, discard, fingerprint_of
from nbart.store import files

FORMAT = 1
BUSY_S = 60.0  # for another program's write
DRAFT_S = 24 * 3600.0  # after which a file that was never finished is removed

_APPLICATION = int.from_bytes(b"nbch")
# `voter`, `home` and `caught_at` are the Trust of a result that no second domain has checked.
_TABLES = (
    """CREATE TABLE results (
        key BLOB PRIMARY KEY, faulty INTEGER, rtol REAL, atol REAL, share REAL,
        voter BLOB, home BLOB, caught_at INTEGER, raw INTEGER, unchecked BLOB,
        seal BLOB, value BLOB)""",
    "CREATE INDEX by_voter ON results (voter) WHERE voter IS NOT NULL",
)
_COVERS = "key = ? AND faulty >= ? AND rtol <= ? AND atol <= ? AND share >= ?"
_FIND = f"SELECT * FROM results WHERE {_COVERS}"
_HAS_BETTER = f"""SELECT 1 FROM results WHERE {_COVERS} AND voter IS NULL
    AND (faulty, rtol, atol, share) != (?2, ?3, ?4, ?5)"""
_PUT = f"INSERT OR REPLACE INTO results VALUES ({', '.join('?' * 12)})"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class Result(NamedTuple):
    key: bytes
    content: Content
    raw: bool
    unchecked: Sequence[
        bytes
    ] = ()  # the parts of it that each agreeing worker sent beside its vote


class Found(NamedTuple):
    stored: Stored
    unchecked: Sequence[bytes]
    trust: Trust | None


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

    def find(self, key: bytes, wanted: Checking, new_path: Callable[[], Path]) -> Found | None:
        """A result that had at least this checking. A large one is copied to a new path."""
        with self._trying("read"):
            with self._connection() as db:
                rows = db.execute(_FIND, (key, *wanted)).fetchall()
            for *row, seal, value in rows:
                voter, home, caught_at, raw, unchecked = row[5:]
                content = value if isinstance(value, bytes) else self._copy(key, new_path())
                fingerprint = fingerprint_of(content, bool(raw))
                if seal == _seal(row, fingerprint.digest):
                    trust = voter and Trust(_text(voter), _text(home), caught_at)
                    parts = list(map(base64.b64decode, unchecked.split()))
                    return Found(Stored(content, fingerprint), parts, trust)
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

    def put(self, results: Sequence[Result], had: Checking, trust: Trust | None = None) -> None:
        """They are on the disk when this returns, unless it has warned."""
        rows: list[tuple[object, ...]] = []
        any_large = False
        checked = had.faulty, *map(float, had[1:])  # as SQLite gives them back, for the seal
        trusted = (_raw(trust.voter), _raw(trust.home), trust.caught_at) if trust else [None] * 3
        for key, content, raw, unchecked in sorted(results, key=lambda it: it.key):
            with self._trying("write in"):  # the small ones may fit where a large one does not
                with self._connection() as db:
                    if db.execute(_HAS_BETTER, (key, *had)).fetchall():
                        continue
                row = [
                    key,
                    *checked,
                    *trusted,
                    int(raw),
                    b" ".join(map(base64.b64encode, unchecked)),
                ]
                seal = _seal(row, fingerprint_of(content, raw).digest)
                if isinstance(content, Path):
                    self._write_large(key, content)
                    any_large = True
                rows.append((*row, seal, None if isinstance(content, Path) else content))
        with self._trying("write in"), self._connection() as db:
            if any_large:
                files.sync_folder(self._large)
            with db:
                db.execute("BEGIN IMMEDIATE")
                db.executemany(_PUT, rows)

    def remove_unchecked(self, voter: str) -> int:
        """Remove all that rests on this voter's word, from any run. Returns how many results."""
        rows = []
        with self._trying("write in"), self._connection() as db:
            query = "SELECT key, value IS NULL FROM results WHERE voter = ?"
            with db:
                db.execute("BEGIN IMMEDIATE")
                rows = db.execute(query, (_raw(voter),)).fetchall()
                db.execute("DELETE FROM results WHERE voter = ?", (_raw(voter),))
            for key, large in rows:
                if large and isinstance(key, bytes):
                    files.remove(self._large / key.hex())
        return len(rows)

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
                    for statement in _TABLES:
                        db.execute(statement)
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


def _seal(row: list[object], digest: bytes) -> bytes:
    return blake3(digest + ascii(row).encode()).digest()


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _text(raw: bytes) -> str:
    return raw.decode(errors="surrogatepass")


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _cause(error: Exception) -> str:
    """Without a file's own name, so that one trouble gives one warning."""
    origin = error.__context__ if isinstance(error, TransferFailed) else error
    return files.cause(origin) if isinstance(origin, OSError) else str(error).rstrip(".")

"""What `nbart map` knows about one output folder, in SQLite, so that memory stays flat."""

import json
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from nbart.errors import NewerFormat, TransferFailed, UsageError
from nbart.grid.checking import Checking, Trust
from nbart.grid.commands.listing import Listing

FORMAT = 1
PAGE_ROWS = 256

_TABLES = f"""
CREATE TABLE IF NOT EXISTS made (
    name BLOB PRIMARY KEY, key TEXT, checking TEXT, listing TEXT, trust TEXT, void INTEGER);
CREATE INDEX IF NOT EXISTS made_unchecked ON made (trust) WHERE trust IS NOT NULL;
CREATE INDEX IF NOT EXISTS made_void ON made (name) WHERE void;
CREATE INDEX IF NOT EXISTS made_by_key ON made (key);
CREATE TABLE IF NOT EXISTS started (name BLOB PRIMARY KEY, batch BLOB, place INTEGER);
CREATE INDEX IF NOT EXISTS started_by_batch ON started (batch, place);
CREATE TEMP TABLE inputs (
    name BLOB UNIQUE, path BLOB, taken INTEGER DEFAULT 0, failure TEXT, counted TEXT);
PRAGMA user_version = {FORMAT};
"""


class Made(NamedTuple):
    """An input's folder, as nbart made it."""

    key: str
    checking: Checking
    listing: Listing
    trust: Trust | None = None  # if it went unchecked
    void: bool = False  # that trust has been broken


class Void(NamedTuple):
    name: str
    path: str | None  # if it is an input of this run
    counted: str | None  # as "made" or "unchanged", if this run has dealt with it


class Records:
    """Safe to use from any thread. Names and paths are stored as bytes, since any may occur."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.RLock()
        with self._failing():
            self._db = sqlite3.connect(path, check_same_thread=False)
            # The folder has one user at a time. So the log needs no shared memory, as on a share.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if (found := self._db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise NewerFormat.of(str(path), found, FORMAT)
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA temp_store = FILE")
            self._db.executescript(_TABLES)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.Error as error:
            raise TransferFailed(f"cannot use {self._path}: {error}.") from None

    @contextmanager
    def _writing(self, durable: bool = False) -> Iterator[sqlite3.Connection]:
        with self._failing():
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._db:
                yield self._db

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._failing():
            return self._db.execute(query, values).fetchall()

    def _paged(self, columns: str, condition: str) -> Iterator[Any]:
        query = f"SELECT rowid, {columns} FROM inputs WHERE rowid > ? AND {condition} "
        last = 0
        while rows := self._rows(f"{query} ORDER BY rowid LIMIT {PAGE_ROWS}", last):
            last = rows[-1][0]
            yield from (row[1:] for row in rows)

    # This run's inputs.

    def add_inputs(self, inputs: Iterable[tuple[str, str]]) -> int:
        """Each is a name and a path. Returns how many there are."""
        count = 0
        with self._writing() as db:
            for name, path in inputs:
                row, count = (os.fsencode(name), os.fsencode(path)), count + 1
                try:
                    db.execute("INSERT INTO inputs (name, path) VALUES (?, ?)", row)
                except sqlite3.IntegrityError:
                    ((other,),) = self._rows("SELECT path FROM inputs WHERE name = ?", row[0])
                    raise UsageError(
                        f"two inputs are named {name}: {os.fsdecode(other)} and {path}. Their "
                        "results would share a folder. Rename one, or give each its own --output."
                    ) from None
        return count

    def take_started(self) -> list[list[str]]:
        """The paths of each batch that an earlier run left under way, in their order there."""
        batches: dict[bytes, list[str]] = {}
        query = "SELECT batch, path FROM started JOIN inputs USING (name) ORDER BY batch, place"
        for batch, path in self._rows(query):
            batches.setdefault(batch, []).append(os.fsdecode(path))
        with self._writing() as db:
            db.execute("UPDATE inputs SET taken = 1 WHERE name IN (SELECT name FROM started)")
        return list(batches.values())

    def other_paths(self) -> Iterator[str]:
        return (os.fsdecode(path) for (path,) in self._paged("path", "NOT taken"))

    def note_started(self, names: Sequence[str]) -> None:
        raw = list(map(os.fsencode, names))
        rows = ((name, raw[0], place) for place, name in enumerate(raw))
        with self._writing() as db:
            db.executemany("INSERT OR REPLACE INTO started VALUES (?, ?, ?)", rows)

    def note_failed(self, name: str, why: str) -> None:
        raw = os.fsencode(name)
        with self._writing() as db:
            db.execute("UPDATE inputs SET failure = ? WHERE name = ?", (json.dumps(why), raw))
            db.execute("DELETE FROM started WHERE name = ?", (raw,))

    def failures(self) -> Iterator[tuple[str, str]]:
        """Each failed input's path, and why."""
        for path, why in self._paged("path, failure", "failure IS NOT NULL"):
            yield os.fsdecode(path), json.loads(why)

    # What has been made.

    def made(self, name: str) -> Made | None:
        query = "SELECT key, checking, listing, trust, void FROM made WHERE name = ?"
        for key, checking, listing, trust, void in self._rows(query, os.fsencode(name)):
            had, trust = Checking(*json.loads(checking)), trust and Trust(*json.loads(trust))
            return Made(key, had, json.loads(listing), trust, bool(void))
        return None

    def has_key(self, key: str) -> bool:
        return bool(self._rows("SELECT 1 FROM made WHERE key = ?", key))

    def note_made(self, made: dict[str, Made]) -> None:
        with self._writing(durable=True) as db:
            for name, it in made.items():
                texts = json.dumps(it.checking), json.dumps(it.listing)
                row = os.fsencode(name), it.key, *texts, it.trust and json.dumps(it.trust)
                db.execute("INSERT OR REPLACE INTO made VALUES (?, ?, ?, ?, ?, 0)", row)
                db.execute("DELETE FROM started WHERE name = ?", row[:1])

    # What went unchecked.

    def trusts(self) -> list[Trust]:
        rows = self._rows("SELECT DISTINCT trust FROM made WHERE trust IS NOT NULL")
        return [Trust(*json.loads(text)) for (text,) in rows]

    def make_void(self, trust: Trust) -> None:
        """No later run takes those folders for done, even if this one is killed at once."""
        with self._writing(durable=True) as db:
            db.execute("UPDATE made SET void = 1 WHERE trust = ?", (json.dumps(trust),))

    def voids(self) -> Iterator[Void]:
        query = (
            "SELECT name, path, counted FROM made LEFT JOIN inputs USING (name) "
            f"WHERE void AND name > ? ORDER BY name LIMIT {PAGE_ROWS}"
        )
        last = b""
        while rows := self._rows(query, last):
            last = rows[-1][0]
            for name, path, counted in rows:
                yield Void(os.fsdecode(name), path and os.fsdecode(path), counted)

    def note_counted(self, name: str, counted: str) -> None:
        with self._writing() as db:
            db.execute("UPDATE inputs SET counted = ? WHERE name = ?", (counted, os.fsencode(name)))

    def forget(self, name: str) -> None:
        with self._writing() as db:
            db.execute("DELETE FROM made WHERE name = ?", (os.fsencode(name),))
            db.execute("UPDATE inputs SET counted = NULL WHERE name = ?", (os.fsencode(name),))

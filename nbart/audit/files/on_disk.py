"""Collections with an entry for each transfer, which take no more memory as they grow.

Each is a temporary SQLite database. That stays in memory while it is small, and then moves to a
file that has no name, so nothing is left behind however the process ends.
"""

import pickle
import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from nbart.errors import TransferFailed

Key: TypeAlias = int | str | bytes
Value = TypeVar("Value")

_CACHE_KIB = 256
_PAGE_ENTRIES = 128


class DiskTable(Sequence[Value]):
    """The values, in the order of their keys. Each is a copy, so `put` one that has changed."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        weakref.finalize(self, self._db.close)
        self._run(f"PRAGMA cache_size = -{_CACHE_KIB}")
        self._run("PRAGMA journal_mode = OFF")
        self._run("BEGIN")  # it is never committed, since nobody else will read it
        self._run("CREATE TABLE entries (key PRIMARY KEY, value) WITHOUT ROWID")

    def put(self, key: Key, value: Value) -> None:
        self._run("REPLACE INTO entries VALUES (?, ?)", _plain(key), pickle.dumps(value))

    def get(self, key: Key) -> Value | None:
        rows = self._run("SELECT value FROM entries WHERE key = ?", _plain(key))
        return pickle.loads(rows[0][0]) if rows else None

    def remove(self, key: Key) -> None:
        self._run("DELETE FROM entries WHERE key = ?", _plain(key))

    def __len__(self) -> int:
        return int(self._run("SELECT count(*) FROM entries")[0][0])

    def __iter__(self) -> Iterator[Value]:
        return self._values(">", "ASC")

    def __reversed__(self) -> Iterator[Value]:
        return self._values("<", "DESC")

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return list(self)[place]
        values = iter(self) if place >= 0 else reversed(self)
        for value in islice(values, max(place, ~place), None):
            return value
        raise IndexError(place)

    def _values(self, beyond: str, order: str) -> Iterator[Value]:
        """A page at a time, so that the table may be changed meanwhile."""
        query = f"SELECT key, value FROM entries {{}} ORDER BY key {order} LIMIT {_PAGE_ENTRIES}"
        rows = self._run(query.format(""))
        while rows:
            yield from (pickle.loads(value) for _, value in rows)
            rows = self._run(query.format(f"WHERE key {beyond} ?"), rows[-1][0])

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise TransferFailed(
                f"cannot write a temporary file: {error}. Set TMPDIR to a folder that has room."
            ) from None


class DiskSet:
    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self._table = DiskTable[bool]()
        self.update(keys)

    def add(self, key: Key) -> None:
        self._table.put(key, True)

    def update(self, keys: Iterable[Key]) -> None:
        for key in keys:
            self.add(key)

    def __contains__(self, key: Any) -> bool:
        return self._table.get(key) is not None


def _plain(key: Key) -> int | bytes:
    """A file's name need not be Unicode, and SQLite's text must be."""
    return key.encode(errors="surrogatepass") if isinstance(key, str) else key

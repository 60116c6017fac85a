"""One grid's use of a cache: its keys, its store, a thread for lookups, and what it says."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from nbart.grid.cache.keys import Draft, Key, Keys
from nbart.grid.cache.store import Result, Store
from nbart.grid.checking import Checking, Trust
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import SMALL_BYTES, Holdings, Spool, discard
from nbart.grid.loop import Loop
from nbart.model.names import counted

if TYPE_CHECKING:
    from nbart.grid.driver.executor.arrivals import Arrival

QUIET_S = 0.2  # without a lookup, after which it says how many it has answered
SAY_EVERY_S = 5.0  # at most
MAX_WARNINGS = 20
Row = tuple[Sequence[Any], Mapping[str, Any]]  # a call's arguments and keywords


class Cache:
    """Safe to use from any thread. No trouble of its own fails a call."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        keys: Keys,
        holdings: Holdings,
        say: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self.keys, self._holdings, self._say, self._warn = keys, holdings, say, warn
        self._lock, self._warned = threading.Lock(), set[str]()
        self.store = Store(path, self.warn)
        self.loop = Loop("cache", self._turn)
        self._hits = self._lookups = 0  # since it last said so
        self._looked_at = self._said_at = -math.inf

    def warn(self, text: str) -> None:
        """Each text once."""
        with self._lock:
            if text in self._warned or len(self._warned) >= MAX_WARNINGS:
                return
            self._warned.add(text)
        self._warn(text)

    @contextmanager
    def unless_in_doubt(self, title: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # finding a module may run any importer's code
            self._doubt(title, error)

    def _doubt(self, title: str, error: Exception) -> None:
        self.warn(f"the cache does not serve {title}: {str(error).rstrip('.')}.")

    def drafts(self, title: str, function: Any, rows: Iterator[Row]) -> Iterator[Draft | None]:
        drafter = None
        with self.unless_in_doubt(title):
            drafter = self.keys.drafter(function)
        for row in rows:
            draft = None
            try:
                draft = drafter.draft(*row) if drafter else None
            except Exception as error:
                self._doubt(title, error)
            yield draft

    def key(self, title: str, draft: Draft | None) -> Key | None:
        if draft and not draft.inputs:
            return self.keys.finish(draft)
        with self.unless_in_doubt(title):
            return draft and self.keys.finish(draft)
        return None

    def put(
        self, keys: Sequence[Key | None], arrival: "Arrival", had: Checking, trust: Trust | None
    ) -> None:
        """Keep the results of a batch, whose value is on the driver."""
        value, fingerprint = arrival.name, arrival.fingerprint
        with ExitStack() as copies, self.unless_in_doubt("some calls"):
            content, results = self._holdings.get(value, fingerprint.digest), []
            entries = [None] if fingerprint.raw else outcomes.entries(content, len(keys))
            for place, (key, entry) in enumerate(zip(keys, entries, strict=True)):
                if key is None or (entry and entry.kind is outcomes.Kind.RAISED):
                    continue
                alone = content
                if entry and (len(keys) > 1 or fingerprint.size_bytes <= SMALL_BYTES):
                    with Spool(self._holdings.folder, value) as spool:
                        outcomes.copy_alone(content, entry, spool)
                        copies.callback(discard, alone := spool.finish())
                parts = arrival.parts_of(place) if entry and entry.unchecked else ()
                results.append(Result(key.digest, alone, fingerprint.raw, parts))
            if results:
                self.store.put(results, had, trust)

    # On its own thread.

    def count(self, hits: int, lookups: int) -> None:
        if not self._hits and time.monotonic() > self._looked_at + SAY_EVERY_S:
            self._lookups = 0  # they were of earlier calls
        self._hits, self._lookups = self._hits + hits, self._lookups + lookups
        self._looked_at = time.monotonic()

    def _turn(self) -> float | None:
        if not self._hits:
            return None
        wait_s = max(self._looked_at + QUIET_S, self._said_at + SAY_EVERY_S) - time.monotonic()
        if wait_s > 0:
            return wait_s
        self._say_count()
        return None

    def _say_count(self) -> None:
        if self._hits:
            self._say(f"{self._hits} of {counted(self._lookups, 'result')} came from the cache")
        self._hits, self._lookups, self._said_at = 0, 0, time.monotonic()

    def stop(self) -> None:
        """Results can still be kept after this, until the store is closed."""
        self.loop.post(self._say_count)
        self.loop.stop(SAY_EVERY_S)

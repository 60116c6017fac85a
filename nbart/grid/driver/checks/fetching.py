"""Getting the bytes that a replica has voted for, outside the engine's books of values."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from nbart.grid.engine.effects import Copy
from nbart.grid.engine.events import Fingerprint
from nbart.grid.exchange.copier import Fetched, OnFetched
from nbart.grid.exchange.exchange import LOOK_EVERY_S
from nbart.grid.exchange.holdings import SMALL_BYTES, Content, discard
from nbart.grid.members.members import Members
from nbart.grid.steps import DRIVER

# A source has PATIENCE_S to spend. Each second costs one, and each MIN_RATE bytes earn one back.
PATIENCE_S = 5.0
MIN_RATE_BYTES_PER_S = 64 * 1024
# A replica that holds the GIL stops its worker's node too, so a silent source's seconds cost less.
SILENT_PATIENCE_S = 30.0
MAX_BYTES = 4 * 2**30  # of one result. Its size is only its workers' word.


@dataclass(eq=False)
class Fetch:
    value: str
    fingerprint: Fingerprint
    sources: list[str]  # that say they have it, and have not failed. The first is being asked.
    users: int = 0
    ended: bool = False
    content: Content | None = None
    withholders: set[str] = field(default_factory=set)
    too_large: bool = False
    waiting: list[Callable[[], None]] = field(default_factory=list)
    asking: OnFetched | None = None  # by which the copier knows it
    patience_s: float = PATIENCE_S
    seen_bytes: int = 0  # that had come from its source at the last look


class Fetching:
    """It belongs to the engine's loop. Those who want the same bytes share one Fetch."""

    def __init__(self, members: Members) -> None:
        self._members, self._copier = members, members.exchange.copier
        self._fetches: dict[tuple[str, Fingerprint], Fetch] = {}

    def get(self, worker: str, value: str, fingerprint: Fingerprint) -> Fetch:
        """Its bytes are kept until `release`."""
        fingerprint = fingerprint._replace(raw=False)  # which says nothing about the bytes
        fetch = self._fetches.get((value, fingerprint))
        if fetch is None or (fetch.ended and fetch.content is None):
            fetch = self._fetches[value, fingerprint] = Fetch(value, fingerprint, [worker])
            self._begin(fetch)
        elif worker not in (DRIVER, *fetch.sources, *fetch.withholders):
            fetch.sources.append(worker)
        fetch.users += 1
        return fetch

    def release(self, fetch: Fetch) -> None:
        fetch.users -= 1
        if fetch.users:
            return
        if self._fetches.get((fetch.value, fetch.fingerprint)) is fetch:
            del self._fetches[fetch.value, fetch.fingerprint]
        self._stop_asking(fetch)
        key = fetch.value, fetch.fingerprint.digest
        if fetch.content is not None and self._copier.fetched.get(key) is fetch.content:
            discard(self._copier.fetched.pop(key))
        fetch.waiting.clear()

    def _begin(self, fetch: Fetch) -> None:
        size_bytes, digest, _ = fetch.fingerprint
        fetch.content = self._members.exchange.holdings.find(fetch.value, digest)
        if fetch.content is not None or fetch.sources == [DRIVER]:
            fetch.ended = True
        elif size_bytes > SMALL_BYTES and size_bytes > self._room_bytes():
            fetch.ended = fetch.too_large = True
        else:
            self._ask(fetch)

    def _room_bytes(self) -> float:
        """All that is on its way may take half of the free disk."""
        coming = sum(it.fingerprint.size_bytes for it in self._fetches.values() if it.asking)
        with suppress(OSError):
            free = shutil.disk_usage(self._members.exchange.folder).free
            return min(MAX_BYTES, free / 2 - coming)
        return MAX_BYTES

    def _ask(self, fetch: Fetch) -> None:
        def then(fetched: Fetched) -> None:
            self._members.loop.post(self._answered, fetch, then, fetched)

        source = fetch.sources[0]
        fetch.asking, fetch.patience_s = then, PATIENCE_S
        fetch.seen_bytes = self._copier.received_bytes[source]
        self._members.fetch(Copy(DRIVER, fetch.value, fetch.fingerprint, source), then)

    def _stop_asking(self, fetch: Fetch) -> None:
        if fetch.asking:
            self._copier.cancel(fetch.asking)
            fetch.asking = None

    def _answered(self, fetch: Fetch, asking: OnFetched | None, fetched: Fetched) -> None:
        if fetch.asking is not asking:  # it has been given up in the meantime
            discard(fetched.content or b"")
            return
        self._stop_asking(fetch)
        if fetched.withheld:
            fetch.withholders.add(fetch.sources.pop(0))
            if fetch.sources:
                self._ask(fetch)
                return
        fetch.ended, fetch.content = True, fetched.content
        if fetch.content is not None:
            self._copier.fetched[fetch.value, fetch.fingerprint.digest] = fetch.content
        while fetch.waiting:
            fetch.waiting.pop(0)()

    def look(self) -> None:
        """It counts looks and not seconds, so that the driver's own stalls cost nobody anything."""
        for fetch in [it for it in self._fetches.values() if it.asking]:
            if not fetch.asking:  # the end of an earlier one has released it
                continue
            source = fetch.sources[0]
            # Copies from one source wait for each other, so a piece of any of them counts.
            before, fetch.seen_bytes = fetch.seen_bytes, self._copier.received_bytes[source]
            earned_s = (fetch.seen_bytes - before) / MIN_RATE_BYTES_PER_S
            price = PATIENCE_S / SILENT_PATIENCE_S if self._members.may_be_busy(source) else 1.0
            fetch.patience_s = min(PATIENCE_S, fetch.patience_s + earned_s - price * LOOK_EVERY_S)
            if fetch.patience_s < 0:
                self._answered(fetch, fetch.asking, Fetched(withheld=True))


def when_fetched(fetches: Sequence[Fetch], then: Callable[[], None]) -> None:
    """Call `then` once each has its bytes, or has failed."""
    if pending := next((it for it in fetches if not it.ended), None):
        pending.waiting.append(partial(when_fetched, fetches, then))
    else:
        then()

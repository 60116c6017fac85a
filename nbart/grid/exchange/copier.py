"""Plain copies over links. The receiver pulls, so it never gets more than it has asked for.

A copy earns nothing and is in no log. It needs no vote either, as its digest is agreed already.
A *fetch* is the driver's copy of what one replica has voted for, of which the engine hears nothing.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

from blake3 import blake3

from nbart.errors import Error, Malformed
from nbart.grid.engine.effects import Copy
from nbart.grid.engine.events import Arrived, Missed
from nbart.grid.exchange import folders
from nbart.grid.exchange.channel import Channel
from nbart.grid.exchange.holdings import (
    SMALL_BYTES,
    Content,
    Holdings,
    copy_to,
    fingerprint_of,
    reader,
)
from nbart.grid.exchange.messages import Notice, Piece, Pull, TicketedCopy
from nbart.grid.steps import DRIVER
from nbart.store import files

PIECE_BYTES = 256 * 1024
WINDOW = 8  # pieces asked of one source at a time
MAX_UNACKNOWLEDGED = 4 * WINDOW  # a peer that has more on their way pulls, and does not read
FROM_DISK_BYTES = range(2**23, 2**30)  # a larger copy would keep the node's orders waiting too long


class Fetched(NamedTuple):
    content: Content | None = None  # a file is the receiver's to remove
    withheld: bool = False  # the source is at fault, and not this node's disk


OnFetched: TypeAlias = Callable[[Fetched], None]


@dataclass
class _Incoming:
    key: Hashable  # its value's name, or for a fetch, `then`
    order: TicketedCopy
    then: OnFetched | None
    path: Path | None  # a small value stays in memory
    since: float
    asked_bytes: int = 0
    got_bytes: int = 0
    data: bytes = b""
    hasher: blake3 = field(default_factory=blake3)


class Copier:
    def __init__(
        self, holdings: Holdings, channels: Mapping[str, Channel], tell: Callable[[Notice], None]
    ) -> None:
        self._holdings, self._channels, self._tell = holdings, channels, tell
        self._numbers = itertools.count()
        self._from: defaultdict[str, dict[int, _Incoming]] = defaultdict(dict)  # by source
        self._of: dict[Hashable, tuple[str, int]] = {}  # by key
        self._unanswered: Counter[str] = Counter()
        self._moved: set[str] = set()  # sources
        self.received_bytes: Counter[str] = Counter()  # by source
        self.fetched: dict[tuple[str, bytes], Content] = {}  # served too, by value and digest

    def start(self, order: TicketedCopy, now: float) -> None:
        self.cancel(order.value)
        if not self._copy_from_disk(order):
            self._begin(order.value, order, None, now)

    def fetch(self, order: TicketedCopy, then: OnFetched) -> None:
        """`then` is called once, unless `cancel(then)` comes first."""
        self._begin(then, order, then, 0.0)

    def _begin(
        self, key: Hashable, order: TicketedCopy, then: OnFetched | None, now: float
    ) -> None:
        small = order.fingerprint.size_bytes <= SMALL_BYTES
        path = None if small else self._holdings.new_path(order.value)
        copy, number = _Incoming(key, order, then, path, now), next(self._numbers)
        self._from[order.source][number], self._of[key] = copy, (order.source, number)
        if order.fingerprint.size_bytes:
            self._pull(order.source)
        else:
            self._finish(copy)

    def _copy_from_disk(self, order: Copy) -> bool:
        """On the driver's machine, that takes a fraction of the time that encrypting it does."""
        size_bytes, digest, raw = order.fingerprint
        if order.source != DRIVER or size_bytes not in FROM_DISK_BYTES:
            return False
        for origin in folders.nearby(self._holdings.folder, f"{order.value}.*.value"):
            path = self._holdings.new_path(order.value)
            with suppress(Error, OSError):
                whole = origin.stat().st_size == size_bytes
                if whole and fingerprint_of(copy_to(path, origin), raw) == order.fingerprint:
                    self._holdings.put(order.value, digest, path)
                    self._tell(Arrived(order.value, order.node))
                    return True
            files.remove(path)
        return False

    def cancel(self, key: Hashable) -> None:
        if place := self._of.pop(key, None):
            copy = self._from[place[0]].pop(place[1])
            if copy.path:
                files.remove(copy.path)

    def forget(self, source: str) -> None:
        """Its link has closed, so what was asked of it will not be answered."""
        for copy in list(self._from.get(source, {}).values()):
            self.cancel(copy.key)
            if copy.then:
                copy.then(Fetched(withheld=True))
        self._from.pop(source, None)
        self._unanswered.pop(source, None)

    def _pull(self, source: str) -> None:
        channel = self._channels.get(source)
        for number, copy in self._from[source].items():
            (size_bytes, digest, _), ticket = copy.order.fingerprint, copy.order.ticket
            while channel and copy.asked_bytes < size_bytes and self._unanswered[source] < WINDOW:
                channel.send([Pull(number, copy.order.value, digest, copy.asked_bytes, ticket)])
                copy.asked_bytes += PIECE_BYTES
                self._unanswered[source] += 1
            if self._unanswered[source] >= WINDOW:
                return

    def serve(self, peer: str, pull: Pull, allowed: bool) -> None:
        """What is not allowed gets the same answer as what is not here."""
        channel, data = self._channels[peer], b""
        if channel.unacknowledged >= MAX_UNACKNOWLEDGED:
            raise Malformed("it asks for pieces of values, and does not take them")
        # An empty digest would find what was computed here, which need not be the agreed value.
        content, wanted = None, (pull.value, pull.digest)
        if allowed and pull.digest and (content := self._holdings.find(*wanted)) is None:
            content = self.fetched.get(wanted)
        if content is not None:
            try:
                with reader(content) as file:
                    file.seek(pull.offset)
                    data = file.read(PIECE_BYTES)
            except OSError:
                data = b""
        channel.send([Piece(pull.copy, pull.offset, data)], counted=True)

    def take(self, peer: str, piece: Piece) -> None:
        self._unanswered[peer] = max(0, self._unanswered[peer] - 1)
        if copy := self._from[peer].get(piece.copy):
            due_bytes = min(PIECE_BYTES, copy.order.fingerprint.size_bytes - copy.got_bytes)
            if (piece.offset, len(piece.data)) == (copy.got_bytes, due_bytes):
                self._moved.add(peer)
                self.received_bytes[peer] += due_bytes
                self._append(copy, piece.data)
            else:
                self._miss(copy, f"{peer} does not have it")
        self._pull(peer)

    def _append(self, copy: _Incoming, data: bytes) -> None:
        try:
            if copy.path:
                with copy.path.open("ab") as file:
                    file.write(data)
            else:
                copy.data = data
        except OSError as error:
            self._miss(copy, f"cannot write {copy.path}: {files.cause(error)}", withheld=False)
            return
        copy.hasher.update(data)
        copy.got_bytes += len(data)
        if copy.got_bytes == copy.order.fingerprint.size_bytes:
            self._finish(copy)

    def _finish(self, copy: _Incoming) -> None:
        order = copy.order
        if copy.hasher.digest() != order.fingerprint.digest:
            self._miss(copy, f"{order.source} sent other bytes than the agreed ones")
            return
        source, number = self._of.pop(copy.key)
        del self._from[source][number]
        if copy.then:
            copy.then(Fetched(copy.path or copy.data))
        else:
            self._holdings.put(order.value, order.fingerprint.digest, copy.path or copy.data)
            self._tell(Arrived(order.value, order.node))

    def _miss(self, copy: _Incoming, why: str, withheld: bool = True) -> None:
        order = copy.order
        self.cancel(copy.key)
        if copy.then:
            copy.then(Fetched(None, withheld))
        else:
            self._tell(Missed(order.value, order.node, order.source, why))

    def look(self) -> list[tuple[Copy, bool, float]]:
        """Each copy, whether it has moved since the last look, and when it began.

        Copies from one source wait for each other, so a piece of one is news for all.
        """
        moved, self._moved = self._moved, set()
        return [
            (copy.order, source in moved, copy.since)
            for source, copies in self._from.items()
            for copy in copies.values()
            if not copy.then
        ]

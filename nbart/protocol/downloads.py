"""Pulling blocks chunk by chunk: flow control, and recovery from loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from nbart.crypto.hashes import xor
from nbart.crypto.signatures import SIGNATURE_BYTES
from nbart.model.layout import Layout
from nbart.model.messages import Chunk, Pull
from nbart.model.names import Party, Role
from nbart.protocol.effects import Effect, Send, StoreChunk
from nbart.protocol.events import Bookmark, ChunkStored
from nbart.protocol.outbox import Retry
from nbart.protocol.pacing import Pace, Pacer


@dataclass(eq=False, kw_only=True)
class Download(Pace):
    """One block on its way. Counts are in chunks: stored ≤ taken ≤ asked."""

    producer: str
    asked: int = 0
    stored: int = 0
    resumed_at: int = 0  # how many an earlier run took
    seal: bytes = bytes(SIGNATURE_BYTES)  # the XOR of the shares so far
    rewound: bool = False
    retry: Retry = field(default_factory=Retry)


class Downloads:
    def __init__(self, layout: Layout, do: Callable[[Effect], None]) -> None:
        self.layout = layout
        self.active: dict[str, Download] = {}
        self._do = do
        self._pacer = Pacer(layout)
        self._writes: set[tuple[int, int]] = set()
        self._blocks: dict[int, Download] = {}

    @property
    def writing(self) -> bool:
        return bool(self._writes)

    @property
    def deadline(self) -> float:
        retries = (d.retry.due for d in self.active.values() if d.taken < d.asked)
        return min(self._pacer.deadline, min(retries, default=math.inf))

    def start(self, producer: str, block: int, bookmark: Bookmark | None = None) -> None:
        download = self.active[producer] = self._blocks[block] = Download(block, producer=producer)
        if bookmark:
            download.resumed_at, download.seal = bookmark
            download.asked = download.taken = download.stored = download.resumed_at

    def drop(self, producer: str) -> None:
        if download := self.active.pop(producer, None):
            del self._blocks[download.block]

    def expects(self, producer: str, number: int) -> bool:
        """Only the next chunk is taken. A later one shows that some were lost."""
        self.note_sent(producer, number)
        download = self.active.get(producer)
        return download is not None and download.taken == number < download.asked

    def take(self, producer: str, chunk: Chunk, keep: bool, now: float) -> None:
        download = self.active[producer]
        download.note_chunk(now)
        download.waiting_since = now if download.taken < download.asked else None
        download.seal = xor(download.seal, chunk.share)
        download.rewound = False
        download.retry.restart(now)
        if keep:
            self._writes.add((download.block, chunk.number))
        self._do(
            StoreChunk(
                self.layout, download.block, chunk.number, keep, download.seal, chunk.payload
            )
        )

    def note_stored(self, stored: ChunkStored) -> Download | None:
        """The download, if this chunk has ended it."""
        self._writes.discard((stored.block, stored.number))
        download = self._blocks.get(stored.block)
        if download is None:
            return None
        download.stored += 1
        return download if download.stored == self.layout.chunks else None

    def note_sent(self, producer: str, chunks: int) -> None:
        """The producer says that it has sent this many. Ask again for any that never came."""
        download = self.active.get(producer)
        if download and chunks > download.taken and not download.rewound:
            download.rewound = True
            self._pull(download, rewind=True)

    def hurry(self, producer: str, now: float) -> None:
        if download := self.active.get(producer):
            download.retry.hurry(now)

    def pull(self, wanted: int, now: float) -> None:
        """Hand out credit for `wanted` more blocks, and repeat the pulls that went unanswered."""
        chunks = self.layout.chunks
        for download, window in self._pacer.windows(self.active.values(), wanted, now).items():
            # Credit goes out half a window at a time, which saves messages. The last block has to
            # fill a long link by itself, so it is topped up sooner.
            step = window // (4 if wanted == 1 else 2)
            limit = min(download.stored + window, chunks)
            if limit > download.asked and limit >= min(download.asked + step, chunks):
                self._grant(download, limit, now)
            elif download.retry.fires(now):
                # A slow link must not be sent its chunks twice, so this only asks how far it is.
                download.rewound = False
                self._pull(download)

    def _grant(self, download: Download, limit: int, now: float) -> None:
        download.asked = limit
        if download.waiting_since is None:
            download.waiting_since = now
        download.retry.restart(now)
        self._pull(download)

    def _pull(self, download: Download, rewind: bool = False) -> None:
        if credit := download.asked - download.taken:
            producer = Party(Role.PRODUCER, download.producer)
            self._do(Send(producer, Pull(download.taken, credit, rewind)))

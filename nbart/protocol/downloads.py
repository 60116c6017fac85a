"""Pulling blocks chunk by chunk: flow control, recovery from loss, and whom to ask first."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from nbart.crypto.hashes import xor
from nbart.crypto.signatures import SIGNATURE_BYTES
from nbart.model.layout import Layout
from nbart.model.limits import MAX_CREDIT_CHUNKS
from nbart.model.messages import Chunk, Pull
from nbart.model.names import Party, Role
from nbart.protocol.effects import Effect, Send, StoreChunk
from nbart.protocol.events import ChunkStored
from nbart.protocol.outbox import Retry

WINDOW_CHUNKS = 64  # shared by the favoured blocks of one transfer


@dataclass
class Download:
    """One block on its way. Counts are in chunks: stored ≤ taken ≤ asked."""

    producer: str
    block: int
    asked: int = 0
    taken: int = 0
    stored: int = 0
    seal: bytes = bytes(SIGNATURE_BYTES)  # the XOR of the shares so far
    rewound: bool = False
    retry: Retry = field(default_factory=Retry)


class Downloads:
    def __init__(self, layout: Layout, do: Callable[[Effect], None]) -> None:
        self.layout = layout
        self.active: dict[str, Download] = {}
        self._do = do
        self._writes: set[tuple[int, int]] = set()
        self._blocks: dict[int, Download] = {}

    @property
    def writing(self) -> bool:
        return bool(self._writes)

    @property
    def deadline(self) -> float:
        return min((download.retry.due for download in self.active.values()), default=math.inf)

    def start(self, producer: str, block: int) -> None:
        self.active[producer] = self._blocks[block] = Download(producer, block)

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
        download.taken += 1
        download.seal = xor(download.seal, chunk.share)
        download.rewound = False
        download.retry.restart(now)
        if keep:
            self._writes.add((download.block, chunk.number))
        self._do(StoreChunk(self.layout, download.block, chunk.number, keep, chunk.payload))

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

    def pull(self, lacking: int, now: float) -> None:
        """Hand out credit, and repeat the pulls that have gone unanswered."""
        for download, credit in self._credits(lacking) if self.active else ():
            limit = min(download.stored + credit, self.layout.chunks)
            # Credit goes out half a window at a time, which halves the messages.
            if (
                limit - download.asked
                >= min(max(1, credit // 2), self.layout.chunks - download.asked)
                > 0
            ):
                download.asked = limit
                download.retry.restart(now)
                self._pull(download)
            elif download.retry.fires(now):
                # A slow link must not be sent its chunks twice, so this only asks how far it is.
                download.rewound = False
                self._pull(download)

    def _credits(self, lacking: int) -> list[tuple[Download, int]]:
        """Most credit goes to the blocks that will complete the value first.

        The rest get one chunk at a time. That starves nobody, and where producers' links are the
        limit it is enough to overtake a slow favourite. Data blocks get a head start, because
        they need no decoding.
        """
        if self.layout.chunks == 1:
            return [(download, 1) for download in self.active.values()]
        favoured = lacking or len(self.active)
        credit = max(2, min(MAX_CREDIT_CHUNKS, WINDOW_CHUNKS // max(1, favoured)))
        head_start = self.layout.chunks / 4

        def rank(download: Download) -> float:
            return -download.taken - head_start * (download.block < self.layout.data_blocks)

        ranked = sorted(self.active.values(), key=rank)
        return [(download, credit if k < favoured else 1) for k, download in enumerate(ranked)]

    def _pull(self, download: Download, rewind: bool = False) -> None:
        if credit := download.asked - download.taken:
            producer = Party(Role.PRODUCER, download.producer)
            self._do(Send(producer, Pull(download.taken, credit, rewind)))

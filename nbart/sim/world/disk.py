"""One party's blocks, in memory, and the jobs that work on them."""

from functools import lru_cache
from random import Random

from blake3 import blake3

from nbart.coding import stripes
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest, block_hasher
from nbart.model.terms import Roster
from nbart.protocol.effects import Deliver, Encode, Keep, ReadChunk, Rebuild, Recheck, StoreChunk
from nbart.protocol.events import (
    Bookmark,
    ChunkRead,
    ChunkStored,
    Delivered,
    Encoded,
    Event,
    Kept,
    Rebuilt,
    Rechecked,
)

DiskJob = Encode | ReadChunk | StoreChunk | Recheck | Rebuild | Deliver | Keep


@lru_cache(maxsize=256)
def encoded(roster: Roster, value: bytes) -> tuple[Manifest, tuple[bytes, ...]]:
    """The manifest and all the blocks. Every producer of a value would compute the same."""
    layout = Layout(len(value), roster.shape.blocks)
    padded = value.ljust(layout.block_bytes * layout.data_blocks, b"\0")
    blocks = [bytearray() for _ in roster.producers]

    def read(block: int, offset: int, into: memoryview) -> None:
        start = block * layout.block_bytes + offset
        into[:] = padded[start : start + len(into)]

    def write(block: int, _: int, row: memoryview) -> None:
        blocks[block] += row

    manifest = stripes.encode(roster.digest, roster.shape, layout, read, write)
    return manifest, tuple(map(bytes, blocks))


class Disk:
    def __init__(
        self, roster: Roster, value: bytes, chunk_bytes: int, offer_bytes: int = 0
    ) -> None:
        self.value = value  # what a producer is given
        self.delivered: list[bytes] = []  # what a consumer has handed over
        self.kept: Keep | None = None  # what a producer has put aside for its keeper
        self.rebuilt_late: Manifest | None = None
        self._roster, self._chunk_bytes = roster, chunk_bytes
        self._offer_bytes = min(offer_bytes, chunk_bytes)
        self._own_block = b""
        self._blocks: dict[int, bytearray] = {}
        self._unsynced: set[int] = set()
        self._bookmarks: dict[int, Bookmark] = {}
        self._hashers: dict[int, blake3] = {}

    def run(self, job: DiskJob) -> Event:
        roster = self._roster
        match job:
            case StoreChunk():
                return self._store(job)
            case ReadChunk(consumer, number):
                start = number * self._chunk_bytes
                payload = memoryview(self._own_block)[start : start + self._chunk_bytes]
                return ChunkRead(consumer, number, payload)
            case Encode(block):
                manifest, blocks = encoded(roster, self.value)
                self._own_block = blocks[block]
                rides_along = len(self._own_block) <= self._offer_bytes
                return Encoded(manifest, self._own_block if rides_along else None)
            case Recheck():
                return self._recheck(job)
            case Rebuild(layout, chosen):
                fingerprints = stripes.rebuild(
                    roster.digest, roster.shape, layout, chosen, self._read, self._write
                )
                for block in range(layout.data_blocks):  # the draft is given its full length
                    self._write(block, layout.block_bytes, memoryview(b""))
                self._unsynced -= set(range(layout.data_blocks))
                return Rebuilt(fingerprints)
            case Keep():
                self.kept = job
                return Kept()
            case Deliver(manifest, late):
                self.rebuilt_late = manifest if late else None
                # The data blocks are the temporary output, so the rename takes them away.
                data = [self._blocks.pop(block, None) for block in range(roster.shape.blocks)]
                if any(data):
                    self.delivered.append(b"".join(filter(None, data))[: manifest.value_bytes])
                return Delivered()

    def work_bytes(self, job: DiskJob) -> int:
        """How many bytes the job goes through, to which its time is in proportion."""
        match job:
            case StoreChunk():
                return len(job.payload)
            case Encode(signed=None):
                shape = self._roster.shape
                return shape.producers * Layout(len(self.value), shape.blocks).block_bytes
            case Recheck(layout, blocks) | Rebuild(layout, blocks):
                return len(blocks) * layout.block_bytes
        return 0

    def crash(self, rng: Random) -> None:
        """Each block that was not synced keeps all of its bytes, or only its first few.

        Any bookmark may be spoiled.
        """
        for block in sorted(self._unsynced & self._blocks.keys()):
            if rng.random() < 0.5:
                del self._blocks[block][rng.randrange(len(self._blocks[block]) + 1) :]
        for block, mark in list(self._bookmarks.items()):
            if rng.random() < 0.2:
                self._bookmarks[block] = mark._replace(shares=bytes(len(mark.shares)))
        self._hashers.clear()

    def _recheck(self, job: Recheck) -> Rechecked:
        digest, layout = self._roster.digest, job.layout
        marks = {block: self._bookmarks[block] for block in job.begun if block in self._bookmarks}
        for block, mark in marks.items():
            length = layout.offset(mark.chunks)
            self._hashers[block] = stripes.hash_start(digest, block, length, self._read)
        return Rechecked(stripes.fingerprints(digest, layout, job.blocks, self._read), marks)

    def _store(self, job: StoreChunk) -> ChunkStored:
        if job.number == 0:
            self._hashers[job.block] = block_hasher(self._roster.digest, job.block)
        hasher = self._hashers[job.block]
        hasher.update(job.payload)
        if job.keep:
            self._write(job.block, job.layout.offset(job.number), memoryview(job.payload))
        last = job.number == job.layout.chunks - 1
        if job.keep and not last:
            self._bookmarks[job.block] = Bookmark(job.number + 1, job.shares)
        return ChunkStored(job.block, job.number, hasher.digest() if last else None)

    def _read(self, block: int, offset: int, into: memoryview) -> None:
        held = self._blocks.get(block, b"")[offset : offset + len(into)]
        into[:] = held.ljust(len(into), b"\0")

    def _write(self, block: int, offset: int, row: memoryview) -> None:
        held = self._blocks.setdefault(block, bytearray())
        held += bytes(max(0, offset - len(held)))
        held[offset : offset + len(row)] = row
        self._unsynced.add(block)

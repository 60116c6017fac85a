"""A consumer's value in the making.

It grows in a draft beside the output, which gets the output's name only once it is whole, so a
failure never damages the output. A small value grows in memory, and is written once.
"""

import json
import os
import struct
import threading
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from nbart.coding import stripes
from nbart.crypto.hashes import tagged_hash
from nbart.errors import AlreadyDelivered, Error, Malformed, TransferFailed, UsageError
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest, block_hasher
from nbart.model.terms import Roster
from nbart.protocol.effects import Recheck, StoreChunk
from nbart.protocol.events import Bookmark, ChunkStored, Rechecked
from nbart.store import files
from nbart.store.documents import from_document, parse_object, to_document
from nbart.store.folder import LATE_NAME
from nbart.store.interrupt import Interrupt
from nbart.store.source import SMALL_BYTES
from nbart.store.values import drafts, matching
from nbart.store.values.blocks import DiskBlocks, MemoryBlocks
from nbart.store.values.output import Output

_BOOKMARK = struct.Struct(">Q64s")  # one slot for each block
_BOOKMARK_EVERY_CHUNKS = 4
_PARITY, _BOOKMARKS = "parity.spool", "bookmarks.spool"
# The draft is in the transfer's folder if the value is wanted in memory, or cannot be beside it.
VALUE_SPOOL, _FOR_OUTPUT = "value.spool", "output.spool"
_LATE_FORMAT = 1


class NotUnpacked(TransferFailed):
    """The value was consumed, and is not an archive that can be unpacked."""


class Assembly:
    """`folder` is the transfer's. Without an `output`, the value is delivered as bytes.

    `durable` is false if the state folder ends with the process, so no crash can be resumed from.
    """

    def __init__(
        self,
        roster: Roster,
        folder: Path,
        output: Path | None,
        interrupt: Interrupt,
        unpack: bool = False,
        durable: bool = True,
    ) -> None:
        if unpack and output is None:
            raise UsageError("unpack needs an output: the folder to make.")
        self._roster, self._folder, self._interrupt = roster, folder, interrupt
        self._durable = durable
        self._output = Output(output, unpack, self._tag, interrupt) if output else None
        self._draft = self._output.draft if self._output else folder / VALUE_SPOOL
        self._hashers: dict[int, blake3] = {}
        self._disk: DiskBlocks | None = None
        self._memory: MemoryBlocks | None = None
        self._choosing = threading.Lock()
        self._value: bytes | None = None  # a small one, wanted in memory, once it is rebuilt
        # That value, until the owner takes it to `save`, which must come before the logged receipt.
        self.unsaved: bytes | None = None
        self._rebuilt = self._undelivered = False
        self._earlier = os.path.isdir(folder)  # an earlier run may have left files
        if self._earlier:
            files.check_spelling(folder)

    def _tag(self, name: bytes) -> bytes:
        return tagged_hash("draft", self._roster.digest, self._folder.parent.name, name, length=8)

    def in_memory(self, layout: Layout) -> bool:
        """Whether `store` touches no disk."""
        return layout.value_bytes <= SMALL_BYTES and layout.chunks == 1

    def diskless(self, layout: Layout) -> bool:
        """Whether `rebuild` and `deliver` touch none either."""
        in_hand = self._rebuilt or self._memory is not None
        return self._output is None and self.in_memory(layout) and in_hand

    @property
    def tidies_quickly(self) -> bool:
        """Whether `discard` has at most one small file to remove, in the state folder."""
        return self._output is None and self._disk is None and not self._earlier

    def prepare(self) -> None:
        """Find out now, rather than after the download, whether the output can be written."""
        if self._output and not self._output.check():
            self._draft = self._folder / _FOR_OUTPUT
        if self._earlier and (old := drafts.noted(self._folder)) and old != self._draft:
            with suppress(OSError):  # the output has moved, and its blocks move with it if they can
                os.rename(old, self._draft)
                os.chmod(self._draft, os.stat(self._draft).st_mode & self._mode)
            drafts.forget(self._folder)
            if self._hidden and os.path.lexists(self._draft):
                drafts.note(self._folder, self._draft)

    @property
    def _hidden(self) -> bool:
        return self._output is not None and self._draft == self._output.draft

    @property
    def _mode(self) -> int:
        return self._output.mode if self._output else 0o666

    def _open_draft(self) -> int:
        if self._hidden:
            drafts.note(self._folder, self._draft)
        flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW
        return files.open_patiently(self._draft, flags, self._mode)

    def _on_disk(self, layout: Layout) -> DiskBlocks:
        with self._choosing:
            if self._disk is None:
                with files.failing_as("write in", self._folder):
                    files.make_folder(self._folder)
                spool = self._folder / _PARITY
                self._disk = DiskBlocks(layout, self._draft, spool, self._open_draft)
            return self._disk

    def _blocks(self, layout: Layout) -> DiskBlocks | MemoryBlocks:
        if not self.in_memory(layout):
            return self._on_disk(layout)
        with self._choosing:
            self._memory = self._memory or MemoryBlocks(layout)
            return self._memory

    def _stoppable(self, read: stripes.BlockIO) -> stripes.BlockIO:
        def checked(block: int, offset: int, buffer: memoryview) -> None:
            self._interrupt.check()
            read(block, offset, buffer)

        return checked

    def store(self, job: StoreChunk) -> ChunkStored:
        layout, block, number = job.layout, job.block, job.number
        last = number == layout.chunks - 1
        if number == 0:
            self._hashers[block] = block_hasher(self._roster.digest, block)
        self._hashers[block].update(job.payload)
        if job.keep:
            self._blocks(layout).write(block, layout.offset(number), memoryview(job.payload))
        if job.keep and not last and number % _BOOKMARK_EVERY_CHUNKS == 0:
            path = self._folder / _BOOKMARKS
            with (
                files.failing_as("write", path),
                files.opened(path, os.O_WRONLY | os.O_CREAT) as fd,
            ):
                files.write_all(fd, _BOOKMARK.pack(number + 1, job.shares), block * _BOOKMARK.size)
        return ChunkStored(block, number, self._hashers.pop(block).digest() if last else None)

    def recheck(self, job: Recheck) -> Rechecked:
        layout, digest = job.layout, self._roster.digest
        blocks, disk = self._blocks(layout), self._on_disk(layout)
        if isinstance(blocks, MemoryBlocks):
            for block in job.blocks:
                blocks.load(disk, block)
            return Rechecked(stripes.fingerprints(digest, layout, job.blocks, blocks.read), {})
        disk.take_over()
        read, bookmarks = self._stoppable(disk.read), self._bookmarks(job)
        for block, mark in bookmarks.items():
            length = layout.offset(mark.chunks)
            self._hashers[block] = stripes.hash_start(digest, block, length, read)
        return Rechecked(stripes.fingerprints(digest, layout, job.blocks, read), bookmarks)

    def _bookmarks(self, job: Recheck) -> dict[int, Bookmark]:
        try:
            slots = (self._folder / _BOOKMARKS).read_bytes()
        except OSError:  # without them, the blocks start again
            return {}
        slots = slots.ljust((max(job.begun, default=0) + 1) * _BOOKMARK.size, b"\0")
        found = {b: Bookmark(*_BOOKMARK.unpack_from(slots, b * _BOOKMARK.size)) for b in job.begun}
        return {b: mark for b, mark in found.items() if 0 < mark.chunks < job.layout.chunks}

    def rebuild(self, layout: Layout, blocks: tuple[int, ...]) -> dict[int, bytes]:
        """Once this returns, the value outlasts a crash, or else is `unsaved`."""
        roster, held = self._roster, self._blocks(layout)
        read = self._stoppable(held.read)
        fingerprints = stripes.rebuild(
            roster.digest, roster.shape, layout, blocks, read, held.write
        )
        with files.failing_as("write the output", self._shown):
            if isinstance(held, DiskBlocks):
                held.sync()
                files.sync_folder(self._draft.parent)
                if self._durable and not self._hidden:  # the folder is as new as the draft
                    files.sync_folder(self._folder.parent)
            else:
                self._keep_small(held.value())
        self._memory, self._rebuilt = None, True
        return fingerprints

    def _keep_small(self, value: bytes) -> None:
        if self._output is None:
            self._value = value
            self.unsaved = value if self._durable else None
        else:
            self._write_whole(value)
            files.sync_folder(self._draft.parent)

    def save(self, value: bytes, sync: bool) -> None:
        """Write what was `unsaved`."""
        with files.failing_as("write", self._draft):
            files.write_in(self._draft, value, sync)
            if sync:
                files.sync_folder(self._folder)

    def _write_whole(self, value: bytes) -> None:
        if self._hidden:
            drafts.note(self._folder, self._draft)
        write = files.write if self._hidden else files.write_in
        write(self._draft, value, self._durable or self._output is not None, self._mode)

    @property
    def _shown(self) -> Path:
        return self._output.given if self._output else self._draft

    def note_late(self, manifest: Manifest) -> None:
        """For a value that came after the close, this does what the log's receipt would."""
        if self.noted_late() != manifest:
            text = json.dumps({"format": _LATE_FORMAT, **to_document(manifest)})
            with files.failing_as("write", self._folder / LATE_NAME):
                files.make_folder(self._folder)
                files.replace(self._folder / LATE_NAME, text + "\n", self._durable)
                if self._durable:
                    files.sync_folder(self._folder)

    def noted_late(self) -> Manifest | None:
        with suppress(OSError, Malformed):
            fields = parse_object((self._folder / LATE_NAME).read_bytes())
            if fields.pop("format", None) == _LATE_FORMAT:
                return from_document(fields, Manifest)
        return None

    def deliver(self, manifest: Manifest) -> bytes | Path:
        if self._value is not None:
            return self._value
        output = self._output
        with files.failing_as("deliver the value to", self._shown):
            # A draft that this run did not finish may be only a part.
            draft = self._draft if self._rebuilt else self._whole_draft(manifest)
            if draft is None:
                return self._delivered_earlier(manifest)
            if output is None:
                return draft.read_bytes()
            if not self._rebuilt:
                if output.unpack and self._holds(output.target, manifest, folder=True):
                    return self._delivered_earlier(manifest)  # and died before it had tidied up
                output.check()
            self._put(output, draft)
        return output.given

    def _put(self, output: Output, draft: Path) -> None:
        try:
            output.put(draft)
        except Malformed as error:
            self._undelivered = True
            if not self._durable:
                files.remove(self._folder / drafts.NOTE_NAME)  # so that it outlives this node
            raise NotUnpacked(
                f"cannot unpack {self._roster.transfer} into {output.given}: {error}. "
                f"The value is in {draft}. Consume it without unpacking to get it as a file."
            ) from None

    def _whole_draft(self, manifest: Manifest) -> Path | None:
        places = (self._draft, drafts.noted(self._folder), self._folder / _FOR_OUTPUT)
        return next((p for p in dict.fromkeys(places) if p and self._holds(p, manifest)), None)

    def _holds(self, path: Path, manifest: Manifest, folder: bool = False) -> bool:
        """A delivered output is its owner's, who may take it away while it is being read."""
        if not (os.path.isdir(path) if folder else os.path.isfile(path)):
            return False
        layout, found = Layout(manifest.value_bytes, self._roster.shape.blocks), None
        try:
            with files.tolerating(files.GONE | files.FORBIDDEN):  # some may only be written
                if folder or os.path.getsize(path) == manifest.value_bytes:
                    pieces = matching.pieces(path, self._interrupt)
                    found = matching.fingerprints(pieces, self._roster.digest, layout)
        except Error:  # a folder that cannot even be packed is not the value
            if self._interrupt.raised or (not folder and os.path.isfile(path)):
                raise
        return found is not None and all(map(manifest.lists, range(len(found)), found))

    def _delivered_earlier(self, manifest: Manifest) -> Path:
        if (output := self._output) and self._holds(output.target, manifest, output.unpack):
            with files.tolerating(files.GONE):
                files.sync_folder(output.target.parent)
            return output.given
        raise AlreadyDelivered(
            f"an earlier run consumed {self._roster.transfer}, and a value is delivered only once."
            + (f" {output.given} does not hold it: look where that run put it." if output else "")
        )

    def discard(self) -> None:
        """The transfer is over."""
        self._memory = self._value = None
        if self._disk:
            self._disk.close()
        if self._earlier or self._disk:
            files.remove(self._folder / _PARITY)
            files.remove(self._folder / _BOOKMARKS)
        if self._undelivered:
            return
        if self._earlier:
            files.remove(self._folder / VALUE_SPOOL)
            files.remove(self._folder / _FOR_OUTPUT)
        if self._earlier or self._hidden:
            drafts.forget(self._folder)
        if self._output or self._durable or self._disk:
            files.remove(self._draft)
        self._disk = None

    def suspend(self) -> None:
        """The transfer may be resumed, so the blocks in memory go to the disk."""
        with suppress(Error, OSError):
            if self._memory:
                self._memory.save(self._on_disk(self._memory.layout))
            elif self._value is not None and not self._durable:
                self._write_whole(self._value)
        if self._disk:
            self._disk.close()
        self._memory = self._value = self._disk = None
        self._earlier = True

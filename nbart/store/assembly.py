"""A consumer's value in the making.

Data blocks go straight to their place in a draft beside the output, and parity blocks to a spool.
The draft gets the output's name only once it is whole, so a failure never damages the output.
"""

import os
import shutil
import struct
from contextlib import suppress
from functools import partial
from pathlib import Path

from blake3 import blake3

from nbart.coding import stripes
from nbart.crypto.hashes import tagged_hash
from nbart.errors import AlreadyDelivered, UsageError
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest, block_hasher
from nbart.model.terms import Roster
from nbart.protocol.effects import Recheck, StoreChunk
from nbart.protocol.events import Bookmark, ChunkStored, Rechecked
from nbart.store import files
from nbart.store.interrupt import Interrupt

_BOOKMARK = struct.Struct(">Q64s")  # one slot for each block
_BOOKMARK_EVERY_CHUNKS = 4


class Assembly:
    """Without an `output`, the draft stays in the transfer's `folder` and is delivered as bytes."""

    def __init__(
        self, roster: Roster, folder: Path, output: Path | None, interrupt: Interrupt
    ) -> None:
        self._roster, self._output, self._interrupt = roster, output, interrupt
        self._spool = folder / "parity.spool"
        self._bookmarks = folder / "bookmarks.spool"
        self._hashers: dict[int, blake3] = {}
        self._unfinished = self._rebuilt = False
        self._target = Path(os.path.realpath(output)) if output else None
        self._draft = folder / "value.spool"
        if self._target:
            name = os.fsencode(self._target.name)
            tag = tagged_hash("draft", roster.digest, folder.parent.name, name, length=8)
            self._draft = self._target.parent / f".nbart-{tag.hex()}.part"

    def prepare(self) -> None:
        """Find out now, rather than after the download, whether the output can be written."""
        target, mode = self._target, 0o666
        try:
            if target is None:
                self._draft.parent.mkdir(exist_ok=True)
            elif target.is_file():
                mode = target.stat().st_mode & 0o777 | 0o600  # never readable by more than it was
            elif target.exists():
                raise UsageError(f"cannot write the output {self._output}: it is not a plain file.")
            os.close(os.open(self._draft, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, mode))
            self._unfinished = True
        except OSError as error:
            where = self._output or self._draft
            raise UsageError(f"cannot write the output {where}: {error.strerror}.") from None

    def store(self, job: StoreChunk) -> ChunkStored:
        layout, block, number = job.layout, job.block, job.number
        last = number == layout.chunks - 1
        if number == 0:
            self._hashers[block] = block_hasher(self._roster.digest, block)
        self._hashers[block].update(job.payload)
        if job.keep:
            self._write(layout, block, layout.offset(number), memoryview(job.payload))
        if job.keep and not last and number % _BOOKMARK_EVERY_CHUNKS == 0:
            with (
                files.failing_as("write", self._bookmarks),
                files.opened(self._bookmarks, os.O_WRONLY | os.O_CREAT) as fd,
            ):
                files.write_all(fd, _BOOKMARK.pack(number + 1, job.shares), block * _BOOKMARK.size)
        return ChunkStored(block, number, self._hashers.pop(block).digest() if last else None)

    def recheck(self, job: Recheck) -> Rechecked:
        layout, digest = job.layout, self._roster.digest
        read, bookmarks = partial(self._read, layout, self._draft), {}
        with suppress(OSError):  # without bookmarks, the blocks start again
            slots = self._bookmarks.read_bytes().ljust(
                (max(job.begun, default=0) + 1) * _BOOKMARK.size, b"\0"
            )
            found = {
                b: Bookmark(*_BOOKMARK.unpack_from(slots, b * _BOOKMARK.size)) for b in job.begun
            }
            bookmarks = {b: mark for b, mark in found.items() if 0 < mark.chunks < layout.chunks}
        for block, mark in bookmarks.items():
            self._hashers[block] = stripes.hash_start(
                digest, block, layout.offset(mark.chunks), read
            )
        return Rechecked(stripes.fingerprints(digest, layout, job.blocks, read), bookmarks)

    def rebuild(self, layout: Layout, blocks: tuple[int, ...]) -> dict[int, bytes]:
        read, write = partial(self._read, layout, self._draft), partial(self._write, layout)
        roster = self._roster
        fingerprints = stripes.rebuild(roster.digest, roster.shape, layout, blocks, read, write)
        with files.failing_as("write the output", self._output or self._draft):
            with files.opened(self._draft, os.O_WRONLY | os.O_NOFOLLOW) as fd:
                os.ftruncate(fd, layout.value_bytes)
                os.fsync(fd)
            files.sync_folder(self._draft.parent)  # the logged receipt will say that it is there
        self._unfinished, self._rebuilt = False, True
        return fingerprints

    def deliver(self, manifest: Manifest) -> bytes | Path:
        with files.failing_as("deliver the value to", self._output or self._draft):
            # A draft that this run did not finish may be a part, left by a run with this output.
            if not self._rebuilt and not self._holds(self._draft, manifest):
                return self._delivered_earlier(manifest)
            if self._target is None or self._output is None:
                return self._draft.read_bytes()
            with suppress(FileNotFoundError):
                shutil.copymode(self._target, self._draft)
            os.replace(self._draft, self._target)
            files.sync_folder(self._target.parent)
        return self._output

    def _holds(self, path: Path, manifest: Manifest) -> bool:
        if not path.is_file() or path.stat().st_size != manifest.value_bytes:
            return False
        layout = Layout(manifest.value_bytes, self._roster.shape.blocks)
        read, blocks = partial(self._read, layout, path), range(layout.data_blocks)
        found = stripes.fingerprints(self._roster.digest, layout, blocks, read)
        return all(manifest.lists(block, found[block]) for block in blocks)

    def _delivered_earlier(self, manifest: Manifest) -> Path:
        if (output := self._output) and self._holds(output, manifest):
            return output
        raise AlreadyDelivered(
            f"an earlier run consumed {self._roster.transfer}, and a value is delivered only once."
            + (f" {output} does not hold it: look where that run put it." if output else "")
        )

    def _place(self, layout: Layout, value: Path, block: int, offset: int) -> tuple[Path, int]:
        if block < layout.data_blocks:
            return value, block * layout.block_bytes + offset
        return self._spool, (block - layout.data_blocks) * layout.block_bytes + offset

    def _read(
        self, layout: Layout, value: Path, block: int, offset: int, buffer: memoryview
    ) -> None:
        self._interrupt.check()
        path, start = self._place(layout, value, block, offset)
        with files.failing_as("read", path):
            try:
                with files.opened(path, os.O_RDONLY) as fd:
                    files.read_padded(fd, buffer, start)
            except FileNotFoundError:
                buffer[:] = bytes(len(buffer))  # the block then fails its hash

    def _write(self, layout: Layout, block: int, offset: int, data: memoryview) -> None:
        path, start = self._place(layout, self._draft, block, offset)
        is_draft = path is self._draft
        if is_draft:
            data = data[: max(0, layout.value_bytes - start)]  # the padding is never stored
        # A draft that has vanished must not come back with holes where verified blocks were.
        flags = os.O_WRONLY | os.O_NOFOLLOW | (0 if is_draft else os.O_CREAT)
        with files.failing_as("write", path), files.opened(path, flags) as fd:
            files.write_all(fd, data, start)
            if is_draft:
                files.write_behind(fd, start, len(data), layout.value_bytes)

    def discard(self) -> None:
        """The transfer is over."""
        for path in (self._spool, self._bookmarks, self._draft):
            with suppress(OSError):
                path.unlink()

    def suspend(self) -> None:
        """The transfer may be resumed, so only a draft with nothing in it goes."""
        with suppress(OSError):
            if self._unfinished and not self._draft.stat().st_size:
                self._draft.unlink()

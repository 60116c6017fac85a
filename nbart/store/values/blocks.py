"""Where a consumer keeps blocks until it has the value: on disk, or in memory if they are small."""

import os
import threading
from collections.abc import Callable
from pathlib import Path

from nbart.model.layout import Layout
from nbart.store import files
from nbart.store.forks import Descriptor


class DiskBlocks:
    """Data blocks go straight to their place in the draft, and parity blocks to a spool."""

    def __init__(self, layout: Layout, draft: Path, spool: Path, create: Callable[[], int]) -> None:
        self._layout, self._draft, self._spool, self._create = layout, draft, spool, create
        # Held from the first write to the sync: Linux may forget the failed writes of a file
        # that nobody has open.
        self._file: Descriptor | None = None
        self._opening = threading.Lock()

    def _place(self, block: int, offset: int) -> tuple[Path, int]:
        layout = self._layout
        if block < layout.data_blocks:
            return self._draft, block * layout.block_bytes + offset
        return self._spool, (block - layout.data_blocks) * layout.block_bytes + offset

    def _draft_fd(self) -> int:
        with self._opening:
            if self._file is None:
                self._file = Descriptor(self._create())
                if os.fstat(self._file.fd).st_size:
                    try:
                        files.drop_unwritten(self._file.fd)
                    except OSError:  # an earlier run's writes have failed, so they are done again
                        os.ftruncate(self._file.fd, 0)
        os.stat(self._draft)  # if someone has removed it, say so now and not at the end
        return self._file.fd

    def read(self, block: int, offset: int, buffer: memoryview) -> None:
        path, start = self._place(block, offset)
        with files.failing_as("read", path):
            try:
                with files.opened(path, os.O_RDONLY) as fd:
                    files.read_padded(fd, buffer, start)
            except FileNotFoundError:
                buffer[:] = bytes(len(buffer))  # the block then fails its hash

    def write(self, block: int, offset: int, data: memoryview) -> None:
        path, start = self._place(block, offset)
        with files.failing_as("write", path):
            if path is self._spool:
                with files.opened(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW) as fd:
                    files.write_all(fd, data, start)
            else:
                value_bytes, fd = self._layout.value_bytes, self._draft_fd()
                data = data[: max(0, value_bytes - start)]  # the padding is never stored
                files.write_all(fd, data, start)
                files.write_behind(fd, start, len(data), value_bytes)

    def take_over(self) -> None:
        """Call before reading what an earlier run wrote."""
        if os.path.exists(self._draft):
            with files.failing_as("write", self._draft):
                self._draft_fd()

    def sync(self) -> None:
        """Put the whole draft on the disk. Raises OSError."""
        fd = self._draft_fd()
        if os.fstat(fd).st_size != self._layout.value_bytes:
            os.ftruncate(fd, self._layout.value_bytes)
        try:
            files.sync(fd)
        except OSError:
            files.remove(self._draft)  # nobody can tell which of its pages are lost
            raise
        self.close()

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None


class MemoryBlocks:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._blocks: dict[int, bytearray] = {}

    def read(self, block: int, offset: int, buffer: memoryview) -> None:
        buffer[:] = self._blocks[block][offset : offset + len(buffer)]

    def write(self, block: int, offset: int, data: memoryview) -> None:
        self._blocks.setdefault(block, bytearray())[offset:] = data

    def load(self, disk: DiskBlocks, block: int) -> None:
        self._blocks[block] = bytearray(self.layout.block_bytes)
        disk.read(block, 0, memoryview(self._blocks[block]))

    def save(self, disk: DiskBlocks) -> None:
        for block, data in self._blocks.items():
            disk.write(block, 0, memoryview(data))

    def value(self) -> bytes:
        layout = self.layout
        return b"".join(self._blocks[b] for b in range(layout.data_blocks))[: layout.value_bytes]

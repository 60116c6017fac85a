"""A producer's value, and the one block of it that the producer serves."""

import os
import shutil
import stat
import tempfile
from pathlib import Path
from typing import BinaryIO

from nbart.coding import stripes
from nbart.errors import TransferFailed, UsageError
from nbart.model.layout import Layout
from nbart.model.limits import MAX_VALUE_BYTES
from nbart.model.manifest import Manifest
from nbart.model.terms import Roster
from nbart.store import files
from nbart.store.interrupt import Interrupt

SMALL_BYTES = 64 * 1024  # a file this small is read at once


class Source:
    """Spools go in `folder`, as files without names, so that not even a crash leaves them."""

    def __init__(self, value: object, roster: Roster, folder: Path, interrupt: Interrupt) -> None:
        self.encoded_bytes = 0
        self._roster, self._folder, self._interrupt = roster, folder, interrupt
        self._path = Path(value) if isinstance(value, os.PathLike) else None
        self._value = self._open(value)
        self._parity: bytearray | BinaryIO = bytearray()
        self._block = 0
        self._version = self._current_version()
        self.layout = Layout(self._version[0], roster.shape.blocks)
        coded_bytes = self.layout.block_bytes * roster.shape.producers
        self.small = isinstance(self._value, memoryview) and coded_bytes <= SMALL_BYTES
        if self.layout.value_bytes > MAX_VALUE_BYTES:
            self.close()
            raise UsageError(f"the value is larger than the limit of {MAX_VALUE_BYTES} bytes.")

    def _open(self, value: object) -> memoryview | BinaryIO:
        if self._path:
            try:
                file = self._path.open("rb")
                status = os.fstat(file.fileno())
                if stat.S_ISREG(status.st_mode) and 0 < status.st_size <= SMALL_BYTES:
                    with file:
                        return memoryview(file.read())
            except OSError as error:
                raise UsageError(f"cannot read {self._path}: {error.strerror}.") from None
            if stat.S_ISREG(status.st_mode) and status.st_size:
                return file
            with file:  # a pipe, or a file that does not know its size
                return self._spool(file)
        if hasattr(value, "readinto"):  # which text files lack
            if getattr(value, "closed", False):
                raise UsageError("cannot produce a closed file.")
            return self._spool(value)  # type: ignore[arg-type]
        try:
            view = memoryview(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise UsageError(
                f"cannot produce a {type(value).__name__}. Give bytes, a binary file, "
                "or a pathlib.Path."
            ) from None
        # The caller may change any other buffer, and this producer would be blamed for it.
        return memoryview(value if isinstance(value, bytes) else view.tobytes())

    def _spool(self, stream: BinaryIO) -> BinaryIO:
        with files.failing_as("spool the value in", self._folder):
            spool = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            shutil.copyfileobj(stream, spool, 1024 * 1024)
            spool.flush()
        return spool

    def _current_version(self) -> tuple[int, int]:
        if isinstance(self._value, memoryview):
            return len(self._value), 0
        status = os.fstat(self._value.fileno())
        return status.st_size, status.st_mtime_ns

    def _check_unchanged(self) -> None:
        """Called after reading, so that changed bytes never leave and never earn blame."""
        if self._current_version() != self._version:
            raise TransferFailed(
                f"{self._path} changed while it was being produced. "
                "Put it back as it was and run again, or use a new transfer name."
            )

    def encode(self, block: int) -> Manifest:
        self._block, roster, layout = block, self._roster, self.layout
        with files.failing_as("encode the value into", self._folder):
            if block >= layout.data_blocks and layout.chunks > 1:
                self._parity = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            manifest = stripes.encode(roster.digest, roster.shape, layout, self._read, self._keep)
        self._check_unchanged()
        return manifest

    def _read(self, block: int, offset: int, buffer: memoryview) -> None:
        self._interrupt.check()
        start = block * self.layout.block_bytes + offset
        if isinstance(self._value, memoryview):
            data = self._value[start : start + len(buffer)]
            buffer[: len(data)], buffer[len(data) :] = data, bytes(len(buffer) - len(data))
        else:
            files.read_padded(self._value.fileno(), buffer, start)

    def _keep(self, block: int, offset: int, row: memoryview) -> None:
        if block < self.layout.data_blocks:
            self.encoded_bytes += len(row)
        elif block == self._block and isinstance(self._parity, bytearray):
            self._parity += row
        elif block == self._block and not isinstance(self._parity, bytearray):
            files.write_all(self._parity.fileno(), row, offset)

    def read_chunk(self, number: int) -> bytes:
        layout = self.layout
        start, length = layout.offset(number), layout.length(number)
        is_data = self._block < layout.data_blocks
        holder = self._value if is_data else self._parity
        start += self._block * layout.block_bytes * is_data
        if isinstance(holder, memoryview | bytearray):
            chunk = bytes(holder[start : start + length])
        else:
            with files.failing_as("read", self._path or self._folder):
                chunk = os.pread(holder.fileno(), length, start)
        self._check_unchanged()
        return chunk.ljust(length, b"\0")

    def close(self) -> None:
        for holder in (self._value, self._parity):
            if not isinstance(holder, memoryview | bytearray):
                holder.close()
        self._value, self._parity = memoryview(b""), bytearray()  # a handle may outlive this

"""A producer's value, and the one block of it that the producer serves."""

import itertools
import math
import os
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nbart.coding import stripes
from nbart.errors import NotFinished, TransferFailed, UsageError
from nbart.model.layout import Layout
from nbart.model.limits import CHUNK_BYTES, MAX_VALUE_BYTES
from nbart.model.manifest import Manifest
from nbart.model.messages import Payload
from nbart.model.terms import Roster
from nbart.store import files
from nbart.store.buffers import Buffers
from nbart.store.forks import Descriptor
from nbart.store.interrupt import Interrupt
from nbart.store.values import packing, streams
from nbart.store.values.stamps import STAMP_NAME, Stamp
from nbart.store.values.streams import Spool

SMALL_BYTES = 64 * 1024  # a value this small is held in memory
STAMPED_BYTES = CHUNK_BYTES  # up to here, hashing again costs no more than a stamp
MAX_REHASHES = 4  # a ctime that keeps moving says nothing, so size and mtime must then do

_buffers = Buffers()


class Source:
    """Bytes, a file, a folder, a stream or a `Spool`. `folder` is the node's state folder.

    A stream is read now, for at most `timeout_s`. A folder is packed by `encode`.
    """

    def __init__(
        self,
        value: object,
        roster: Roster,
        folder: Path,
        interrupt: Interrupt,
        timeout_s: float | None = None,
    ) -> None:
        self.encoded_bytes = 0
        self._roster, self._folder, self._interrupt = roster, folder, interrupt
        self._deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        self._path = Path(value) if isinstance(value, os.PathLike) else None
        self._stamp: Stamp | None = None  # of a file that others may change
        self._to_pack: Path | None = None
        self._block = 0
        self._missed_cache = False
        self._manifest: Manifest | None = None
        self._parity: bytearray | Spool | None = None  # if None, it is computed for each chunk
        self._rehashing, self._rehashes_left = threading.Lock(), MAX_REHASHES
        self._value = self._open_path(self._path) if self._path else self._open(value)
        self._measure()
        coded_bytes = self.layout.block_bytes * roster.shape.producers
        self.small = isinstance(self._value, memoryview) and coded_bytes <= SMALL_BYTES

    def _measure(self) -> None:
        if isinstance(self._value, memoryview):
            size = len(self._value)
        else:
            size = self._stamp.size if self._stamp else os.fstat(self._value.fd).st_size
        self.layout = Layout(size, self._roster.shape.blocks)
        if size > MAX_VALUE_BYTES:
            self.close()
            raise UsageError(f"the value is larger than the limit of {MAX_VALUE_BYTES} bytes.")

    def _open(self, value: object) -> memoryview | Descriptor:
        if isinstance(value, Spool):
            return value.file
        if hasattr(value, "readinto"):  # which text files lack
            if getattr(value, "closed", False):
                raise UsageError("cannot produce a closed file.")
            return self._drain(value, "the value")
        try:
            view = memoryview(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise UsageError(
                f"cannot produce a {type(value).__name__}. Give bytes, a binary file, "
                "or a pathlib.Path."
            ) from None
        # The caller may change any other buffer, and this producer would be blamed for it.
        return memoryview(value if isinstance(value, bytes) else view.tobytes())

    def _open_path(self, path: Path) -> memoryview | Descriptor:
        try:
            status = os.stat(path)
            if stat.S_ISDIR(status.st_mode):
                return self._open_folder(path)
            if not stat.S_ISREG(status.st_mode) or not status.st_size:  # as in /proc
                with streams.open_stream(path) as stream:
                    return self._drain(stream, str(path))
            if status.st_size <= SMALL_BYTES:
                with path.open("rb", buffering=0) as small:
                    return memoryview(small.readall())
            file = Descriptor(files.open_patiently(path, os.O_RDONLY))
            self._stamp = Stamp.of(file.fd)
            return file
        except NotFinished:  # which is an OSError too
            raise
        except OSError as error:
            raise UsageError(f"cannot read {path}: {files.cause(error)}.") from None

    def _open_folder(self, path: Path) -> Descriptor:
        os.scandir(path).close()
        self._to_pack = path.resolve()
        if self._folder.resolve().is_relative_to(self._to_pack):
            raise UsageError(
                f"cannot produce {path}: it holds this node's own state folder, {self._folder}. "
                "Put the result in a folder of its own."
            )
        self._archive = Spool(self._folder)
        return self._archive.file

    def _drain(self, stream: object, name: str) -> memoryview | Descriptor:
        start = bytearray()
        pieces = streams.pieces(stream, name, self._check_time, self._deadline < math.inf)
        for piece in pieces:
            start += piece
            if len(start) > SMALL_BYTES:
                spool = Spool(self._folder)
                try:
                    spool.extend(itertools.chain([memoryview(start)], pieces))
                except BaseException:
                    spool.file.close()
                    raise
                return spool.file
        return memoryview(start)

    def _check_time(self) -> None:
        self._interrupt.check()
        # One wait's leeway, so that even a timeout of 0 reads what is there already.
        if time.monotonic() > self._deadline + streams.WAIT_S:
            raise NotFinished(
                f"{self._roster.transfer} timed out while {self._path or 'the value'} was being "
                "read. Nothing was signed."
            )

    def encode(self, block: int, signed: Manifest | None = None) -> Manifest:
        """Hash the value, unless it is provably the one that an earlier run `signed`."""
        self._block, stamp = block, self._stamp
        transfer_folder = self._folder / self._roster.transfer
        if self._to_pack:
            self._archive.extend(self._packed(self._to_pack))
            self._measure()
        if stamp and signed and stamp.was_saved(transfer_folder, signed):
            self._manifest = signed
            return signed
        provable = stamp is not None and stamp.size > STAMPED_BYTES and stamp.settle()
        if block >= self.layout.data_blocks:
            self._parity = Spool(self._folder) if self.layout.chunks > 1 else bytearray()
        self._manifest = manifest = self._hash(self._keep)
        if not self._untouched():
            self._parity = None  # it may come from bytes that were there only for a while
        elif stamp and provable and signed in (None, manifest):
            stamp.save(transfer_folder, manifest)
        return manifest

    def _packed(self, folder: Path) -> Iterator[bytes]:
        """Few large pieces from many small ones."""
        batch = bytearray()
        for piece in packing.pack(folder):
            self._interrupt.check()
            batch += piece
            if len(batch) >= streams.PIECE_BYTES:
                yield bytes(batch)
                batch.clear()
                self.layout = Layout(self._archive.size, self.layout.data_blocks)  # for progress
        yield bytes(batch)

    def _hash(self, keep: stripes.BlockIO) -> Manifest:
        roster = self._roster
        return stripes.encode(roster.digest, roster.shape, self.layout, self._read, keep)

    def _untouched(self) -> bool:
        """Asked after reading, so that changed bytes never leave and never earn blame.

        Raises if the file has changed. False if only its ctime has, and what was just read must be
        read again. A rename or a chmod does that, but so does a write whose mtime was put back, so
        the hashes decide.
        """
        known = self._stamp
        if known is None or known == (now := self._current_stamp()):
            return True
        with self._rehashing:
            if (now.size, now.mtime_ns) != (known.size, known.mtime_ns):
                raise self._changed()
            if self._stamp is not known:  # another thread has just hashed it
                return False
            if not self._rehashes_left:
                return True
            if self._hash(lambda *_: None) != self._manifest:
                raise self._changed()
            self._stamp, self._rehashes_left = now, self._rehashes_left - 1
        return False

    def _changed(self) -> TransferFailed:
        return TransferFailed(
            f"{self._path} changed while it was being produced. "
            "Put it back as it was and run again, or use a new transfer name."
        )

    def _current_stamp(self) -> Stamp:
        assert isinstance(self._value, Descriptor)
        with files.failing_as("read", self._path or self._folder):
            return Stamp.of(self._value.fd)

    def _read(self, block: int, offset: int, buffer: memoryview) -> None:
        self._interrupt.check()
        start = block * self.layout.block_bytes + offset
        if isinstance(self._value, memoryview):
            data = self._value[start : start + len(buffer)]
            buffer[: len(data)], buffer[len(data) :] = data, bytes(len(buffer) - len(data))
        else:
            with files.failing_as("read", self._path or self._folder):
                files.read_padded(self._value.fd, buffer, start)

    def _keep(self, block: int, offset: int, row: memoryview) -> None:
        if block < self.layout.data_blocks:
            self.encoded_bytes += len(row)
        elif block == self._block and isinstance(self._parity, Spool):
            self._parity.extend([row])
        elif block == self._block and isinstance(self._parity, bytearray):
            self._parity += row

    def read_chunk(self, number: int) -> Payload:
        start, length = self.layout.offset(number), self.layout.length(number)
        while True:
            chunk = self._chunk(start, length)
            if self._untouched():
                return chunk

    def cached_chunk(self, number: int) -> Payload | None:
        """The chunk, if the system has it in memory. After one miss, it leaves the disk alone."""
        holder, start = self._place(self.layout.offset(number))
        length, stamp = self.layout.length(number), self._stamp if holder is self._value else None
        padded = holder is self._value and start + length > self.layout.value_bytes
        if not isinstance(holder, Descriptor) or padded or self._missed_cache:
            return None
        with suppress(OSError):  # `read_chunk` says what is wrong
            if files.read_cached(holder.fd, chunk := _buffers.lend(length), start):
                return chunk if stamp is None or stamp == Stamp.of(holder.fd) else None
        self._missed_cache = True
        return None

    def _place(self, start: int) -> tuple[memoryview | bytearray | Descriptor | None, int]:
        """What holds this producer's block from `start` on, and where."""
        if self._block < self.layout.data_blocks:
            return self._value, start + self._block * self.layout.block_bytes
        return self._parity.file if isinstance(self._parity, Spool) else self._parity, start

    def _chunk(self, start: int, length: int) -> Payload:
        holder, start = self._place(start)
        if holder is None:
            return stripes.parity(self._roster.shape, self._block, start, length, self._read)
        if not isinstance(holder, Descriptor):
            return bytes(holder[start : start + length]).ljust(length, b"\0")
        chunk = _buffers.lend(length)
        with files.failing_as("read", self._path or self._folder):
            files.read_padded(holder.fd, chunk, start)
        return chunk

    def close(self, resumable: bool = False) -> None:
        if self._stamp and self._stamp.size > STAMPED_BYTES and not resumable:
            files.remove(self._folder / self._roster.transfer / STAMP_NAME)
        if isinstance(self._value, Descriptor):
            self._value.close()
            _buffers.shrink()
        if isinstance(self._parity, Spool):
            self._parity.file.close()
        self._value, self._parity = memoryview(b""), None  # a handle may outlive this

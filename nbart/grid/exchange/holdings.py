"""The values that one node holds: small ones in memory, and the rest in files."""

import hashlib
import io
import os
import secrets
import shutil
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self, TypeAlias
from weakref import WeakSet

from blake3 import blake3

from nbart.errors import Error, UsageError
from nbart.grid.engine.events import Fingerprint
from nbart.grid.exchange import folders
from nbart.store import files
from nbart.store.forks import Descriptor

SMALL_BYTES = 64 * 1024
MAX_PINS = 64  # in a process, which may have few descriptors

Content: TypeAlias = bytes | Path


class Stored(NamedTuple):
    content: Content
    fingerprint: Fingerprint


def new_path(folder: Path, value: str) -> Path:
    """A replica's own process names files in the folder too, so a count would not do."""
    folders.restore(folder)
    name = value.replace("/", "_")  # the driver names values, and may not choose another folder
    return folder / f"{name}.{secrets.token_hex(6)}.value"


def fingerprint_of(content: Content, raw: bool) -> Fingerprint:
    if isinstance(content, bytes):
        return Fingerprint(len(content), blake3(content).digest(), raw)
    # Not by mapping it: Dask counts a mapped file against the worker's memory limit.
    with files.failing_as("read", content), content.open("rb") as file:
        digest = hashlib.file_digest(file, blake3).digest()  # type: ignore[type-var]
        return Fingerprint(file.tell(), digest, raw)


def reader(content: Content) -> BinaryIO:
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def copy_to(path: Path, content: Content) -> Path:
    """On XFS and Btrfs, the copy shares the file's blocks until one of them is changed."""
    with files.failing_as("write", path), reader(content) as origin, path.open("wb") as copy:
        with suppress(OSError, AttributeError):  # not every system has it
            while isinstance(content, Path) and os.copy_file_range(
                origin.fileno(), copy.fileno(), 2**30
            ):
                pass
        shutil.copyfileobj(origin, copy, 2**20)  # whatever is left
    return path


def discard(content: Content) -> None:
    if isinstance(content, Path):
        files.remove(content)


class Spool:
    """A value that is being written: in memory while it is small, and then in a file.

    The file is removed on leaving the `with` block, unless `finish` has handed it over.
    """

    class Failed(OSError):
        """The disk's error, which must not be taken for one of the caller's code."""

    def __init__(self, folder: Path, value: str, small_bytes: int = SMALL_BYTES) -> None:
        self._folder, self._value, self._small_bytes = folder, value, small_bytes
        self._file: BinaryIO = io.BytesIO()
        self._path: Path | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if self._path:
            with suppress(OSError):
                self._file.close()
            files.remove(self._path)
        if isinstance(error, Spool.Failed):
            with files.failing_as("write", self._path or self._folder):
                raise error

    def write(self, data: Any) -> int:
        try:
            if not self._path:
                size_bytes = len(data) if type(data) is bytes else memoryview(data).nbytes
                if self._file.tell() + size_bytes > self._small_bytes:
                    self._spill()
            return self._file.write(data)
        except OSError as error:
            raise Spool.Failed(*error.args) from None

    def _spill(self) -> None:
        small, place = self._file, self._file.tell()
        assert isinstance(small, io.BytesIO)
        path = new_path(self._folder, self._value)
        self._file, self._path = path.open("w+b"), path
        self._file.write(small.getbuffer())
        self._file.seek(place)

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError as error:  # seeking writes what was buffered
            raise Spool.Failed(*error.args) from None

    def truncate(self, size: int | None = None) -> int:
        return self._file.truncate(size)

    def finish(self) -> Content:
        if isinstance(self._file, io.BytesIO):
            return self._file.getvalue()
        assert self._path
        with files.failing_as("write", self._path):
            self._file.close()
        path, self._path = self._path, None
        return path


@dataclass
class _Held:
    content: Content
    stamp: tuple[int, ...] | None  # by which a file shows that it has been touched
    pin: Descriptor | None = None  # from which it can be read even if it is swept away
    right: bool = True  # when it was last stamped


class Holdings:
    """Safe to use from any thread.

    A value is found by its name and its digest. So what a replica computed wrongly is never taken
    for the agreed value, which the same worker may be sent as well.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        self._values: dict[str, dict[bytes, _Held]] = {}
        self._made: dict[str, bytes] = {}
        self._given: set[str] = set()  # the values whose files the caller has
        self._has_given = self._sparing = False

    def __len__(self) -> int:
        return len(self._values)

    def new_path(self, value: str) -> Path:
        return new_path(self.folder, value)

    def put(self, value: str, digest: bytes, content: Content, made: bool = False) -> None:
        """It takes a file over."""
        with self._lock:
            versions = self._values.setdefault(value, {})
            if made:
                self._made[value] = digest
            old = versions.get(digest)
            if old and self._mend(value, digest, old):
                discard(content)
            else:
                versions[digest] = _Held(content, _stamp(content), _pin(content))

    def find(self, value: str, digest: bytes | None = None) -> Content | None:
        """Without a digest, what was computed here."""
        with self._lock:
            digest = digest or self._made.get(value, b"")
            held = self._values.get(value, {}).get(digest)
            return held.content if held and self._mend(value, digest, held) else None

    def _mend(self, value: str, digest: bytes, held: _Held) -> bool:
        """Whether it has the right bytes. A file that has been touched is checked in full."""
        if isinstance(held.content, bytes) or held.stamp == _stamp(held.content):
            return held.right
        right = False
        with suppress(Error, OSError):
            if held.pin and not held.content.exists():
                with open(held.pin.fd, "rb", closefd=False) as origin:
                    origin.seek(0)
                    held.content = self.new_path(value)
                    with held.content.open("wb") as copy:
                        shutil.copyfileobj(origin, copy, 2**20)
                held.pin = None
                held.pin = _pin(held.content)
            right = fingerprint_of(held.content, True).digest == digest
        held.stamp, held.right = _stamp(held.content), right
        return right

    def get(self, value: str, digest: bytes | None = None) -> Content:
        if (content := self.find(value, digest)) is None:
            raise UsageError(
                f"the file of {value} has been changed or removed. If temporary folders are swept "
                "on this machine, give the grid another as its `scratch`."
            )
        return content

    def path(self, value: str, digest: bytes) -> Path | None:
        """The value's file, whatever has been written to it since."""
        with self._lock:
            if (held := self._values.get(value, {}).get(digest)) is None:
                return None
            if held.pin:
                self._mend(value, digest, held)
                held.pin = None  # whoever removes the file does that to have its room
            if isinstance(held.content, bytes):
                path = copy_to(self.new_path(value), held.content)
                held.content, held.stamp = path, _stamp(path)
            return held.content if held.content.exists() else None

    def give(self, value: str, digest: bytes) -> Path | None:
        """As `path`, for a file that goes to the caller's code."""
        if path := self.path(value, digest):
            self._given.add(value)
            self._has_given = True
        return path

    def give_new(self, value: str) -> Path:
        """For a file of the caller's that is no value, and so is never dropped."""
        self._has_given = True
        return self.new_path(value)

    def has_given(self, value: str) -> bool:
        return value in self._given

    def spare_given(self) -> bool:
        """From now on, no file that the caller has is dropped. Returns whether there is any."""
        self._sparing = True
        return self._has_given

    def drop(self, value: str) -> None:
        with self._lock:
            self._made.pop(value, None)
            versions = self._values.pop(value, {})
        for held in () if self._sparing and value in self._given else versions.values():
            discard(held.content)


def _stamp(content: Content) -> tuple[int, ...] | None:
    """Anyone can set a file's time of modification back, but not its time of change."""
    try:
        status = None if isinstance(content, bytes) else os.stat(content)
    except OSError:
        return None
    return status and (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _pin(content: Content) -> Descriptor | None:
    if isinstance(content, Path) and len(_pins) < MAX_PINS:
        with suppress(OSError):
            _pins.add(pin := Descriptor(os.open(content, os.O_RDONLY | os.O_NOFOLLOW)))
            return pin
    return None


_pins: WeakSet[Descriptor] = WeakSet()
in_this_process: dict[tuple[str, str], Holdings] = {}  # by grid and node

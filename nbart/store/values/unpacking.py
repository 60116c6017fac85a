"""Turning a tar archive into a new folder, with no write outside it and no growth in memory.

Only files, folders and links are made, and nothing is ever written through a link. So a link may
point anywhere, as it did for its producers. Owners, times and special modes are left out.
"""

import ctypes
import io
import os
import stat
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

from nbart.errors import Malformed
from nbart.store import files
from nbart.store.interrupt import Interrupt
from nbart.store.values.packing import MAX_DEPTH, PIECE_BYTES

SYNCED_SINGLY = 64  # past this many files, one sync of the whole file system is quicker

_syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


def unpack(archive: Path, folder: Path, interrupt: Interrupt) -> None:
    """Fill an empty folder, and sync it. Raises Malformed, or OSError."""
    # Opened first: a file system's sync reports only the failures since then.
    with files.opened(folder, os.O_RDONLY) as fd, _Archive(io.FileIO(archive)) as file:
        tree = _Tree(os.fsencode(folder), interrupt)
        try:
            with tarfile.open(fileobj=file, mode="r:", encoding="utf-8") as tar:
                for entry in _entries(tar, file):
                    tree.add(tar, entry)
        except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
            raise Malformed(f"it is not a whole, plain tar archive ({error})") from None
        if tree.syncs_singly:
            for parent, _, _ in os.walk(folder):
                files.sync_folder(Path(parent))
        elif _syncfs and _syncfs(fd) and (number := ctypes.get_errno()) not in files.UNSUPPORTED:
            raise OSError(number, os.strerror(number))


class _Archive(io.BufferedReader):
    def read(self, size: int | None = -1) -> bytes:
        """tarfile reads a header whole, however long it claims to be."""
        if size is None or not 0 <= size <= PIECE_BYTES:
            raise tarfile.ReadError("a header is too long")
        return super().read(size)


def _entries(tar: tarfile.TarFile, file: _Archive) -> Iterator[tarfile.TarInfo]:
    reached = -1
    while entry := tar.next():
        tar.members.clear()  # type: ignore[attr-defined]  # it would keep every entry
        if entry.size < 0 or tar.offset <= reached:
            raise tarfile.ReadError("an entry has a negative size")
        reached = tar.offset
        yield entry
    file.seek(tar.offset)
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile just stops at damage
        raise tarfile.ReadError("it breaks off")


class _Tree:
    def __init__(self, root: bytes, interrupt: Interrupt) -> None:
        self._root, self._interrupt = root, interrupt
        self._known: list[bytes] = []  # the last path that was found to be folders all the way
        self._entries = 0

    @property
    def syncs_singly(self) -> bool:
        return self._entries <= SYNCED_SINGLY or not _syncfs or sys.platform != "linux"

    def add(self, tar: tarfile.TarFile, entry: tarfile.TarInfo) -> None:
        self._interrupt.check()
        self._entries += 1
        try:
            if entry.isdir():
                self._enter(_parts(entry.name))
            elif entry.issym():
                os.symlink(_raw(entry.linkname), self._place(entry.name))
            elif entry.islnk():
                original = self._place(entry.linkname)
                if not os.path.isfile(original) or os.path.islink(original):
                    raise Malformed(f"{entry.name!r:.200} is a hard link to no file in it")
                os.link(original, self._place(entry.name))
            elif entry.isreg():
                self._write(tar, entry)
            else:
                raise Malformed(f"{entry.name!r:.200} is not a file, a folder or a link")
        except FileExistsError:
            raise Malformed(
                f"it holds {entry.name!r:.200} twice, or under names that this disk takes for one"
            ) from None

    def _place(self, name: str) -> bytes:
        parts = _parts(name)
        self._enter(parts[:-1])
        return os.path.join(self._root, *parts)

    def _enter(self, parts: list[bytes]) -> None:
        for depth in range(len(parts)):
            if parts[: depth + 1] == self._known[: depth + 1]:
                continue
            path = os.path.join(self._root, *parts[: depth + 1])
            try:
                os.mkdir(path)
            except FileExistsError:
                if not stat.S_ISDIR(os.lstat(path).st_mode):
                    name = os.fsdecode(b"/".join(parts[: depth + 1]))
                    raise Malformed(f"it would write through {name!r:.200}") from None
        self._known = parts

    def _write(self, tar: tarfile.TarFile, entry: tarfile.TarInfo) -> None:
        content, written = tar.extractfile(entry), 0
        assert content
        flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o777 if entry.mode & 0o100 else 0o666
        with files.opened(self._place(entry.name), flags, mode) as fd:
            while written < entry.size:
                self._interrupt.check()
                piece = content.read(min(PIECE_BYTES, entry.size - written))
                files.write_all(fd, piece, written)
                files.write_behind(fd, written, len(piece), entry.size)
                written += len(piece)
            if self.syncs_singly:
                files.sync(fd)


def _raw(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def _parts(name: str) -> list[bytes]:
    parts = [part for part in _raw(name).split(b"/") if part not in (b"", b".")]
    if name.startswith("/") or b".." in parts:
        raise Malformed(f"{name!r:.200} leads outside the folder")
    if len(parts) > MAX_DEPTH + 1:
        raise Malformed(f"it is over {MAX_DEPTH} folders deep")
    return parts

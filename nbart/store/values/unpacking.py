"""Turning a tar archive into a new folder, with no write outside it and no growth in memory.

Only files, folders and links are made, and nothing is ever written through a link. So a link may
point anywhere, as it did for its producers. Owners, times and special modes are left out. As with
tar, an entry takes the place of an earlier one of the same name.
"""

import errno
import io
import os
import stat
import tarfile
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from nbart.errors import Malformed
from nbart.store import files
from nbart.store.interrupt import Interrupt
from nbart.store.values.packing import MAX_DEPTH, PIECE_BYTES, stays_inside

SYNCED_SINGLY = 64  # past this many files, one sync of the whole file system is quicker

_GNU_FOLDER, _GNU_LABEL = b"D", b"V"  # the types that `tar --incremental` and `tar --label` write
_NAME, _MAGIC, _NAME_START = slice(0, 100), slice(257, 265), slice(345, 500)  # in a header


def unpack(archive: Path, folder: Path, interrupt: Interrupt) -> None:
    """Fill an empty folder, and sync it. Raises Malformed, or OSError."""
    # Opened first: a file system's sync reports only the failures since then.
    with files.opened(folder, os.O_RDONLY) as fd, _Archive(io.FileIO(archive)) as file:
        tree = _Tree(os.fsencode(folder), file, interrupt)
        _fill(tree, file)
        if tree.syncs_singly or not files.sync_file_system(fd):
            _sync_each(folder, with_files=not tree.syncs_singly)


def unpack_confined(archive: bytes | Path, offset: int, folder: Path) -> None:
    """As `unpack`, from an offset and with no sync. No link may leave the archive's top entries."""
    raw: Any = io.BytesIO(archive) if isinstance(archive, bytes) else io.FileIO(archive)
    with _Archive(raw) as file:
        file.seek(offset)
        _fill(_ConfinedTree(os.fsencode(folder), file, Interrupt()), file)


def _fill(tree: "_Tree", file: "_Archive") -> None:
    try:
        with tarfile.open(fileobj=file, mode="r:", encoding="utf-8") as tar:
            for entry in _entries(tar, file):
                tree.add(entry, end=tar.offset)
    except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
        raise Malformed(f"it is not a whole, plain tar archive ({error})") from None


def _sync_each(folder: Path, with_files: bool) -> None:
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names if with_files):
            if not path.is_symlink():
                with files.opened(path, os.O_RDONLY) as fd:
                    files.sync(fd)
        files.sync_folder(Path(parent))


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
        entry.name = _true_name(entry, file)
        if entry.type != _GNU_LABEL:
            yield entry
    file.seek(tar.offset)
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile just stops at damage
        raise tarfile.ReadError("it breaks off")


def _true_name(entry: tarfile.TarInfo, file: _Archive) -> str:
    """tarfile misreads two kinds of name, and would put those files in folders that never were."""
    if sparse_name := entry.pax_headers.get("GNU.sparse.name"):
        return sparse_name
    file.seek(entry.offset_data - tarfile.BLOCKSIZE)
    header = file.read(tarfile.BLOCKSIZE)
    # GNU's format may have times where the others have the start of the name.
    if header[_MAGIC] == tarfile.GNU_MAGIC and header[_NAME_START][0]:
        start, name = (header[field].partition(b"\0")[0] for field in (_NAME_START, _NAME))
        if _raw(entry.name).rstrip(b"/") == b"/".join([start, name]).rstrip(b"/"):
            return name.decode("utf-8", "surrogateescape")
    return entry.name


class _Tree:
    def __init__(self, root: bytes, archive: _Archive, interrupt: Interrupt) -> None:
        self._root, self._archive, self._interrupt = root, archive, interrupt
        self._known: list[bytes] = []  # the last path that was found to be folders all the way
        self._entries = 0

    @property
    def syncs_singly(self) -> bool:
        return self._entries <= SYNCED_SINGLY

    def add(self, entry: tarfile.TarInfo, end: int) -> None:
        """`end` is where its data ends in the archive."""
        self._interrupt.check()
        self._entries += 1
        if entry.isdir() or entry.type == _GNU_FOLDER:
            if (parts := _parts(entry.name)) and not _is_folder(path := self._place(entry.name)):
                _vacate(path, entry.name)
            self._enter(parts)
        elif entry.issym():
            os.symlink(_raw(entry.linkname), _vacate(self._place(entry.name), entry.name))
        elif entry.islnk():
            self._link(entry)
        elif entry.isreg():
            self._write(entry, end)
        else:
            raise Malformed(f"{entry.name!r:.200} is not a file, a folder or a link")

    def _link(self, entry: tarfile.TarInfo) -> None:
        original, path = self._place(entry.linkname), self._place(entry.name)
        if not os.path.lexists(original) or _is_folder(original):
            raise Malformed(f"{entry.name!r:.200} is a hard link to no file in it")
        if path == original:  # which is how tar stores a file that it is given twice
            return
        _vacate(path, entry.name)
        if os.path.islink(original):  # some systems would link to what it points at
            os.symlink(os.readlink(original), path)
        else:
            os.link(original, path)

    def _place(self, name: str) -> bytes:
        """Its path, with real folders all the way there."""
        if not (parts := _parts(name)):
            raise Malformed(f"{name!r:.200} names the folder itself, as if it were a file")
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
                if not _is_folder(path):
                    name = os.fsdecode(b"/".join(parts[: depth + 1]))
                    raise Malformed(f"it would write through {name!r:.200}") from None
        self._known = parts

    def _write(self, entry: tarfile.TarInfo, end: int) -> None:
        flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o777 if entry.mode & 0o100 else 0o666
        # A sparse file's holes stay holes, so no archive takes much more room than it has itself.
        stretches = cast(list[tuple[int, int]] | None, entry.sparse)
        self._archive.seek(entry.offset_data)
        with files.opened(_vacate(self._place(entry.name), entry.name), flags, mode) as fd:
            for offset, length in [(0, entry.size)] if stretches is None else stretches:
                fits = 0 <= offset <= offset + length <= entry.size
                if not fits or self._archive.tell() + length > end:
                    raise tarfile.ReadError("a sparse file's map does not fit its data")
                self._copy(fd, offset, offset + length, entry.size)
            if stretches is not None:
                os.ftruncate(fd, entry.size)
            if self.syncs_singly:
                files.sync(fd)

    def _copy(self, fd: int, offset: int, end: int, file_bytes: int) -> None:
        while offset < end:
            self._interrupt.check()
            if not (piece := self._archive.read(min(PIECE_BYTES, end - offset))):
                raise tarfile.ReadError("it breaks off")
            files.write_all(fd, piece, offset)
            files.write_behind(fd, offset, len(piece), file_bytes)
            offset += len(piece)


class _ConfinedTree(_Tree):
    @property
    def syncs_singly(self) -> bool:
        return False

    def add(self, entry: tarfile.TarInfo, end: int) -> None:
        below_top = b"/".join(_parts(entry.name)[1:])
        stays = entry.issym() and below_top and stays_inside(below_top, _raw(entry.linkname))
        # A hard link to a symbolic one would repeat that at another depth.
        if entry.islnk() or (entry.issym() and not stays):
            raise Malformed(f"{entry.name!r:.200} is a link that may lead outside the folder")
        # nbart packs none, and whoever reads one of a terabyte would take hours.
        if entry.sparse is not None:
            raise Malformed(f"{entry.name!r:.200} is a sparse file")
        super().add(entry, end)


def _is_folder(path: bytes) -> bool:
    try:
        return stat.S_ISDIR(os.lstat(path).st_mode)
    except FileNotFoundError:
        return False


def _vacate(path: bytes, name: str) -> bytes:
    """Remove what an earlier entry has put there: a link itself, never what it points at."""
    if not os.path.lexists(path):
        return path
    if _has_another_spelling(path):
        raise Malformed(f"it holds {name!r:.200} and another name that this disk takes for it")
    try:
        (os.rmdir if _is_folder(path) else os.unlink)(path)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
            raise Malformed(f"it holds {name!r:.200} as a full folder, and then as none") from None
        raise
    return path


def _has_another_spelling(path: bytes) -> bool:
    """Whether the name leads to another name's file, where case or accents' forms are ignored."""
    folder, name = os.path.split(path)
    text = name.decode("utf-8", "surrogateescape")
    alike = {text.swapcase(), *(unicodedata.normalize(form, text) for form in ("NFC", "NFD"))}
    may_have = any(os.path.lexists(os.path.join(folder, _raw(other))) for other in alike - {text})
    return may_have and name not in os.listdir(folder)


def _raw(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def _parts(name: str) -> list[bytes]:
    parts = [part for part in _raw(name).split(b"/") if part not in (b"", b".")]
    if name.startswith("/") or b".." in parts:
        raise Malformed(f"{name!r:.200} leads outside the folder")
    if len(parts) > MAX_DEPTH + 1:
        raise Malformed(f"it is over {MAX_DEPTH} folders deep")
    return parts

"""A folder as a value: a tar archive whose bytes are the same on every host.

It holds names, contents, symbolic links and the executable bit, and nothing else. Producers must
agree on these bytes, also across releases, so they never change:

- GNU tar's format, with names as the bytes that the file system gives;
- each folder's entries in the order of those bytes, and a folder just before what it holds;
- time and owners 0, and mode 755 or 644 by the owner's executable bit (777 for a link);
- a file with several names in full under each, since copies of a folder differ in that.
"""

import os
import stat
import tarfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from nbart.errors import TransferFailed, UsageError
from nbart.store import files

MAX_DEPTH = 256  # folders within folders
PIECE_BYTES = 1024 * 1024


def pack(folder: Path) -> Iterator[bytes]:
    """The folder's archive, in pieces of at most a megabyte."""
    total = 0
    for piece in _entries(os.fsencode(folder), b""):
        total += len(piece)
        yield piece
    end = 2 * tarfile.BLOCKSIZE
    yield bytes(end + -(total + end) % tarfile.RECORDSIZE)


def pack_some(chosen: Mapping[bytes, Path]) -> Iterator[bytes]:
    """An archive of files and folders, by their names in it. No link may leave its folder."""
    for name, path in chosen.items():
        real = os.fsencode(os.path.realpath(path))
        yield from _entry(real, name, root=name + b"/")
    yield bytes(2 * tarfile.BLOCKSIZE)


def stays_inside(link: bytes, target: bytes) -> bool:
    """Whether a link, named from some folder, leads to a place in it, if all its other links do.

    After a name, `..` could go up from wherever another link has led, so it may only come first.
    """
    steps = [step for step in target.split(b"/") if step not in (b"", b".")]
    ups = steps.count(b"..")
    return not target.startswith(b"/") and ups <= link.count(b"/") and b".." not in steps[ups:]


def _entries(folder: bytes, prefix: bytes, root: bytes | None = None) -> Iterator[bytes]:
    """`root` is the prefix of the folder that links may not leave."""
    if prefix.count(b"/") > MAX_DEPTH:
        raise UsageError(f"cannot pack {os.fsdecode(folder)}: it is over {MAX_DEPTH} folders deep.")
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise _unreadable(folder, error) from None
    for name in names:
        yield from _entry(os.path.join(folder, name), prefix + name, root)


def _entry(path: bytes, name: bytes, root: bytes | None) -> Iterator[bytes]:
    try:
        mode = os.lstat(path).st_mode
        if stat.S_ISREG(mode):
            yield from _file(path, name)
        elif stat.S_ISLNK(mode):
            target = os.readlink(path)
            if root is not None and not stays_inside(name.removeprefix(root), target):
                raise UsageError(
                    f"cannot pack {os.fsdecode(path)}: it is a link that may lead out of the "
                    "folder. Make it a relative link within the folder, or a copy."
                )
            yield _header(name, tarfile.SYMTYPE, 0o777, link=target)
        elif stat.S_ISDIR(mode):
            yield _header(name, tarfile.DIRTYPE, 0o755)
            yield from _entries(path, name + b"/", root)
        else:
            raise UsageError(
                f"cannot pack {os.fsdecode(path)}: it is a pipe, a socket or a device. "
                "A folder may hold files, folders and links."
            )
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: bytes, error: OSError) -> UsageError:
    return UsageError(f"cannot read {os.fsdecode(path)}: {files.cause(error)}.")


def _file(path: bytes, name: bytes) -> Iterator[bytes]:
    # The flags are for a file that has just been swapped for a link or a pipe.
    with files.opened(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK) as fd:
        before = os.fstat(fd)
        left = before.st_size
        yield _header(name, tarfile.REGTYPE, 0o755 if before.st_mode & 0o100 else 0o644, left)
        while left and (piece := os.read(fd, min(left, PIECE_BYTES))):
            left -= len(piece)
            yield piece
        if left or os.read(fd, 1) or os.fstat(fd).st_mtime_ns != before.st_mtime_ns:
            raise TransferFailed(
                f"{os.fsdecode(path)} changed while it was being read. "
                "Run again once nothing writes to the folder."
            )
    if padding := -before.st_size % tarfile.BLOCKSIZE:
        yield bytes(padding)


def _header(name: bytes, kind: bytes, mode: int, size: int = 0, link: bytes = b"") -> bytes:
    # Latin-1 carries any bytes through unchanged, whatever the host's locale.
    entry = tarfile.TarInfo(name.decode("latin-1"))
    entry.type, entry.mode, entry.size, entry.linkname = kind, mode, size, link.decode("latin-1")
    return entry.tobuf(tarfile.GNU_FORMAT, "latin-1")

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
from collections.abc import Iterator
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


def _entries(folder: bytes, prefix: bytes) -> Iterator[bytes]:
    path = folder
    if prefix.count(b"/") > MAX_DEPTH:
        raise UsageError(f"cannot pack {os.fsdecode(folder)}: it is over {MAX_DEPTH} folders deep.")
    try:
        for name in sorted(os.listdir(folder)):
            path = os.path.join(folder, name)
            mode = os.lstat(path).st_mode
            if stat.S_ISREG(mode):
                yield from _file(path, prefix + name)
            elif stat.S_ISLNK(mode):
                yield _header(prefix + name, tarfile.SYMTYPE, 0o777, link=os.readlink(path))
            elif stat.S_ISDIR(mode):
                yield _header(prefix + name, tarfile.DIRTYPE, 0o755)
                yield from _entries(path, prefix + name + b"/")
            else:
                raise UsageError(
                    f"cannot pack {os.fsdecode(path)}: it is a pipe, a socket or a device. "
                    "A folder may hold files, folders and links."
                )
    except OSError as error:
        raise UsageError(f"cannot read {os.fsdecode(path)}: {files.cause(error)}.") from None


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

"""Writing files so that a crash leaves them whole, and reading text as people save it."""

import codecs
import ctypes
import errno
import fcntl
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nbart.errors import NotFinished, TransferFailed, UsageError

MAX_TEXT_BYTES = 256 * 1024 * 1024
UNCACHED_BYTES = 256 * 1024 * 1024
_STRIDE_BYTES = 4 * 1024 * 1024

# How a file system says that it never does a thing, as against having failed at it.
UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY})
FORBIDDEN = frozenset({errno.EACCES, errno.EPERM})
GONE = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ESTALE})
# EBUSY is a file that is mounted on its own, as containers do.
NO_RENAME = UNSUPPORTED | FORBIDDEN | {errno.EBUSY, errno.EXDEV, errno.EEXIST}
# What a full or failing disk says, or a host that is short of something. It may soon be over.
_PASSING = frozenset(
    {errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM}
)
# EROFS is not among these: it is how ext4 says that a fault has stopped all its writing.
_NO_FOLDER_SYNC = FORBIDDEN | {errno.EBADF, errno.EISDIR}

_syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and mail clients put in place of ASCII.
_TYPOGRAPHY = str.maketrans(
    "\u201c\u201d\u201e\u2018\u2019\u00a0\u202f\u3000", '"""\'\'   ', "\ufeff\u200b\u00ad\x1a"
)
_FENCE = re.compile(r"^ *```\w* *$", re.MULTILINE)  # what a chat puts round code


def read_text(path: Path, what: str) -> str:
    """A file whose meaning is all in ASCII, from any encoding and with any line ends.

    Other characters can only be in comments, so a wrong guess at a code page changes nothing.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES)
    except OSError as error:
        raise UsageError(f"cannot read the {what} {path}: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.translate(_TYPOGRAPHY).replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text)


@contextmanager
def failing_as(action: str, path: Path) -> Iterator[None]:
    """Turn a disk's error, such as a full disk, into one that names the file and the cause."""
    try:
        yield
    except NotFinished:  # which is an OSError too
        raise
    except OSError as error:
        raise TransferFailed(
            f"cannot {action} {path}: {cause(error)}. Mend that, and run again to resume."
        ) from None


def may_pass(error: BaseException | None) -> bool:
    """Whether this error was raised over a failure of the host, such as a full disk."""
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__ or error.__context__
    return error is not None and error.errno in _PASSING


def cause(error: OSError) -> str:
    return error.strerror or str(error) or type(error).__name__


@contextmanager
def tolerating(numbers: frozenset[int]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in numbers:
            raise


@contextmanager
def opened(path: Path | bytes, flags: int, mode: int = 0o666) -> Iterator[int]:
    fd = open_patiently(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def open_patiently(path: Path | bytes, flags: int, mode: int = 0o666) -> int:
    """A burst of connections can take every descriptor, for the moment until they are cut."""
    for _ in range(1000):
        try:
            return os.open(path, flags, mode)
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                raise
        time.sleep(0.01)
    return os.open(path, flags, mode)


def read_at(fd: int, length: int, offset: int) -> bytes:
    """Short only at the end of the file. A share may answer one read with less than it has."""
    data = os.pread(fd, length, offset)
    while len(data) < length and (more := os.pread(fd, length - len(data), offset + len(data))):
        data += more
    return data


def read_padded(fd: int, buffer: memoryview, offset: int) -> None:
    """Fill the buffer, with zeros past the end of the file."""
    while buffer and (count := os.preadv(fd, [buffer], offset)):
        buffer, offset = buffer[count:], offset + count
    buffer[:] = bytes(len(buffer))


def read_cached(fd: int, buffer: memoryview, offset: int) -> bool:
    """Fill the buffer if that needs no wait. Only Linux can tell. A share raises OSError."""
    no_wait = getattr(os, "RWF_NOWAIT", None)
    return no_wait is not None and os.preadv(fd, [buffer], offset, no_wait) == len(buffer)


def write_all(fd: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    view = memoryview(data)
    while view:  # a disk that is nearly full takes part of a write before it refuses the rest
        written = os.pwrite(fd, view, offset)
        view, offset = view[written:], offset + written


def write_behind(fd: int, offset: int, length: int, file_bytes: int) -> None:
    """Send a file to disk as it is written, so that the final sync has little left to do.

    A very large file also gives back the cache of what has arrived there. It would only push out
    the host's own data, and reusing a few pages is much cheaper than ever new ones.
    """
    end = offset + length
    if hasattr(os, "posix_fadvise") and offset // _STRIDE_BYTES < end // _STRIDE_BYTES:
        strides = 3 if file_bytes >= UNCACHED_BYTES else 1
        start = max(0, end - strides * _STRIDE_BYTES)
        with suppress(OSError):  # it is only advice
            os.posix_fadvise(fd, start, end - start, os.POSIX_FADV_DONTNEED)


def create(path: Path, text: str, mode: int = 0o666) -> None:
    """Write a new file, or leave none. Raises FileExistsError rather than overwrite one."""
    fd = open_patiently(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        try:
            write_all(fd, text.encode(), 0)
            sync(fd)
        finally:
            os.close(fd)  # where a share reports that it is full
    except BaseException:
        remove(path)
        raise


def write(path: Path, data: bytes, durable: bool = True, mode: int = 0o666) -> None:
    """Write a file in place."""
    with opened(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, mode) as fd:
        write_all(fd, data, 0)
        if durable:
            sync(fd)


def write_in(path: Path, data: bytes, durable: bool = True, mode: int = 0o666) -> None:
    """Write a file in a transfer's folder, which its log may not have made yet."""
    try:
        write(path, data, durable, mode)
    except FileNotFoundError:
        make_folder(path.parent)
        write(path, data, durable, mode)


def replace(path: Path, text: str, durable: bool = True) -> None:
    """Write a file so that readers never see a part, wherever files can be renamed."""
    draft = path.with_name(f".{path.name}.new")
    try:
        write(draft, text.encode(), durable)
        with tolerating(NO_RENAME):
            os.replace(draft, path)
            return
        write(path, text.encode(), durable)
    except BaseException:
        remove(draft)
        raise
    remove(draft)


def remove(path: Path) -> None:
    """Remove a file that nothing needs, if it is there and may be removed."""
    with suppress(OSError):
        os.unlink(path)


def remove_tree(folder: Path) -> None:
    """Likewise a folder, also one with read-only folders in it, or a last write under way."""
    for _ in range(3):
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.isdir(folder) or os.path.islink(folder):
            return
        for parent, inner, _ in os.walk(folder):
            for path in (os.path.join(parent, name) for name in inner):
                with suppress(OSError):
                    if not os.path.islink(path):
                        os.chmod(path, 0o700)


def sync(fd: int) -> None:
    """Put a file on the disk, as far as its file system can.

    When this fails, Linux forgets that the pages were unwritten. They still read back right, and
    the next sync succeeds. On ext4 not even writing over them helps. So whoever sees it fail must
    cut off what was unsynced, and whoever takes over a file must first `drop_unwritten`.
    """
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):  # macOS's fsync stops at the drive's cache
        with tolerating(UNSUPPORTED):
            fcntl.fcntl(fd, full_sync)
            return
    with tolerating(UNSUPPORTED):
        os.fsync(fd)


def sync_file_system(fd: int) -> bool:
    """Put all of this file's file system on the disk. False if only each file's own sync can.

    It reports the failures since the file was opened, and those that nobody has seen yet.
    """
    if _syncfs is None:
        return False
    if _syncfs(fd) and (number := ctypes.get_errno()):
        if number in UNSUPPORTED | FORBIDDEN:
            return False
        raise OSError(number, os.strerror(number))
    return True


def drop_unwritten(fd: int) -> None:
    """From here on the file reads as the disk has it, without pages that a failed sync lost."""
    try:
        sync(fd)
    finally:
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def sync_folder(folder: Path) -> None:
    """Make the folder's names durable: a file's own sync does not cover its name.

    A folder that cannot be listed cannot be synced, and shares refuse in several ways.
    """
    with tolerating(_NO_FOLDER_SYNC), opened(folder, os.O_RDONLY) as fd:
        sync(fd)


def make_folder(path: Path) -> None:
    """Make the folder of a node or a transfer, unless it is there."""
    try:
        os.mkdir(path)
    except FileExistsError:
        check_spelling(path)


def check_spelling(path: Path) -> None:
    """Refuse a name that leads to another name's folder, as on macOS and on Windows shares."""
    if other := other_spelling(path):
        raise UsageError(
            f"{path.name} and {other} would share the folder {path.with_name(other)}, because "
            "names there ignore case. Choose another name, or another state folder."
        )


def other_spelling(path: Path) -> str | None:
    name = path.name
    if name == name.swapcase() or not os.path.lexists(path.with_name(name.swapcase())):
        return None
    with suppress(OSError):
        alike = [other for other in os.listdir(path.parent) if other.lower() == name.lower()]
        if alike and name not in alike and os.path.lexists(path):
            return alike[0]
    return None

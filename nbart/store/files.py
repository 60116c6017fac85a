"""Writing files so that a crash leaves them whole, and reading text as people save it."""

import codecs
import os
from pathlib import Path

from nbart.errors import UsageError

MAX_TEXT_BYTES = 256 * 1024 * 1024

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
    return text.translate(_TYPOGRAPHY).replace("\r\n", "\n").replace("\r", "\n")


def write_all(fd: int, data: bytes | memoryview, offset: int) -> None:
    view = memoryview(data)
    while view:  # a disk that is nearly full takes part of a write before it refuses the rest
        written = os.pwrite(fd, view, offset)
        view, offset = view[written:], offset + written


def create(path: Path, text: str, mode: int = 0o644) -> None:
    """Write a new file. Raises FileExistsError rather than overwrite one."""
    _write(path, text, os.O_EXCL, mode)


def replace(path: Path, text: str, durable: bool = True) -> None:
    """Write a file so that readers see the old one or the new one, and never a part."""
    draft = path.with_name(f".{path.name}.new")
    _write(draft, text, os.O_TRUNC, 0o644, durable)
    os.replace(draft, path)


def _write(path: Path, text: str, flag: int, mode: int, durable: bool = True) -> None:
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | flag, mode)
    try:
        write_all(fd, text.encode(), 0)
        if durable:
            os.fsync(fd)
    finally:
        os.close(fd)


def sync_folder(folder: Path) -> None:
    """Make the folder's names durable: a file's own fsync does not cover its name."""
    fd = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)

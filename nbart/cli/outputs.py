"""Outputs that are not plain files: standard output, pipes and devices. They are only added to."""

import errno
import fcntl
import os
import select
import shutil
import stat
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from nbart.cli.console import write_some
from nbart.errors import UsageError
from nbart.store import files
from nbart.store.values import streams


def is_stream(path: Path) -> bool:
    if _descriptor(path) is not None:
        return True
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


def _descriptor(path: Path) -> int | None:
    return 1 if str(path) == "-" else streams.descriptor_of(path)


class StreamOutput:
    """Make it before the command opens anything else. Raises UsageError if it cannot be written."""

    def __init__(self, path: Path) -> None:
        self._path, self._inherited = path, _descriptor(path)
        self.name = "standard output" if self._inherited == 1 else str(path)
        self._fd = self._inherited
        try:
            if self._fd is None:
                self._fd = self._open()
            elif fcntl.fcntl(self._fd, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                raise OSError(errno.EBADF, "")
        except (OSError, OverflowError) as error:
            known = isinstance(error, OSError) and error.errno != errno.EBADF
            why = getattr(error, "strerror", "") if known else "it is not open for writing"
            raise UsageError(f"cannot write to {self.name}: {why}.") from None

    def _open(self) -> int | None:
        """None while a named pipe has no reader."""
        try:
            return os.open(self._path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
        except OSError as error:
            if error.errno == errno.ENXIO and self._path.is_fifo():
                return None
            raise

    def is_same_as(self, fd: int) -> bool:
        with suppress(OSError):
            return self._fd is not None and os.path.sameopenfile(self._fd, fd)
        return False

    def pour(self, pieces: Iterable[bytes], tick: Callable[[int], object]) -> None:
        """Write it all. `tick` is given the count so far, also while waiting. Raises OSError."""
        while self._fd is None:
            tick(0)
            time.sleep(streams.WAIT_S)
            self._fd = self._open()
        fd, done = self._fd, 0
        mode = os.fstat(fd).st_mode
        on_disk = stat.S_ISREG(mode) or stat.S_ISBLK(mode)
        # More would block, and the descriptor is shared with others, so it must stay as it is.
        most = streams.PIECE_BYTES if on_disk or not os.get_blocking(fd) else select.PIPE_BUF
        poller = select.poll()
        poller.register(fd, select.POLLOUT)
        for piece in pieces:
            left = memoryview(piece)
            while left:
                if poller.poll(streams.WAIT_S * 1000):
                    written = write_some(fd, left[:most])
                    left, done = left[written:], done + written
                else:
                    tick(done)
            tick(done)
        if on_disk:
            files.sync(fd)

    def end(self) -> None:
        """Let the reader see the end now, and not only when this command exits."""
        if self._fd is not None and self._inherited is None:
            os.close(self._fd)
        elif self._fd is not None and self._fd != 2:
            with files.opened(Path(os.devnull), os.O_WRONLY) as null:
                os.dup2(null, self._fd)
        self._fd = None


def write_document(path: Path, text: str) -> None:
    """Write a page or a table, without harm to an earlier one if that fails."""
    try:
        if is_stream(path):
            stream = StreamOutput(path)
            with suppress(BrokenPipeError):  # its reader has seen enough
                stream.pour([text.encode()], lambda _: None)
            if _descriptor(path) is None:
                stream.end()
        else:
            _replace(Path(os.path.realpath(path)), text.encode())
    except OSError as error:
        raise UsageError(f"cannot write {path}: {files.cause(error)}.") from None


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".nbart-{os.getpid()}.new")
    try:
        with files.tolerating(files.NO_RENAME | {errno.EROFS}):
            if os.path.exists(target):
                os.close(os.open(target, os.O_WRONLY))  # a file that is read-only stays as it is
            files.write(draft, data)
            with suppress(OSError):
                shutil.copymode(target, draft)
            return os.replace(draft, target)
        files.write(target, data)
    finally:
        files.remove(draft)

"""Standard output and error that cannot end a command, whatever they are connected to."""

import errno
import io
import os
import select
import sys
from typing import Any, TextIO

from nbart.store.values.streams import ready

STALL_S = 2.0  # how long a message waits for a reader that has stopped reading


class _Channel(io.RawIOBase):
    """Takes every write. It keeps the first error of those that were lost."""

    def __init__(self, fd: int, may_drop: bool) -> None:
        self.error: OSError | None = None
        self._fd, self._may_drop, self._wait_s = fd, may_drop, STALL_S

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._fd

    def isatty(self) -> bool:
        return os.isatty(self._fd)

    def write(self, data: Any) -> int:
        left = memoryview(data)
        try:
            # Results stop at their first gap. Messages go on, in case the disk has room again.
            while left and (self._may_drop or not self.error):
                if ready(self._fd, select.POLLOUT, self._wait_s):
                    self._wait_s = STALL_S
                    left = left[write_some(self._fd, left[: select.PIPE_BUF]) :]
                elif self._may_drop:
                    self._wait_s = 0.0
                    break
        except OSError as error:
            self.error = self.error or error
        except KeyboardInterrupt:  # or the exit would wait for the same reader again
            self.error = self.error or BrokenPipeError(errno.EPIPE, "it was stopped")
            raise
        return len(data)


def write_some(fd: int, data: memoryview) -> int:
    try:
        return os.write(fd, data)
    except BlockingIOError:  # a parent process left it non-blocking
        return 0


def protect() -> None:
    """Call first. A test runner's own streams are left alone."""
    for fd, wrong_way in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_RDONLY)):
        try:
            os.fstat(fd)
        except OSError:  # or the next file to be opened would get its number, and its text
            os.open(os.devnull, wrong_way)
    if sys.__stdout__ and sys.stdout is sys.__stdout__:
        sys.stdout = _protected(sys.__stdout__, may_drop=False)
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w", errors="backslashreplace")  # noqa: SIM115
    elif sys.__stderr__ and sys.stderr is sys.__stderr__:
        sys.stderr = _protected(sys.__stderr__, may_drop=True)


def _protected(stream: TextIO, may_drop: bool) -> TextIO:
    stream.flush()
    channel = io.BufferedWriter(_Channel(stream.fileno(), may_drop))
    return io.TextIOWrapper(channel, stream.encoding, "backslashreplace", line_buffering=True)


def output_error() -> OSError | None:
    """Why some of what was printed on standard output is lost, if it is."""
    if sys.stdout is None:
        return OSError(errno.EBADF, "it is closed")
    sys.stdout.flush()
    channel = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    return channel.error if isinstance(channel, _Channel) else None

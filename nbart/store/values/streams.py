"""Reading pipes and other streams to their true end, however slow or silent they are."""

import io
import os
import re
import select
import socket
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from nbart.errors import UsageError
from nbart.store import files
from nbart.store.forks import Descriptor

PIECE_BYTES = 1024 * 1024
WAIT_S = 0.1
_MAX_LINKS = 40


def pieces(
    stream: Any, name: str, tick: Callable[[], object], timed: bool = False
) -> Iterator[bytes]:
    """A binary file's bytes. `tick` is called between reads and while waiting, and may raise.

    `timed` says that `tick` will end a long wait, so it may stand in for a socket's own timeout.
    """
    raw = stream.raw if type(stream) in (io.BufferedReader, io.BufferedRandom) else stream
    # Only a plain file's descriptor says when a read would wait. Others may end before it does.
    plain = type(raw) is io.FileIO or (timed and type(raw) is socket.SocketIO)
    buffer = memoryview(bytearray(PIECE_BYTES if plain else 0))
    while True:
        tick()
        try:
            if not plain:
                piece = stream.read(PIECE_BYTES)
            elif stream.readable() and not ready(raw.fileno(), select.POLLIN):
                continue
            else:
                count = stream.readinto(buffer) if raw is stream else stream.readinto1(buffer)
                piece = None if count is None else bytes(buffer[:count])
        except BlockingIOError:
            piece = None
        except OSError as error:
            unreadable = isinstance(error, io.UnsupportedOperation)
            why = "it is not open for reading" if unreadable else files.cause(error)
            raise UsageError(f"cannot read {name}: {why}.") from None
        if piece is None:  # a non-blocking stream has nothing yet, which is not its end
            time.sleep(0.002)
        elif piece:
            yield piece
        else:
            return


def ready(fd: int, event: int, wait_s: float = WAIT_S) -> bool:
    """Wait until a read or a write would return, be it with an error."""
    poller = select.poll()
    poller.register(fd, event)
    return bool(poller.poll(wait_s * 1000))


def descriptor_of(path: Path) -> int | None:
    """Which of this process's descriptors a path such as /dev/stdout stands for, if any.

    Opening such a path opens the file anew: `>>` is forgotten, and a socket refuses.
    """
    name = os.fspath(path)
    for _ in range(_MAX_LINKS):
        folder, last = os.path.split(name)
        if last.isdecimal() and re.fullmatch(
            rf"/dev/fd|/proc/({os.getpid()}|self)(/task/\d+)?/fd", os.path.realpath(folder)
        ):
            return int(last)
        try:
            name = os.path.join(folder, os.readlink(name))
        except OSError:
            break
    return None


def open_stream(path: Path) -> io.FileIO:
    """Open a pipe or a device without waiting for whoever writes to it."""
    if (fd := descriptor_of(path)) is not None:
        return io.FileIO(fd, "rb", closefd=False)
    return io.FileIO(files.open_patiently(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb")


class Spool:
    """Bytes in a file without a name, so that not even a crash leaves it behind."""

    def __init__(self, folder: Path) -> None:
        self.size = 0
        self._folder = folder
        with self._failing(), tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            self.file = Descriptor(os.dup(file.fileno()))

    def extend(self, pieces: Iterable[bytes | memoryview]) -> None:
        for piece in pieces:
            with self._failing():
                files.write_all(self.file.fd, piece, self.size)
            self.size += len(piece)

    def _failing(self) -> AbstractContextManager[None]:
        return files.failing_as("spool the value in", self._folder)

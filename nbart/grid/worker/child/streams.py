"""The runner's standard streams, which a call may close, replace, redirect or break."""

import io
import os
import select
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

FULL_PIPE_S = 0.5

_standard: set[tuple[int, int]] = set()  # the files that this process shares with its owner


class Stream:
    def __init__(self, name: str, fd: int, flush_c: Callable[[], object] = int) -> None:
        """`flush_c` writes out what the C library holds for it."""
        self._name, self._first_name, self._fd, self._flush_c = name, f"__{name}__", fd, flush_c
        self._spare, self._identity = os.dup(fd), _identity(fd)
        self._blocking = os.get_blocking(fd)
        _standard.add(self._identity)
        if getattr(sys, name) is None:  # it was closed when Python started
            setattr(sys, name, open(fd, "w" if fd else "r", closefd=False))  # noqa: SIM115
        self._file: Any = getattr(sys, name)
        self._settings = _settings(self._file)
        self._install()

    def restore(self) -> bool:
        """Returns whether it had changed. What the call has printed goes where the call sent it."""
        try:
            if (
                getattr(sys, self._name) is self._file is getattr(sys, self._first_name)
                and _identity(self._fd) == self._identity
                and _settings(self._file) == self._settings
                and (os.get_blocking(self._fd) or not self._blocking)
            ):
                self._file.flush()
                self._flush_c()
                return False
        except Exception:  # it is closed or broken
            pass
        self._renew()
        return True

    def _renew(self) -> None:
        with suppress(OSError):
            if self._blocking:
                os.set_blocking(self._spare, True)
        with suppress(Exception):
            if getattr(sys, self._name) is not self._file:
                _flush(getattr(sys, self._name))
        self._install()  # the call's own file object goes, and may close the descriptor as it goes
        if _is_taken(self._fd):
            with suppress(Exception):  # what it holds must not go into the other's file
                if self._file.fileno() == self._fd:
                    getattr(self._file.buffer, "raw", self._file.buffer).close()
                self._file.flush()
            self._file = self._open(self._spare)
        else:
            self._empty()
            self._file = self._open(os.dup2(self._spare, self._fd))
        self._settings = _settings(self._file)
        self._install()

    def _empty(self) -> None:
        try:
            _flush(self._file)
        except OSError:
            # A logging handler may still write to this object, so only its backlog is dropped.
            with suppress(OSError, ValueError):
                if (nowhere := os.open(os.devnull, os.O_WRONLY)) != self._fd:
                    os.dup2(nowhere, self._fd)
                    os.close(nowhere)
                self._file.flush()
        except Exception:  # the call has closed it, or taken it apart
            pass
        self._flush_c()

    def _open(self, fd: int) -> io.TextIOWrapper:
        """As Python opens a standard stream."""
        encoding, errors, line_buffering, write_through, _ = self._settings
        mode = "w" if self._fd else "r"
        raw: Any = io.FileIO(fd, mode, closefd=False)
        raw.name = f"<{self._name}>"
        if not self._fd:
            raw = io.BufferedReader(raw)
        elif not write_through:
            raw = io.BufferedWriter(raw)
        file: Any = io.TextIOWrapper(raw, encoding, errors, "\n", line_buffering, write_through)
        file.mode = mode
        return file  # type: ignore[no-any-return]

    def _install(self) -> None:
        setattr(sys, self._name, self._file)
        setattr(sys, self._first_name, self._file)


def _is_taken(fd: int) -> bool:
    """Whether a call has closed it, and its number has gone to a file or socket that is in use.

    That may be the node's, so it is left alone until it is closed. Programs do not inherit such
    a one, which tells it from one that the call has redirected.
    """
    try:
        mode = os.fstat(fd).st_mode
        return not (os.get_inheritable(fd) or stat.S_ISCHR(mode) or stat.S_ISFIFO(mode))
    except OSError:
        return False


def _flush(file: Any) -> None:
    """A pipe of the call's own may be full, and never be read again."""
    room = select.poll()
    with suppress(AttributeError, OSError):
        fd = file.fileno()
        if stat.S_ISFIFO(os.fstat(fd).st_mode) and _identity(fd) not in _standard:
            os.set_blocking(fd, False)
            room.register(fd, select.POLLOUT)
    while True:
        try:
            file.flush()
            return
        except BlockingIOError:
            if not room.poll(1000 * FULL_PIPE_S):
                raise


def _identity(fd: int) -> tuple[int, int]:
    facts = os.fstat(fd)
    return facts.st_dev, facts.st_ino


def _settings(file: io.TextIOWrapper) -> tuple[str, str | None, bool, bool, int]:
    """The last changes if one of its methods is replaced."""
    return file.encoding, file.errors, file.line_buffering, file.write_through, len(vars(file))

"""The settings of a process that a call can change: how to read each, and how to put it back.

They are read after every call, so this uses `_signal` and `_locale`, which are several times as
quick as the modules around them.
"""

import _locale
import _signal  # type: ignore[import-not-found]
import ctypes
import os
import resource
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

# The two deadly ones cannot be caught. Of the real-time signals, the C library keeps some.
SIGNALS = sorted(_signal.valid_signals() - {_signal.SIGKILL, _signal.SIGSTOP})
_LIMITS = [
    getattr(resource, f"RLIMIT_{name}")
    for name in ("AS", "CORE", "CPU", "DATA", "FSIZE", "NPROC", "STACK")
]


class Setting(NamedTuple):
    """A value is a tuple if each place in it has a meaning of its own, and else a list."""

    read: Callable[[], Sequence[Any]]
    write: Callable[[Sequence[Any]], object]


def all_settings() -> list[Setting]:
    first_folder, environment = os.open(".", getattr(os, "O_PATH", os.O_RDONLY)), _Environment()
    os.umask(umask := os.umask(0o077))
    return [
        Setting(_handlers, _set_handlers),
        Setting(_folder, partial(_set_folder, first_folder)),
        Setting(environment.read, environment.write),
        Setting(partial(_umask, umask), lambda value: os.umask(*value)),
        Setting(lambda: sys.path[:], lambda value: setattr(sys, "path", list(value))),
        Setting(lambda: (_locale.setlocale(_locale.LC_ALL),), _set_locale),
        Setting(lambda: tuple(map(resource.getrlimit, _LIMITS)), _set_limits),
        Setting(lambda: (os.nice(0),), lambda value: os.setpriority(os.PRIO_PROCESS, 0, *value)),
    ]


def _handlers() -> tuple[Any, ...]:
    return tuple(map(_signal.getsignal, SIGNALS))


def _set_handlers(handlers: Sequence[Any]) -> None:
    for number, handler, current in zip(SIGNALS, handlers, _handlers(), strict=True):
        if handler is not current and handler is not None:
            _signal.signal(number, handler)


def _set_limits(limits: Sequence[Any]) -> None:
    for kind, (soft, hard) in zip(_LIMITS, limits, strict=True):
        try:
            resource.setrlimit(kind, (soft, hard))
        except ValueError:  # only root may raise a hard limit again
            resource.setrlimit(kind, (resource.getrlimit(kind)[1],) * 2)


def _folder() -> tuple[str]:
    try:
        return (os.getcwd(),)
    except OSError:
        return ("",)


def _set_folder(first_folder: int, folder: Sequence[str]) -> None:
    try:
        os.chdir(*folder)
    except OSError:  # it has been moved or removed
        os.fchdir(first_folder)


class _Environment:
    """The C library's, which programs get, and which `os.putenv` changes behind `os.environ`."""

    def __init__(self) -> None:
        self._address = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "environ")
        self._seen: tuple[int | None, bytes] = (0, b"")
        self._pointers: Any = b""
        self._entries: list[bytes] = []

    def read(self) -> list[bytes]:
        """Any change moves the table or one of its pointers, which is quicker to see."""
        address = self._address.value
        if address != self._seen[0] or bytes(self._pointers) != self._seen[1]:
            self._entries, self._pointers = [], b""
            if address:
                table: Any = ctypes.cast(address, ctypes.POINTER(ctypes.c_char_p))
                self._entries = list(takewhile(bool, table))
                self._pointers = (ctypes.c_void_p * (len(self._entries) + 1)).from_address(address)
            self._seen = address, bytes(self._pointers)
        return self._entries

    def write(self, entries: Sequence[bytes]) -> None:
        wanted = dict(entry.partition(b"=")[::2] for entry in entries)
        present = dict(entry.partition(b"=")[::2] for entry in self.read())
        for name in (present.keys() | os.environb.keys()) - wanted.keys():
            with suppress(OSError):  # the system refuses an empty name
                os.unsetenv(name)
                os.environb.pop(name, None)
        for name, value in wanted.items():
            if name and not present.get(name) == os.environb.get(name) == value:
                os.environb[name] = value
        time.tzset()


def _umask(usual: int) -> tuple[int]:
    """It can be read only by setting it, so it is set to what other threads expect."""
    if (mask := os.umask(usual)) != usual:
        os.umask(mask)
    return (mask,)


def _set_locale(names: Sequence[str]) -> None:
    _locale.setlocale(_locale.LC_ALL, *names)

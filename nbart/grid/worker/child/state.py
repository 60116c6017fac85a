"""Undoing what a call has done to the runner's process, so that the next finds it as new.

What a module does while it is imported stays, such as a handler or a variable that it sets.
The module stays too, and would not do that again for the next call that relies on it.
The programs and threads that a call has left running stay for the same reason: a library may
keep its pool of processes for later.
"""

import _signal  # type: ignore[import-not-found]
import ctypes
import faulthandler
import importlib
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from nbart.grid.worker.child.settings import SIGNALS, Setting, allowances, behaviour
from nbart.grid.worker.child.streams import Stream

ALLOWANCES_EVERY_S = 0.001  # between a batch's calls, which may be quicker than looking is

_TIMERS = (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF)


class _Kept:
    """Some settings, and the values that they go back to."""

    def __init__(self, settings: list[Setting]) -> None:
        self._settings = settings
        self._values = self.read()

    def read(self) -> list[Sequence[Any]]:
        return [read() for read, _ in self._settings]

    def restore(self) -> None:
        if (found := self.read()) != self._values:
            for setting, now, wanted in zip(self._settings, found, self._values, strict=True):
                if now != wanted:
                    with suppress(OSError, ValueError):  # only root may undo some changes
                        setting.write(wanted)
            self._values = self.read()

    def keep_changes_since(self, before: list[Sequence[Any]]) -> None:
        self._values = list(map(_with_changes, self._values, before, self.read()))


class _State:
    def __init__(self) -> None:
        self.thread = threading.get_ident()
        libc = ctypes.CDLL(None)
        flush_c = partial(libc.fflush, ctypes.c_void_p.in_dll(libc, "stdout"))
        self._streams = Stream("stdin", 0), Stream("stdout", 1, flush_c), Stream("stderr", 2)
        self._behaviour, self._allowances = _Kept(behaviour()), _Kept(allowances())
        self._environ = os.environ
        self._open_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._allowances_due = 0.0

    def restore(self, in_batch: bool) -> None:
        _quiet_signals()
        os.environ = self._environ  # noqa: B003
        self._behaviour.restore()
        if not in_batch or time.monotonic() >= self._allowances_due:
            self._allowances_due = time.monotonic() + ALLOWANCES_EVERY_S
            self._restore_allowances()
        for stream in self._streams:
            stream.restore()

    def _restore_allowances(self) -> None:
        self._allowances.restore()
        # A node raises this limit for its sockets, so it is put back only if it has fallen.
        if (open_files := resource.getrlimit(resource.RLIMIT_NOFILE))[0] < self._open_files[0]:
            open_files = min(self._open_files[0], open_files[1]), open_files[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, open_files)
        self._open_files = open_files

    def watch_imports(self) -> None:
        """Python has no public hook at the end of an import, so this wraps its own function."""
        bootstrap: Any = importlib.import_module("importlib._bootstrap")
        load: Callable[..., Any] = bootstrap._find_and_load

        def watched(name: str, *rest: Any) -> Any:
            if name in sys.modules or threading.get_ident() != self.thread:
                return load(name, *rest)
            before = [(kept, kept.read()) for kept in (self._behaviour, self._allowances)]
            bootstrap._find_and_load = load  # the imports within this one need no watching
            try:
                return load(name, *rest)
            finally:
                bootstrap._find_and_load = watched
                for kept, values in before:
                    kept.keep_changes_since(values)

        bootstrap._find_and_load = watched


def _with_changes(kept: Sequence[Any], before: Sequence[Any], after: Sequence[Any]) -> Any:
    """`kept`, with what an import has changed, and without what its call had changed before."""
    if before == after:
        return kept
    if isinstance(kept, tuple):
        return tuple(k if b == a else a for k, b, a in zip(kept, before, after, strict=True))
    removed_by_call = [item for item in kept if item not in before]
    return removed_by_call + [item for item in after if item in kept or item not in before]


def _quiet_signals() -> None:
    """Before the handlers go back, since a signal that came after that could be deadly."""
    for timer in _TIMERS:
        signal.setitimer(timer, 0)
    faulthandler.cancel_dump_traceback_later()
    signal.set_wakeup_fd(-1)
    if _signal.pthread_sigmask(_signal.SIG_BLOCK, ()):
        for number in signal.sigpending():
            signal.signal(number, signal.SIG_IGN)  # which drops it
        signal.pthread_sigmask(signal.SIG_SETMASK, ())


_state: _State | None = None
_on_interrupt: Any = signal.default_int_handler


def start() -> None:
    """Make this process as ordinary as it can be, and take that as the state to go back to.

    A signal that the owner ignores or blocks would be so in every program that a call starts.
    """
    global _state
    for number in set(SIGNALS) - {signal.SIGPIPE, signal.SIGXFSZ}:  # Python ignores those two
        if signal.getsignal(number) is not None:  # else it is faulthandler's
            signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _quiet_signals()
    _state = _State()
    _state.watch_imports()
    os.register_at_fork(after_in_child=_forget)
    interruptible(False)


def _forget() -> None:
    global _state
    _state = None


def restore(*, in_batch: bool = False) -> None:
    """It does nothing on a worker of another kind, whose process is not nbart's to change."""
    if _state and _state.thread == threading.get_ident():
        _state.restore(in_batch)


def interruptible(running: bool) -> None:
    """SIGINT interrupts a task, as it would any program. Between tasks it does nothing."""
    global _on_interrupt
    if running:
        _signal.signal(_signal.SIGINT, _on_interrupt)
    else:
        _on_interrupt = _signal.signal(_signal.SIGINT, _do_nothing)


def _do_nothing(*_: object) -> None:
    """Unlike SIG_IGN, a handler is not passed on to programs."""

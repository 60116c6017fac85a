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

from nbart.grid.worker.child.settings import SIGNALS, all_settings
from nbart.grid.worker.child.streams import Stream

LOOK_EVERY_S = 0.001

_TIMERS = (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF)


class _State:
    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.leaked = False  # a change was found after a call at whose end nobody looked
        libc = ctypes.CDLL(None)
        flush_c = partial(libc.fflush, ctypes.c_void_p.in_dll(libc, "stdout"))
        self._streams = Stream("stdin", 0), Stream("stdout", 1, flush_c), Stream("stderr", 2)
        self._settings = all_settings()
        self._values = self._read()
        self._environ = os.environ
        self._open_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._due, self._skipped, self._ever_changed = 0.0, False, False

    def _read(self) -> list[Sequence[Any]]:
        return [read() for read, _ in self._settings]

    def restore(self, may_skip: bool) -> None:
        # An alarm cannot wait, since it would end the process during a long call that came next.
        if may_skip and time.monotonic() < self._due and not signal.setitimer(_TIMERS[0], 0)[0]:
            self._skipped = True
            return
        changes = [_quiet_signals(), self._restore_settings(), self._restore_open_files()]
        changes += [stream.restore() for stream in self._streams]
        if any(changes):
            self._ever_changed, self.leaked = True, self.leaked or self._skipped
        self._skipped = False
        self._due = time.monotonic() + LOOK_EVERY_S if may_skip and not self._ever_changed else 0.0

    def _restore_settings(self) -> bool:
        replaced, os.environ = os.environ is not self._environ, self._environ
        if (found := self._read()) == self._values:
            return replaced
        for setting, now, wanted in zip(self._settings, found, self._values, strict=True):
            if now != wanted:
                with suppress(OSError, ValueError):  # only root may undo some changes
                    setting.write(wanted)
        self._values = self._read()
        return True

    def _restore_open_files(self) -> bool:
        """A node raises this limit for its sockets, so it is put back only if it has fallen."""
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if fallen := soft < self._open_files[0]:
            soft = min(self._open_files[0], hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
        self._open_files = soft, hard
        return fallen

    def watch_imports(self) -> None:
        """Python has no public hook at the end of an import, so this wraps its own function."""
        bootstrap: Any = importlib.import_module("importlib._bootstrap")
        load: Callable[..., Any] = bootstrap._find_and_load

        def watched(name: str, *rest: Any) -> Any:
            if name in sys.modules or threading.get_ident() != self.thread:
                return load(name, *rest)
            before = self._read()
            bootstrap._find_and_load = load  # the imports within this one need no watching
            try:
                return load(name, *rest)
            finally:
                bootstrap._find_and_load = watched
                self._values = list(map(_with_changes, self._values, before, self._read()))

        bootstrap._find_and_load = watched


def _with_changes(kept: Sequence[Any], before: Sequence[Any], after: Sequence[Any]) -> Any:
    """`kept`, with what an import has changed, and without what its call had changed before."""
    if before == after:
        return kept
    if isinstance(kept, tuple):
        return tuple(k if b == a else a for k, b, a in zip(kept, before, after, strict=True))
    removed_by_call = [item for item in kept if item not in before]
    return removed_by_call + [item for item in after if item in kept or item not in before]


def _quiet_signals() -> bool:
    """Before the handlers go back, since a signal that came after that could be deadly."""
    changes = [signal.setitimer(timer, 0)[0] for timer in _TIMERS]
    faulthandler.cancel_dump_traceback_later()
    woken = signal.set_wakeup_fd(-1) != -1
    if blocked := _signal.pthread_sigmask(_signal.SIG_BLOCK, ()):
        for number in signal.sigpending():
            signal.signal(number, signal.SIG_IGN)  # which drops it
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
    return any(changes) or woken or bool(blocked)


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


def restore(*, may_skip: bool = False) -> None:
    """It does nothing on a worker of another kind, whose process is not nbart's to change.

    Looking takes longer than some calls do. With `may_skip` it looks after the first of a series,
    and then every LOOK_EVERY_S, for as long as no call has changed anything. The caller must end
    the series with a plain `restore`, and run it again if `leaked`.
    """
    if _state and _state.thread == threading.get_ident():
        _state.restore(may_skip)


def leaked() -> bool:
    """Whether, since this was last asked, one call's changes may have reached another."""
    if not _state or _state.thread != threading.get_ident():
        return False
    found, _state.leaked = _state.leaked, False
    return found


def interruptible(running: bool) -> None:
    """SIGINT interrupts a task, as it would any program. Between tasks it does nothing."""
    global _on_interrupt
    if running:
        _signal.signal(_signal.SIGINT, _on_interrupt)
    else:
        _on_interrupt = _signal.signal(_signal.SIGINT, _do_nothing)


def _do_nothing(*_: object) -> None:
    """Unlike SIG_IGN, a handler is not passed on to programs."""

"""The small process that starts a node again whenever it dies, for a service or a pool's worker.

It has no thread and no ZeroMQ socket, so it can fork, and no peer can reach it. It holds the
suspects, which must outlast the node.
"""

import ctypes
import os
import signal
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import NoReturn

from nbart.errors import Error, UsageError
from nbart.node.jobs import as_error
from nbart.service.log import Log
from nbart.service.suspects import Gate, Handshakes, Suspect, after_abort

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.05, 5.0
SETTLED_S = 10.0  # a node that has lived this long starts the pauses afresh
STOP_S = 5.0
_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
_PR_SET_PDEATHSIG = 1


class Supervisor:
    """The node's process sends None once it is ready, or the Error that stopped it.

    It is sent None when it should stop. A subclass says what the node is.
    """

    look_every_s: float | None = None

    def __init__(self, signals: socket.socket, log: Log) -> None:
        self._signals, self._log = signals, log
        self._suspects: dict[bytes, Suspect] = {}
        self._stopping = self._renewing = False

    def _live(self, gate: Gate, parent: Connection) -> None:
        """The life of the node, in its own process."""
        raise NotImplementedError

    def _ready(self, pid: int) -> None:
        pass

    def _failed(self, error: Error) -> None:
        """Raise it, or the node is started again."""
        raise error

    def _hung_up(self, node: Connection | None) -> None:
        """SIGHUP has come."""

    def _needs_new_node(self) -> bool:
        """Asked before each start, and every `look_every_s` after it."""
        return False

    def run(self) -> None:
        """Until SIGINT or SIGTERM."""
        pause_s = FIRST_PAUSE_S
        while not self._stopping:
            started, handshakes = time.monotonic(), Handshakes()
            code = self._run_node(handshakes)
            if self._stopping or self._renewing:
                continue
            if time.monotonic() > started + SETTLED_S:
                pause_s = FIRST_PAUSE_S
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            self._log.error("node died", cause=cause, restart_in_s=pause_s)
            if code == -signal.SIGABRT:
                self._blame(handshakes.names())
            self._pause(pause_s)
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)

    def _pause(self, seconds: float) -> None:
        if wait([self._signals], seconds):
            self._take_signals(None)

    def _run_node(self, handshakes: Handshakes) -> int:
        """One life of the node. Gives its exit code, which is negative for a signal."""
        self._needs_new_node()
        self._renewing = False
        ours, theirs = Pipe()
        with ours:
            try:
                pid = self._fork(handshakes, ours, theirs)
            except OSError as error:  # out of memory or of processes, perhaps for a moment
                self._failed(UsageError(f"cannot start the node's process: {error.strerror}."))
                return 1
            try:
                self._watch(ours, pid)
            finally:
                with suppress(OSError, EOFError):
                    ours.send(None)
                    while ours.poll(STOP_S):
                        ours.recv()
                os.kill(pid, signal.SIGKILL)  # which leaves the status of one that has died
                _, status = os.waitpid(pid, 0)
        return os.waitstatus_to_exitcode(status)

    def _fork(self, handshakes: Handshakes, ours: Connection, theirs: Connection) -> int:
        ppid = os.getpid()
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # until the child has its own handlers
        try:
            if not (pid := os.fork()):
                ours.close()
                self._be_the_node(Gate(self._suspects, handshakes), theirs, ppid)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            theirs.close()
        return pid

    def _be_the_node(self, gate: Gate, parent: Connection, ppid: int) -> NoReturn:
        code = 1
        try:
            _die_with(ppid)
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.signal(signal.SIGHUP, lambda *_: os.kill(ppid, signal.SIGHUP))
            signal.pthread_sigmask(signal.SIG_SETMASK, [])
            self._live(gate, parent)
            code = 0
        except Exception as error:
            if not isinstance(error, Error):
                self._log.exception("unexpected error")
            with suppress(OSError):
                parent.send(as_error(error))
        finally:
            os._exit(code)  # the stack above is the parent's, and so is all that it would tidy

    def _watch(self, node: Connection, pid: int) -> None:
        while not self._stopping and not self._renewing:
            if not (ready := wait([self._signals, node], self.look_every_s)):
                self._renewing = self._needs_new_node()
            elif self._signals in ready:
                self._take_signals(node)
            else:
                try:
                    error = node.recv()
                except (EOFError, OSError):
                    return
                self._failed(error) if error else self._ready(pid)

    def _take_signals(self, node: Connection | None) -> None:
        if set(self._signals.recv(4096)) - {signal.SIGHUP}:
            self._stopping = True
        else:
            self._hung_up(node)

    def _blame(self, shaking: dict[bytes, str]) -> None:
        now = time.monotonic()
        self._suspects = after_abort(self._suspects, shaking, now)
        blamed = [self._suspects[peer] for peer in shaking]
        if blamed and blamed[0].barred_until > now:
            self._log.error(
                "peer barred",
                peer=blamed[0].name,
                for_s=blamed[0].bar_s,
                why="its handshake aborted the node again, so it is not dialled. It can dial in.",
            )
        elif blamed:
            self._log.warning(
                "peers suspected",
                peers=sorted(shaking.values()),
                why="the node aborted in handshakes with them, so it dials them one at a time.",
            )


@contextmanager
def caught_signals() -> Iterator[socket.socket]:
    """A socket from which each signal's number can be read."""
    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        old_fd = signal.set_wakeup_fd(writer.fileno())
        handlers = {number: signal.signal(number, lambda *_: None) for number in _SIGNALS}
        handlers[signal.SIGCHLD] = signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored
        try:
            yield reader
        finally:
            signal.set_wakeup_fd(old_fd)
            for number, handler in handlers.items():
                signal.signal(number, handler)


def _die_with(ppid: int) -> None:
    """Linux sees to it even for a process that is stuck. Elsewhere the end of the pipe does."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != ppid:
        os._exit(1)

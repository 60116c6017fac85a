"""The small process that starts the node again whenever it dies.

It has no thread and no ZeroMQ socket, so it can fork, and no peer can reach it. It holds what must
outlast the node: the listening socket, the last good settings, and the suspects.
"""

import os
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe, wait

from nbart.errors import Error, UsageError
from nbart.service import child, reloads
from nbart.service.folder import ServiceFolder
from nbart.service.log import follow_rotation, open_log
from nbart.service.presence import LOOK_EVERY_S, Presence, present
from nbart.service.settings import Settings
from nbart.service.suspects import Gate, Handshakes, Suspect, after_abort
from nbart.store.folder import StateFolder

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.05, 5.0
SETTLED_S = 10.0  # a node that has lived this long starts the pauses afresh
STOP_S = 5.0
_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)


def serve(load: Callable[[], Settings], on_ready: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM. Raises what keeps the node from starting the first time.

    `load` is called again on SIGHUP, and `on_ready` once, with the endpoint.
    """
    with _signals() as signals:
        settings = load()
        folder = ServiceFolder(settings.state, settings.name)
        folder.make()
        with present(folder) as presence:
            parent = _Parent(settings, load, on_ready, signals, presence)
            if folder.open_roles():
                parent.wait_for_the_node()
            parent.run()


class _Parent:
    def __init__(
        self,
        settings: Settings,
        load: Callable[[], Settings],
        on_ready: Callable[[str], None],
        signals: socket.socket,
        presence: Presence,
    ) -> None:
        self._settings, self._load, self._on_ready = settings, load, on_ready
        self._signals, self._presence = signals, presence
        self._log = open_log(settings.name)
        self._suspects: dict[bytes, Suspect] = {}
        self._stopping = self._announced = self._has_new_socket = False

    def wait_for_the_node(self) -> None:
        """A command that came while the service was down must not cost it its accepted roles."""
        folder = StateFolder(self._settings.state, self._settings.name)
        if folder.locked():
            self._log.warning("node busy", why="another process runs it. Waiting for that to end.")
        while folder.locked() and not self._stopping:
            if wait([self._signals], FIRST_PAUSE_S):
                self._take_signals(None)

    def run(self) -> None:
        pause_s = FIRST_PAUSE_S
        while not self._stopping:
            started, handshakes = time.monotonic(), Handshakes()
            code = self._run_node(handshakes)
            if self._stopping:
                break
            if self._has_new_socket:
                self._log.warning("socket renewed", why="it was removed, so the node starts again.")
                continue
            if time.monotonic() > started + SETTLED_S:
                pause_s = FIRST_PAUSE_S
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            self._log.error("node died", cause=cause, restart_in_s=pause_s)
            if code == -signal.SIGABRT:
                self._blame(handshakes.names())
            if wait([self._signals], pause_s):
                self._take_signals(None)
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
        self._log.info("stopped")

    def _run_node(self, handshakes: Handshakes) -> int:
        """One life of the node. Gives its exit code, which is negative for a signal."""
        self._presence.put_back()
        self._has_new_socket = False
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
                gate = Gate(self._suspects, handshakes)
                listener = self._presence.listener.endpoint, self._presence.listener.fd
                child.live(self._settings, gate, self._log, listener, theirs, ppid)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            theirs.close()
        return pid

    def _watch(self, node: Connection, pid: int) -> None:
        endpoint = self._presence.listener.endpoint
        while not self._stopping and not self._has_new_socket:
            if not (ready := wait([self._signals, node], LOOK_EVERY_S)):
                self._has_new_socket = self._presence.put_back()
                follow_rotation()
                continue
            if self._signals in ready:
                self._take_signals(node)
                continue
            try:
                error = node.recv()
            except (EOFError, OSError):
                return
            if error:
                self._failed(error)
                continue
            self._log.info("node started", pid=pid, endpoint=endpoint)
            if not self._announced:
                self._announced = True
                with suppress(OSError):  # whoever waited for this may have gone
                    self._on_ready(endpoint)
                _tell_systemd(b"READY=1")

    def _failed(self, error: Error) -> None:
        if not self._announced:
            raise error
        self._log.error("node failed", error=str(error))

    def _take_signals(self, node: Connection | None) -> None:
        if set(self._signals.recv(4096)) - {signal.SIGHUP}:
            self._stopping = True
            return
        try:
            settings = self._load()
            if settings.member != self._settings.member:
                raise UsageError(
                    f"the entry of {settings.name} itself has changed. That takes a restart."
                )
        except Error as error:
            return reloads.answer(self._settings, self._log, error)
        self._settings = settings
        with suppress(OSError):  # it has just died
            if node:
                return node.send(settings)
        reloads.answer(settings, self._log, None)  # the next node starts with these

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
def _signals() -> Iterator[socket.socket]:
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


def _tell_systemd(news: bytes) -> None:
    if where := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(news, f"\0{where[1:]}" if where.startswith("@") else where)

"""The service's supervisor.

Besides the suspects, it holds the listening socket and the last good settings.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from nbart.errors import Error, UsageError
from nbart.service import child, reloads
from nbart.service.folder import ServiceFolder
from nbart.service.log import follow_rotation, open_log
from nbart.service.presence import LOOK_EVERY_S, Presence, present
from nbart.service.settings import Settings
from nbart.service.supervisor import FIRST_PAUSE_S, Supervisor, caught_signals
from nbart.service.suspects import Gate
from nbart.store.folder import StateFolder


def serve(load: Callable[[], Settings], on_ready: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM. Raises what keeps the node from starting the first time.

    `load` is called again on SIGHUP, and `on_ready` once, with the endpoint.
    """
    with caught_signals() as signals:
        settings = load()
        folder = ServiceFolder(settings.state, settings.name)
        folder.make()
        with present(folder) as presence:
            parent = _Parent(settings, load, on_ready, signals, presence)
            if folder.open_roles():
                parent.wait_for_the_node()
            parent.run()


class _Parent(Supervisor):
    look_every_s = LOOK_EVERY_S

    def __init__(
        self,
        settings: Settings,
        load: Callable[[], Settings],
        on_ready: Callable[[str], None],
        signals: socket.socket,
        presence: Presence,
    ) -> None:
        super().__init__(signals, open_log(settings.name))
        self._settings, self._load, self._on_ready = settings, load, on_ready
        self._presence, self._announced = presence, False

    def wait_for_the_node(self) -> None:
        """A command that came while the service was down must not cost it its accepted roles."""
        folder = StateFolder(self._settings.state, self._settings.name)
        if folder.locked():
            self._log.warning("node busy", why="another process runs it. Waiting for that to end.")
        while folder.locked() and not self._stopping:
            self._pause(FIRST_PAUSE_S)

    def run(self) -> None:
        super().run()
        self._log.info("stopped")

    def _live(self, gate: Gate, parent: Connection) -> None:
        listener = self._presence.listener
        child.live(self._settings, gate, self._log, (listener.endpoint, listener.fd), parent)

    def _needs_new_node(self) -> bool:
        follow_rotation()
        if renewed := self._presence.put_back():
            self._log.warning("socket renewed", why="it was removed, so the node starts again.")
        return renewed

    def _ready(self, pid: int) -> None:
        endpoint = self._presence.listener.endpoint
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

    def _hung_up(self, node: Connection | None) -> None:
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


def _tell_systemd(news: bytes) -> None:
    if where := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(news, f"\0{where[1:]}" if where.startswith("@") else where)

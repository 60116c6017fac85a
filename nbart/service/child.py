"""The life of the node's process, from the fork to its exit."""

import ctypes
import os
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

from nbart.errors import Error
from nbart.node.jobs import as_error
from nbart.node.node import Node
from nbart.service import reloads
from nbart.service.log import Log
from nbart.service.server import Server
from nbart.service.settings import Settings
from nbart.service.suspects import Gate

_PR_SET_PDEATHSIG = 1


class _GatedNode(Node):
    def __init__(self, settings: Settings, gate: Gate) -> None:
        self._gate, self.serving = gate, False
        endpoint = settings.member.endpoint
        super().__init__(
            settings.name,
            bind=settings.bind or endpoint,
            advertise=endpoint,
            key=settings.key,
            state=settings.state,
        )

    def _dial_gate(self) -> Gate:
        return self._gate

    def _main(self) -> None:
        try:
            super()._main()
        finally:
            if self.serving:  # a service without its node's loop had better start again
                os._exit(1)


def live(
    settings: Settings, gate: Gate, log: Log, socket: tuple[str, int], parent: Connection, ppid: int
) -> NoReturn:
    """Tells the parent None once it is ready, or the Error that stopped it.

    The parent sends new Settings, or None to stop it.
    """
    code = 1
    try:
        _die_with(ppid)
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGHUP, lambda *_: os.kill(ppid, signal.SIGHUP))
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        node = _GatedNode(settings, gate)
        node.serving = True
        server = Server(node, settings, gate, log, *socket)
        threading.Thread(target=_obey, args=(parent, server, log), daemon=True).start()
        parent.send(None)
        server.run()
        node.serving = False
        node.close(wait=False)
        code = 0
    except Exception as error:
        if not isinstance(error, Error):
            log.exception("unexpected error")
        with suppress(OSError):
            parent.send(as_error(error))
    finally:
        os._exit(code)  # the stack above is the parent's, and so is all that it would tidy


def _die_with(ppid: int) -> None:
    """Linux sees to it even for a process that is stuck. Elsewhere `_obey` does."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != ppid:
        os._exit(1)


def _obey(parent: Connection, server: Server, log: Log) -> None:
    try:
        while settings := parent.recv():
            try:
                server.reload(settings)
                reloads.answer(settings, log, None)
            except Error as error:
                reloads.answer(settings, log, error)
        server.stop()
        parent.recv()
    finally:
        os._exit(1)

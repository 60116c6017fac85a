"""The life of a served node, in the process that its supervisor has forked."""

import os
import threading
from multiprocessing.connection import Connection

from nbart.errors import Error
from nbart.node.node import Node
from nbart.service import reloads
from nbart.service.log import Log
from nbart.service.server import Server
from nbart.service.settings import Settings
from nbart.service.suspects import Gate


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
    settings: Settings, gate: Gate, log: Log, socket: tuple[str, int], parent: Connection
) -> None:
    """The parent sends new Settings, or None to stop it."""
    node = _GatedNode(settings, gate)
    node.serving = True
    server = Server(node, settings, gate, log, *socket)
    threading.Thread(target=_obey, args=(parent, server, log), daemon=True).start()
    parent.send(None)
    server.run()
    node.serving = False
    node.close(wait=False)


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

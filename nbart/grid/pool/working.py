"""`nbart work`: a pool's worker, under a process that starts it again if it dies.

A worker dials those that listen, and a peer that is dialled can abort the dialler's process.
"""

import logging
import signal
import socket
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import structlog

from nbart.errors import Error, UsageError
from nbart.grid.pool import enrolling, worker_home
from nbart.grid.pool.invitation import Invitation
from nbart.grid.pool.worker import Offer, PoolWorker, Voice
from nbart.grid.pool.worker_home import WorkerHome
from nbart.service.supervisor import Supervisor, caught_signals
from nbart.service.suspects import Gate


def work(path: Path, invitation: Invitation | None, offer: Offer, voice: Voice) -> WorkerHome:
    """Until SIGINT or SIGTERM. Raises what keeps it from starting, or why the pool refuses it."""
    # One that has been tried may have been accepted in time, and only the pool knows that.
    if invitation and time.time() > invitation.expires and not WorkerHome.load(path):
        raise UsageError(enrolling.expired(invitation.expires))
    under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    with caught_signals() as signals, worker_home.held(path):
        if (home := WorkerHome.accept(path, invitation)).invitation:
            voice.say(
                f"Joining the pool at {home.pool.endpoint}. This trusts whoever holds the pool's "
                f"key, {home.pool.key[:26]}..., to {offer.permission.trust}."
            )
        else:  # what an earlier start has allowed does not last
            voice.say(f"This worker lets its pool {offer.permission.trust}.")
        _WorkerSupervisor(signals, path, offer, voice, under_nohup).run()
        return WorkerHome.accept(path, None)


class _WorkerSupervisor(Supervisor):
    def __init__(
        self, signals: socket.socket, path: Path, offer: Offer, voice: Voice, under_nohup: bool
    ) -> None:
        level = structlog.make_filtering_bound_logger(logging.INFO)
        processors: list[Any] = [structlog.processors.format_exc_info, self._say]
        super().__init__(signals, structlog.wrap_logger(None, processors, level))
        self._path, self._offer, self._voice, self._under_nohup = path, offer, voice, under_nohup
        self._has_started = False

    def _say(self, _logger: Any, _level: str, event: Any) -> Any:
        facts = ", ".join(f"{key}: {value}" for key, value in event.items() if key != "event")
        self._voice.say(f"{event['event']} ({facts})")
        raise structlog.DropEvent

    def _live(self, gate: Gate, parent: Connection) -> None:
        worker = PoolWorker(WorkerHome.accept(self._path, None), self._offer, gate, self._voice)

        def obey() -> None:
            with suppress(EOFError, OSError):
                parent.recv()
            worker.stop()

        threading.Thread(target=obey, daemon=True).start()
        parent.send(None)
        worker.ended.result()

    def _ready(self, pid: int) -> None:
        self._has_started = True

    def _failed(self, error: Error) -> None:
        if isinstance(error, UsageError) or not self._has_started:
            raise error
        self._voice.say(f"The worker starts again, after this: {error}")

    def _hung_up(self, node: Connection | None) -> None:
        self._stopping = not self._under_nohup

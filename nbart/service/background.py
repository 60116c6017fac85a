"""Leaving a service running without a terminal, for a machine that has no systemd to do it."""

import os
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import NoReturn

from nbart.errors import Error, TransferFailed
from nbart.node.jobs import as_error
from nbart.service import parent
from nbart.service.folder import ServiceFolder
from nbart.service.log import write_to
from nbart.service.settings import Settings
from nbart.store import files


def start(load: Callable[[], Settings]) -> str:
    """Gives the endpoint once the service is ready, or raises what stopped it."""
    settings = load()
    folder = ServiceFolder(settings.state, settings.name)
    folder.make()
    ours, theirs = Pipe(duplex=False)
    with ours:
        with theirs:
            if not os.fork():
                ours.close()
                _serve(load, folder.log, theirs)
        try:
            news = ours.recv()
        except EOFError:
            news = TransferFailed(f"the service ended before it was ready. See {folder.log}.")
    if isinstance(news, Error):
        raise news
    return str(news)


def _serve(load: Callable[[], Settings], log: Path, starter: Connection) -> NoReturn:
    code = 1
    try:
        os.setsid()
        # Whoever reads the starter's output, or holds a lock for it, must not wait for this one.
        os.closerange(3, starter.fileno())
        os.closerange(starter.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        with files.failing_as("write", log), files.opened(Path(os.devnull), os.O_RDWR) as null:
            os.dup2(null, 0)
            os.dup2(null, 1)
            write_to(log)
        parent.serve(load, starter.send)
        code = 0
    except Exception as error:
        starter.send(as_error(error))
    finally:
        os._exit(code)

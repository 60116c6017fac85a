"""What came of a SIGHUP: said in the log, and in a file for whoever has sent it."""

import os
import secrets
import signal
import time
from contextlib import suppress

from nbart.errors import Error, NotFinished, UsageError
from nbart.service import address
from nbart.service.folder import ServiceFolder
from nbart.service.log import Log
from nbart.service.settings import Settings
from nbart.store import files

ANSWER_S = 30.0
_FILE = "reloaded"  # a line that is new each time, and then the error, if there was one


def answer(settings: Settings, log: Log, error: Error | None) -> None:
    with suppress(OSError):
        path = address.service_folder(settings.state, settings.name) / _FILE
        why = str(error or "").encode(errors="backslashreplace").decode()
        files.replace(path, f"{secrets.token_hex(8)}\n{why}", durable=False)
    if error:
        log.error("not reloaded", error=str(error))
    else:
        log.info("reloaded", nodes=len(settings.members))


def ask(folder: ServiceFolder) -> None:
    """Have the service read its cluster file again, and raise what it has against that file."""
    node, earlier = folder.path.parent, _last_answer(folder)
    given_up = time.monotonic() + ANSWER_S
    # Only a running service's process id can be believed. It puts back a file that has gone.
    while (running := address.find(folder.path)) and time.monotonic() < given_up:
        if (pid := folder.parent_pid()) and pid > 0:
            os.kill(pid, signal.SIGHUP)
            break
        time.sleep(0.05)
    if not running:
        raise UsageError(f"{node.name} is not served from {node}, or not by this user.")
    while (latest := _last_answer(folder)) in ("", earlier):
        if time.monotonic() > given_up:
            raise NotFinished(f"the service of {node.name} has not answered. See its log.")
        time.sleep(0.02)
    if why := latest.partition("\n")[2]:
        raise UsageError(f"{node.name} goes on with the cluster file that it had: {why}")


def _last_answer(folder: ServiceFolder) -> str:
    with suppress(OSError):
        return (folder.path / _FILE).read_text("utf-8", "replace")
    return ""

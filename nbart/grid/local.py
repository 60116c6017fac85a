"""A grid of local processes, for when there is no other.

multiprocessing's pools would import the user's script again in each worker, and cannot end a
worker that hangs.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection, Pipe
from typing import Any, Self

from nbart.errors import Error

_BOOT = """\
import sys
sys.path[:] = sys.argv[2:]
from nbart.grid.local import serve
serve(int(sys.argv[1]))
"""


class _Process:
    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-c", _BOOT, str(theirs.fileno()), *sys.path]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()]
            )
        self.queue = ThreadPoolExecutor(1, "nbart-local")

    def run(self, task: Callable[[], Any]) -> Any:
        try:
            self._connection.send(task)
            return self._connection.recv()
        except (EOFError, OSError):
            code = self._child.wait()
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            raise Error(f"its process {how}") from None

    def end(self) -> None:
        with self._child:
            self._child.kill()
        self.queue.shutdown(wait=False, cancel_futures=True)


class LocalProcesses:
    def __init__(self, count: int) -> None:
        self.workers = [_Process() for _ in range(count)]

    def submit(self, worker: _Process, task: Callable[[], Any]) -> Future[Any]:
        return worker.queue.submit(worker.run, task)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self.workers:
            worker.end()


def serve(descriptor: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the driver, which cleans up
    # The driver holds the other end of standard input, so that closes however the driver ends.
    threading.Thread(target=_exit_on_close, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    try:
        while True:
            result = connection.recv()()
            sys.stdout.flush()  # this process ends by a signal
            connection.send(result)
    except (EOFError, OSError):
        os._exit(0)


def _exit_on_close(descriptor: int) -> None:
    os.read(descriptor, 1)
    os._exit(0)

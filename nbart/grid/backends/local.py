"""A grid of local processes, for when there is no other. One that dies is replaced.

multiprocessing's pools would import the user's script again in each worker, and cannot end a
worker that hangs.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

from nbart.errors import Error
from nbart.grid.backends.base import Backend, Place
from nbart.grid.loop import Loop
from nbart.grid.worker.worker_node import nodes

_BOOT = """\
import sys
sys.path[:] = sys.argv[2:]
from nbart.grid.backends.local import serve
serve(int(sys.argv[1]))
"""


class _Process:
    def __init__(self, before: Sequence[str] = ()) -> None:
        """`before` is a command that runs another, such as `ip netns exec`."""
        self._connection, theirs = Pipe()
        with theirs:
            command = [*before, sys.executable, "-c", _BOOT, str(theirs.fileno()), *sys.path]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()]
            )
        self._queue, self._busy, self._answered = Loop("local"), False, False
        self._queue.start()

    @property
    def replaceable(self) -> bool:
        """Not one that died as it started, as the next would. Nor before its tasks know why."""
        return self._answered and not self._busy and self._child.poll() is not None

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        self._queue.post(self._run, task, future := Future[Any]())
        return future

    def _run(self, task: Callable[[], Any], future: Future[Any]) -> None:
        self._busy = True
        try:
            self._connection.send(task)
            result, self._answered = self._connection.recv(), True
            future.set_result(result)
        except (EOFError, OSError):
            code = self._child.wait()
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            future.set_exception(Error(f"its process {how}"))
        except Exception as error:
            future.set_exception(error)
        self._busy = False

    def end(self) -> None:
        with self._child:
            self._child.kill()
        self._queue.post(self._connection.close)
        self._queue.stop(1.0)


class LocalProcesses(Backend):
    regrows = fixed = True

    def __init__(self, count: int) -> None:
        self._processes: list[_Process] = []
        try:
            for _ in range(count):
                self._processes.append(_Process())
        except BaseException:
            self.close()
            raise

    def places(self) -> list[Place]:
        for seat, process in enumerate(self._processes):
            if process.replaceable:
                process.end()
                self._processes[seat] = _Process()
        return [Place(p, p, str(seat), str(seat)) for seat, p in enumerate(self._processes)]

    def submit(self, place: Place, task: Callable[[], Any]) -> Future[Any]:
        process: _Process = place.handle
        return process.submit(task)

    def close(self) -> None:
        for process in self._processes:
            process.end()


def serve(descriptor: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the driver, which cleans up
    # The driver holds the other end of standard input, so that closes however the driver ends.
    threading.Thread(target=_exit_on_close, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    with suppress(EOFError, OSError):
        while True:
            result = connection.recv()()
            sys.stdout.flush()  # this process ends by a signal
            connection.send(result)
    _exit()


def _exit_on_close(descriptor: int) -> None:
    os.read(descriptor, 1)
    _exit()


_exiting = threading.Lock()


def _exit() -> NoReturn:
    _exiting.acquire()  # a second thread must not end the process halfway
    time.sleep(0.1)  # the dying driver may not have let go of its locks yet
    for node in list(nodes.values()):
        node.remove_files()
    os._exit(0)

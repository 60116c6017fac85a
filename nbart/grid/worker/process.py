"""A child process that runs tasks, one at a time, and leaves nothing behind.

    this process ── lifeline ── keeper         waits, and in the end kills all that is below it
                 │                └─ runner    runs the tasks, and undoes what each did to it
                 └─ channel ─────────┘  └─ whatever the tasks start

The keeper and the runner are in `child/`. multiprocessing's pools would import the user's script
again in each worker, and can end neither a worker that hangs nor the programs that it started.
"""

import fcntl
import os
import pickle
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from nbart.errors import Error
from nbart.grid.worker.child import channel

T = TypeVar("T")
KILL_S = 5.0  # for the keeper to do as it is told

_BOOT = """\
import sys
sys.path[:] = sys.argv[6:]
from nbart.grid.worker.child.keeper import main
main(*sys.argv[1:6])
"""


class ProcessEnded(Error):
    """A task has no result, because the process that was to run it has ended."""


@dataclass(frozen=True)
class Origin:
    """What a child takes from this process. Children of one origin are alike, however late."""

    python: tuple[str, ...]  # the interpreter and its flags
    path: tuple[str, ...]
    environment: Mapping[str, str]
    folder: str | None
    umask: int  # -1 if it cannot be found out

    @classmethod
    def now(cls) -> Self:
        folder, umask = None, -1
        with suppress(OSError):
            folder = os.getcwd()
        with suppress(OSError):  # os.umask cannot read it without changing it for other threads
            if found := re.search(rb"Umask:\s*(\d+)", Path("/proc/self/status").read_bytes()):
                umask = int(found[1], 8)
        path = tuple(entry for entry in sys.path if isinstance(entry, str))
        return cls((sys.executable, *_flags()), path, dict(os.environ), folder, umask)


def _flags() -> list[str]:
    """Those that multiprocessing passes on, and the ones that it leaves out."""
    flags: list[str] = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    for name, value in sys._xoptions.items():
        flags += ["-X", name if value is True else f"{name}={value}"]
    if getattr(sys.__stdout__, "write_through", False):
        flags.append("-u")
    return flags


class ChildProcess:
    """Any thread may call its methods. It lives until `kill`, a crash, or this process's end."""

    def __init__(
        self,
        before: Sequence[str] = (),
        nice: int = 0,
        cwd: str | os.PathLike[str] | None = None,
        *,
        origin: Origin | None = None,
        last_task: Callable[[], object] | None = None,
    ) -> None:
        """`before` is a command that runs another, such as `ip netns exec`.

        If this process ends without a `kill`, the child gets a moment to run `last_task`.
        """
        origin = origin or Origin.now()
        last = pickle.dumps(last_task).hex() if last_task else ""
        parent = 0 if before else os.getpid()  # such a command may stay in between
        with ExitStack() as ours, ExitStack() as theirs:
            self._lifeline, lifeline = _connection(ours, theirs)
            self._channel, tasks = _connection(ours, theirs)
            arguments = map(str, (lifeline, tasks, parent, nice, last))
            self._keeper = subprocess.Popen(
                [*before, *origin.python, "-c", _BOOT, *arguments, *origin.path],
                stdin=subprocess.DEVNULL,
                pass_fds=(lifeline, tasks),
                cwd=cwd or theirs.enter_context(_folder_like(origin.folder)),
                env=origin.environment,
                umask=origin.umask,
                process_group=0,  # Ctrl-C is for this process, which decides what it ends
            )
            ours.pop_all()
        self.answered = False  # whether any task has ever come back from it
        self._owner, self._how = os.getpid(), ""
        self._lock, self._ended = threading.RLock(), threading.Event()
        self._queue: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        for job in (self._watch, self._send_tasks):
            threading.Thread(target=job, name="nbart-child", daemon=True).start()

    @property
    def alive(self) -> bool:
        """It is false by the time that a task fails with ProcessEnded."""
        return not self._ended.is_set()

    def submit(self, task: Callable[[], T]) -> Future[T]:
        """The future has what `task()` returns or raises there. Plain pickle carries all three."""
        future: Future[T] = Future()
        with self._lock:
            if self.alive:
                self._queue.put((task, future))
            else:
                future.set_exception(ProcessEnded(self._how))
        return future

    def kill(self) -> None:
        """Returns when the process has ended, with all its descendants."""
        if os.getpid() != self._owner:  # a fork of the owner is cleaning up after itself
            return
        with self._lock, suppress(OSError):
            if self.alive:
                self._lifeline.send(b"k", socket.MSG_NOSIGNAL | socket.MSG_DONTWAIT)
                os.kill(self._keeper.pid, signal.SIGCONT)  # a task may have stopped its group
        if not self._ended.wait(KILL_S):
            with self._lock:
                if self.alive:
                    self._kill_group()
            self._ended.wait(KILL_S)

    def pause(self, paused: bool) -> None:
        """Stop its process group and its descendants' own, such as a command's, or let them go."""
        with self._lock:
            for pid in _family(self._keeper.pid) if self.alive else ():
                with suppress(OSError):  # it leads no group, or has just ended
                    os.killpg(pid, signal.SIGSTOP if paused else signal.SIGCONT)

    def _kill_group(self) -> None:
        with suppress(OSError):
            os.killpg(self._keeper.pid, signal.SIGKILL)

    def _watch(self) -> None:
        """The keeper's last act is to say how the runner ended."""
        try:
            said = self._lifeline.recv(16)
        except OSError:
            said = b""
        with self._lock:
            if not said:  # the keeper was killed, or could not start
                self._kill_group()
            own_code = self._keeper.wait()
            code = int(said) if said else own_code
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            self._how = f"its process {how}"
            self._lifeline.close()
            with suppress(OSError):
                self._channel.shutdown(socket.SHUT_RDWR)
            self._ended.set()
            self._queue.put(None)

    def _send_tasks(self) -> None:
        with self._channel:
            while self._run_next():
                pass

    def _run_next(self) -> bool:
        """A method of its own, so that an idle thread holds on to nothing of its last task."""
        if (item := self._queue.get()) is None:
            return False
        task, future = item
        if future.set_running_or_notify_cancel():
            try:
                returned, outcome = pickle.loads(self._ask(pickle.dumps(task, protocol=5)))
            except Exception as error:
                returned, outcome = False, error
            (future.set_result if returned else future.set_exception)(outcome)
        return True

    def _ask(self, task: bytes) -> bytearray:
        try:
            channel.send(self._channel, task)
            answer = channel.receive(self._channel)
        except (EOFError, OSError):
            if not self._ended.wait(KILL_S):  # it lives, but a task has closed its channel
                self.kill()
            raise ProcessEnded(self._how or "its process does not answer") from None
        self.answered = True
        return answer


def _family(pid: int) -> Iterator[int]:
    """The process, and then its descendants, where Linux lists them."""
    yield pid
    with suppress(OSError):
        for listed in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in listed.read_text().split():
                yield from _family(int(child))


def _connection(ours: ExitStack, theirs: ExitStack) -> tuple[socket.socket, int]:
    """Neither end takes the number of a standard stream that this process has closed."""
    near, far = socket.socketpair()
    with near, far:
        mine = socket.socket(fileno=fcntl.fcntl(near, fcntl.F_DUPFD_CLOEXEC, 3))
        ours.enter_context(mine).setblocking(True)  # whatever `setdefaulttimeout` says
        theirs.callback(os.close, fd := fcntl.fcntl(far, fcntl.F_DUPFD_CLOEXEC, 3))
    return mine, fd


@contextmanager
def _folder_like(folder: str | None) -> Iterator[str]:
    """One that has been removed stands for itself, so that a relative path finds no other file."""
    if folder and os.access(folder, os.X_OK):
        yield folder
    else:
        with tempfile.TemporaryDirectory(prefix="nbart-") as removed:
            yield removed

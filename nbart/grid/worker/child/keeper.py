"""The process above the runner, which sees to it that nothing outlives the runner or its owner.

It runs no task, so no task can hang it. The system makes it the parent of every orphan below it,
so it also finds programs that have left their process group.
"""

import ctypes
import fcntl
import os
import select
import signal
import sys
import termios
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from nbart.grid.worker.child import runner

LOOK_EVERY_S = 0.25  # at whether the owner lives
LAST_TASK_S = 2.0
KILLING_S = 3.0  # a process that is stuck in the kernel, or is another user's, may never end

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def main(lifeline: str, tasks: str, owner: str, nice: str, last_task: str) -> NoReturn:
    """`owner` is 0 if that process need not be this one's parent."""
    del sys.argv[1:]
    parent, keeper = int(owner) or os.getppid(), os.getpid()
    _open_standard_streams()
    _leave_terminal()
    os.nice(int(nice))
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    # A task may signal its whole group. SIGCHLD needs a handler, or it would wake nobody.
    signal.pthread_sigmask(signal.SIG_SETMASK, signal.valid_signals() - {signal.SIGCHLD})
    signal.signal(signal.SIGCHLD, lambda *_: None)
    owner_gone, tell_owner_gone = os.pipe()
    if (pid := os.fork()) == 0:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != keeper:
            os._exit(1)
        os.close(int(lifeline))
        os.close(tell_owner_gone)
        runner.main(int(tasks), owner_gone, bytes.fromhex(last_task))
    os.close(int(tasks))

    children = _Children(pid)
    try:
        if _wait(children, int(lifeline), parent) and last_task:
            os.close(tell_owner_gone)
            children.wait(lambda: children.code is not None, LAST_TASK_S)
    finally:
        children.kill_all()
    with suppress(OSError):
        os.write(
            int(lifeline), b"%d" % (-signal.SIGKILL if children.code is None else children.code)
        )
    os._exit(0)


def _open_standard_streams() -> None:
    """If one were left closed, what a task prints would go to the next file that is opened."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
    os.close(fd)


def _leave_terminal() -> None:
    """A terminal stops a background group that uses it, but only if it is that group's own.

    A new session would do too, but Linux may then give it a full share of the processors,
    however nice it is.
    """
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        fcntl.ioctl(terminal, termios.TIOCNOTTY)


def _prctl(option: int, value: int) -> None:
    with suppress(AttributeError):  # only Linux has it
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


class _Children:
    def __init__(self, runner_pid: int) -> None:
        self.code: int | None = None  # how the runner ended, which is negative for a signal
        self._runner_pid = runner_pid
        self._signals, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)

    def reap(self) -> bool:
        """Returns whether any child is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._runner_pid and self.code is None:
                    self.code = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def sleep(self, seconds: float, *also: int) -> bool:
        """Until a child ends, or one of these can be read. Returns whether one can."""
        poll = select.poll()
        for fd in (self._signals, *also):
            poll.register(fd, select.POLLIN)
        ready = {fd for fd, _ in poll.poll(1000 * seconds)}
        if self._signals in ready:
            os.read(self._signals, 4096)
        return not ready.isdisjoint(also)

    def wait(self, done: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self.reap() and not done() and time.monotonic() < deadline:
            self.sleep(0.05)

    def kill_all(self) -> None:
        """From the top down, so that no task sees its program die and takes that for a result."""
        self.wait(self._kill_own, KILLING_S)

    def _kill_own(self) -> bool:
        """The number of a child that has not been reaped cannot have gone to another process."""
        pids = [self._runner_pid]
        if self.code is not None:
            with suppress(OSError):
                pids = [int(name) for name in os.listdir("/proc") if name.isdigit()]
        for pid in pids:
            with suppress(OSError):  # which is what asking about another's child raises
                os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
                os.kill(pid, signal.SIGKILL)
        return False


def _wait(children: _Children, lifeline: int, parent: int) -> bool:
    """Until the runner ends, or the owner orders that or is gone. Returns whether it is gone.

    A fork of the owner would keep the lifeline open, so the end of that is not the only sign.
    """
    while children.reap() and children.code is None:
        if children.sleep(LOOK_EVERY_S, lifeline):
            return not os.read(lifeline, 16)
        if os.getppid() != parent:
            return True
    return False

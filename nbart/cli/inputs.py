"""Values that must be read to their end before they can be produced: streams, and commands."""

import os
import signal
import stat
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nbart.errors import TransferFailed, UsageError
from nbart.store import files, processes
from nbart.store.values import streams

STOP_WAIT_S = 5.0  # between asking a command to stop and killing it

Tick = Callable[[], object]  # called often, also while nothing comes; it may raise


@dataclass(frozen=True)
class Input:
    name: str
    read: Callable[[Tick], Generator[bytes, None, None]]
    if_empty: str  # the warning


_POINTER = (
    "If the command before it failed, this transfer's name is now used up. "
    "`nbart produce --run -- COMMAND` signs only if the command succeeds."
)


def of_argument(argument: str) -> Input | Path:
    """A path stands for itself if it is a plain file or a folder, or cannot be found."""
    if argument == "-":
        if sys.stdin is None:
            raise UsageError("cannot read standard input: it is closed.")
        name, stdin = "standard input", sys.stdin.buffer

        def read(tick: Tick) -> Generator[bytes, None, None]:
            yield from streams.pieces(stdin, name, tick)

        return Input(name, read, f"{name} is empty. {_POINTER}")
    if not argument:  # a variable that was never set, which Path would take for "."
        raise UsageError("the name of the file to produce is empty.")
    path = Path(argument)
    with suppress(OSError, ValueError):
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode) and not stat.S_ISDIR(mode):
            return Input(argument, lambda tick: _read(path, tick), f"{path} is empty. {_POINTER}")
    return path


def _read(path: Path, tick: Tick) -> Generator[bytes, None, None]:
    try:
        stream = streams.open_stream(path)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {files.cause(error)}.") from None
    with stream:
        yield from streams.pieces(stream, str(path), tick)


def of_command(command: Sequence[str]) -> Input:
    name = f"the output of {command[0]}"
    return Input(name, lambda tick: _run(command, name, tick), f"{name} is empty.")


def _run(command: Sequence[str], name: str, tick: Tick) -> Generator[bytes, None, None]:
    """The command's output. It raises before it ends, unless the command exits 0."""
    if signal.getsignal(signal.SIGCHLD) is signal.SIG_IGN:  # then every exit would read as 0
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        # It keeps what the shell gave it, such as <(...). Nothing of nbart's own is inheritable.
        child = subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0, close_fds=False)
    except OSError as error:
        raise TransferFailed(f"cannot run {command[0]}: {files.cause(error)}.") from None

    def watch() -> None:
        tick()
        if code := child.poll():
            how = f"exited with {code}" if code > 0 else f"was ended by {_signal_name(-code)}"
            raise TransferFailed(f"{command[0]} {how}, so nothing was signed.")

    with child:
        try:
            yield from streams.pieces(child.stdout, name, watch)
            while child.returncode is None:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(streams.WAIT_S)
                watch()
        finally:
            _stop(child)


def _signal_name(number: int) -> str:
    with suppress(ValueError):
        return signal.Signals(number).name
    return f"signal {number}"


def _stop(child: "subprocess.Popen[bytes]") -> None:
    """It shares this process's group, for the terminal and the batch system, so go by descent."""
    if child.poll() is not None:
        return
    family = processes.family([child.pid])

    def living() -> list[int]:
        child.poll()
        return [
            pid
            for pid, birth in family.items()
            if birth is not None and processes.birth(pid) == birth
        ]

    _signal(family, signal.SIGTERM)
    deadline = time.monotonic() + STOP_WAIT_S
    with suppress(KeyboardInterrupt):  # a second Ctrl-C does not wait
        while living() and time.monotonic() < deadline:
            time.sleep(0.02)
    _signal(processes.family(living()), signal.SIGKILL)


def _signal(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with suppress(OSError):
            os.kill(pid, number)

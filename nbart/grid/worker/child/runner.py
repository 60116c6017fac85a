"""The process that runs the tasks."""

import os
import pickle
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from nbart.errors import Error
from nbart.grid.worker.child import channel, state
from nbart.grid.worker.child.forks import ForksEndHere


def main(tasks_fd: int, owner_gone_fd: int, last_task: bytes) -> NoReturn:
    """It starts with its signals blocked, so its second thread never takes one."""
    try:
        tasks = socket.socket(fileno=tasks_fd)
        tasks.set_inheritable(False)
        if last_task:
            threading.Thread(target=_end_with, args=(last_task, owner_gone_fd), daemon=True).start()
        state.start()
        with suppress(EOFError, ConnectionError):
            while True:
                channel.send(tasks, _answer(channel.receive(tasks)))
        while True:  # the owner has gone, and the keeper will end this process
            signal.pause()
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(1)


def _end_with(last_task: bytes, owner_gone_fd: int) -> None:
    os.read(owner_gone_fd, 1)
    try:
        pickle.loads(last_task)()
    finally:
        os._exit(0)


def _answer(task: bytearray) -> bytes:
    """Whether the task returned, and what it returned or raised."""
    try:
        state.interruptible(True)
        with ForksEndHere():
            result = pickle.loads(task)()
        answer = pickle.dumps((True, result), protocol=5)
        state.restore()  # in the `try`, since a timer of the task's can go off until this is done
    except BaseException as error:
        state.restore()
        answer = _failure(error)
    state.interruptible(False)
    return answer


def _failure(error: BaseException) -> bytes:
    """SystemExit and its like go as text, or they would end whoever asks for the result."""
    if isinstance(error, Exception):
        with suppress(Exception):
            pickle.loads(answer := pickle.dumps((False, error)))
            return answer
    text = type(error).__name__
    with suppress(Exception):
        text += f": {error}"
    return pickle.dumps((False, Error(text)))

"""A process that a call forks may return from that call too. It must not go on as the worker."""

import os
import sys
from contextlib import suppress
from types import TracebackType


class ForksEndHere:
    """A fork that is made in this block ends with it, as a program does at its last line."""

    def __enter__(self) -> None:
        self._pid = os.getpid()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if os.getpid() == self._pid:
            return
        status = 1
        try:
            status = _reported(error)
            for stream in (sys.stdout, sys.stderr):
                with suppress(Exception):
                    stream.flush()
        finally:
            os._exit(status)


def _reported(error: BaseException | None) -> int:
    """Say what Python would say of it, and give the status that Python would exit with."""
    if error is None:
        return 0
    if not isinstance(error, SystemExit):
        sys.excepthook(type(error), error, error.__traceback__)
    elif error.code is None or isinstance(error.code, int):
        return (error.code or 0) & 0xFF
    else:
        print(error.code, file=sys.stderr)
    return 1

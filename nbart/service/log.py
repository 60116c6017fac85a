"""The service's log: one JSON object a line, on standard error."""

import fcntl
import logging
import os
import select
import stat
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from nbart.store import files

Log = structlog.typing.FilteringBoundLogger

_STDERR = 2
_file: Path | None = None  # a detached service's, which standard error follows


def write_to(path: Path) -> None:
    """Send standard error to the file of this name, also once it is a new one. Raises OSError."""
    global _file
    with files.opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
        os.dup2(fd, _STDERR)
    _file = path


def follow_rotation() -> None:
    """If the log has been renamed or removed, go on in a new one."""
    with suppress(OSError):
        if _file and not (_file.exists() and os.path.samestat(_file.stat(), os.fstat(_STDERR))):
            write_to(_file)


def _append_only() -> None:
    """Or a file that was opened by `2>` would fill with zeros after it is truncated."""
    with suppress(OSError):
        if stat.S_ISREG(os.fstat(_STDERR).st_mode):
            fcntl.fcntl(_STDERR, fcntl.F_SETFL, fcntl.fcntl(_STDERR, fcntl.F_GETFL) | os.O_APPEND)


class _Lines:
    """Never waits and never fails: a log that nobody reads must not hold up a transfer."""

    def __init__(self) -> None:
        self._dropped = 0
        self._in_mid_line = False  # a full disk has taken only a part of the last one
        self._lock = threading.Lock()

    def count_dropped(self, _: Any, __: str, event: Any) -> Any:
        return event | {"lines_dropped": self._dropped} if self._dropped else event

    def _write(self, line: str) -> None:
        with self._lock, suppress(OSError):
            data = b"\n" * self._in_mid_line + f"{line}\n".encode()
            follow_rotation()
            while data and select.select([], [_STDERR], [], 0)[1]:
                count = os.write(_STDERR, data[: select.PIPE_BUF])
                self._in_mid_line, data = not data[:count].endswith(b"\n"), data[count:]
        self._dropped = self._dropped + 1 if data else 0

    info = warning = error = _write


class _Relay(logging.Handler):
    def __init__(self, log: Log) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        self._log.warning(record.getMessage())


def open_log(node: str) -> Log:
    """Also takes in the warnings of the library's own logger."""
    _append_only()
    lines = _Lines()
    log: Log = structlog.wrap_logger(
        lines,
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("iso", key="time"),
            structlog.processors.format_exc_info,
            lines.count_dropped,
            structlog.processors.JSONRenderer(default=str),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
    ).bind(node=node)
    logging.getLogger("nbart").addHandler(_Relay(log))
    return log

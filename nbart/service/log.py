"""The service's log: one JSON object a line, on standard error."""

import logging
import os
import select
import threading
from contextlib import suppress
from typing import Any

import structlog

Log = structlog.typing.FilteringBoundLogger

_STDERR = 2


class _Lines:
    """Never waits and never fails: a log that nobody reads must not hold up a transfer."""

    def __init__(self) -> None:
        self._dropped = 0
        self._lock = threading.Lock()

    def count_dropped(self, _: Any, __: str, event: Any) -> Any:
        return event | {"lines_dropped": self._dropped} if self._dropped else event

    def _write(self, line: str) -> None:
        data = f"{line}\n".encode()
        with self._lock, suppress(OSError):
            while data and select.select([], [_STDERR], [], 0)[1]:
                data = data[os.write(_STDERR, data[: select.PIPE_BUF]) :]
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

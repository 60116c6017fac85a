"""Exceptions, and whatever else a worker says, as text that is safe to show."""

import traceback
from functools import partial

from nbart.errors import Error
from nbart.grid.engine.events import Failure

MAX_SUMMARY_CHARS = 500
MAX_DETAILS_CHARS = 16_000


def failure_of(error: BaseException) -> Failure:
    try:
        headline = str(error).strip().partition("\n")[0]
    except Exception:
        headline = ""
    summary = ": ".join(filter(None, [type(error).__name__, headline]))
    details = "".join(traceback.format_exception(error)).rstrip()
    return Failure(summary[:MAX_SUMMARY_CHARS], details[-MAX_DETAILS_CHARS:])


def title_of(function: object) -> str:
    while isinstance(function, partial):
        function = function.func
    name = getattr(function, "__name__", None)
    return line(name if isinstance(name, str) else type(function).__name__)


def brief(error: BaseException) -> str:
    return line(str(error) if isinstance(error, Error) else failure_of(error).summary)


def line(text: str) -> str:
    return _escaped(text[:MAX_SUMMARY_CHARS], "")


def lines(text: str) -> str:
    return _escaped(text[-MAX_DETAILS_CHARS:], "\n")


def _escaped(text: str, allowed: str) -> str:
    if text.replace(allowed, "").isprintable():
        return text
    return "".join(c if c.isprintable() or c == allowed else ascii(c)[1:-1] for c in text)

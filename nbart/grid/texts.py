"""Calls, exceptions, and whatever else a worker says, as text that is safe to show."""

import traceback
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice
from numbers import Number
from pathlib import PosixPath
from typing import Any

from nbart.errors import Error
from nbart.grid.engine.events import Failure

MAX_SUMMARY_CHARS = 500
MAX_DETAILS_CHARS = 16_000
MAX_ARGUMENTS, MAX_ITEMS, MAX_ARGUMENT_CHARS = 6, 4, 32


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


def arguments_of(args: Iterable[Any], keywords: Mapping[str, Any]) -> str:
    """A call's arguments in a short form. It runs none of the caller's code, and takes no time."""
    words = [_short(it) for it in islice(args, MAX_ARGUMENTS + 1)]
    words += (f"{name}={_short(it)}" for name, it in islice(keywords.items(), MAX_ARGUMENTS + 1))
    if len(words) > MAX_ARGUMENTS:
        words[MAX_ARGUMENTS:] = ["..."]
    return line(", ".join(words))


def _short(thing: Any, nested: bool = False) -> str:
    kind = type(thing)
    if kind in (float, bool, complex, type(None)) or (kind is int and abs(thing) < 2**128):
        return repr(thing)
    if kind in (str, bytes):
        return repr(thing[:MAX_ARGUMENT_CHARS]) + "..." * (len(thing) > MAX_ARGUMENT_CHARS)
    if kind is PosixPath:
        return str(thing)[-2 * MAX_ARGUMENT_CHARS :]
    if kind in (list, tuple, dict) and len(thing) <= MAX_ITEMS and not nested:
        if kind is dict:
            items = (f"{_short(key, True)}: {_short(it, True)}" for key, it in list(thing.items()))
            return f"{{{', '.join(items)}}}"
        return ("[{}]" if kind is list else "({})").format(
            ", ".join(_short(x, True) for x in thing)
        )
    if kind in (list, tuple, dict, set):
        return f"<{kind.__name__} of {len(thing)}>"
    if kind.__module__ == "numpy" and kind.__name__ == "ndarray":
        return f"<array of {thing.dtype.name} {thing.shape}>"
    if kind.__module__ == "numpy" and isinstance(thing, Number):
        return str(thing)
    return f"<{kind.__name__}>"

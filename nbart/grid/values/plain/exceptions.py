"""An exception as plain data: a built-in one as itself, and any other as text.

Its record is (the name of its type, its text), or (name, arguments, attributes) for one that is
raised as itself. A group's arguments are its message and a list of records.
"""

import builtins
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from nbart.errors import Error, Malformed, UsageError
from nbart.grid import texts
from nbart.grid.errors import JobFailed
from nbart.grid.values.exceptions import WorkerPaths
from nbart.grid.values.plain.layout import name_of
from nbart.grid.values.plain.reader import Reader, loads, malformed
from nbart.grid.values.plain.writer import dumps

# Callers print exceptions, so one may not hold the same parts many times over.
FREE_WORDS, WORDS_PER_BYTE = 2**16, 4
MAX_COLUMN = 2**16  # a SyntaxError is printed with a mark under each column
AS_TEXT_NOTE = "Parts of this exception are not plain data, and are given as text."

# Not SystemExit, KeyboardInterrupt and their like, with which a worker could end the driver.
_BUILT_IN: dict[str, type[Exception]] = {
    kind.__name__: kind
    for kind in vars(builtins).values()
    if isinstance(kind, type) and issubclass(kind, Exception) and kind.__module__ == "builtins"
}
_BUILT_IN[name_of(UsageError)] = UsageError  # with which a result that is not plain is refused
_NAMES = ("name", "name_from", "path")  # of what an ImportError, or its like, did not find
_SETTABLE = {"__notes__", *_NAMES}
_ADDRESS = re.compile(" at 0x[0-9a-f]+")  # which differs between workers


def dumps_error(error: BaseException, folder: Path | None = None) -> bytes:
    """It refuses nothing. As with pickle, the traceback and the cause stay behind.

    Paths in the worker's `folder` are written as they would be on any other worker.
    """
    try:
        loads_error(dumps(record := _record(error)))
    except (Error, RecursionError):
        record = _as_text(error)
    return dumps(_hidden(record, WorkerPaths(folder)) if folder else record)


def _hidden(thing: Any, paths: WorkerPaths) -> Any:
    kind = type(thing)
    if kind is dict:
        return {_hidden(key, paths): _hidden(value, paths) for key, value in thing.items()}
    if kind in (list, tuple, set, frozenset):
        return kind([_hidden(item, paths) for item in thing])
    return paths.hidden(thing) if kind in (str, bytes) else thing


def loads_error(data: bytes | bytearray | memoryview) -> Exception:
    """Returns the exception, for the caller to raise."""
    reader = Reader(view := memoryview(data).cast("B").toreadonly())
    record = reader.read()
    if reader.bounds.cost(record).words > FREE_WORDS + WORDS_PER_BYTE * len(view):
        raise malformed("is an exception that would take too long to print")
    try:
        return _made(record)
    except Malformed:
        raise
    except Exception as error:
        raise malformed(f"is an exception that cannot be made ({type(error).__name__})") from None


def _record(error: BaseException) -> tuple[Any, ...]:
    kind = type(error)
    if _BUILT_IN.get(name_of(kind)) is not kind:
        return _as_text(error)
    with suppress(Exception):
        reduced: Any = error.__reduce__()
        _, arguments, *state = reduced
        attributes = {name: it for name, it in dict(*state).items() if name != "args"}
        if isinstance(error, ExceptionGroup):
            arguments = error.message, [_record(inner) for inner in error.exceptions]
        elif isinstance(error, OSError):
            arguments = [os.fspath(it) if isinstance(it, os.PathLike) else it for it in arguments]
        show = str if len(arguments) == 1 and kind is not KeyError else repr
        parts = [*arguments, *attributes.values()]
        carried = [it if _is_plain(it) else _ADDRESS.sub("", show(it)) for it in parts]
        attributes = dict(zip(attributes, carried[len(arguments) :], strict=True))
        if any(before is not after for before, after in zip(parts, carried, strict=True)):
            attributes["__notes__"] = [*attributes.get("__notes__", ()), AS_TEXT_NOTE]
        record = name_of(kind), tuple(carried[: len(arguments)]), attributes
        _made(loads(dumps(record)))
        return record
    return _as_text(error)


def _is_plain(thing: Any) -> bool:
    try:
        dumps(thing)
    except Error:
        return False
    return True


def _as_text(error: BaseException) -> tuple[str, str]:
    lines = []
    with suppress(Exception):
        lines.append(str(error))
        lines += [note for note in getattr(error, "__notes__", ()) if isinstance(note, str)]
    return name_of(type(error)), _ADDRESS.sub("", "\n".join(lines))


def _made(record: Any) -> Exception:
    match record:
        case (str(name), str(text)):
            return _failed(name, text)
        case (str(name), tuple(arguments), dict()) if name not in _BUILT_IN:  # a newer Python's
            return _failed(name, ", ".join(it for it in arguments if isinstance(it, str)))
        case (str(name), tuple(arguments), dict(attributes)):
            return _built_in(_BUILT_IN[name], arguments, attributes)
    raise malformed("is not an exception")


def _failed(name: str, text: str) -> JobFailed:
    said = ": ".join(filter(None, [texts.line(name), texts.lines(text)]))
    return JobFailed(f"the call raised {said}")


def _built_in(kind: type[Exception], arguments: Any, attributes: dict[Any, Any]) -> Exception:
    if kind is ExceptionGroup:
        message, records = arguments
        arguments = message, [_made(record) for record in records]
    error = kind(*arguments)
    for name, value in attributes.items():
        # With the last, Python would print it as a SyntaxError, whose parts are checked below.
        special = name.startswith("__") or hasattr(kind, name) or name == "print_file_and_line"
        if special and name not in _SETTABLE:
            raise malformed("is an exception with an attribute that would hide one of its type")
        setattr(error, str(name), value)
    if type(error) is not kind or not _can_be_printed(error):
        raise malformed("is an exception whose parts do not fit together")
    return error


def _can_be_printed(error: Exception) -> bool:
    """Python trusts these parts, and some versions read outside the text if they are wrong."""
    notes = getattr(error, "__notes__", [])
    if type(notes) is not list or not all(type(note) is str for note in notes):
        return False
    if isinstance(error, UnicodeDecodeError | UnicodeEncodeError | UnicodeTranslateError):
        return 0 <= error.start <= error.end <= len(error.object) + 1
    if isinstance(error, SyntaxError):
        numbers = error.lineno, error.end_lineno, error.offset, error.end_offset
        return all(it is None or type(it) is str for it in (error.filename, error.text)) and all(
            it is None or (type(it) is int and abs(it) <= limit)
            for it, limit in zip(numbers, (2**31, 2**31, MAX_COLUMN, MAX_COLUMN), strict=True)
        )
    if isinstance(error, ImportError | NameError | AttributeError):
        return all(type(getattr(error, it, None)) in (str, type(None)) for it in _NAMES)
    return True

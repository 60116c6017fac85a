"""Exceptions, which must come back as themselves, and be the same on every worker."""

import builtins
import os
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any, AnyStr

from nbart.grid.values.sections import PROTOCOL

# A group gets the first two when it is made. The last is the object that lacked an attribute.
_LEFT_OUT = frozenset({"message", "exceptions", "obj"})
_SUMMARY_CHARS = 500


def reduce(error: BaseException) -> Any:
    """Skips the constructors written in Python, which seldom take what they put in `args`."""
    kind: Any = type(error)
    if not all(_is_built_in(_owner(kind, name)) for name in ("__reduce_ex__", "__reduce__")):
        return error.__reduce_ex__(PROTOCOL)
    reduced: Any = error.__reduce__()
    arguments = ()
    if not all(_is_built_in(_compiled_owner(kind, name)) for name in ("__new__", "__init__")):
        arguments = reduced[1]
    elif isinstance(error, BaseExceptionGroup):
        arguments = error.message, error.exceptions  # type: ignore[assignment]
    fields = {}
    for name, field in _fields(kind):
        with suppress(AttributeError):
            # A built-in field that is not set reads as None, but prints otherwise once it is set.
            if (held := field.__get__(error)) is not None or not _is_built_in(field.__objclass__):
                fields[name] = held
    return _exception, (kind, arguments), (fields, dict(vars(error))), None, None, _fill


def _is_built_in(kind: type) -> bool:
    return getattr(builtins, kind.__name__, None) is kind


@lru_cache(1024)
def _owner(kind: Any, name: str) -> Any:
    return next(base for base in kind.__mro__ if name in vars(base))


@lru_cache(1024)
def _compiled_owner(kind: Any, name: str) -> Any:
    bases = (base for base in kind.__mro__ if issubclass(base, BaseException))
    owners = (base for base in bases if name in vars(base))
    return next(base for base in owners if not isinstance(getattr(base, name), FunctionType))


@lru_cache(256)
def _fields(kind: Any) -> list[tuple[str, Any]]:
    """What an exception holds outside its `__dict__`: `args`, the likes of `errno`, and slots."""
    return [
        (name, field)
        for base in reversed(kind.__mro__)
        for name, field in vars(base).items()
        if _is_field(base, name, field)
    ]


def _is_field(owner: type, name: str, field: Any) -> bool:
    if not _is_built_in(owner):
        return isinstance(field, MemberDescriptorType) and "__slots__" in vars(owner)
    wanted = not name.startswith("__") and name not in _LEFT_OUT
    return wanted and isinstance(field, MemberDescriptorType | GetSetDescriptorType)


def _exception(kind: Any, arguments: tuple[Any, ...]) -> BaseException:
    error: BaseException = _compiled_owner(kind, "__new__").__new__(kind, *arguments)
    if not _is_built_in(owner := _compiled_owner(kind, "__init__")):
        owner.__init__(error, *arguments)
    return error


def _fill(error: BaseException, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    fields, attributes = state
    kind: Any = type(error)
    for name, field in _fields(kind):
        if name in fields:
            field.__set__(error, fields[name])
    if _is_built_in(_owner(kind, "__setstate__")):
        vars(error).update(attributes)
    elif attributes:
        error.__setstate__(attributes)


class WorkerPaths:
    """Writes the folders that differ between workers as <scratch>, <inputs> and <worker>."""

    def __init__(self, folder: Path) -> None:
        spellings = sorted({os.path.abspath(folder), os.path.realpath(folder)}, key=len)
        self._pattern = re.compile(
            f"(?:{'|'.join(map(re.escape, reversed(spellings)))})"
            r"(?:/(scratch|inputs)-[a-z0-9_]{8}|(/[^/\s]+)\.[0-9a-f]{12}\.value|(?![\w-]))"
        )

    def hidden(self, text: AnyStr) -> AnyStr:
        if isinstance(text, bytes):
            return os.fsencode(self.hidden(os.fsdecode(text)))
        return self._pattern.sub(lambda it: f"<{it[1] or 'worker'}>{it[2] or ''}", text)


def summary(error: BaseException, paths: WorkerPaths) -> str:
    """Its type and first line. An object's usual repr has its address, which is left out."""
    headline = ""
    with suppress(Exception):
        headline = paths.hidden(str(error)).strip().partition("\n")[0]
    headline = re.sub(" at 0x[0-9a-f]+>", ">", headline)
    return ": ".join(filter(None, [type(error).__name__, headline]))[:_SUMMARY_CHARS]

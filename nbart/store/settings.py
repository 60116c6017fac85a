"""TOML files that people edit: every key is known, and every mistake is named."""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nbart.errors import NewerFormat, UsageError
from nbart.store import files


def read_toml(path: Path, what: str, known_format: int) -> dict[str, Any]:
    """The file's keys, less the `format` that it must state."""
    text = files.read_text(path, what)
    try:
        # A mail client may fold a long key. No value here can hold a line break.
        document = tomllib.loads(re.sub(r'"nbart\d+-[\w\s-]*"', _unfolded, text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is not a {what}: it is not valid TOML. {error}.") from None
    with place(path):
        if "format" not in document:
            near = difflib.get_close_matches("format", list(document), 1)
            raise UsageError(
                f"{f'{near[0]!a} is unknown, and ' if near else ''}a {what} must start "
                f"with `format = {known_format}`."
            )
        version = number("format", document.pop("format"))
    if version > known_format:
        raise NewerFormat.of(str(path), version, known_format)
    if version != known_format:
        raise UsageError(f"{path}: there is no format {version}. Write `format = {known_format}`.")
    return document


def _unfolded(match: re.Match[str]) -> str:
    return "".join(match[0].split())


@contextmanager
def place(*where: object) -> Iterator[None]:
    """Say where in which file any UsageError arose."""
    try:
        yield
    except UsageError as error:
        raise type(error)(": ".join(map(str, (*where, error)))) from None


def unknown(what: str, word: object, known: Collection[str]) -> UsageError:
    near = difflib.get_close_matches(str(word).lower(), list(known), 1)
    hint = f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(known):.300}."
    return UsageError(f"there is no {what} {word!a:.80}. {hint}")


def table(value: object, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A misspelt key is never ignored: it could silently lower the faults tolerated."""
    if not isinstance(value, dict):
        raise UsageError("it must be a table, with a [heading] of its own.")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown("key", key, keys)
    return value


def number(key: str, value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*\+?\d{1,9}(\.0{1,2})?\s*", value, re.ASCII):
        return int(float(value))
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) is not int:
        raise UsageError(f"{key} must be a whole number, and it is {value!a:.40}.")
    return value


def text(key: str, value: object) -> str:
    if not isinstance(value, str):
        raise UsageError(f"{key} must be text in quotes, and it is {value!a:.40}.")
    return value.strip()


def quoted(value: str) -> str:
    """Any text as a TOML string. It is all ASCII, so it reads the same in every encoding."""

    def escaped(match: re.Match[str]) -> str:
        code = ord(match[0])
        return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"

    # Text that starts as a key does, and has spaces, would be read as a folded key.
    special = r'[^ -~]|["\\]|^n(?=bart\d+-.*\s)'
    valid = value.encode(errors="backslashreplace").decode()  # TOML has no lone surrogates
    return f'"{re.sub(special, escaped, valid)}"'

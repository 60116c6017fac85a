"""Reading a log as it may have been copied: in another encoding, with other line ends, respelt."""

import codecs
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from nbart.errors import Malformed, UsageError
from nbart.store import files
from nbart.store.documents import from_document, to_document
from nbart.store.log import EVENT_NAMES, LineSplitter

_MOST_RESPELT_BYTES = 16 * 1024 * 1024
_FIRST_KEYS = ("time", "event", "line", "format", "transfer", "node", "role")
_KINDS = {name: kind for kind, name in EVENT_NAMES.items()}


@contextmanager
def open_log(path: str | Path, sync: bool = False) -> Iterator[BinaryIO]:
    """The file's bytes, in UTF-8 even if PowerShell has saved them as UTF-16.

    With `sync`, what was read is on disk afterwards, so that no power cut can take it back.
    """
    try:
        if not os.stat(path).st_size:  # or a link to one of the kernel's files, which never ends
            yield BytesIO()
            return
        with open(path, "rb") as file:
            wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            recoded = codecs.EncodedFile(file, "utf-8", "utf-16", "replace") if wide else file
            yield cast(BinaryIO, recoded)
            if sync:
                with suppress(OSError):  # a copy on a disk that is only read
                    files.sync(file.fileno())
    except OSError as error:
        raise unreadable(error, path) from None


def unreadable(error: OSError, path: object) -> UsageError:
    return UsageError(f"cannot read {path}: {error.strerror}.")


def whole_lines(splitter: LineSplitter) -> Iterator[bytes]:
    """Line ends are no part of a log: the last may be missing, or there may be more after it."""
    gap = False
    for line in splitter:
        if filled := line.strip():
            yield from [b"", line] if gap else [line]
        gap = not filled
    if is_whole(splitter.torn):
        yield from [b"", splitter.torn] if gap else [splitter.torn]


def is_whole(line: bytes) -> bool:
    """Only a line's end has a hash outside every bracket, so no shorter part looks like this."""
    if line.startswith(b'{"format":2,'):  # a register's compact line, which has one bracket
        return line.endswith(b'"}')
    return line[-75:-66] == b',"hash":"' and line.count(b"{") == line.count(b"}")


class Respelt(NamedTuple):
    lines: list[bytes]  # as nbart spells them
    reordered: bool  # the file has its keys in another order


def respelt(path: Path) -> Respelt | None:
    """None unless a JSON tool has spelt the log otherwise than nbart does."""
    with open_log(path) as file:
        data = file.read(_MOST_RESPELT_BYTES).removeprefix(codecs.BOM_UTF8)
    try:
        documents = list(_documents(data.decode().strip()))
        reordered = tuple(documents[0])[: len(_FIRST_KEYS)] != _FIRST_KEYS
        lines = list(map(_spelt, documents))
    except (ValueError, RecursionError, LookupError, TypeError, AttributeError, Malformed):
        return None
    return (
        None if lines == [line for line in data.splitlines() if line] else Respelt(lines, reordered)
    )


def _documents(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while at < len(text):
        document, at = decoder.raw_decode(text, at)
        yield from document if isinstance(document, list) else [document]
        while text[at : at + 1].isspace():
            at += 1


def _spelt(fields: dict[str, Any]) -> bytes:
    first, last = {key: fields.pop(key) for key in _FIRST_KEYS}, {"hash": fields.pop("hash")}
    own = to_document(from_document(fields, _KINDS[first["event"]]))
    return json.dumps(first | own | last, separators=(",", ":")).encode()

"""The log format: JSON lines, each chained to the last by hash. docs/formats.md is its spec."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, get_args

from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import SecretKey
from nbart.errors import CheckFailed, Malformed, NewerFormat
from nbart.model.certificate import LogHead
from nbart.model.names import Party, Role
from nbart.model.records import LogSigned, Opened, Record
from nbart.model.terms import Outline, Roster
from nbart.store.chain import EMPTY, Chain
from nbart.store.documents import from_document, parse_object, to_document

LOG_FORMAT = 1
MAX_LINE_BYTES = 128 * 1024 * 1024  # above the largest certificate that the limits allow

EVENT_NAMES = {
    kind: re.sub(r"\B([A-Z])", r"_\1", kind.__name__).lower() for kind in get_args(Record)
}
_KINDS = {name: kind for kind, name in EVENT_NAMES.items()}
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z", re.ASCII)
_CHAIN = Chain("line", "log")
_render = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


@dataclass(frozen=True)
class Entry:
    """One line of a log."""

    transfer: str
    party: Party
    time: str
    record: Record
    before: LogHead  # the log up to this line
    head: LogHead  # the log with this line


class LogWriter:
    """Turns records into lines. `clock` gives seconds since the epoch; `write` takes each line."""

    def __init__(
        self,
        roster: Roster,
        party: Party,
        clock: Callable[[], float],
        write: Callable[[bytes], object],
        last: Entry | None = None,
    ) -> None:
        self.head = last.head if last else EMPTY
        self._signed = last is not None and isinstance(last.record, LogSigned)
        self._roster, self._party, self._clock = roster, party, clock
        self._write = write
        about = {"format": LOG_FORMAT, "transfer": roster.transfer}
        self._about = _render(about | {"node": party.node, "role": party.role})[1:-1]

    def append(self, record: Record, time: str | None = None) -> None:
        fields = _render(to_document(record))[1:-1]
        body = (
            f'{{"time":"{time or self._time()}","event":"{EVENT_NAMES[type(record)]}",'
            f'"line":{self.head.lines + 1},{self._about}{"," if fields else ""}{fields}'
        ).encode()
        line, self.head = _CHAIN.link(self.head, body)
        self._write(line + b"\n")

    def sign(self, key: SecretKey) -> None:
        """End the log, unless it has ended."""
        if not self._signed:
            self._signed, time = True, self._time()
            statement = head_statement(self._roster, self._party, self.head, time)
            self.append(LogSigned(key.sign(statement)), time)

    def _time(self) -> str:
        second, microsecond = divmod(round(self._clock() * 1e6), 1_000_000)
        return f"{_second(second)}.{microsecond:06}Z"


@lru_cache(maxsize=1)
def _second(since_epoch: int) -> str:
    return datetime.fromtimestamp(since_epoch, UTC).isoformat().removesuffix("+00:00")


def head_statement(roster: Roster, party: Party, head: LogHead, time: str) -> bytes:
    """A node: this is all of my log in this role."""
    return tagged_hash("log", roster.digest, party.role, party.node, head.lines, head.hash, time)


class BadLine(CheckFailed):
    """The first line of a log that does not hold up."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(line, reason)
        self.line, self.reason = line, reason

    def __str__(self) -> str:
        return f"line {self.line}: {self.reason}"


class LineSplitter:
    """The whole lines of a file, whatever its line ends. A last line without one is `torn`."""

    def __init__(self, file: BinaryIO) -> None:
        self.torn = b""
        self._file = file

    def __iter__(self) -> Iterator[bytes]:
        count, after_cr = 0, False
        while data := self._file.read(max(64 * 1024, len(self.torn))):
            if after_cr and data.startswith(b"\n"):
                data = data[1:]
            after_cr = data.endswith(b"\r")
            lines = (self.torn + data).splitlines(keepends=True)
            self.torn = lines.pop() if lines and not lines[-1].endswith((b"\r", b"\n")) else b""
            yield from (line.rstrip(b"\r\n") for line in lines)
            count += len(lines)
            if len(self.torn) > MAX_LINE_BYTES:
                raise BadLine(count + 1, "it is too long for a log line")


def read_entries(lines: Iterable[bytes]) -> Iterator[Entry]:
    """Parse lines and check their chain. Raises BadLine, or NewerFormat."""
    head = EMPTY
    for line in lines:
        try:
            entry = _parse(line if head.lines else line.removeprefix(b"\xef\xbb\xbf"), head)
        except Malformed as error:
            raise BadLine(head.lines + 1, str(error)) from None
        head = entry.head
        yield entry


def terms_in(log: Path) -> Outline | None:
    """The terms under which a log was opened, if it begins as a log must."""
    with suppress(OSError, BadLine), log.open("rb") as file:
        first = next(read_entries(LineSplitter(file)), None)
        return first.record.terms if first and isinstance(first.record, Opened) else None
    return None


@dataclass(frozen=True)
class _Header:
    time: str
    event: str
    line: int
    format: int
    transfer: str
    node: str
    role: Role
    hash: bytes


def _parse(line: bytes, before: LogHead) -> Entry:
    fields = parse_object(line)
    version = fields.get("format")
    if before.lines == 0 and "event" in fields and type(version) is int and version > LOG_FORMAT:
        raise NewerFormat.of("the log", version, LOG_FORMAT)
    common = {key: fields.pop(key) for key in _Header.__annotations__ if key in fields}
    header = from_document(common, _Header)
    head = _CHAIN.check(before, line, header.line)
    if header.format != LOG_FORMAT:
        raise Malformed(f"its format is {header.format}, and the log's is {LOG_FORMAT}")
    if header.event not in _KINDS:
        raise Malformed(f"its event, {header.event!r:.40}, is not one that a log has")
    if not _is_time(header.time):
        raise Malformed("its time is not a moment in UTC like 2026-01-31T12:00:00.000000Z")
    record = from_document(fields, _KINDS[header.event])
    return Entry(
        header.transfer, Party(header.role, header.node), header.time, record, before, head
    )


def _is_time(text: str) -> bool:
    try:
        return bool(_TIME.fullmatch(text) and datetime.fromisoformat(text))
    except ValueError:  # a thirteenth month
        return False

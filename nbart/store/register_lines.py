"""The register's format: one chained line for each event. docs/formats.md is its spec.

Each line states its own format, and one chain runs through both. Format 1 is what every release
reads. Format 2 says the same in half the room, and has credit too, so a grid's driver writes it.
"""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from nbart.crypto import signatures
from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import SecretKey
from nbart.errors import Malformed, NewerFormat
from nbart.model.certificate import LogHead
from nbart.model.credit import STATEMENT_FORMAT, Statement, parse_statement
from nbart.model.spelling import (
    BYTES_32,
    BYTES_64,
    COUNT,
    KEY_TAG,
    NAME,
    TIME,
    from_base64,
    key_tag,
    to_base64,
)
from nbart.store import chain
from nbart.store.documents import parse_object

REGISTER_FILE = ".register"
REGISTER_FORMAT = 2
MAX_LINE_BYTES = 1024 * 1024  # above a line on which every producer stands by


class Event(StrEnum):
    OPENED = "opened"  # with a new log
    RESUMED = "resumed"  # with a log from an earlier run
    STANDBY = "standby"
    STOPPED = "stopped"
    CLOSED = "closed"
    CREDIT = "credit"


class Line(NamedTuple):
    time: str
    event: Event
    node: str
    transfer: str
    terms: bytes  # empty on a closing line that was read in format 2: they are the open transfer's
    standby: tuple[str, ...]
    # Only a closing line has the rest.
    certificate: bytes = b""
    value_bytes: int = 0
    key: bytes = b""  # only its tag, if it was read in format 2
    signature: bytes = b""
    # Only a line of credit has this. It has no terms and no standbys.
    credit: Statement | None = None

    @staticmethod
    def of(credit: Statement) -> "Line":
        transfer = credit.earned.transfer
        return Line(credit.time, Event.CREDIT, credit.observer, transfer, b"", (), credit=credit)

    def statement(self, before: LogHead) -> bytes:
        """An observer: I closed this transfer so, after just these lines."""
        return tagged_hash(
            "register",
            *(self.node, before.lines, before.hash, self.time, self.transfer, self.terms),
            *(self.standby, self.certificate, self.value_bytes),
        )

    def signed(self, before: LogHead, key: SecretKey) -> "Line":
        return self._replace(key=key.public.verify_key, signature=key.sign(self.statement(before)))

    def is_signed(self, before: LogHead) -> bool:
        """Whether its key has signed it. A reader of format 2 first fills in that and the terms."""
        return signatures.verify(self.key, self.statement(before), self.signature)


_TRANSFER_EVENTS = "|".join(event for event in Event if event is not Event.CREDIT)
# A line has one spelling. Matching it is several times quicker than parsing and checking JSON,
# and a ledger passes over every line that a register has ever had.
_FULL = re.compile(
    rf'\{{"time":"({TIME})","event":"({_TRANSFER_EVENTS})","line":({COUNT}),"format":1,'
    rf'"node":"({NAME})","transfer":"({NAME})","terms":"([0-9a-f]{{64}})",'
    rf'"standby":\[((?:"{NAME}"(?:,"{NAME}")*)?)\]'
    rf'(?:,"certificate":"([0-9a-f]{{64}})","value_bytes":({COUNT}),'
    r'"key":"([0-9a-f]{64})","signature":"([0-9a-f]{128})")?'
    r',"hash":"[0-9a-f]{64}"\}',
    re.ASCII,
)
# It is still a JSON object with a `format`, so that an older release can say that it is newer.
_COMPACT_START = b'{"format":2,"'
_COMPACT = re.compile(
    rf'\{{"format":2,"({_TRANSFER_EVENTS})":"({COUNT}) ({TIME}) ({NAME}) ({NAME}) '
    rf"(?:({BYTES_32}) )?(-|{NAME}(?:,{NAME})*)"
    rf"(?: ({BYTES_32}) ({COUNT}) ({KEY_TAG}) ({BYTES_64}))?",
    re.ASCII,
)
CREDIT_START = '{"format":2,"credit":"'
# A compact line shows only this much of its hash. A closing line's signature covers all of it.
_CHECK_BYTES = 6
_COMPACT_ENDING_BYTES = len(' "}') + _CHECK_BYTES * 4 // 3

_CHAIN = chain.Chain("register-line", "register")
_EVENTS = {str(event): event for event in Event}
_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def spell(line: Line, before: LogHead, compact: bool = False) -> tuple[bytes, LogHead]:
    """The line's bytes, with their line end, and the register's head after them."""
    if compact or line.credit:
        body = _compact_body(line, before.lines + 1).encode()
        head = _CHAIN.after(before, body)
        return body + _compact_ending(head) + b"\n", head
    fields = {
        "time": line.time,
        "event": line.event,
        "line": before.lines + 1,
        "format": 1,
        "node": line.node,
        "transfer": line.transfer,
        "terms": line.terms.hex(),
        "standby": line.standby,
    }
    if line.event is Event.CLOSED:
        fields["certificate"], fields["value_bytes"] = line.certificate.hex(), line.value_bytes
        fields["key"], fields["signature"] = line.key.hex(), line.signature.hex()
    data, head = _CHAIN.link(before, _json(fields)[:-1].encode())
    return data + b"\n", head


def _compact_body(line: Line, number: int) -> str:
    if line.credit:
        return CREDIT_START + line.credit.text
    fields = [str(number), line.time, line.node, line.transfer]
    standby = ",".join(line.standby) or "-"
    if line.event is Event.CLOSED:
        fields += standby, to_base64(line.certificate), str(line.value_bytes)
        fields += to_base64(key_tag(line.key)), to_base64(line.signature)
    else:
        fields += to_base64(line.terms), standby
    return f'{{"format":2,"{line.event}":"{" ".join(fields)}'


def _compact_ending(head: LogHead) -> bytes:
    return f' {to_base64(head.hash[:_CHECK_BYTES])}"}}'.encode()


def endings(head: LogHead) -> tuple[bytes, bytes]:
    """The line that has brought a register to this head ends in one of these."""
    return chain.ending(head) + b"\n", _compact_ending(head) + b"\n"


def follow(data: bytes, before: LogHead) -> LogHead:
    """The head after a line that has no line end. Only its hash is checked, which is quick."""
    if not data.startswith(_COMPACT_START):
        return _CHAIN.check(before, data, before.lines + 1)
    head = _CHAIN.after(before, data[:-_COMPACT_ENDING_BYTES])
    if not data.endswith(_compact_ending(head)):
        raise _CHAIN.mismatch()
    return head


def parse(data: bytes, before: LogHead) -> tuple[Line, LogHead]:
    """Read a line that has no line end, and check its chain. Raises Malformed, or NewerFormat."""
    text = data.decode("latin-1")
    if data.startswith(_COMPACT_START):
        read = _read_compact(text[:-_COMPACT_ENDING_BYTES])
    else:
        read = _read_full(text)
    if read is None or (read[1].event is Event.CLOSED) != bool(read[1].signature):
        raise _misspelt(data, before)
    number, line = read
    chain.check_number(before, number)
    return line, follow(data, before)


def _read_full(text: str) -> tuple[int, Line] | None:
    if (match := _FULL.fullmatch(text)) is None:
        return None
    time, event, number, node, transfer, terms, standby, *closing = match.groups()
    names = tuple(standby[1:-1].split('","')) if standby else ()
    common = time, _EVENTS[event], node, transfer, bytes.fromhex(terms), names
    return int(number), Line(*common, *_closing(closing, bytes.fromhex))


def _read_compact(body: str) -> tuple[int, Line] | None:
    if body.startswith(CREDIT_START):
        credit = parse_statement(body.removeprefix(CREDIT_START))
        return credit.line, Line.of(credit)
    if (match := _COMPACT.fullmatch(body)) is None:
        return None
    event, number, time, node, transfer, terms, standby, *closing = match.groups()
    if (terms is None) != (event == Event.CLOSED):
        return None
    names = () if standby == "-" else tuple(standby.split(","))
    common = time, _EVENTS[event], node, transfer, from_base64(terms or ""), names
    return int(number), Line(*common, *_closing(closing, from_base64))


def _closing(fields: list[str], raw: Callable[[str], bytes]) -> tuple[bytes, int, bytes, bytes]:
    certificate, value_bytes, key, signature = fields
    if not signature:
        return b"", 0, b"", b""
    return raw(certificate), int(value_bytes), raw(key), raw(signature)


def node_in(start: bytes) -> str | None:
    """Whose register this is, if these are the first bytes of one."""
    first = rf'"format": ?2,\s*"[a-z]+": ?"(?:credit{STATEMENT_FORMAT} )?\d+ {TIME} ({NAME}) '
    if match := re.search(first.encode(), start.partition(b"}")[0]):
        return match[1].decode()
    match = re.search(rf'"format": ?\d+,\s*"node": ?"({NAME})"'.encode(), start)
    return match[1].decode() if match and b'"standby"' in start else None


def _misspelt(data: bytes, before: LogHead) -> Malformed | NewerFormat:
    fields = parse_object(data)
    version = fields.get("format")
    if type(version) is int and version > REGISTER_FORMAT:
        return NewerFormat.of("the register", version, REGISTER_FORMAT)
    if (tidied := _json(fields).encode()) != data and b" " in data:
        with suppress(Malformed):
            follow(tidied, before)
            return Malformed("it has only been reformatted, and its hash covers the exact bytes")
    return Malformed("its keys, their order or their values are not those of a register's line")

"""The register's format: one chained line for each event. docs/formats.md is its spec."""

import json
import re
from enum import StrEnum
from typing import NamedTuple

from nbart.crypto import signatures
from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import SecretKey
from nbart.errors import Malformed, NewerFormat
from nbart.model.certificate import LogHead
from nbart.store.chain import Chain
from nbart.store.documents import parse_object

REGISTER_FILE = ".register"
REGISTER_FORMAT = 1
MAX_LINE_BYTES = 1024 * 1024  # above a line on which every producer stands by


class Event(StrEnum):
    OPENED = "opened"  # with a new log
    RESUMED = "resumed"  # with a log from an earlier run
    STANDBY = "standby"
    STOPPED = "stopped"
    CLOSED = "closed"


class Line(NamedTuple):
    time: str
    event: Event
    node: str
    transfer: str
    terms: bytes
    standby: tuple[str, ...]
    # Only a closing line has the rest.
    certificate: bytes = b""
    value_bytes: int = 0
    key: bytes = b""
    signature: bytes = b""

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
        """Whether the key that it names has signed it. Whose key that is, is another question."""
        return signatures.verify(self.key, self.statement(before), self.signature)


_NAME, _COUNT = r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}", r"0|[1-9]\d{0,18}"
# A line has one spelling. Matching it is several times quicker than parsing and checking JSON,
# and a ledger passes over every line that a register has ever had.
_LINE = re.compile(
    r'\{"time":"(?P<time>\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z)",'
    rf'"event":"(?P<event>{"|".join(Event)})","line":(?P<line>{_COUNT}),'
    rf'"format":{REGISTER_FORMAT},"node":"(?P<node>{_NAME})","transfer":"(?P<transfer>{_NAME})",'
    rf'"terms":"(?P<terms>[0-9a-f]{{64}})","standby":\[(?P<standby>(?:"{_NAME}"(?:,"{_NAME}")*)?)\]'
    rf'(?:,"certificate":"(?P<certificate>[0-9a-f]{{64}})","value_bytes":(?P<bytes>{_COUNT}),'
    r'"key":"(?P<key>[0-9a-f]{64})","signature":"(?P<signature>[0-9a-f]{128})")?'
    r',"hash":"[0-9a-f]{64}"\}',
    re.ASCII,
)
_CHAIN = Chain("register-line", "register")
_EVENTS = {str(event): event for event in Event}
_compact = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def spell(line: Line, before: LogHead) -> tuple[bytes, LogHead]:
    """The line's bytes, with their line end, and the register's head after them."""
    fields = {
        "time": line.time,
        "event": line.event,
        "line": before.lines + 1,
        "format": REGISTER_FORMAT,
        "node": line.node,
        "transfer": line.transfer,
        "terms": line.terms.hex(),
        "standby": line.standby,
    }
    if line.event is Event.CLOSED:
        fields["certificate"], fields["value_bytes"] = line.certificate.hex(), line.value_bytes
        fields["key"], fields["signature"] = line.key.hex(), line.signature.hex()
    data, head = _CHAIN.link(before, _compact(fields)[:-1].encode())
    return data + b"\n", head


def parse(data: bytes, before: LogHead) -> tuple[Line, LogHead]:
    """Read a line that has no line end, and check its chain. Raises Malformed, or NewerFormat."""
    match = _LINE.fullmatch(data.decode("latin-1"))
    if match is None or (match["event"] == Event.CLOSED) != bool(match["signature"]):
        raise _misspelt(data, before)
    time, event, number, node, transfer, terms, standby, *closing = match.groups()
    head = _CHAIN.check(before, data, int(number))
    names = tuple(standby[1:-1].split('","')) if standby else ()
    raw, common = bytes.fromhex, (time, _EVENTS[event], node, transfer)
    certificate, value_bytes, key, signature = closing
    if signature is None:
        return Line(*common, raw(terms), names), head
    signed = raw(certificate), int(value_bytes), raw(key), raw(signature)
    return Line(*common, raw(terms), names, *signed), head


def node_in(start: bytes) -> str | None:
    """Whose register this is, if these are the first bytes of one."""
    match = re.search(rf'"format": ?\d+,\s*"node": ?"({_NAME})"'.encode(), start)
    return match[1].decode() if match and b'"standby"' in start else None


def _misspelt(data: bytes, before: LogHead) -> Malformed | NewerFormat:
    fields = parse_object(data)
    version = fields.get("format")
    if type(version) is int and version > REGISTER_FORMAT:
        return NewerFormat.of("the register", version, REGISTER_FORMAT)
    stated = fields.pop("hash", None)
    _, head = _CHAIN.link(before, _compact(fields)[:-1].encode())
    if head.hash.hex() == stated and b" " in data:
        return Malformed("it has only been reformatted, and its hash covers the exact bytes")
    return Malformed("its keys, their order or their values are not those of a register's line")

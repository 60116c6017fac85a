"""What a task has earned, and the observer's statement of it. docs/formats.md is its spec."""

import re
from dataclasses import dataclass, replace
from decimal import Context, Decimal
from typing import NamedTuple
from urllib.parse import quote, unquote

from nbart.crypto import signatures
from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import PublicKey, SecretKey
from nbart.errors import Malformed, NewerFormat, UsageError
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

STATEMENT_FORMAT = 1
CREDIT_PLACES, SECONDS_PLACES = 24, 6
MAX_STATEMENT_BYTES = 900_000  # so that it fits in a register's line

# Python's default context rounds to 28 digits. Sums of amounts are never rounded in this one.
EXACT = Context(prec=100)

_AMOUNT = r"(?:0|[1-9]\d{0,39})(?:\.\d{0,23}[1-9])?"
_EARNER = rf"{NAME}:{KEY_TAG}:[\w.~@:%-]*"
_STATEMENT = re.compile(
    rf"credit{STATEMENT_FORMAT} ({COUNT}) ({TIME}) ({NAME}) ({NAME}) ({BYTES_32}) (=|{NAME}) "
    rf"({COUNT}) ({_AMOUNT}) ({_AMOUNT}) (checked|unchecked) ({_EARNER}(?:,{_EARNER})*) "
    rf"({BYTES_64})",
    re.ASCII,
)


def amount(number: float | Decimal, places: int = CREDIT_PLACES) -> Decimal:
    """The number as its user wrote it, so 0.1 is one tenth. Convert first, and multiply after."""
    return Decimal(str(number)).quantize(Decimal(1).scaleb(-places), context=EXACT)


def spelt(number: Decimal) -> str:
    """With no exponent, and no zeros at the end of its fraction."""
    return f"{number.normalize(EXACT):f}" if number else "0"


class Earner(NamedTuple):
    name: str
    key_tag: bytes
    owner: str

    @staticmethod
    def of(name: str, key: PublicKey, owner: str) -> "Earner":
        return Earner(name, key_tag(key.verify_key), owner)

    def has_key(self, verify_key: bytes) -> bool:
        return self.key_tag == key_tag(verify_key)


@dataclass(frozen=True)
class Credit:
    """Each earner earns all of the calls, the credit and the seconds."""

    transfer: str
    certificate: bytes  # the digest of that transfer's closing certificate
    task: str
    calls: int
    credit: Decimal
    seconds: Decimal
    unchecked: bool  # the transfer's terms tolerated no liar
    earners: tuple[Earner, ...]


@dataclass(frozen=True)
class Statement:
    """An observer: this was earned, and this line of my register says so.

    It signs its own line's number, so nobody can make it count twice by copying it.
    """

    line: int
    time: str  # that of its transfer's closing line
    observer: str
    earned: Credit
    signature: bytes = b""

    @property
    def digest(self) -> bytes:
        """What the observer signs."""
        return tagged_hash("credit", self._body.encode())

    @property
    def text(self) -> str:
        """Its one spelling: a line of printable ASCII, without a line end."""
        return f"{self._body} {to_base64(self.signature)}"

    @property
    def _body(self) -> str:
        earned = self.earned
        task = "=" if earned.task == earned.transfer else earned.task
        earners = ",".join(
            f"{name}:{to_base64(tag)}:{_quoted(owner)}" for name, tag, owner in earned.earners
        )
        return (
            f"credit{STATEMENT_FORMAT} {self.line} {self.time} {self.observer} {earned.transfer} "
            f"{to_base64(earned.certificate)} {task} {earned.calls} {spelt(earned.credit)} "
            f"{spelt(earned.seconds)} {'unchecked' if earned.unchecked else 'checked'} {earners}"
        )

    def signed(self, key: SecretKey) -> "Statement":
        """Raises UsageError rather than sign what no reader would accept."""
        statement = replace(self, signature=key.sign(self.digest))
        try:
            parse_statement(statement.text)
        except Malformed as error:
            raise UsageError(f"cannot credit {self.earned.task!r:.80}: {error}.") from None
        return statement

    def is_signed_by(self, verify_key: bytes) -> bool:
        return signatures.verify(verify_key, self.digest, self.signature)


def parse_statement(text: str) -> Statement:
    """Read a statement without checking its signature. Raises Malformed, or NewerFormat."""
    match = _STATEMENT.fullmatch(text) if len(text) <= MAX_STATEMENT_BYTES else None
    if match is None:
        version = re.match(r"credit(\d{1,6}) ", text, re.ASCII)
        if version and int(version[1]) > STATEMENT_FORMAT:
            raise NewerFormat.of("the statement of credit", int(version[1]), STATEMENT_FORMAT)
        raise Malformed("its fields are not those of a statement of credit")
    line, time, observer, transfer, certificate, task, *rest = match.groups()
    calls, credit, seconds, checked, listed, signature = rest
    earners = tuple(map(_earner, listed.split(",")))
    if len({earner.name for earner in earners}) < len(earners) or task == transfer:
        raise Malformed("it names an earner twice, or its transfer")
    earned = Credit(
        transfer,
        from_base64(certificate),
        transfer if task == "=" else task,
        int(calls),
        Decimal(credit),
        Decimal(seconds),
        checked == "unchecked",
        earners,
    )
    return Statement(int(line), time, observer, earned, from_base64(signature))


def _earner(text: str) -> Earner:
    name, tag, quoted = text.split(":", 2)
    owner = unquote(quoted)
    if "%" in quoted and _quoted(owner) != quoted:
        raise Malformed(f"{name}'s owner is misspelt")
    return Earner(name, from_base64(tag), owner)


def _quoted(owner: str) -> str:
    return quote(owner, safe="@:", errors="replace")

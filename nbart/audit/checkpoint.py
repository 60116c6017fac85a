"""Where a ledger ends, so that the next can begin there. docs/formats.md is its spec."""

from dataclasses import dataclass
from pathlib import Path

from nbart.errors import Malformed, NewerFormat, UsageError
from nbart.store.documents import from_document, parse_object
from nbart.store.files import read_text

LEDGER_FORMAT = 1


@dataclass(frozen=True)
class Mark:
    """A closing line of an observer's register. All before it are settled, but for `skipped`."""

    observer: str
    line: int
    hash: bytes
    skipped: tuple[int, ...]


@dataclass(frozen=True)
class Unregistered:
    """A transfer that is settled, although no closing line before a mark is about it."""

    transfer: str
    digest: bytes  # its certificate's


@dataclass(frozen=True)
class Checkpoint:
    """All that a ledger, and the ledgers that it came after, have settled."""

    registers: tuple[Mark, ...] = ()
    unregistered: tuple[Unregistered, ...] = ()


def load_ledger(path: Path) -> tuple[Checkpoint, frozenset[bytes]]:
    """The checkpoint of a ledger that `--json` printed, and the certificates that it counted."""
    # Nothing that is read here holds a space or a ">", so folded or quoted lines can be joined.
    text = "".join(read_text(path, "ledger").replace(">", "").split())
    try:
        if not text:
            raise Malformed("it is empty")
        document = parse_object(text)
        version = document.get("format")
        if type(version) is int and version > LEDGER_FORMAT:
            raise NewerFormat.of(str(path), version, LEDGER_FORMAT)
        if "checkpoint" not in document:
            raise Malformed("it has no checkpoint")
        if type(version) is not int or version != LEDGER_FORMAT:
            raise Malformed(f"its format is not the whole number {LEDGER_FORMAT}")
        transfers = document.get("transfers")
        if not isinstance(transfers, list) or not all(isinstance(t, dict) for t in transfers):
            raise Malformed("its transfers are not a list of objects")
        digests = frozenset(from_document(each.get("digest"), bytes) for each in transfers)
        return from_document(document["checkpoint"], Checkpoint), digests
    except Malformed as error:
        raise UsageError(
            f"{path} is not a ledger to go on from: {error}. "
            "Give the file that `nbart ledger --json` printed."
        ) from None

"""Where a ledger ends, so that the next can begin there. docs/formats.md is its spec."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from nbart.audit.files.on_disk import DiskTable
from nbart.audit.period import Period
from nbart.errors import Malformed, NewerFormat, UsageError
from nbart.store.documents import from_document, parse_object, to_document
from nbart.store.files import read_text

LEDGER_FORMAT = 1

_FOLDING = str.maketrans("", "", "> \t\n\f\v")


@dataclass(frozen=True)
class Mark:
    """A closing line of an observer's register. All before it are settled, but for `skipped`.

    In a worker's own ledger it is a line of its statements, and `observer` is that worker.
    """

    observer: str
    line: int
    hash: bytes
    skipped: tuple[int, ...]

    @cached_property
    def _skipped(self) -> frozenset[int]:
        return frozenset(self.skipped)

    def settles(self, line: int) -> bool:
        return line <= self.line and line not in self._skipped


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
    credited: tuple[bytes, ...] = ()  # the certificates whose settled statements follow the marks

    def document(self) -> dict[str, Any]:
        """Without `credited` if that is empty, so that every release can read it."""
        return {
            "registers": [to_document(m) | {"skipped": list(m.skipped)} for m in self.registers],
            "unregistered": [to_document(each) for each in self.unregistered],
        } | ({"credited": [digest.hex() for digest in self.credited]} if self.credited else {})


@dataclass(frozen=True)
class SavedTransfer:
    transfer: str
    digest: bytes


@dataclass(frozen=True)
class SavedLedger:
    """What a ledger's JSON says. Nothing has checked it, and its text has lost all spaces."""

    path: Path
    checkpoint: Checkpoint
    after: Checkpoint | None
    period: Period
    members: tuple[str, ...]  # whose own ledger it is, if it is not the observer's
    keys: tuple[str, ...]
    counted: object
    rows: list[dict[str, Any]]
    transfers: DiskTable[SavedTransfer]  # by digest


def squeezed(text: str) -> str:
    """As a saved ledger has it. Without spaces, lines that were folded or quoted join up."""
    return text.translate(_FOLDING)


def load_ledger(path: Path) -> SavedLedger:
    """A ledger that `--json` printed, in any release."""
    text = squeezed(read_text(path, "ledger"))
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
        return _saved(path, document)
    except Malformed as error:
        raise UsageError(
            f"{path} is not a ledger to go on from: {error}. "
            "Give the file that `nbart ledger --json` printed."
        ) from None


def _saved(path: Path, document: dict[str, Any]) -> SavedLedger:
    transfers = DiskTable[SavedTransfer]()
    for each in _objects("transfers", document.get("transfers")):
        digest = from_document(each.get("digest"), bytes)
        transfers.put(digest, SavedTransfer(from_document(each.get("transfer", ""), str), digest))
    try:
        period = Period.of(document.get("since"), document.get("until"))
    except UsageError as error:
        raise Malformed(str(error).removesuffix(".")) from None
    return SavedLedger(
        path,
        _checkpoint(document["checkpoint"]),
        None if document.get("after") is None else _checkpoint(document["after"]),
        period,
        from_document(document.get("as", []), tuple[str, ...]),
        from_document(document.get("keys", []), tuple[str, ...]),
        document.get("counted"),
        _objects("rows", document.get("rows", [])),
        transfers,
    )


def _checkpoint(document: object) -> Checkpoint:
    whole = {"credited": []} | document if isinstance(document, dict) else document
    return from_document(whole, Checkpoint)


def _objects(key: str, value: object) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(isinstance(each, dict) for each in value):
        raise Malformed(f"its {key} are not a list of objects")
    return value

"""A ledger, and its three forms: text, JSON and CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from nbart.audit.checkpoint import LEDGER_FORMAT, Checkpoint
from nbart.audit.results import Finding, Status, spelt
from nbart.model.names import Role, counted, listed
from nbart.model.reasons import Cause, Reason
from nbart.store.documents import to_document

_TABLE = ("node", "role", "joined", "certified", "withheld", "standby", "bytes", "reasons")
# Programs may read the CSV by position, so a new column goes last.
_CSV = ("node", "role", "joined", "certified", "withheld", "reasons", "standby", "bytes")
_TRANSFERS = ("transfer", "closed_at", "value_bytes", "digest", "notes")


@dataclass(frozen=True)
class LedgerRow:
    """One node in one role. Each transfer that it joined is certified, withheld or standby."""

    node: str
    role: Role
    joined: int
    certified: int
    withheld: int
    reasons: dict[Cause, int]  # how many rewards were withheld for each, the commonest first
    standby: int = 0
    bytes: int = 0  # the lengths of the values for which it is certified


@dataclass(frozen=True, slots=True)
class LedgerTransfer:
    """One transfer that a ledger counts."""

    transfer: str
    closed_at: datetime
    value_bytes: int
    digest: bytes  # its closing certificate's
    registered: bool
    name_reused: bool
    weaker_terms: tuple[str, ...]


@dataclass(frozen=True)
class Ledger:
    """`str()` gives it as a table."""

    counted: int  # transfers
    rows: tuple[LedgerRow, ...]
    skipped: dict[str, str]  # the transfers that are not counted, and why
    log: Status  # the worst that is known of the observer's files, where an absent log is open
    transfers: tuple[LedgerTransfer, ...] = field(default=(), repr=False)  # in the order of time
    findings: tuple[Finding, ...] = ()  # none of them changes a count
    since: datetime | None = None
    until: datetime | None = None  # the first moment that it leaves out
    checkpoint: Checkpoint = field(default=Checkpoint(), repr=False)

    def document(self) -> dict[str, Any]:
        """The ledger as `nbart ledger --json` prints it."""
        return lazy_document(self) | {"transfers": list(map(_document_of, self.transfers))}

    def csv(self) -> str:
        """The rows."""
        return _as_csv(_CSV, map(cells, self.rows))

    def transfers_csv(self) -> str:
        return _as_csv(_TRANSFERS, map(_transfer_cells, self.transfers))

    def __str__(self) -> str:
        lines = list(_as_table(_TABLE, "<<>>>>><", [cells(row) for row in self.rows]))
        lines += [f"not counted: {transfer}: {why}" for transfer, why in self.skipped.items()]
        lines += [f"! {finding}" for finding in self.findings]
        for note, names in (
            ("weaker terms than the cluster's", [t for t in self.transfers if t.weaker_terms]),
            ("a name used more than once", [t for t in self.transfers if t.name_reused]),
            ("in no register", [t for t in self.transfers if not t.registered]),
        ):
            if names:
                lines.append(f"counted, {note}: {listed({t.transfer: 0 for t in names}, 5)}")
        if self.since or self.until:
            ends = ("at or after", self.since), ("before", self.until)
            parts = (f"{word} {time:%Y-%m-%d %H:%M:%S}" for word, time in ends if time)
            lines.append(f"period: closed {' and '.join(parts)} UTC")
        for mark in self.checkpoint.registers:
            lines.append(f"checkpoint: line {mark.line} of {mark.observer}'s register")
        left_out = f", {len(self.skipped)} not" if self.skipped else ""
        lines.append(f"{counted(self.counted, 'transfer')} counted{left_out}")
        # A file's name must not pass for a line of ours.
        return "\n".join(line.replace("\n", "\\n") for line in lines)


def lazy_document(ledger: Ledger) -> dict[str, Any]:
    """With an iterator for `transfers`, so that a long list need never be held as documents."""
    return {
        "format": LEDGER_FORMAT,
        "counted": ledger.counted,
        "rows": [dict(vars(row)) for row in ledger.rows],
        "skipped": dict(ledger.skipped),
        "findings": [dict(vars(finding)) for finding in ledger.findings],
        "since": spelt(ledger.since),
        "until": spelt(ledger.until),
        "transfers": map(_document_of, ledger.transfers),
        "checkpoint": {
            "registers": [
                to_document(mark) | {"skipped": list(mark.skipped)}
                for mark in ledger.checkpoint.registers
            ],
            "unregistered": [to_document(each) for each in ledger.checkpoint.unregistered],
        },
    }


def _document_of(each: LedgerTransfer) -> dict[str, Any]:
    return {
        "transfer": each.transfer,
        "closed_at": spelt(each.closed_at),
        "value_bytes": each.value_bytes,
        "digest": each.digest.hex(),
        "registered": each.registered,
        "name_reused": each.name_reused,
        "weaker_terms": list(each.weaker_terms),
    }


def cells(row: LedgerRow) -> dict[str, str]:
    reasons = ", ".join(f"{count} {_brief(cause)}" for cause, count in row.reasons.items())
    return {key: str(value) for key, value in vars(row).items()} | {"reasons": reasons}


def _brief(cause: Cause) -> str:
    blame = Reason(cause).blame
    return f"{cause.replace('_', ' ')} ({'no blame' if blame == 'none' else blame})"


def _transfer_cells(each: LedgerTransfer) -> dict[str, str]:
    notes = [*["in no register"] * (not each.registered), *["name reused"] * each.name_reused]
    document = _document_of(each) | {"notes": "; ".join([*notes, *each.weaker_terms])}
    return {key: str(document[key]) for key in _TRANSFERS}


def transfers_table(ledger: Ledger) -> Iterator[str]:
    rows = [_transfer_cells(each) | {"digest": each.digest[:8].hex()} for each in ledger.transfers]
    return _as_table(_TRANSFERS, "<<><<", rows)


def _as_table(columns: Sequence[str], sides: str, rows: list[dict[str, str]]) -> Iterator[str]:
    table = [columns, *([row[column] for column in columns] for row in rows)] if rows else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ("  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in table)


def _as_csv(columns: Sequence[str], rows: Iterable[dict[str, str]]) -> str:
    # No cell can be a formula: each is a count, a time, hex, words of ours, or the name of a node
    # or a transfer, and a name starts with a letter or a digit.
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()

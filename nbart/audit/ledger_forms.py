"""A ledger, and its forms: text, JSON, CSV, and HTML for a notebook."""

import csv
import html
import io
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from functools import reduce
from typing import Any, Literal, TypeAlias

from nbart.audit.checkpoint import LEDGER_FORMAT, Checkpoint
from nbart.audit.files.sources import natural
from nbart.audit.results import Finding, Status, spelt
from nbart.errors import UsageError
from nbart.model import credit
from nbart.model.names import Role, counted, listed
from nbart.model.reasons import Cause, Reason

By: TypeAlias = Literal["node", "owner"]
KeySource: TypeAlias = Literal["cluster file", "given", "owner"]

_WORK = ("calls", "credit", "seconds", "unchecked")
_VERDICTS = ("joined", "certified", "withheld", "standby", "bytes", "reasons")
# Programs may read the CSV by position, so a new column goes last.
_CSV = {
    "node": ("node", "role", *_VERDICTS[:3], "reasons", "standby", "bytes", "owner", *_WORK),
    "owner": ("owner", *_WORK, *_VERDICTS, "nodes"),
}
_TRANSFERS = ("transfer", "closed_at", "value_bytes", "digest", "notes")
_TEXT_COLUMNS = ("node", "role", "owner", "nodes", "reasons", *_TRANSFERS[:2], *_TRANSFERS[3:])
_KEY_SOURCES = {
    "cluster file": "from the cluster file",
    "given": "as you gave it",
    "owner": "from the worker's own home. That is its owner's word, so compare it with the pool's",
}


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
    owner: str | None = None
    calls: int = 0  # this and the rest are from its statements of credit
    credit: float = 0
    seconds: float = 0
    unchecked: int = 0  # how many of those calls no other worker checked


@dataclass(frozen=True)
class OwnerRow:
    """The sum of one owner's rows. A node without an owner stands for itself."""

    owner: str
    nodes: tuple[str, ...]
    calls: int
    credit: float
    seconds: float
    unchecked: int
    joined: int
    certified: int
    withheld: int
    standby: int
    bytes: int
    reasons: dict[Cause, int]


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
    """`str()` gives it as a table, and so does a notebook."""

    counted: int  # transfers
    rows: tuple[LedgerRow, ...]
    skipped: dict[str, str]  # the transfers that are not counted, and why
    log: Status  # the worst that is known of the observer's files, where an absent log is open
    transfers: Sequence[LedgerTransfer] = field(default=(), repr=False)  # in the order of time
    findings: tuple[Finding, ...] = ()  # none of them changes a count
    since: datetime | None = None
    until: datetime | None = None  # the first moment that it leaves out
    checkpoint: Checkpoint = field(default=Checkpoint(), repr=False)
    after: Checkpoint | None = field(default=None, repr=False)  # the earlier ledger's
    pruned: int = 0  # how many of its transfers had been pruned, and so were paid before
    members: tuple[str, ...] = ()  # whose own ledger it is, if it is not for every node
    keys: tuple[str, ...] = field(default=(), repr=False)  # the observers', that it was checked by
    key_source: KeySource = field(default="cluster file", repr=False)
    observers: tuple[str, ...] = field(default=(), repr=False)
    of_statements: bool = field(default=False, repr=False)  # it had no verdicts to go by

    def by_owner(self) -> tuple[OwnerRow, ...]:
        """One row for each owner. An observer that has none is left out, as the one who pays."""
        return owner_rows(self.rows, self.observers)

    def document(self, by: By = "node") -> dict[str, Any]:
        """The ledger as `nbart ledger --json` prints it."""
        return lazy_document(self, by) | {"transfers": list(map(_document_of, self.transfers))}

    def csv(self, by: By = "node") -> str:
        """The rows."""
        rows = _rows(self, by)
        return _as_csv(_CSV[by], map(cells, rows))

    def transfers_csv(self) -> str:
        return _as_csv(_TRANSFERS, map(_transfer_cells, self.transfers))

    def table(self, by: By = "node") -> str:
        rows = [_shown(row) for row in _rows(self, by)]
        lines = *_as_table(_columns(self, by), rows), *_notes(self)
        # Neither a file's name nor an owner's may pass for a line of ours.
        return "\n".join(line.replace("\n", "\\n") for line in lines)

    def __str__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        forms: list[By] = ["owner", "node"] if any(row.owner for row in self.rows) else ["node"]
        tables = (_as_html(_columns(self, by), map(_shown, _rows(self, by))) for by in forms)
        return "".join(tables) + f"<p>{'<br>'.join(map(html.escape, _notes(self)))}</p>"


def as_number(amount: Decimal) -> float:
    """A whole amount stays exact, however large it is."""
    return int(amount) if amount == int(amount) else float(amount)


def owner_rows(rows: Iterable[LedgerRow], observers: Collection[str]) -> tuple[OwnerRow, ...]:
    groups: dict[tuple[str, bool], list[LedgerRow]] = defaultdict(list)
    for row in rows:
        if row.owner or row.node not in observers or row.role is Role.PRODUCER:
            groups[row.owner or row.node, row.owner is None].append(row)
    order = sorted(groups, key=lambda key: (natural(key[0]), key[1]))
    return tuple(_owner_row(key[0], groups[key]) for key in order)


def _owner_row(owner: str, rows: list[LedgerRow]) -> OwnerRow:
    def total(column: str) -> Any:
        amounts = (Decimal(str(getattr(row, column))) for row in rows)
        return as_number(reduce(credit.EXACT.add, amounts))

    reasons = sum((Counter(row.reasons) for row in rows), Counter[Cause]())
    sums = {column: total(column) for column in (*_WORK, *_VERDICTS[:-1])}
    nodes = tuple(sorted({row.node for row in rows}, key=natural))
    return OwnerRow(owner, nodes, **sums, reasons=dict(reasons.most_common()))


def _rows(ledger: Ledger, by: By) -> Sequence[LedgerRow | OwnerRow]:
    if by not in _CSV:
        raise UsageError(f'by must be "node" or "owner". It is {by!a:.40}.')
    return ledger.by_owner() if by == "owner" else ledger.rows


def _columns(ledger: Ledger, by: By) -> tuple[str, ...]:
    """For people, without those that would say nothing."""
    has_work = ledger.of_statements or any(row.owner or row.calls for row in ledger.rows)
    names = ("owner",) if by == "owner" else ("node", "role", *["owner"] * has_work)
    return *names, *_WORK * has_work, *_VERDICTS * (not ledger.of_statements)


def _notes(ledger: Ledger) -> Iterator[str]:
    yield from (f"not counted: {transfer}: {why}" for transfer, why in ledger.skipped.items())
    yield from (f"! {finding}" for finding in ledger.findings)
    names: dict[str, dict[str, None]] = defaultdict(dict)
    for each in ledger.transfers:
        for note, applies in (
            ("weaker terms than the cluster's", each.weaker_terms),
            ("a name used more than once", each.name_reused),
            ("in no register", not each.registered and not ledger.members),
        ):
            if applies:
                names[note][each.transfer] = None
    yield from (f"counted, {note}: {listed(some, 5)}" for note, some in names.items())
    if ledger.pruned:
        yield f"counted, and pruned since an earlier ledger paid them: {ledger.pruned}"
    if ledger.of_statements:
        yield f"checked with the key {', '.join(ledger.keys)}, {_KEY_SOURCES[ledger.key_source]}"
    if ledger.since or ledger.until:
        ends = ("at or after", ledger.since), ("before", ledger.until)
        parts = (f"{word} {time:%Y-%m-%d %H:%M:%S}" for word, time in ends if time)
        yield f"period: closed {' and '.join(parts)} UTC"
    for mark in ledger.checkpoint.registers:
        file = "statements" if ledger.of_statements else "register"
        yield f"checkpoint: line {mark.line} of {mark.observer}'s {file}"
    whose = f" for {listed(ledger.members)}" if ledger.members else ""
    left_out = f", {len(ledger.skipped)} not" if ledger.skipped else ""
    yield f"{counted(ledger.counted, 'transfer')} counted{whose}{left_out}"


def lazy_document(ledger: Ledger, by: By = "node") -> dict[str, Any]:
    """With an iterator for `transfers`, so that a long list need never be held as documents."""
    return {
        "format": LEDGER_FORMAT,
        "counted": ledger.counted,
        "rows": [
            vars(row) | ({"nodes": list(row.nodes)} if isinstance(row, OwnerRow) else {})
            for row in _rows(ledger, by)
        ],
        "skipped": dict(ledger.skipped),
        "findings": [dict(vars(finding)) for finding in ledger.findings],
        "since": spelt(ledger.since),
        "until": spelt(ledger.until),
        "pruned": ledger.pruned,
        "as": list(ledger.members),
        "keys": list(ledger.keys),
        "key_source": ledger.key_source,
        "after": ledger.after.document() if ledger.after else None,
        "transfers": map(_document_of, ledger.transfers),
        "checkpoint": ledger.checkpoint.document(),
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


def cells(row: LedgerRow | OwnerRow) -> dict[str, str]:
    return {key: str(value) for key, value in vars(row).items()} | {
        "reasons": ", ".join(f"{count} {_brief(cause)}" for cause, count in row.reasons.items()),
        "owner": row.owner or "",
        "credit": credit.spelt(Decimal(str(row.credit))),
        "seconds": credit.spelt(Decimal(str(row.seconds))),
        "nodes": " ".join(row.nodes) if isinstance(row, OwnerRow) else row.node,
    }


def _shown(row: LedgerRow | OwnerRow) -> dict[str, str]:
    """For people, who have no use for microseconds."""
    return cells(row) | {"seconds": f"{row.seconds:.2f}"}


def _brief(cause: Cause) -> str:
    blame = Reason(cause).blame
    return f"{cause.replace('_', ' ')} ({'no blame' if blame == 'none' else blame})"


def _transfer_cells(each: LedgerTransfer) -> dict[str, str]:
    notes = [*["in no register"] * (not each.registered), *["name reused"] * each.name_reused]
    document = _document_of(each) | {"notes": "; ".join([*notes, *each.weaker_terms])}
    return {key: str(document[key]) for key in _TRANSFERS}


def transfers_table(ledger: Ledger) -> Iterator[str]:
    rows = [_transfer_cells(each) | {"digest": each.digest[:8].hex()} for each in ledger.transfers]
    return _as_table(_TRANSFERS, rows)


def _as_table(columns: Sequence[str], rows: list[dict[str, str]]) -> Iterator[str]:
    table = [columns, *([row[column] for column in columns] for row in rows)] if rows else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = ["<" if column in _TEXT_COLUMNS else ">" for column in columns]
    return ("  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in table)


def _as_html(columns: Sequence[str], rows: Iterable[dict[str, str]]) -> str:
    def line(tag: str, texts: Iterable[str]) -> str:
        sides = ("left" if column in _TEXT_COLUMNS else "right" for column in columns)
        cell = f'<{tag} style="text-align:{{}}">{{}}</{tag}>'
        return f"<tr>{''.join(map(cell.format, sides, map(html.escape, texts)))}</tr>"

    body = "".join(line("td", (row[column] for column in columns)) for row in rows)
    return f"<table><thead>{line('th', columns)}</thead><tbody>{body}</tbody></table>"


def _as_csv(columns: Sequence[str], rows: Iterable[dict[str, str]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_no_formula(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def _no_formula(cell: str) -> str:
    """An owner may be any text. Some spreadsheets also begin a cell after a semicolon or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@])", r"\1'", cell)

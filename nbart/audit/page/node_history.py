"""Each node's record over many transfers, in columns that fit across a page."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from nbart.audit.results import TransferAudit
from nbart.audit.totals import Share, shares
from nbart.model.names import Party, counted
from nbart.model.reasons import Cause, Reason

KINDS = {  # from the top of a column to its bottom
    "blamed": "withheld, with blame",
    "unblamed": "withheld, no blame",
    "stood": "stood by",
    "paid": "certified",
}
_MOST_COLUMNS = 100
_MOST_LABELS = 5


@dataclass(frozen=True)
class Cell:
    parts: list[tuple[str, int]]  # a key of KINDS, and how many transfers. Empty if it joined none.
    title: str


@dataclass(frozen=True)
class History:
    """Each column holds equally many transfers, in the order in which they closed."""

    rows: dict[Party, list[Cell]]
    labels: list[tuple[float, str]]  # with their places, as percentages of the width
    per_column: int


def history(results: Sequence[TransferAudit]) -> History:
    """Of confirmed transfers, of which there is at least one."""
    dated = sorted(((r.closed_at, r) for r in results if r.closed_at), key=lambda pair: pair[0])
    size = -(-len(dated) // _MOST_COLUMNS)
    columns = [dated[k : k + size] for k in range(0, len(dated), size)]
    counts: dict[Party, dict[int, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for k, column in enumerate(columns):
        for _, result in column:
            for party, share in shares(result.certificate, result.standby):
                counts[party][k][_kind(share)] += 1
    spans = [_span(column) for column in columns]
    rows = {
        party: [_cell(own[k], span) for k, span in enumerate(spans)]
        for party, own in counts.items()
    }
    step, spelling = -(-len(columns) // _MOST_LABELS), _spelling(dated[-1][0] - dated[0][0])
    labels = [
        (100 * k / len(columns), f"{columns[k][0][0]:{spelling}}")
        for k in range(0, len(columns), step)
    ]
    return History(rows, labels, size)


def _kind(share: Share) -> str:
    if isinstance(share, Cause):
        return "unblamed" if Reason(share).blame == "none" else "blamed"
    return "paid" if share == "certified" else "stood"


def _span(column: list[tuple[datetime, TransferAudit]]) -> str:
    (time, first), (_, last) = column[0], column[-1]
    names = first.transfer if first is last else f"{first.transfer} to {last.transfer}"
    return f"{names}, from {time:%Y-%m-%d %H:%M:%S}"


def _cell(counts: Counter[str], span: str) -> Cell:
    parts = [(kind, counts[kind]) for kind in KINDS if counts[kind]]
    said = "; ".join(f"{counted(count, 'transfer')} {KINDS[kind]}" for kind, count in parts)
    return Cell(parts, f"{span}: {said}" if parts else "")


def _spelling(span: timedelta) -> str:
    if span > timedelta(days=10):
        return "%Y-%m-%d"
    return "%m-%d %H:%M" if span > timedelta(hours=6) else "%H:%M:%S"

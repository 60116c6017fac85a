"""An audit as one HTML page, which has no script and loads nothing."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from nbart.audit import timeline
from nbart.audit.ledger_forms import OwnerRow, cells, owner_rows
from nbart.audit.page.node_history import KINDS, history
from nbart.audit.results import (
    OTHER_FILES,
    Status,
    TransferAudit,
    facts,
    is_faulty,
    reliability,
    severity,
    terms_in_words,
    worst,
)
from nbart.audit.timeline import Axis, AxisMark
from nbart.audit.totals import Totals
from nbart.model.certificate import Outcome
from nbart.model.names import Party, Role, counted, listed
from nbart.model.reasons import Reason
from nbart.model.shape import Shape

if TYPE_CHECKING:
    import jinja2

_PANEL_LANES = 48
_CELLS = {
    "seal": "vouched, with its block",
    "vote": "vouched, by its summary",
    "bad": "its block failed",
    "gap": "not vouched",
    "mute": "no report that counts",
}
_OUTCOMES = {
    Outcome.COMPLETE: "It closed when every consumer had vouched for every producer.",
    Outcome.GRACE: "It closed when no new evidence had come for the grace period.",
    Outcome.TIMEOUT: "It closed when the observer's time ran out, or only standbys were missing.",
    Outcome.FAILED: "It failed, because more producers disagree than its terms tolerate.",
}


def html_page(results: Iterable[TransferAudit]) -> str:
    """One self-contained page on these transfers. It opens with their summary."""
    results = sorted(results, key=lambda r: (r.passed, -severity(r.log), not r.findings))
    transfers = [result for result in results if result.transfer != OTHER_FILES]
    confirmed = [result for result in transfers if result.confirmed]
    rows = Totals(confirmed).rows({n: o for r in confirmed for n, o in r.owners.items()})
    observers = {result.terms.observer for result in confirmed if result.terms}
    owners = owner_rows(rows, observers) if any(row.owner or row.calls for row in rows) else ()
    page = _template().render(
        results=transfers,
        other_faults=[f for r in results if r.transfer == OTHER_FILES for f in r.findings],
        status=worst(result.log for result in results),
        tally=Counter(result.log for result in transfers),
        confirmed=confirmed,
        rows=rows,
        owners=sorted(owners, key=lambda row: -row.credit),
        figures=list(_figures(transfers, owners)),
        kinds=Counter(finding.kind for r in results for finding in r.findings).most_common(),
    )
    return page.encode(errors="backslashreplace").decode()  # a path need not be Unicode


def _figures(
    transfers: list[TransferAudit], owners: Sequence[OwnerRow]
) -> Iterator[tuple[str, str]]:
    yield "confirmed", _number(sum(result.confirmed for result in transfers))
    yield "did not pass", _number(sum(not result.passed for result in transfers))
    if pruned := sum(result.pruned for result in transfers):
        yield "pruned once paid", _number(pruned)
    if owners:
        tasks = [r.statement.earned for r in transfers if r.statement and r.confirmed]
        yield "owners", _number(len(owners))
        yield "calls", _number(sum(task.calls for task in tasks))
        yield "unchecked calls", _number(sum(task.calls for task in tasks if task.unchecked))
        yield "credit, to all earners", _number(math.fsum(row.credit for row in owners))


def _number(number: float) -> str:
    return f"{number:,}" if isinstance(number, int) else f"{number:,.12g}"


@cache
def _template() -> "jinja2.Template":
    import jinja2  # slow to import, and most audits make no page

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nbart.audit.page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    words = cells, counted, facts, is_faulty, listed, reliability, terms_in_words
    for function in (*words, history, timeline.origin, _chart, _grid, _number, _withheld):
        environment.globals[function.__name__.lstrip("_")] = function
    environment.globals.update(CELLS=_CELLS, KINDS=KINDS, OUTCOMES=_OUTCOMES, Status=Status)
    return environment.get_template("page.html")


def _withheld(result: TransferAudit) -> list[tuple[Role, Reason, list[str]]]:
    """Members with the same reason share a row, and the best-founded reasons come first."""
    groups: dict[tuple[Role, Reason], list[str]] = {}
    if verdict := result.certificate:
        for role, withheld in (
            (Role.PRODUCER, verdict.withheld_producers),
            (Role.CONSUMER, verdict.withheld_consumers),
        ):
            for node, reason in withheld.items():
                groups.setdefault((role, reason), []).append(node)
    rows = [(role, reason, nodes) for (role, reason), nodes in groups.items()]
    return sorted(rows, key=lambda row: ("proven", "reported", "none").index(row[1].blame))


def _grid(result: TransferAudit) -> dict[str, list[str]]:
    """For each producer, a key of _CELLS for each consumer."""
    terms = result.terms
    if terms is None or not result.vouches:
        return {}
    bounds = terms.faulty_producers, terms.faulty_consumers, terms.blocks
    shape = Shape(len(terms.producers), len(terms.consumers), *bounds)

    def cell(producer: str, consumer: str, sends_block: bool) -> str:
        if consumer not in result.vouches:
            return "mute"
        if producer in result.vouches[consumer]:
            return "seal" if sends_block else "vote"
        return "bad" if producer in result.bad_blocks[consumer] else "gap"

    rows = {}
    for i, producer in enumerate(terms.producers):
        conset = set(shape.conset(i))
        rows[producer] = [cell(producer, c, j in conset) for j, c in enumerate(terms.consumers)]
    return rows


@dataclass(frozen=True)
class _Chart:
    panels: list[list[tuple[Party, list[AxisMark]]]]  # side by side, if there are many lanes
    ticks: list[AxisMark]
    folds: list[AxisMark]
    states: set[str]


def _chart(result: TransferAudit) -> _Chart:
    lanes = timeline.lanes(result)
    axis = Axis([seconds for moments in lanes.values() for seconds, _ in moments])
    rows = [(party, timeline.bars(axis, moments)) for party, moments in lanes.items()]
    size = -(-len(rows) // min(3, -(-len(rows) // _PANEL_LANES)))
    panels = [rows[k : k + size] for k in range(0, len(rows), size)]
    states = {moment.state for moment in result.timeline}
    return _Chart(panels, axis.ticks(8 if len(panels) == 1 else 5), axis.folds(), states)

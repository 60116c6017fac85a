"""The ledger: each node's rewards, over many transfers."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from nbart.audit.results import Status, TransferAudit, severity, standing
from nbart.audit.run import audit
from nbart.audit.sources import natural
from nbart.audit.trust import AnyPath
from nbart.cluster import Cluster
from nbart.model.names import Party, Role, counted
from nbart.model.reasons import Cause, Reason

_COLUMNS = ("node", "role", "joined", "certified", "withheld", "reasons")


@dataclass(frozen=True)
class LedgerRow:
    """One node in one role."""

    node: str
    role: Role
    joined: int
    certified: int
    withheld: int
    reasons: dict[Cause, int]  # how many rewards were withheld for each, the commonest first


@dataclass(frozen=True)
class Ledger:
    """`str()` gives it as a table."""

    counted: int  # transfers
    rows: tuple[LedgerRow, ...]
    skipped: dict[str, str]  # the transfers that are not counted, and why
    log: Status  # the worst among the observer's logs, where a missing one is open

    def document(self) -> dict[str, Any]:
        """The ledger as `nbart ledger --json` prints it."""
        rows = [dict(vars(row)) for row in self.rows]
        return {"counted": self.counted, "rows": rows, "skipped": dict(self.skipped)}

    def csv(self) -> str:
        # No cell can be a formula: each is a count, a word of ours, or a name from the auditor's
        # own cluster file, and a name starts with a letter or a digit.
        text = io.StringIO()
        csv.writer(text).writerows([_COLUMNS, *map(cells, self.rows)])
        return text.getvalue()

    def __str__(self) -> str:
        table = [_COLUMNS, *map(cells, self.rows)] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>><", widths)).rstrip() for row in table]
        lines += [f"not counted: {transfer}: {why}" for transfer, why in self.skipped.items()]
        left_out = f", {len(self.skipped)} not" if self.skipped else ""
        return "\n".join([*lines, f"{counted(self.counted, 'transfer')} counted{left_out}"])


def cells(row: LedgerRow) -> tuple[str, ...]:
    reasons = ", ".join(f"{count} {_brief(cause)}" for cause, count in row.reasons.items())
    return *map(str, (row.node, row.role, row.joined, row.certified, row.withheld)), reasons


def _brief(cause: Cause) -> str:
    blame = Reason(cause).blame
    return f"{cause.replace('_', ' ')} ({'no blame' if blame == 'none' else blame})"


def ledger(
    cluster: Cluster | AnyPath,
    paths: AnyPath | Iterable[AnyPath],
    *,
    observers: Iterable[str] = (),
    processes: int = 1,
) -> Ledger:
    """Audit these files and folders, and total the transfers whose observer's log is complete."""
    return total(audit(cluster, paths, observers=observers, processes=processes))


def total(results: Iterable[TransferAudit]) -> Ledger:
    outcomes: dict[Party, Counter[Cause | None]] = defaultdict(Counter)  # None is certified
    count, skipped, log = 0, {}, Status.COMPLETE
    for result in results:
        if not (result.confirmed and (verdict := result.certificate)):
            status, skipped[result.transfer] = _why_skipped(result)
            log = max(log, status, key=severity)
            continue
        count += 1
        for role, members, withheld in (
            (Role.PRODUCER, verdict.terms.producers, verdict.withheld_producers),
            (Role.CONSUMER, verdict.terms.consumers, verdict.withheld_consumers),
        ):
            for node in members:
                outcomes[Party(role, node)][withheld[node].cause if node in withheld else None] += 1
    parties = sorted(outcomes, key=lambda party: (party.role is Role.CONSUMER, natural(party.node)))
    return Ledger(count, tuple(_row(party, outcomes[party]) for party in parties), skipped, log)


def _row(party: Party, outcomes: Counter[Cause | None]) -> LedgerRow:
    reasons = {cause: count for cause, count in outcomes.most_common() if cause}
    withheld = sum(reasons.values())
    return LedgerRow(party.node, party.role, outcomes.total(), outcomes[None], withheld, reasons)


def _why_skipped(result: TransferAudit) -> tuple[Status, str]:
    for finding in result.findings:
        if finding.kind == "two_histories":
            return Status.TAMPERED, str(finding)
    if own := [log for log in result.logs if log.role is Role.OBSERVER]:
        best = min(own, key=lambda log: severity(log.status))
        return best.status, str(best)
    return Status.OPEN, standing(result)

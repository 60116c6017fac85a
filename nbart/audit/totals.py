"""Adding up what each node gets from verdicts and from statements of credit."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, TypeAlias

from nbart.audit.files.sources import natural
from nbart.audit.ledger_forms import LedgerRow, as_number
from nbart.audit.results import TransferAudit
from nbart.model.certificate import Certificate
from nbart.model.credit import EXACT, Statement
from nbart.model.names import Party, Role
from nbart.model.reasons import Cause

Share: TypeAlias = Cause | Literal["certified", "standby"]


def shares(verdict: Certificate | None, standby: Collection[str]) -> Iterator[tuple[Party, Share]]:
    """What each member gets from a transfer."""
    if verdict is None:
        return
    for role, members, withheld in (
        (Role.PRODUCER, verdict.terms.producers, verdict.withheld_producers),
        (Role.CONSUMER, verdict.terms.consumers, verdict.withheld_consumers),
    ):
        for node in members:
            if node not in withheld:
                yield Party(role, node), "certified"
            # Standing by excuses silence, and nothing that the node did.
            elif role is Role.PRODUCER and node in standby and withheld[node].blame == "none":
                yield Party(role, node), "standby"
            else:
                yield Party(role, node), withheld[node].cause


@dataclass
class _Account:
    shares: Counter[Share] = field(default_factory=Counter)
    bytes: int = 0
    calls: int = 0
    unchecked: int = 0
    credit: Decimal = Decimal(0)
    seconds: Decimal = Decimal(0)

    def add(self, other: "_Account") -> None:
        self.shares += other.shares
        self.bytes += other.bytes
        self.calls += other.calls
        self.unchecked += other.unchecked
        self.credit = EXACT.add(self.credit, other.credit)
        self.seconds = EXACT.add(self.seconds, other.seconds)


class Totals:
    def __init__(self, results: Iterable[TransferAudit] = ()) -> None:
        # By the party, and by the owner that a statement names. A verdict names none.
        self._accounts: dict[tuple[Party, str], _Account] = defaultdict(_Account)
        for result in results:
            self.add_verdict(result.certificate, result.standby, result.value_bytes or 0)
            if result.statement:
                self.add_credit(result.statement)

    def add_verdict(
        self, certificate: Certificate | None, standby: Collection[str], value_bytes: int
    ) -> None:
        for party, share in shares(certificate, standby):
            account = self._accounts[party, ""]
            account.shares[share] += 1
            account.bytes += value_bytes * (share == "certified")

    def add_credit(self, statement: Statement, certifies: bool = False) -> None:
        """With `certifies`, it also stands for the verdict, which its holder does not have."""
        task = statement.earned
        counts = task.calls, task.calls * task.unchecked, task.credit, task.seconds
        earned = _Account(Counter({"certified": int(certifies)}), 0, *counts)
        for earner in task.earners:
            self._accounts[Party(Role.PRODUCER, earner.name), earner.owner].add(earned)

    def rows(self, owners: Mapping[str, str] | None = None) -> tuple[LedgerRow, ...]:
        """Credit stays with the owner that the observer signed, whoever `owners` names since."""
        known = {party.node: owner for party, owner in self._accounts if owner} | dict(owners or {})
        merged: dict[tuple[Party, str], _Account] = defaultdict(_Account)
        for (party, owner), account in self._accounts.items():
            merged[party, owner or known.get(party.node, "")].add(account)
        rows = (_row(party, owner, account) for (party, owner), account in merged.items())
        return tuple(
            sorted(rows, key=lambda r: (r.role is Role.CONSUMER, natural(r.node), r.owner or ""))
        )


def _row(party: Party, owner: str, account: _Account) -> LedgerRow:
    own = account.shares
    reasons = {share: n for share, n in own.most_common() if isinstance(share, Cause)}
    return LedgerRow(
        party.node,
        party.role,
        own.total(),
        own["certified"],
        sum(reasons.values()),
        reasons,
        own["standby"],
        account.bytes,
        owner or None,
        account.calls,
        as_number(account.credit),
        as_number(account.seconds),
        account.unchecked,
    )

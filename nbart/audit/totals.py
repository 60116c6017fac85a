"""Making a ledger: which transfers count, what each node gets from them, and where it ends."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal, TypeAlias

from nbart.audit.checkpoint import Checkpoint, Mark, Unregistered, load_ledger
from nbart.audit.checks.all_transfers import Survey, each_path
from nbart.audit.checks.one_transfer import Audited, time_of
from nbart.audit.files.log_files import open_log
from nbart.audit.files.registers import Listed, RegisterCopy
from nbart.audit.files.sources import Index, natural
from nbart.audit.ledger_forms import Ledger, LedgerRow, LedgerTransfer
from nbart.audit.period import Period, When
from nbart.audit.results import Finding, Status, TransferAudit, reliability, severity, worst
from nbart.audit.trust import AnyPath, Trust
from nbart.cluster import Cluster
from nbart.errors import UsageError
from nbart.model.names import Party, Role
from nbart.model.reasons import Cause
from nbart.store.register_lines import Event

Share: TypeAlias = Cause | Literal["certified", "standby"]

_AGAINST_THE_OBSERVER = ("two_histories", "unlogged_report", "unregistered", "bad_register")
_HANDED_IN = ("bad_certificate", "bad_copy")


def ledger(
    cluster: Cluster | AnyPath,
    paths: AnyPath | Iterable[AnyPath],
    *,
    observers: Iterable[str] = (),
    processes: int = 1,
    since: When = None,
    until: When = None,
    after: Ledger | AnyPath | None = None,
) -> Ledger:
    """Audit these files and folders, and total the transfers whose observer's log is complete.

    `since` and `until` choose them by when they closed, and a day or a month counts whole. `after`
    is an earlier ledger, or its JSON file: only what that left unsettled is counted, and it raises
    CheckFailed unless the observer's register still has the history that it saw.
    """
    trust, period = Trust.of(cluster, observers), Period.of(since, until)
    if after is None:
        earlier = None
        survey = Survey.of(trust, Index(trust.keyring, each_path(paths), lenient=True))
    else:
        earlier = after.checkpoint if isinstance(after, Ledger) else load_ledger(Path(after))[0]
        survey = Survey.after(trust, each_path(paths), earlier)
        survey.registers.check_extends(earlier)
    books = _Books(survey, period, earlier)
    for audited in survey.audit([name for name in survey.index if books.wants(name)], processes):
        books.enter(audited)
    return books.close()


def shares(result: TransferAudit) -> Iterator[tuple[Party, Share]]:
    """What each member gets from a transfer."""
    if (verdict := result.certificate) is None:
        return
    for role, members, withheld in (
        (Role.PRODUCER, verdict.terms.producers, verdict.withheld_producers),
        (Role.CONSUMER, verdict.terms.consumers, verdict.withheld_consumers),
    ):
        for node in members:
            if node not in withheld:
                yield Party(role, node), "certified"
            # Standing by excuses silence, and nothing that the node did.
            elif (
                role is Role.PRODUCER and node in result.standby and withheld[node].blame == "none"
            ):
                yield Party(role, node), "standby"
            else:
                yield Party(role, node), withheld[node].cause


class Totals:
    def __init__(self, results: Iterable[TransferAudit] = ()) -> None:
        self._shares: dict[Party, Counter[Share]] = defaultdict(Counter)
        self._bytes: Counter[Party] = Counter()
        for result in results:
            self.add(result)

    def add(self, result: TransferAudit) -> None:
        for party, share in shares(result):
            self._shares[party][share] += 1
            self._bytes[party] += (result.value_bytes or 0) * (share == "certified")

    def rows(self) -> tuple[LedgerRow, ...]:
        order = sorted(self._shares, key=lambda p: (p.role is Role.CONSUMER, natural(p.node)))
        return tuple(map(self._row, order))

    def _row(self, party: Party) -> LedgerRow:
        own = self._shares[party]
        reasons = {share: n for share, n in own.most_common() if isinstance(share, Cause)}
        counts = own.total(), own["certified"], sum(reasons.values())
        return LedgerRow(
            party.node, party.role, *counts, reasons, own["standby"], self._bytes[party]
        )


class _Books:
    """A transfer is settled once a ledger has counted it, or a first ledger began after it."""

    def __init__(self, survey: Survey, period: Period, earlier: Checkpoint | None) -> None:
        self._survey, self._period, self._earlier = survey, period, earlier
        self._totals, self._transfers = Totals(), list[LedgerTransfer]()
        self._skipped: dict[str, str] = {}
        self._findings: list[Finding] = []
        self._log = Status.COMPLETE
        self._unregistered = {u.digest: u for u in (earlier.unregistered if earlier else ())}
        self._settled = set(self._unregistered)  # certificates' digests
        if earlier:
            self._settled.update(each.certificate for each in survey.registers.settled(earlier))
        else:
            closed = (each for register in survey.registers.all for each in register.closed)
            self._settled.update(e.certificate for e in closed if period.is_before(_closed_at(e)))
        self._settled.discard(b"")
        for status, finding in survey.registers.faults:
            self._note(status, finding)
        for owner, finding in survey.troubles():
            is_members = owner is not None and owner not in survey.trust.observers
            self._note(Status.COMPLETE if is_members else Status.OPEN, finding)

    def wants(self, name: str) -> bool:
        """Whether the name's logs are worth replaying."""
        listings = self._survey.registers.listings(name)
        if not listings or not all(map(self._is_passed_over, listings)):
            return True
        # An older use of the name, from before the register, shows as one more log.
        logs = self._survey.index.sources(name).logs
        observers = sum(party.role is Role.OBSERVER for _, party in logs)
        return self._earlier is None and observers > len(listings)

    def _is_passed_over(self, each: Listed) -> bool:
        is_settled = each.signed and each.certificate in self._settled
        return is_settled or self._period.excludes(_closed_at(each))

    def enter(self, audited: Audited) -> None:
        result, own, listed = audited.result, audited.own, audited.listed
        if listed and self._is_passed_over(listed):
            return
        if not (own and own.certificate and own.closed_at):
            return self._skip_unconfirmed(result, listed)
        digest = own.certificate.digest
        if digest in self._settled or self._period.is_after(own.closed_at):
            return
        # A crash may have kept the closing line from the register, and then the checkpoint carries
        # the certificate. What closed before the register began may have been paid by other means.
        if self._earlier and not (listed or self._survey.auditor.register_had_begun(own)):
            return self._note(Status.COMPLETE, _left_out(own))
        self._settled.add(digest)
        if not own.registered:
            self._unregistered[digest] = Unregistered(own.transfer, digest)
            _make_lasting(result)
        if self._period.is_before(own.closed_at):
            return
        self._totals.add(own)
        marks = own.registered, own.name_reused, own.weaker_terms
        length = own.value_bytes or 0
        self._transfers.append(LedgerTransfer(own.transfer, own.closed_at, length, digest, *marks))
        self._note_findings(result)

    def _note_findings(self, result: TransferAudit) -> None:
        """Those of a transfer that counts. What anyone could have made leaves the status alone."""
        for finding in result.findings:
            if finding.kind in _AGAINST_THE_OBSERVER:
                self._note(Status.TAMPERED if finding.node else Status.UNVERIFIED, finding)
            elif finding.kind in _HANDED_IN:
                self._note(Status.COMPLETE, finding)
        if any(each.node for each in result.findings if each.kind in _AGAINST_THE_OBSERVER):
            return  # that finding already says why its logs are bad
        for log in (log for log in result.logs if log.role is Role.OBSERVER):
            is_cut = log.status is Status.TRUNCATED and log.path not in self._survey.index.named
            if is_cut or log.status is Status.TAMPERED:
                self._note(Status.COMPLETE, Finding("bad_copy", None, str(log)))

    def _skip_unconfirmed(self, result: TransferAudit, listed: Listed | None) -> None:
        if result.certificate and result.certificate.digest in self._settled:
            return
        status, why = _why_unconfirmed(result)
        self._findings += [each for each in result.findings if each.kind == "bad_register"]
        if status is Status.OPEN and self._earlier and not listed:
            return  # it is from before the register, or only members have opened it
        if status is Status.OPEN and not (listed and listed.event is Event.CLOSED):
            times = [m.time for m in result.timeline if m.role is Role.OBSERVER]
            if times and (self._period.is_after(times[0]) or self._period.is_before(times[-1])):
                return
        self._skip(result.transfer, status, why)

    def _skip(self, name: str, status: Status, why: str) -> None:
        self._skipped[name] = "; ".join(filter(None, [self._skipped.get(name), why]))
        self._log = worst([self._log, status])

    def _note(self, status: Status, finding: Finding) -> None:
        self._findings.append(finding)
        self._log = worst([self._log, status])

    def close(self) -> Ledger:
        marks = [mark for register in self._survey.registers.all if (mark := self._mark(register))]
        self._transfers.sort(key=lambda each: each.closed_at)
        return Ledger(
            len(self._transfers),
            self._totals.rows(),
            self._skipped,
            self._log,
            tuple(self._transfers),
            tuple(self._findings),
            self._period.since,
            self._period.until,
            Checkpoint(tuple(marks), tuple(self._unregistered.values())),
        )

    def _is_extra(self, register: RegisterCopy) -> bool:
        """Whether it is a member's, beside the observer's own, and has none of what is counted."""
        own = {r.observer for r in self._survey.registers.all if r.own and r.signed_lines}
        if register.own or register.stands_for_own or register.observer not in own:
            return False
        counted = {each.digest for each in self._transfers}
        return counted.isdisjoint(each.certificate for each in register.closed)

    def _mark(self, register: RegisterCopy) -> Mark | None:
        floor = self._earlier and register.mark_in(self._earlier)
        if not floor and self._is_extra(register):
            return None  # or each later ledger would need a member to hand it in again
        seen = (
            each
            for each in reversed(register.closed)
            if (each.trusted and not self._period.is_after(_closed_at(each)))
            or (floor and each.line == floor.line)
        )
        if (last := next(seen, None)) is None:
            return None
        owed = (e.line for e in register.closed if e.certificate not in self._settled)
        skipped = tuple(line for line in owed if line <= last.line)
        return Mark(register.observer, last.line, last.hash, skipped)


def _closed_at(each: Listed) -> datetime | None:
    return time_of(each.time) if each.signed else None


def _make_lasting(result: TransferAudit) -> None:
    """A running observer may not have synced its log yet, and must never close it a second way."""
    for log in result.logs:
        if log.role is Role.OBSERVER and log.status is Status.COMPLETE:
            with suppress(UsageError), open_log(log.path, sync=True):
                pass


def _left_out(result: TransferAudit) -> Finding:
    text = f"{result.transfer} is from before the register, so a ledger after another leaves it out"
    return Finding("unregistered", None, text)


def _why_unconfirmed(result: TransferAudit) -> tuple[Status, str]:
    own = [log for log in result.logs if log.role is Role.OBSERVER]
    for kind, status in (
        ("two_histories", Status.TAMPERED),
        ("missing_log", Status.TRUNCATED),
        *[("bad_register", Status.UNVERIFIED)] * (not own),
    ):
        for finding in result.findings:
            if finding.kind == kind:
                return status, str(finding)
    if own:
        best = min(own, key=lambda log: severity(log.status))
        return best.status, str(best)
    return Status.OPEN, reliability(result)

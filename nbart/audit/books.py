"""Making a ledger: which transfers and statements count, and where it ends."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from nbart.audit.checkpoint import Checkpoint, Mark, Unregistered, load_ledger
from nbart.audit.checks.all_transfers import Survey
from nbart.audit.checks.one_transfer import Audited, time_of
from nbart.audit.files.log_files import open_log
from nbart.audit.files.on_disk import DiskSet, DiskTable
from nbart.audit.files.register_copy import Listed, RegisterCopy
from nbart.audit.files.sources import Index, natural
from nbart.audit.homes import Given, Holder
from nbart.audit.ledger_forms import Ledger, LedgerTransfer
from nbart.audit.own_credit import own_credit
from nbart.audit.period import Period, When
from nbart.audit.results import Finding, Status, TransferAudit, reliability, severity, spelt, worst
from nbart.audit.totals import Totals
from nbart.audit.trust import AnyPath, Trust
from nbart.cluster import Cluster
from nbart.errors import Error, UsageError
from nbart.model.names import Role, counted, listed
from nbart.store import pruned, settings
from nbart.store.register_lines import Event

_AGAINST_THE_OBSERVER = ("two_histories", "unlogged_report", "unregistered", "bad_register")
_HANDED_IN = ("bad_certificate", "bad_copy")


def ledger(
    cluster: Cluster | AnyPath,
    paths: AnyPath | Iterable[AnyPath] | None = None,
    *,
    observers: Iterable[str] = (),
    processes: int = 1,
    since: When = None,
    until: When = None,
    after: Ledger | AnyPath | None = None,
    member: str | None = None,
    pool_key: str | None = None,
) -> Ledger:
    """Audit these files and folders, and total the transfers whose observer's log is complete.

    A home stands for its cluster file and its state. A worker's home, or its file of statements,
    gives that worker's own credit, checked with `pool_key`. With `member`, only that node is
    totalled, and a closing certificate that it holds is enough.

    `since` and `until` choose them by when they closed, and a day or a month counts whole. `after`
    is an earlier ledger, or its JSON file: only what that left unsettled is counted, and it raises
    CheckFailed unless the observer's register still has the history that it saw.
    """
    given, period = Given.of(cluster, paths), Period.of(since, until)
    made = make_ledger(given, period, after, observers, processes, member, pool_key)
    return replace(made, transfers=tuple(made.transfers))


def make_ledger(
    given: Given,
    period: Period,
    after: Ledger | AnyPath | None = None,
    observers: Iterable[str] = (),
    processes: int = 1,
    member: str | None = None,
    pool_key: str | None = None,
) -> Ledger:
    """As `ledger`, but its `transfers` stay on disk, so that memory does not grow with them."""
    trust = None if given.cluster is None else Trust.of(given.cluster, observers)
    if trust and pool_key is not None:
        raise UsageError("the cluster file has the pool's key already. Give only one of the two.")
    if trust and member is not None and member not in trust.keyring:
        raise settings.unknown("node", member, list(trust.keyring))
    last = after if after is None or isinstance(after, Ledger) else load_ledger(Path(after))
    earlier = last.checkpoint if last else None

    def of_statements(holders: list[Holder]) -> Ledger:
        names = {member or holder.name for holder in holders}
        if last and "" not in names:
            _check_same_kind(last.members, names)
        return own_credit(holders, member, trust or pool_key, period, earlier)

    if trust is None or (given.holders and not given.paths):
        return of_statements(given.holders)
    if earlier is None:
        survey = Survey.of(trust, Index(trust.keyring, given.everything, lenient=True))
    else:
        survey = Survey.after(trust, given.everything, earlier)
    if member and not survey.registers.all and survey.index.statements:
        found = survey.index.statements.values()
        return of_statements([Holder(path) for path in found])
    if last:
        _check_same_kind(last.members, [member] if member else [])
        survey.registers.check_extends(last.checkpoint)
    books = _Books(survey, period, earlier, member)
    for audited in survey.audit(filter(books.wants, survey.index), processes):
        books.enter(audited)
    return books.close()


def _check_same_kind(earlier: Iterable[str], members: Iterable[str]) -> None:
    """One member's ledger settles nothing for anyone else."""
    if sorted(earlier) != sorted(members):
        was, wanted = (listed(sorted(names)) or "every node" for names in (earlier, members))
        raise UsageError(
            f"the earlier ledger is for {was}, and this one is for {wanted}. "
            "Give --after a ledger that the same command made."
        )


class _Books:
    """A transfer is settled once a ledger has counted it, or a first ledger began after it.

    Its statement of credit counts in the first ledger that sees it once the transfer is settled.
    """

    def __init__(
        self, survey: Survey, period: Period, earlier: Checkpoint | None, member: str | None
    ) -> None:
        self._survey, self._period, self._earlier, self._member = survey, period, earlier, member
        self._totals, self._transfers = Totals(), DiskTable[LedgerTransfer]()
        self._counted, self._pruned = DiskSet(), 0
        self._skipped: dict[str, str] = {}
        self._findings: list[Finding] = []
        self._log = Status.COMPLETE
        self._unregistered = {u.digest: u for u in (earlier.unregistered if earlier else ())}
        self._settled = DiskSet(self._unregistered)  # certificates' digests
        if earlier:
            settled = survey.registers.settled(earlier)
        else:
            closed = (each for register in survey.registers.all for each in register.closed)
            settled = (each for each in closed if period.is_before(_closed_at(each)))
        self._settled.update(each.certificate for each in settled if each.certificate)
        for status, finding in survey.registers.faults:
            self._note(status, finding)
        for status, finding in survey.credit_faults():  # anyone could have made a bad statement
            self._note(status if finding.kind == "unpaid_credit" else Status.COMPLETE, finding)
        for owner, finding in survey.troubles():
            is_members = owner not in (None, member, *survey.trust.observers)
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
        if self._member and not _has_member(own or result, self._member):
            return self._settle_unseen(listed)
        is_held = own is None and self._member is not None
        own = self._as_held(result) if is_held else own
        if not (own and own.certificate and own.closed_at):
            return self._skip_unconfirmed(result, listed)
        digest = own.certificate.digest
        if digest in self._settled or self._period.is_after(own.closed_at):
            return
        # A crash may have kept the closing line from the register, and then the checkpoint carries
        # the certificate. What closed before the register began may have been paid by other means.
        is_new = listed or is_held or self._survey.auditor.register_had_begun(own)
        if self._earlier and not is_new:
            return self._note(Status.COMPLETE, _left_out(own))
        self._settled.add(digest)
        if not own.registered:
            self._unregistered[digest] = Unregistered(own.transfer, digest)
            _make_lasting(result)
        if self._period.is_before(own.closed_at):
            return
        marks, length = (own.registered, own.name_reused, own.weaker_terms), own.value_bytes or 0
        self._totals.add_verdict(own.certificate, own.standby, length)
        self._transfers.put(
            f"{spelt(own.closed_at)} {natural(own.transfer)} {digest.hex()}",
            LedgerTransfer(own.transfer, own.closed_at, length, digest, *marks),
        )
        self._counted.add(digest)
        self._pruned += own.pruned
        self._note_findings(result)

    def _settle_unseen(self, listed: Listed | None) -> None:
        """A member is owed nothing for others' transfers, so its checkpoint need not list them."""
        if listed and listed.certificate:
            self._settled.add(listed.certificate)

    def _as_held(self, result: TransferAudit) -> TransferAudit | None:
        """By a closing certificate alone. That has no time, so the member's own clock dates it."""
        if not (result.certificate and result.certificate.closed):
            return None
        times = [moment.time for moment in result.timeline if moment.state == "closed"]
        if not (result.closed_at or times):
            for path in self._survey.index.sources(result.transfer).certificates:
                with suppress(OSError):
                    times.append(datetime.fromtimestamp(os.path.getmtime(path), UTC))
        return replace(result, closed_at=result.closed_at or min(times, default=None))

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
        registers, trust = self._survey.registers.all, self._survey.trust
        marks = Checkpoint(tuple(mark for register in registers if (mark := self._mark(register))))
        credited = self._enter_credit(marks)
        if self._member and not registers:
            self._note_pruned()
        return Ledger(
            len(self._transfers),
            tuple(r for r in self._totals.rows(trust.owners) if self._member in (None, r.node)),
            self._skipped,
            self._log,
            self._transfers,
            tuple(self._findings),
            self._period.since,
            self._period.until,
            Checkpoint(marks.registers, tuple(self._unregistered.values()), credited),
            after=self._earlier,
            pruned=self._pruned,
            members=(self._member,) if self._member else (),
            observers=trust.observers,
            keys=trust.observer_keys(),
        )

    def _enter_credit(self, marks: Checkpoint) -> tuple[bytes, ...]:
        """Returns the certificates whose statements are settled, and that the marks leave out."""
        registers, earlier = self._survey.registers, self._earlier
        paid = DiskSet()
        if earlier:
            paid.update(each.certificate for each, done in registers.statements(earlier) if done)
        beyond = dict.fromkeys(earlier.credited if earlier else ())
        for each, is_covered in registers.statements(marks):
            digest = each.certificate
            if digest not in self._settled:
                continue
            # Without an earlier ledger, what is settled and not counted is from before the period.
            is_due = digest not in paid and (earlier or digest in self._counted)
            if is_due and each.trusted and (statement := each.statement):
                self._totals.add_credit(statement)
                paid.add(digest)
            if is_covered:
                beyond.pop(digest, None)
            else:
                beyond[digest] = None
        return tuple(beyond)

    def _note_pruned(self) -> None:
        """A member keeps no verdict of what it prunes."""
        for folder in self._survey.index.pruned if self._earlier is None else ():
            with suppress(Error):
                gone = counted(pruned.count(Path(folder)), "transfer")
                text = f"this leaves out {gone}, paid and then pruned from {folder}"
                self._note(Status.COMPLETE, Finding("missing_log", None, text))

    def _is_extra(self, register: RegisterCopy) -> bool:
        """Whether it is a member's, beside the observer's own, and has none of what is counted."""
        own = {r.observer for r in self._survey.registers.all if r.own and r.signed_lines}
        if register.own or register.stands_for_own or register.observer not in own:
            return False
        return not any(each.certificate in self._counted for each in register.closed)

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


def _has_member(result: TransferAudit, node: str) -> bool:
    """Or may have, if its terms are unknown."""
    terms = result.terms
    return terms is None or node in (*terms.producers, *terms.consumers)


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

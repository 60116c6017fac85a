"""Replaying one log through the machine that wrote it, and noting what the others can check."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from datetime import datetime
from io import BytesIO
from pathlib import Path

from nbart.audit.files.log_files import Respelt, is_whole, open_log, respelt, whole_lines
from nbart.audit.files.sources import format_of
from nbart.audit.results import LogAudit, Moment, Status
from nbart.errors import CheckFailed, NewerFormat, UsageError
from nbart.model import records, statements
from nbart.model.certificate import Certificate
from nbart.model.keyring import UnknownKey
from nbart.model.messages import Report
from nbart.model.names import Party, Role, counted, listed
from nbart.model.terms import Outline, Roster
from nbart.protocol.evidence import Evidence
from nbart.protocol.observer import Observer
from nbart.protocol.predicates import qualifying_pairs
from nbart.protocol.replay import keyless_machine
from nbart.store.chain import EMPTY
from nbart.store.log import LOG_FORMAT, BadLine, Entry, LineSplitter, read_entries
from nbart.store.recovery import Recovery

_FIRST_STATES = {Role.PRODUCER: "encoding", Role.OBSERVER: "gathering"}


class ReplayedLog:
    """What one log holds, up to its first bad line. `content` is read in place of the file."""

    def __init__(self, path: Path, transfer: str, party: Party, content: bytes = b"") -> None:
        self._content = content
        self.path, self.transfer, self.party = path, transfer, party
        self.status, self.reason = Status.OPEN, ""
        self.bad_line: int | None = None
        self.roster: Roster | None = None
        self.evidence: Evidence | None = None  # an observer's
        self.head = EMPTY
        self.moments: list[Moment] = []
        self.certificates: list[Certificate] = []
        self.signed: set[tuple[str, bytes]] = set()  # each producer with each manifest's digest
        self.acknowledged: list[tuple[int, Report]] = []  # by line
        self.lengths: dict[bytes, int] = {}  # of the value, by each manifest's digest
        self.first_time = self.last_time = ""
        self._recovery: Recovery | None = None

    @property
    def closed(self) -> bool:
        return bool(self.certificates) and self.certificates[-1].closed

    def result(self) -> LogAudit:
        role, node = self.party
        lines = self.head.lines
        return LogAudit(self.path, node, role, self.status, lines, self.reason, self.bad_line)

    def condemn(self, line: int, reason: str) -> None:
        if self.status is not Status.TAMPERED:
            self.status, self.bad_line, self.reason = Status.TAMPERED, line, reason

    def set_aside(self, reason: str) -> None:
        """It cannot be checked, so it shows nothing, for or against anyone."""
        if self.status is not Status.TAMPERED:
            self.status, self.reason = Status.UNVERIFIED, reason
        self.roster = self.evidence = None
        self.moments, self.certificates, self.acknowledged, self.signed = [], [], [], set()

    def read(self, roster_of: Callable[[Outline], Roster]) -> None:
        try:
            with (
                nullcontext(BytesIO(self._content))
                if self._content
                else open_log(self.path) as file
            ):
                splitter = LineSplitter(file)
                self._replay(whole_lines(splitter), roster_of, splitter)
            if (
                self.status is Status.TAMPERED
                and not self._content
                and (copy := respelt(self.path))
            ):
                self._explain_respelling(copy, roster_of)
        except UsageError as error:
            self.set_aside(str(error).removesuffix("."))

    def _replay(
        self,
        lines: Iterable[bytes],
        roster_of: Callable[[Outline], Roster],
        splitter: LineSplitter | None = None,
    ) -> None:
        entries = read_entries(lines)
        try:
            for entry in entries:
                try:
                    self._feed(entry, roster_of)
                except UnknownKey as error:
                    _check_without_keys(entry, entries)
                    return self.set_aside(str(error))
            torn = splitter.torn if splitter else b""
            self._end(torn=bool(torn.strip()) and not is_whole(torn))
        except BadLine as error:
            self.condemn(error.line, error.reason)
        except NewerFormat:
            if self._content or format_of(self.path) > LOG_FORMAT:
                raise
            self.condemn(1, "its format is not that of the lines after it")

    def _explain_respelling(self, copy: Respelt, roster_of: Callable[[Outline], Roster]) -> None:
        again = ReplayedLog(self.path, self.transfer, self.party)
        again._replay(copy.lines, roster_of)
        advice = "Hashes cover the exact bytes, so audit the file as its node wrote it"
        if again.status is not Status.TAMPERED:
            self.reason = f"it has only been reformatted, and holds as nbart spells it. {advice}"
        elif copy.reordered:  # the order of a report's producers cannot be brought back
            self.reason = f"it has been reformatted, with its keys in another order. {advice}"
        elif again.head.lines > self.head.lines:
            self.reason = f"it has been reformatted, and entry {again.bad_line} is bad as well: "
            self.reason += again.reason

    def _end(self, torn: bool) -> None:
        lines = self.head.lines
        if self._recovery is None or not self._recovery.signed:
            self.reason = (
                f"it stops {'in mid-line ' if torn else ''}after {counted(lines, 'line')}, "
                f"without {self.party.node}'s closing signature"
            )
        elif torn:
            raise BadLine(lines + 1, "it comes after the signature that ends the log")
        else:
            self.status = Status.COMPLETE

    def _feed(self, entry: Entry, roster_of: Callable[[Outline], Roster]) -> None:
        record = entry.record
        recovery = self._recovery = self._recovery or self._open(entry, roster_of)
        roster = recovery.machine.roster
        try:
            recovery.feed(entry)
        except BadLine as error:
            if isinstance(record, records.Certified) and self.evidence:
                wronged = _wronged(record.certificate, self.evidence)
                raise BadLine(error.line, error.reason + wronged) from None
            raise
        # A live consumer has no cause to check its own signature, so its machine does not.
        if isinstance(record, records.ReportAcknowledged):
            statement = statements.report(roster, record.report.digest)
            if not roster.keys[self.party.node].verify(statement, record.report.signature):
                raise BadLine(entry.head.lines, f"{self.party.node} did not sign its report")
        self.head = entry.head
        self.first_time, self.last_time = self.first_time or entry.time, entry.time
        self._note(entry)

    def _open(self, entry: Entry, roster_of: Callable[[Outline], Roster]) -> Recovery:
        try:
            if not isinstance(entry.record, records.Opened):
                raise CheckFailed("a log must start with the event `opened`")
            if entry.transfer != self.transfer:
                raise CheckFailed("it belongs to another transfer")
            self.roster = roster_of(entry.record.terms)
            machine = keyless_machine(self.roster, self.party)
        except UnknownKey:
            raise
        except CheckFailed as error:
            raise BadLine(1, str(error)) from None
        self.evidence = machine.evidence if isinstance(machine, Observer) else None
        return Recovery(machine)

    def _note(self, entry: Entry) -> None:
        def enter(state: str, party: Party = self.party) -> None:
            time = datetime.fromisoformat(entry.time)
            self.moments.append(Moment(time, party.node, party.role, state))

        match entry.record:
            case records.SummaryReceived(producer, summary):
                self.signed.add((producer, summary.digest))
                self.lengths[summary.digest] = summary.manifest.value_bytes
            case records.StateChanged(state):
                enter(str(state))
            case records.Opened() if self.party.role in _FIRST_STATES:
                enter(_FIRST_STATES[self.party.role])
            case records.Produced(summary):
                self.signed.add((self.party.node, summary.digest))
                self.lengths[summary.digest] = summary.manifest.value_bytes
                enter("serving")
            case records.BoundsBroken():
                enter("failed")
            case records.ReportAcknowledged(report):
                self.acknowledged.append((entry.head.lines, report))
            case records.ReportReceived(report):
                self.lengths[report.manifest.digest] = report.manifest.value_bytes
                signers = (*report.summaries, *report.seals)
                self.signed.update((producer, report.manifest.digest) for producer in signers)
                self.signed.update((p, d.manifest_digest) for p, d in report.dissents.items())
                enter("reported", Party(Role.CONSUMER, report.consumer))
            case records.Certified(certificate) | records.CertificateReceived(certificate):
                if certificate.closed or not self.certificates:
                    enter("closed" if certificate.closed else "certifying")
                self.certificates.append(certificate)


def _check_without_keys(first: Entry, rest: Iterator[Entry]) -> None:
    """A log under unknown keys must still agree with itself. Raises BadLine."""
    assert isinstance(first.record, records.Opened)
    for entry in rest:
        record, line = entry.record, entry.head.lines
        if (entry.transfer, entry.party) != (first.transfer, first.party):
            raise BadLine(line, "it belongs to another transfer, node or role")
        if isinstance(record, records.Certified | records.CertificateReceived):
            certificate = record.certificate
            if (certificate.transfer, certificate.terms) != (first.transfer, first.record.terms):
                raise BadLine(1, f"its terms are not those of the certificate on line {line}")
        if isinstance(record, records.Certified) and record.certificate.log != entry.before:
            raise BadLine(line, "its certificate was signed over other lines than those before it")


def _wronged(certificate: Certificate, evidence: Evidence) -> str:
    """Whom a certificate treats otherwise than the evidence does."""
    if (pairs := qualifying_pairs(evidence.snapshot())) is None:
        return ""
    due = evidence.certificate(pairs, certificate.outcome, certificate.log)

    def differing(earned: Iterable[str], given: Iterable[str]) -> list[str]:
        return sorted({*earned} ^ {*given})

    names = differing(due.certified_producers, certificate.certified_producers)
    names += differing(due.certified_consumers, certificate.certified_consumers)
    return f" (it misjudges {listed(names)})" if names else ""

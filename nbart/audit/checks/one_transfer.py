"""Auditing the files of one name: replay each log, hold them against each other, and sum up."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, partial
from pathlib import Path

from nbart.audit.checks import cross_checks
from nbart.audit.checks.credit_checks import misfit_of
from nbart.audit.checks.cross_checks import Held, certificates_in
from nbart.audit.checks.log_replay import ReplayedLog
from nbart.audit.checks.name_uses import Use, uses_of
from nbart.audit.checks.pruned_verdicts import PrunedVerdicts, still_there
from nbart.audit.files.log_files import open_log
from nbart.audit.files.register_copy import Listed
from nbart.audit.files.sources import Sources, natural
from nbart.audit.files.write_ahead_files import restored
from nbart.audit.results import Finding, Status, TransferAudit, severity, worst
from nbart.audit.trust import Trust
from nbart.errors import CheckFailed, UsageError
from nbart.model.certificate import Certificate, check_certificate
from nbart.model.keyring import UnknownKey
from nbart.model.names import Party, Role
from nbart.model.terms import Outline, Roster
from nbart.store.certificates import parse_certificate
from nbart.store.files import read_text
from nbart.store.register_lines import Event
from nbart.store.write_ahead_records import Piece


@dataclass(frozen=True)
class Audited:
    result: TransferAudit
    # What the observer's own files confirm, whatever members hand in. The ledger counts this.
    own: TransferAudit | None
    listed: Listed | None


@dataclass(frozen=True)
class Auditor:
    trust: Trust
    folders: Mapping[str, str]  # the observers' own folders that were given. No log may lack there.
    began_at: Mapping[str, str]  # the time of each observer's register's first line
    pruned: PrunedVerdicts

    def audit(self, sources: Sources, listings: Sequence[Listed]) -> list[Audited]:
        """One for each transfer that has had this name."""
        verdict, found = self.pruned.verdict(listings), None
        while True:
            left = still_there(sources) if verdict else sources
            if found and left == sources:
                return found
            sources, found = left, self._audit(left, listings, verdict)
            if all(each.result.passed for each in found):
                return found
            # `nbart prune` may have taken its files while they were being read.
            if not verdict and (verdict := self.pruned.verdict(listings)):
                found = None

    def _audit(
        self, sources: Sources, listings: Sequence[Listed], pruned: Certificate | None
    ) -> list[Audited]:
        name, trusted = sources.transfer, [each for each in listings if each.trusted]
        roster_of = cache(partial(self.trust.roster, name))
        check_cutoff = partial(self.trust.check_cutoff, registered=[e.certificate for e in trusted])
        # The observer's log is read last: if it is still growing, it cannot seem to lag the others.
        places = sorted(sources.logs, key=lambda place: _order(place[1]))
        files, findings, doubts = _read_certificates(sources, roster_of, check_cutoff)
        logs = [_replay(sources, path, party, roster_of, findings) for path, party in places]
        for log in logs:
            if log.roster and self.trust.is_former(log.roster):
                _hold_to_cutoff(log, log.roster, check_cutoff)
        uses = uses_of(logs, files, trusted, self.began_at)
        reused = sum(use.is_proven for use in uses) > 1
        found = [self._judge(sources, use, reused, pruned) for use in uses]
        if pruned:
            closing = next(each for each in trusted if each.certificate == pruned.digest)
            found = [_unless_run_again(each, closing) for each in found]
        explained = any(log.status is Status.UNVERIFIED for log in logs)
        findings += [] if explained else doubts
        if not explained or any(each.own for each in found):
            findings += [_untrusted(each) for each in listings if not each.trusted]
        result = found[0].result
        if findings:
            unchecked = not result.logs and not trusted and len(listings) > 0
            status = Status.UNVERIFIED if unchecked else result.log
            result = replace(result, log=status, findings=(*findings, *result.findings))
        return [replace(found[0], result=result), *found[1:]]

    def _judge(
        self, sources: Sources, use: Use, reused: bool, pruned: Certificate | None
    ) -> Audited:
        name = sources.transfer
        observers = [log for log in use.logs if log.party.role is Role.OBSERVER]
        closing = use.listed if use.listed and use.listed.event is Event.CLOSED else None
        own = None
        if own_log := self._own_verdict(observers, closing):
            own = self._summary(name, use, own_log, own_log.certificates[-1], reused)
        elif pruned and closing and closing.certificate == pruned.digest:
            own = replace(
                self._summary(name, use, None, pruned, reused),
                log=Status.COMPLETE,
                confirmed=True,
                value_bytes=closing.value_bytes if pruned.manifest_digest else None,
                pruned=True,
            )

        released = use.files | certificates_in(log for log in use.logs if log not in observers)
        held = certificates_in(observers) | released
        forks = list(cross_checks.two_histories(observers, held)) or _unlisted(closing, held)
        findings = list(forks)
        for log in observers:
            if log.status is not Status.UNVERIFIED:
                cross_checks.hold_against(log, held, released)
            # Across two histories, each of these would be said of logs that do not belong together.
            if not forks and log.roster and not self.trust.is_former(log.roster):
                findings += cross_checks.unlogged_reports(log, use.logs)
        findings += cross_checks.two_manifests(use.logs) if not forks else ()

        main = min(observers, key=lambda log: (severity(log.status), -log.head.lines), default=None)
        # A member holds what the observer signed, true or not, so that is only a last resort.
        known = main.certificates if main else [certificate for certificate, _ in released.values()]
        certificate = None if forks else max(known, key=lambda c: c.log.lines, default=None)
        result = self._summary(name, use, main, certificate, reused)
        if own and own.pruned:
            result = replace(own, certificate=None) if forks else own
        cross_checks.note_other_terms(use.logs, result.terms)
        findings += self._against_register(own, use.listed) if own else ()
        missing = [] if main or result.pruned else list(self._missing(sources, closing, released))

        logs = sorted([*use.logs, *use.strays], key=lambda log: _order(log.party))
        statuses = [log.status for log in logs] + [Status.COMPLETE] * result.pruned
        statuses = statuses or [Status.TRUNCATED if released else Status.OPEN]
        if result.confirmed and result.certificate and result.certificate.abandoned:
            # Its members may be gone for good, and then their logs never end.
            statuses = [status for status in statuses if status is not Status.OPEN]
        statuses += [Status.TRUNCATED] * len(missing) + [Status.TAMPERED] * len(forks)
        moments = {moment: None for log in use.logs for moment in log.moments}  # copies repeat them
        result = replace(
            result,
            log=worst(statuses),
            confirmed=result.confirmed and not forks,
            logs=tuple(log.result() for log in logs),
            findings=tuple(dict.fromkeys(findings + missing)),
            timeline=tuple(sorted(moments, key=lambda moment: moment.time)),
        )
        return Audited(result, own, use.listed)

    def _own_verdict(
        self, observers: list[ReplayedLog], closing: Listed | None
    ) -> ReplayedLog | None:
        """The observer's complete log: the one that its register closes, or else its only one.

        Of several, it is the one in its place in the observer's folder. A member may hold another,
        from an earlier use of the name.
        """
        complete = [log for log in observers if log.status is Status.COMPLETE]
        ends = {log.certificates[-1].digest: log for log in complete}
        if closing:
            return ends.get(closing.certificate)
        if len(ends) == 1:
            return complete[-1]
        return next((log for log in complete if self._is_in_its_place(log)), None)

    def _is_in_its_place(self, log: ReplayedLog) -> bool:
        folder = self.folders.get(log.party.node)
        place = folder and os.path.abspath(Path(folder, log.transfer, "observer.jsonl"))
        return place == os.path.abspath(log.path)

    def _summary(
        self,
        name: str,
        use: Use,
        main: ReplayedLog | None,
        certificate: Certificate | None,
        reused: bool,
    ) -> TransferAudit:
        """What the observer's log `main` and this certificate say, without the other logs."""
        rosters = [log.roster for log in (main, *use.logs) if log and log.roster]
        terms = certificate.terms if certificate else rosters[0].outline if rosters else None
        evidence, listed = main.evidence if main else None, use.listed
        complete = main is not None and main.status is Status.COMPLETE
        closing = listed if listed and listed.event is Event.CLOSED else None
        closed_at = main.last_time if main and complete else closing.time if closing else ""
        lengths = {digest: n for log in use.logs for digest, n in log.lengths.items()}
        length = lengths.get(certificate.manifest_digest) if certificate else None
        standby = listed.standby if listed else ()
        members = (*terms.producers, *terms.consumers) if terms else ()
        return TransferAudit(
            name,
            log=main.status if main else Status.OPEN,
            confirmed=complete,
            certificate=certificate,
            terms=terms,
            logs=(),
            findings=(),
            timeline=(),
            vouches=_frozen(evidence.vouches if evidence else {}),
            bad_blocks=_frozen(evidence.bad_blocks if evidence else {}),
            opened_at=time_of(main.first_time if main and main.certificates else ""),
            closed_at=time_of(closed_at),
            value_bytes=closing.value_bytes if closing and not certificate else length,
            standby=standby if terms is None or _may_stand_by(standby, terms) else (),
            registered=closing is not None,
            name_reused=reused,
            weaker_terms=tuple(self.trust.weaknesses(terms)) if terms else (),
            statement=closing.statement if closing else None,
            owners={node: self.trust.owners[node] for node in members if node in self.trust.owners},
        )

    def _against_register(self, own: TransferAudit, listed: Listed | None) -> Iterator[Finding]:
        assert own.terms is not None
        observer, name = own.terms.observer, own.transfer
        if listed and listed.event is Event.CLOSED:
            said = time_of(listed.time), listed.value_bytes, listed.standby
            if said != (own.closed_at, own.value_bytes or 0, own.standby):
                text = f"line {listed.line} of {observer}'s register gives {name} a time, a length"
                yield Finding(
                    "bad_register", observer, f"{text} or standbys that its log rules out"
                )
            if why := misfit_of(own, self.trust):
                text = f"line {listed.credit_line} of {observer}'s register {why}"
                yield Finding("bad_register", observer, text)
        elif (listed is None or listed.event is Event.STOPPED) and self.register_had_begun(own):
            text = (
                f"{observer}'s register had begun when {name} closed, and does not list it: "
                "the register is an older copy or was cut, or an older nbart observed"
            )
            yield Finding("unregistered", None, text)

    def register_had_begun(self, result: TransferAudit) -> bool:
        """Whether its observer's register had begun when this transfer closed."""
        began_at = time_of(self.began_at.get(result.terms.observer, "") if result.terms else "")
        return bool(began_at and result.closed_at and began_at < result.closed_at)

    def _missing(
        self, sources: Sources, closing: Listed | None, released: Held
    ) -> Iterator[Finding]:
        """A member's certificate, or the register, proves that the observer has had a log."""
        proofs = [(c.terms.observer, f"the certificate in {path}") for c, path in released.values()]
        proofs += [(closing.observer, f"line {closing.line} of its register")] if closing else []
        for observer, proof in proofs[-1:]:
            if observer in self.folders and not self._came_late(sources, observer):
                name = sources.transfer
                text = f"{observer}'s log of {name} is missing from its folder: {proof} proves it"
                yield Finding("missing_log", observer, f"{text} had one")

    def _came_late(self, sources: Sources, observer: str) -> bool:
        """A running observer may have run a whole transfer since its folder was searched."""
        path = Path(self.folders[observer], sources.transfer, "observer.jsonl")
        if any(party.role is Role.OBSERVER for _, party in sources.logs) or not os.path.isfile(
            path
        ):
            return False
        log = ReplayedLog(path, sources.transfer, Party(Role.OBSERVER, observer))
        log.read(partial(self.trust.roster, sources.transfer))
        return log.status is Status.COMPLETE


def _unless_run_again(audited: Audited, pruned: Listed) -> Audited:
    """A node refuses a pruned transfer, unless its nbart is too old to know of pruning."""
    own, paid_at = audited.own, time_of(pruned.time)
    if not (own and own.terms and own.terms.digest == pruned.terms and own.closed_at and paid_at):
        return audited
    if own.closed_at <= paid_at:
        return audited
    text = f"{own.transfer} was run again after it had been paid and pruned"
    findings = (*audited.result.findings, Finding("two_histories", pruned.observer, text))
    result = replace(audited.result, log=Status.TAMPERED, confirmed=False, findings=findings)
    return replace(audited, result=result, own=None)


def _replay(
    sources: Sources,
    path: Path,
    party: Party,
    roster_of: Callable[[Outline], Roster],
    findings: list[Finding],
) -> ReplayedLog:
    """The log with what a write-ahead file adds to it, unless that makes it any worse."""
    # In this order, because a running node's file may grow past what it has written ahead.
    content = restored(path, sources.written_ahead.get(path, ()))
    log = ReplayedLog(path, sources.transfer, party)
    log.read(roster_of)
    if not content:
        return log
    longer = ReplayedLog(path, sources.transfer, party, content)
    longer.read(roster_of)
    if longer.status is Status.TAMPERED and longer.head.lines >= log.head.lines:
        if log.status in (Status.COMPLETE, Status.OPEN):
            text = f"a write-ahead file adds a bad line {longer.bad_line} to {path}"
            findings.append(Finding("bad_copy", None, f"{text}: {longer.reason}"))
            return log
    elif log.status is Status.COMPLETE or longer.head.lines < log.head.lines:
        return log
    return longer


def _order(party: Party) -> tuple[int, str]:
    return list(Role).index(party.role), natural(party.node)


def time_of(text: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    return None


def _frozen(sets: dict[str, set[str]]) -> dict[str, frozenset[str]]:
    return {name: frozenset(names) for name, names in sets.items()}


def _may_stand_by(names: tuple[str, ...], terms: Outline) -> bool:
    return len(names) <= terms.faulty_producers and set(names) <= set(terms.producers)


def _unlisted(closing: Listed | None, held: Held) -> list[Finding]:
    """A closing certificate other than the one that the register closes the transfer with."""
    return [
        cross_checks.fork(closing.observer, closing.transfer, path, "its register")
        for digest, (certificate, path) in held.items()
        if closing and certificate.closed and digest != closing.certificate
    ]


def _untrusted(closing: Listed) -> Finding:
    return Finding(
        "bad_register",
        None,
        f"line {closing.line} of {closing.observer}'s register closes {closing.transfer} with a "
        "key that the cluster file does not list, or with a former one past its checkpoint",
    )


def _hold_to_cutoff(
    log: ReplayedLog, roster: Roster, check_cutoff: Callable[[Roster, bytes], None]
) -> None:
    if not log.closed:
        log.certificates.clear()  # nothing tells these from a thief's
        return
    try:
        check_cutoff(roster, log.certificates[-1].digest)
    except UnknownKey as error:
        log.set_aside(str(error))


def _certificate_text(path: Path, pieces: Sequence[Piece]) -> str:
    """From a write-ahead file, if a power cut has left no whole certificate in the file itself."""
    with open_log(path) as file:
        text = read_text(path, "certificate") if file.read(1) else ""
    if pieces and ("\0" in text or not text.rstrip().endswith("}")):
        return pieces[0].data.decode("latin-1")
    return text


def _read_certificates(
    sources: Sources,
    roster_of: Callable[[Outline], Roster],
    check_cutoff: Callable[[Roster, bytes], None],
) -> tuple[Held, list[Finding], list[Finding]]:
    """Those that are genuine, those that are not, and those that the auditor's keys cannot tell."""
    genuine: Held = {}
    findings, doubts, seen = [], [], set()  # every node holds a copy, and one check does for all
    for path in sources.certificates:
        try:
            text = _certificate_text(path, sources.written_ahead.get(path, ()))
            if text in seen:
                continue
            certificate = parse_certificate(text, path)
            if certificate.transfer == sources.transfer:  # one folder may hold many transfers
                check_certificate(certificate, roster := roster_of(certificate.terms))
                with suppress(*() if certificate.closed else (UnknownKey,)):
                    check_cutoff(roster, certificate.digest)
                    genuine[certificate.digest] = certificate, path
            seen.add(text)
        except UnknownKey as error:
            doubts.append(Finding("bad_certificate", None, f"{path} cannot be checked: {error}"))
        except CheckFailed as error:
            findings.append(Finding("bad_certificate", None, f"{path} is not valid: {error}"))
        except UsageError as error:
            findings.append(Finding("bad_certificate", None, str(error).removesuffix(".")))
    return genuine, findings, doubts

"""Auditing one transfer: replay each of its logs, then hold them against each other.

Anyone can write a chain of lines, so only signatures count as proof against the observer. No file
that a member makes up can unseat a verdict that the observer's complete log bears out.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

from nbart.audit.replayed import Replayed
from nbart.audit.results import Finding, Status, TransferAudit, severity, worst
from nbart.audit.sources import Sources, natural
from nbart.audit.trust import Trust
from nbart.errors import CheckFailed, UsageError
from nbart.model.certificate import Certificate, check_certificate
from nbart.model.names import Role, counted, listed
from nbart.model.terms import Outline, Roster
from nbart.store.certificates import parse_certificate
from nbart.store.files import read_text

_Held = dict[bytes, tuple[Certificate, Path]]  # genuine certificates by digest, and a holder


def audit_transfer(trust: Trust, sources: Sources) -> TransferAudit:
    roster_of = cache(partial(trust.roster, sources.transfer))
    logs = [Replayed(path, sources.transfer, party) for path, party in sources.logs]
    logs.sort(key=lambda log: (list(Role).index(log.party.role), natural(log.party.node)))
    # The observer's log is read last: if it is still growing, it cannot seem to lag the others.
    released, findings = _read_certificates(sources, roster_of)
    for log in logs:
        log.read(roster_of)
    observers = [log for log in logs if log.party.role is Role.OBSERVER]
    released |= _certificates([log for log in logs if log not in observers])
    held = _certificates(observers) | released

    forks = list(_two_histories(observers, held))
    findings += forks
    for log in observers:
        _hold_against(log, held, released)
        findings += _unlogged_reports(log, logs)
    findings += _two_manifests(logs)

    main = min(observers, key=lambda log: (severity(log.status), -log.head.lines), default=None)
    # A member holds what the observer signed, true or not, so that is only a last resort.
    known = main.certificates if main else [certificate for certificate, _ in released.values()]
    certificate = None if forks else max(known, key=lambda c: c.log.lines, default=None)
    rosters = [log.roster for log in (main, *logs) if log and log.roster]
    terms = certificate.terms if certificate else rosters[0].outline if rosters else None
    _note_other_terms(logs, terms)
    status = worst([log.status for log in logs] or [Status.TRUNCATED])
    evidence = main.evidence if main else None
    moments = {moment: None for log in logs for moment in log.moments}  # copies repeat them
    return TransferAudit(
        sources.transfer,
        log=Status.TAMPERED if forks else status,
        confirmed=main is not None and main.status is Status.COMPLETE,
        certificate=certificate,
        terms=terms,
        logs=tuple(log.result() for log in logs),
        findings=tuple(dict.fromkeys(findings)),
        timeline=tuple(sorted(moments, key=lambda moment: moment.time)),
        vouches=_frozen(evidence.vouches if evidence else {}),
        bad_blocks=_frozen(evidence.bad_blocks if evidence else {}),
    )


def _frozen(sets: dict[str, set[str]]) -> dict[str, frozenset[str]]:
    return {name: frozenset(names) for name, names in sets.items()}


def _read_certificates(
    sources: Sources, roster_of: Callable[[Outline], Roster]
) -> tuple[_Held, list[Finding]]:
    genuine: _Held = {}
    findings, seen = [], set()  # every node holds a copy, and one check does for all
    for path in sources.certificates:
        try:
            if (text := read_text(path, "certificate")) in seen:
                continue
            certificate = parse_certificate(text, path)
            if certificate.transfer == sources.transfer:  # one folder may hold many transfers
                check_certificate(certificate, roster_of(certificate.terms))
                genuine[certificate.digest] = certificate, path
            seen.add(text)
        except CheckFailed as error:
            findings.append(Finding("bad_certificate", None, f"{path} is not valid: {error}"))
        except UsageError as error:
            findings.append(Finding("bad_certificate", None, str(error).removesuffix(".")))
    return genuine, findings


def _certificates(logs: list[Replayed]) -> _Held:
    return {c.digest: (c, log.path) for log in logs for c in log.certificates}


def _two_histories(observers: list[Replayed], held: _Held) -> Iterator[Finding]:
    """Two genuine certificates that no one log could hold."""
    if not held:
        return
    last, last_path = max(held.values(), key=lambda pair: (pair[0].log.lines, pair[0].closed))
    # A certificate signs all lines before it, so a log that has the last has all the others.
    proofs = [{c.digest for c in log.certificates} for log in observers]
    history = next((digests for digests in proofs if last.digest in digests), None)
    for digest, (other, path) in held.items():
        ends_it = other.closed or other.terms != last.terms or other.log.lines == last.log.lines
        if digest != last.digest and (ends_it or (history and digest not in history)):
            same = other.terms.observer == last.terms.observer
            signers = listed(dict.fromkeys((other.terms.observer, last.terms.observer)))
            yield Finding(
                "two_histories",
                last.terms.observer if same else None,
                f"{signers} signed two histories under the name {last.transfer}: "
                f"{path} holds one, and {last_path} another",
            )
            return


def _hold_against(log: Replayed, held: _Held, released: _Held) -> None:
    """Each genuine certificate must stand in the observer's log, at the line that it names."""
    own = {certificate.digest for certificate in log.certificates}
    proven = 0
    for digest, (certificate, path) in held.items():
        line, lines = certificate.log.lines + 1, log.head.lines
        differs = line <= lines or (line == lines + 1 and certificate.log != log.head)
        if digest not in own and (differs or log.closed):
            log.condemn(
                min(line, log.certificates[-1].log.lines + 1 if log.closed else lines),
                f"the certificate in {path} was signed over other lines than these",
            )
        # The observer signs its log before it lets a closing certificate out.
        line += certificate.closed and digest in released
        if log.status in (Status.OPEN, Status.TRUNCATED) and line > max(lines, proven):
            proven, log.status = line, Status.TRUNCATED
            log.reason = (
                f"it has {counted(lines, 'whole line')}, and the certificate in {path} "
                f"proves that it had {line}"
            )


def _unlogged_reports(observer: Replayed, logs: list[Replayed]) -> Iterator[Finding]:
    # A log that has not closed may be a copy from before the report came.
    if not observer.closed or observer.evidence is None:
        return
    node = observer.party.node
    for log in logs:
        for line, report in log.acknowledged if log.roster is observer.roster else ():
            if not observer.evidence.holds(report):
                consumer, closing = report.consumer, observer.certificates[-1].log.lines + 1
                observer.condemn(closing, f"it closes without a report from {consumer}")
                yield Finding(
                    "unlogged_report",
                    node,
                    f"{node} acknowledged a report from {consumer} and did not log it: "
                    f"its signature is in {log.path}, line {line}",
                )
                break


def _two_manifests(logs: list[Replayed]) -> Iterator[Finding]:
    # Under other terms the same value has another manifest, so those are kept apart.
    signed: dict[tuple[str, Roster | None], dict[bytes, str]] = defaultdict(dict)
    for log in logs:
        for producer, digest in log.signed:
            signed[producer, log.roster].setdefault(digest, log.party.node)
    for (producer, _), holders in sorted(signed.items(), key=lambda item: natural(item[0][0])):
        if len(holders) > 1:
            each = (f"{d[:4].hex()} (in {node}'s log)" for d, node in sorted(holders.items()))
            text = f"{producer} signed {len(holders)} manifests: {listed(each)}"
            yield Finding("two_manifests", producer, text)


def _note_other_terms(logs: list[Replayed], terms: Outline | None) -> None:
    """That is why such a log never closed."""
    for log in logs:
        if terms and log.roster and log.status is Status.OPEN and log.roster.outline != terms:
            log.reason += f"; its terms differ: {terms.difference(log.roster.outline)}"

"""What shows only when one transfer's logs and certificates are held against each other.

Anyone can write a chain of lines, so only signatures count as proof against the observer. No file
that a member makes up can unseat a verdict that the observer's complete log bears out.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from nbart.audit.checks.log_replay import ReplayedLog
from nbart.audit.files.sources import natural
from nbart.audit.results import Finding, Status
from nbart.model.certificate import Certificate
from nbart.model.names import counted, listed
from nbart.model.terms import Outline, Roster

Held = dict[bytes, tuple[Certificate, Path]]  # genuine certificates by digest, and a holder


def certificates_in(logs: Iterable[ReplayedLog]) -> Held:
    return {c.digest: (c, log.path) for log in logs for c in log.certificates}


def two_histories(observers: list[ReplayedLog], held: Held) -> Iterator[Finding]:
    """Two genuine certificates that no one log could hold."""
    if not held:
        return
    last, last_path = max(held.values(), key=lambda pair: (pair[0].log.lines, pair[0].closed))
    # A certificate signs all lines before it, so a log that has the last has all the others.
    proofs = [{c.digest for c in log.certificates} for log in observers]
    history = next((digests for digests in proofs if last.digest in digests), None)
    for digest, (other, path) in held.items():
        ends_it = other.closed or other.log.lines == last.log.lines
        if digest != last.digest and (ends_it or (history and digest not in history)):
            yield fork(last.terms.observer, last.transfer, path, last_path)
            return


def fork(observer: str, transfer: str, one: object, other: object) -> Finding:
    text = f"{observer} signed two histories under the name {transfer} and the same terms"
    return Finding("two_histories", observer, f"{text}: {one} holds one, and {other} another")


def hold_against(log: ReplayedLog, held: Held, released: Held) -> None:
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


def unlogged_reports(observer: ReplayedLog, logs: list[ReplayedLog]) -> Iterator[Finding]:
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


def two_manifests(logs: list[ReplayedLog]) -> Iterator[Finding]:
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


def note_other_terms(logs: list[ReplayedLog], terms: Outline | None) -> None:
    """That is why such a log never closed."""
    for log in logs:
        if terms and log.roster and log.status is Status.OPEN and log.roster.outline != terms:
            log.reason += f"; its terms differ: {terms.difference(log.roster.outline)}"

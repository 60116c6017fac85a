"""Telling apart the transfers that have had one name.

Other terms make another transfer. So does each new log that the register shows under the same
terms. Beyond those, two endings under the same terms are two histories of one transfer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nbart.audit.checks.cross_checks import Held, certificates_in
from nbart.audit.checks.log_replay import ReplayedLog
from nbart.audit.files.register_copy import Listed
from nbart.audit.results import Status
from nbart.model.names import Role
from nbart.store.register_lines import Event


@dataclass
class Use:
    """All that is known of one transfer."""

    logs: list[ReplayedLog] = field(default_factory=list)
    files: Held = field(default_factory=dict)  # its certificates that came as files
    listed: Listed | None = None
    # Logs that may be of another use of the name. They are shown, and prove nothing.
    strays: list[ReplayedLog] = field(default_factory=list)

    @property
    def is_proven(self) -> bool:
        """Anyone can make up a log that holds no certificate."""
        return bool(self.listed or self.files or any(log.certificates for log in self.logs))


def uses_of(
    logs: list[ReplayedLog], files: Held, listings: Sequence[Listed], began_at: Mapping[str, str]
) -> list[Use]:
    """At least one, and those in the register in its order."""
    held = certificates_in(logs) | files
    digests = dict.fromkeys(
        [
            *(each.terms for each in listings if each.event is Event.CLOSED),
            *(log.roster.digest for log in logs if log.roster and _is_observers(log)),
            *(certificate.terms.digest for certificate, _ in held.values()),
        ]
        or [each.terms for each in listings[-1:]]
    )
    uses = [
        use
        for digest in digests
        for use in _under_one_terms(
            [log for log in logs if log.roster and log.roster.digest == digest],
            {key: pair for key, pair in files.items() if pair[0].terms.digest == digest},
            [each for each in listings if each.terms == digest],
            began_at,
        )
    ] or [Use()]
    for log in logs:
        if not log.roster or log.roster.digest not in digests:
            lacking = (use for use in uses if all(log.party != own.party for own in use.logs))
            next(lacking, uses[0]).logs.append(log)
    return uses


def _under_one_terms(
    logs: list[ReplayedLog], files: Held, listings: list[Listed], began_at: Mapping[str, str]
) -> list[Use]:
    closed = {each.certificate: each for each in listings if each.event is Event.CLOSED}
    unclosed = [each for each in listings if each.event is not Event.CLOSED]
    earlier = [
        log.certificates[-1].digest
        for log in logs
        if _is_observers(log)
        and log.status is Status.COMPLETE
        and log.last_time < began_at.get(log.party.node, "")
        and log.certificates[-1].digest not in closed
    ]
    openings = sum(each.openings for each in (*closed.values(), *unclosed))
    allowed = openings + len(earlier[:1]) if openings else 0
    held = certificates_in(logs) | files
    ends = [*earlier[:1], *closed, *(digest for digest, (c, _) in held.items() if c.closed)]
    if allowed < 2 or not ends:
        return [Use(logs, files, next(iter([*closed.values(), *unclosed]), None))]

    uses = {end: Use(listed=closed.get(end)) for end in list(dict.fromkeys(ends))[:allowed]}
    last, unfinished = list(uses.values())[-1], Use(listed=next(iter(unclosed), None))
    for digest, pair in files.items():
        if pair[0].closed:
            uses.get(digest, last).files[digest] = pair
    for log in logs:
        if log.closed:
            uses.get(log.certificates[-1].digest, last).logs.append(log)
        elif _is_observers(log):
            (unfinished.strays if unfinished.logs else unfinished.logs).append(log)
        else:
            last.strays.append(log)
    if unfinished.logs:
        return [*uses.values(), unfinished]
    last.listed = last.listed or unfinished.listed
    return list(uses.values())


def _is_observers(log: ReplayedLog) -> bool:
    return log.party.role is Role.OBSERVER

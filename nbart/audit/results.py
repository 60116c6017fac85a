"""What an audit finds."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Any, Literal

from nbart.model import credit
from nbart.model.certificate import Certificate, no_verdict
from nbart.model.names import Role, counted, listed
from nbart.model.terms import Outline
from nbart.store.documents import to_document

OTHER_FILES = "(other files)"  # in place of a transfer's name, for faults that concern none


class Status(StrEnum):
    """What a log turned out to be, from best to worst."""

    COMPLETE = "complete"
    OPEN = "open"
    UNVERIFIED = "unverified"  # the auditor lacks a key, or a newer nbart, to check it with
    TRUNCATED = "truncated"
    TAMPERED = "tampered"


def severity(status: Status) -> int:
    return list(Status).index(status)


def worst(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=severity, default=Status.COMPLETE)


@dataclass(frozen=True)
class LogAudit:
    """One log file, replayed."""

    path: Path
    node: str
    role: Role
    status: Status
    lines: int  # how many of them replayed
    reason: str = ""  # why it is not complete
    bad_line: int | None = None  # the first, if it is tampered

    def __str__(self) -> str:
        if self.status is Status.COMPLETE:
            return f"{self.path} is complete"
        where = f" at line {self.bad_line}" if self.bad_line else ""
        return f"{self.path} is {self.status}{where}: {self.reason}"


@dataclass(frozen=True)
class Finding:
    """Something that shows only when logs and certificates are laid side by side."""

    kind: Literal[
        "two_manifests",
        "unlogged_report",
        "two_histories",
        "missing_log",
        "unregistered",
        "bad_register",
        "bad_certificate",
        "bad_copy",
        "unreadable",
        "bad_statement",
        "unpaid_credit",
    ]
    node: str | None  # whose own signatures prove it at fault
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Moment:
    """A node entered a state, by its own clock. `reported` is by the observer's."""

    time: datetime
    node: str
    role: Role
    state: str


@dataclass(frozen=True)
class TransferAudit:
    """All that the given logs and certificates show of one transfer."""

    transfer: str
    log: Status  # the worst among its logs
    confirmed: bool  # a complete log of the observer's bears the verdict out
    certificate: Certificate | None  # the last that holds up
    terms: Outline | None
    logs: tuple[LogAudit, ...]
    findings: tuple[Finding, ...]
    timeline: tuple[Moment, ...]
    vouches: dict[str, frozenset[str]]  # the producers, by each consumer whose report counts
    bad_blocks: dict[str, frozenset[str]]  # likewise
    opened_at: datetime | None = None  # by the observer's clock, where it has signed that
    closed_at: datetime | None = None  # likewise
    value_bytes: int | None = None
    standby: tuple[str, ...] = ()  # the producers that the observer did not wait for
    registered: bool = False  # the observer's register closes it
    name_reused: bool = False  # another transfer has the same name
    weaker_terms: tuple[str, ...] = ()  # how its terms tolerate less than the cluster file's
    pruned: bool = False  # its logs were removed once paid, and its certificate has no signature
    statement: credit.Statement | None = None  # of its credit, from the register
    owners: dict[str, str] = field(default_factory=dict)  # its members', by the cluster file

    @property
    def passed(self) -> bool:
        """Whether every log is complete, and every certificate genuine."""
        return self.log is Status.COMPLETE and not is_faulty(self)

    def verdict(self) -> dict[str, Any]:
        """The transfer as `nbart audit --json` prints it."""
        verdict = self.certificate.verdict() if self.certificate else no_verdict(self.transfer)
        return verdict | {
            "log": str(self.log),
            "confirmed": self.confirmed,
            "opened_at": spelt(self.opened_at),
            "closed_at": spelt(self.closed_at),
            "value_bytes": self.value_bytes,
            "terms": to_document(self.terms) if self.terms else None,
            "weaker_terms": list(self.weaker_terms),
            "standby": list(self.standby),
            "registered": self.registered,
            "name_reused": self.name_reused,
            "pruned": self.pruned,
            "credit": _credit_document(self.statement.earned) if self.statement else None,
            "logs": [vars(log) | {"path": str(log.path)} for log in self.logs],
            "findings": [dict(vars(finding)) for finding in self.findings],
            "timeline": [vars(m) | {"time": spelt(m.time)} for m in self.timeline],
        }


def _credit_document(earned: credit.Credit) -> dict[str, Any]:
    return {
        "calls": earned.calls,
        "credit": float(earned.credit),
        "seconds": float(earned.seconds),
        "unchecked": earned.unchecked,
        "earners": [{"node": each.name, "owner": each.owner or None} for each in earned.earners],
    }


def spelt(time: datetime | None) -> str | None:
    """A time as logs have it."""
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z") if time else None


def is_faulty(result: TransferAudit) -> bool:
    """Whether a check failed. A producer's lie is no such thing: the protocol allows for those."""
    return severity(result.log) > severity(Status.OPEN) or any(
        finding.kind != "two_manifests" for finding in result.findings
    )


def reliability(result: TransferAudit) -> str:
    """How far the verdict can be relied on, as a clause."""
    kinds = {finding.kind for finding in result.findings}
    if "unpaid_credit" in kinds:
        return "signed statements prove credit that is not paid"
    if result.transfer == OTHER_FILES:
        return "these faults concern no one transfer"
    if result.confirmed and result.pruned:
        return "its logs were pruned once paid, and the verdict is the one that the register signs"
    if result.confirmed:
        return "the observer's log is complete, and the verdict follows from its evidence"
    if "two_histories" in kinds:
        return "the observer signed two histories of it, so there is no verdict"
    if own := [log.status for log in result.logs if log.role is Role.OBSERVER]:
        return f"the observer's log is {min(own, key=severity)}, so the verdict is not confirmed"
    absent = "is missing" if "missing_log" in kinds else "was not given"
    return f"the observer's log {absent}, so the verdict is not confirmed"


def terms_in_words(terms: Outline) -> str:
    return (
        f"{counted(len(terms.producers), 'producer')} ({terms.faulty_producers} may lie), "
        f"{counted(len(terms.consumers), 'consumer')} ({terms.faulty_consumers} may lie), "
        f"{counted(terms.blocks, 'block')}, observed by {terms.observer}"
    )


def _earned_in_words(earned: credit.Credit) -> str:
    calls = counted(earned.calls, "unchecked call" if earned.unchecked else "call")
    return (
        f"{calls} in {credit.spelt(earned.seconds)} s earned {credit.spelt(earned.credit)} credit "
        f"for {listed(each.name for each in earned.earners)}"
    )


def facts(result: TransferAudit) -> str:
    """When it was and how large, as far as that is signed."""
    time, verb = (result.closed_at, "closed") if result.closed_at else (result.opened_at, "opened")
    parts = [
        f"{verb} {time:%Y-%m-%d %H:%M:%S} UTC" if time else "",
        "" if result.value_bytes is None else f"a value of {result.value_bytes:,} bytes",
        f"{', '.join(result.standby)} stood by" if result.standby else "",
        _earned_in_words(result.statement.earned) if result.statement else "",
        "its name was used more than once" if result.name_reused else "",
    ]
    return "; ".join(filter(None, parts))

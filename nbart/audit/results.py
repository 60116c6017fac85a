"""What an audit finds."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Any, Literal

from nbart.model.certificate import Certificate, no_verdict
from nbart.model.names import Role
from nbart.model.terms import Outline


class Status(StrEnum):
    """What a log turned out to be, from best to worst."""

    COMPLETE = "complete"
    OPEN = "open"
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

    kind: Literal["two_manifests", "unlogged_report", "two_histories", "bad_certificate"]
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
            "logs": [vars(log) | {"path": str(log.path)} for log in self.logs],
            "findings": [dict(vars(finding)) for finding in self.findings],
            "timeline": [vars(m) | {"time": _spelt(m.time)} for m in self.timeline],
        }


def _spelt(time: datetime) -> str:
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


def is_faulty(result: TransferAudit) -> bool:
    """Whether a check failed. A producer's lie is no such thing: the protocol allows for those."""
    return result.log in (Status.TRUNCATED, Status.TAMPERED) or any(
        finding.kind != "two_manifests" for finding in result.findings
    )


def standing(result: TransferAudit) -> str:
    """How far the verdict can be relied on, as a clause."""
    if result.confirmed:
        return "the observer's log is complete, and the verdict follows from its evidence"
    if any(finding.kind == "two_histories" for finding in result.findings):
        return "the observer signed two histories of it, so there is no verdict"
    if own := [log.status for log in result.logs if log.role is Role.OBSERVER]:
        return f"the observer's log is {min(own, key=severity)}, so the verdict is not confirmed"
    return "the observer's log was not given, so the verdict is not confirmed"

"""What a log line can say. Class and field names are the log format: see docs/formats.md."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

from nbart.model.certificate import Certificate, Outcome
from nbart.model.messages import Alarm, Report, Summary
from nbart.model.terms import Outline


class State(StrEnum):
    """A consumer's states, spelt as in the paper."""

    INIT = "init"
    GOT_HASHES = "gotHashes"
    CONSUMED = "consumed"


@dataclass(frozen=True)
class Opened:
    terms: Outline


@dataclass(frozen=True)
class Produced:
    summary: Summary


@dataclass(frozen=True)
class SummaryReceived:
    producer: str
    summary: Summary


@dataclass(frozen=True)
class StateChanged:
    state: State


@dataclass(frozen=True)
class BlockVerified:
    producer: str
    seal: bytes


@dataclass(frozen=True)
class BlockRejected:
    producer: str


@dataclass(frozen=True)
class ValueCommitted:
    receipt: bytes


@dataclass(frozen=True)
class BoundsBroken:
    pass


@dataclass(frozen=True)
class ReportAcknowledged:
    report: Report
    signature: bytes  # the observer's


@dataclass(frozen=True)
class CertificateReceived:
    certificate: Certificate


@dataclass(frozen=True)
class ReportReceived:
    report: Report


@dataclass(frozen=True)
class ReportRejected:
    report: Report


@dataclass(frozen=True)
class AlarmReceived:
    alarm: Alarm


@dataclass(frozen=True)
class Peeled:
    """The exact search ran past its budget. From here on, the evidence is judged by peeling."""


@dataclass(frozen=True)
class Closing:
    outcome: Outcome


@dataclass(frozen=True)
class Abandoned:
    """In place of `Closing`: nobody qualifies, and the observer's operator has given up."""


@dataclass(frozen=True)
class Certified:
    certificate: Certificate


@dataclass(frozen=True)
class LogSigned:
    """The last line of a finished log. The log writes it, not the machine."""

    signature: bytes


Record: TypeAlias = (
    Opened
    | Produced
    | SummaryReceived
    | StateChanged
    | BlockVerified
    | BlockRejected
    | ValueCommitted
    | BoundsBroken
    | ReportAcknowledged
    | CertificateReceived
    | ReportReceived
    | ReportRejected
    | AlarmReceived
    | Peeled
    | Closing
    | Abandoned
    | Certified
    | LogSigned
)

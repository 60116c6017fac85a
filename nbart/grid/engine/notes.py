"""What the engine has to tell people, as data. `nbart.grid.explain` puts it into words."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias


@dataclass(frozen=True)
class Build:
    """What may make one worker compute other bits than another."""

    worker: str
    kind: str
    traits: Mapping[str, str]


# Progress.


@dataclass(frozen=True)
class ReplicaFailed:
    worker: str
    title: str
    why: str


@dataclass(frozen=True)
class GaveUpOn:
    worker: str


# Warnings.


class Harm(Enum):
    LIED = auto()
    DIFFERED = auto()  # from workers of other kinds, which floating point may explain
    WITHHELD = auto()
    REFUSED = auto()  # to take the agreed bytes in place of its own
    UNASKED = auto()  # it produced a value that it had guessed, or got from another
    HUNG = auto()
    DIED = auto()
    NEVER_BEGAN = auto()  # other work on its cluster may explain it
    MISBEHAVED = auto()


@dataclass(frozen=True)
class Harmed:
    worker: str
    domain: str | None  # if that answers for the worker
    harm: Harm
    detail: str  # the task's title, or the driver's own finding
    offences: int  # so far, or 0 if this harm is not one
    benched_s: float  # 0 if it is not benched
    task: str = ""  # in which it was outvoted, if that is the harm


@dataclass(frozen=True)
class MixedKinds:
    one: Build
    other: Build
    replicas: int


@dataclass(frozen=True)
class FewDomains:
    count: int
    replicas: int
    faulty: int


@dataclass(frozen=True)
class CannotConnect:
    one: str
    other: str


@dataclass(frozen=True)
class Shortage:
    """A warning while the task waits for workers, and its fault if none come."""

    title: str
    replicas: int
    faulty: int
    apart: bool  # `present` counts domains, and not workers
    present: int
    wait_s: float  # may be infinite


# Why a value cannot be had.


class Ending(Enum):
    """How a member's part in a task ended without a result."""

    FAILED = auto()  # it raised, or died, and `detail` says how
    SILENT = auto()
    NEVER_BEGAN = auto()
    LACKED_INPUT = auto()
    TIMED_OUT = auto()
    DECLINED = auto()
    WITHHELD = auto()  # its result from a comparison, or it did not take the agreed one


@dataclass(frozen=True)
class Trouble:
    worker: str
    ending: Ending
    detail: str = ""
    input: str = ""  # that it lacked


@dataclass(frozen=True)
class NoAgreement:
    title: str
    code: str
    faulty: int
    time_limit_s: float | None
    camps: tuple[tuple[Build, ...], ...]  # those who returned each result
    troubles: tuple[Trouble, ...]
    all_raised: bool
    trace: tuple[str, str] | None  # one worker, and its traceback


class Loss(Enum):
    HOLDERS_LEFT = auto()
    NOT_REPRODUCED = auto()  # its holders have left, and running it again gave other bytes
    NOT_SENT = auto()  # by `nodes`, who hold it
    NOT_RECEIVED = auto()  # by `nodes`, its consumers


@dataclass(frozen=True)
class Lost:
    title: str
    loss: Loss
    nodes: tuple[str, ...] = ()
    detail: str = ""


@dataclass(frozen=True)
class Raised:
    title: str
    summary: str


Progress: TypeAlias = ReplicaFailed | GaveUpOn
Concern: TypeAlias = Harmed | MixedKinds | FewDomains | CannotConnect | Shortage
Reason: TypeAlias = NoAgreement | Shortage | Lost | Raised

"""All that the engine can learn. What a worker says may be a lie, and may come late or never."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from nbart.grid.steps import DRIVER


class Fingerprint(NamedTuple):
    """What replicas agree on, and what each copy of a value is checked against."""

    size_bytes: int
    digest: bytes
    raw: bool = True  # a file's bytes, and not the pickled outcomes of calls


class Failure(NamedTuple):
    """An exception as text."""

    summary: str
    details: str = ""


class Vote(NamedTuple):
    """How a replica ended. With both parts, its outputs hold the exception as a result."""

    outputs: tuple[Fingerprint, ...] = ()
    failure: Failure | None = None


class Closeness(Enum):
    """How two results compare under a task's tolerance."""

    CLOSE = auto()  # every number is within it, and all else is equal
    NEAR = auto()  # within twice the tolerance, as two results are that are both close to a third
    FAR = auto()


@dataclass(frozen=True)
class Plan:
    """A task, without its code. No name of a task or a value is used twice."""

    name: str
    outputs: tuple[str, ...]  # each is also the name of that value's first transfer
    inputs: tuple[str, ...] = ()
    faulty: int = 1
    replicas: int = 3
    standby: bool = True
    consumers: tuple[str, ...] = ()  # without them, the outputs stay on the workers
    faulty_consumers: int = 0
    team: tuple[str, ...] = ()  # if given, nobody else runs it, and each member has a vote
    calls: int = 1  # a batch gives up sooner, so that it can be split
    title: str = "the function"
    code: str = "function"
    time_limit_s: float | None = None  # for each replica of the whole task, from when it begins
    carried: tuple[str, ...] = ()  # other tasks' outputs whose bytes are among its arguments
    earning_calls: int = 1  # that each who computes the task is credited with
    credit: Decimal = Decimal(1)  # for all of those calls together
    tolerant: bool = False  # results that differ are compared, and may still agree
    check: float = 1.0  # the chance that a trusted voter's result is checked by others

    @property
    def quorum(self) -> int:
        """How many must agree. It is F + 1, unless the team is larger than it has to be."""
        return self.replicas - self.faulty

    @property
    def is_only_returned(self) -> bool:
        """It has one result, which goes to the driver alone."""
        return self.consumers == (DRIVER,) and len(self.outputs) == 1

    @property
    def may_go_unchecked(self) -> bool:
        """A kept result never does, since its only copy would be with a worker that may lie."""
        return self.check < 1 and self.faulty > 0 and self.is_only_returned and not self.team


# From the caller.


@dataclass(frozen=True)
class Submitted:
    """The caller holds the plan's inputs, and from now on its outputs."""

    plan: Plan


@dataclass(frozen=True)
class Shared:
    """The driver has a value that no task made. The caller holds it, and it goes by copies."""

    value: str
    fingerprint: Fingerprint
    title: str = ""


@dataclass(frozen=True)
class Asked:
    """The caller wants a kept value on the driver."""

    value: str


@dataclass(frozen=True)
class Released:
    """The caller lets go of a value. A task whose outputs nobody wants is cancelled."""

    value: str


# About workers.


@dataclass(frozen=True)
class WorkerJoined:
    """One that has left may join again, with the same name, domain and place. It holds nothing."""

    name: str
    domain: str
    place: str  # in the backend, which a restarted worker inherits
    kind: str = ""
    slots: int = 1
    traits: Mapping[str, str] = field(default_factory=dict)  # for messages
    listens: bool = True  # two workers that do not cannot connect. The driver reaches everyone.


@dataclass(frozen=True)
class FirstWorkersJoined:
    """They take their turns by name, so that the first teams do not depend on who started first."""


@dataclass(frozen=True)
class WorkerLeft:
    name: str
    why: str = "it has left the grid"


@dataclass(frozen=True)
class WorkerSilent:
    """Its node has stopped answering, or answers again. It may be dead, or hold the GIL."""

    name: str
    silent: bool


@dataclass(frozen=True)
class Misbehaved:
    """The driver's own finding, such as a flood or a malformed message. It is an offence."""

    worker: str
    why: str


# From workers, and from the driver's own node.


@dataclass(frozen=True)
class ReplicaBegan:
    """It has left the backend's queue, and runs."""

    task: str
    worker: str


@dataclass(frozen=True)
class ReplicaDeclined:
    """The worker cannot run the task. This comes in place of ReplicaEnded."""

    task: str
    worker: str
    why: str


@dataclass(frozen=True)
class ReplicaEnded:
    task: str
    worker: str
    vote: Vote


@dataclass(frozen=True)
class Compared:
    """The driver's answer to a Compare."""

    task: str
    one: str
    other: str
    closeness: Closeness | None  # None if the driver could not get all the bytes
    withheld: tuple[str, ...] = ()  # those of the two that did not hand theirs over in time


@dataclass(frozen=True)
class Arrived:
    """The node has the value, and has checked it against its fingerprint."""

    value: str
    node: str


@dataclass(frozen=True)
class Moved:
    """More of the value has reached the node."""

    value: str
    node: str


@dataclass(frozen=True)
class Missed:
    """The node will not get the value by this route: a transfer's name, or a copy's source."""

    value: str
    node: str
    route: str
    why: str = ""


@dataclass(frozen=True)
class Unreachable:
    """The node waits for the value, and has no connection with this peer."""

    value: str
    node: str
    peer: str


@dataclass(frozen=True)
class Probed:
    """One node's answer to a Probe."""

    node: str
    peer: str
    connected: bool


@dataclass(frozen=True)
class TransferEnded:
    """From the observer. Without anyone certified, nobody is paid for the transfer."""

    value: str
    certified: bool
    unpaid: tuple[str, ...] = ()  # the producers that the certificate leaves out


@dataclass(frozen=True)
class Tick:
    """The engine's deadline has come."""


Event: TypeAlias = (
    Submitted
    | Shared
    | Asked
    | Released
    | WorkerJoined
    | WorkerLeft
    | WorkerSilent
    | FirstWorkersJoined
    | Misbehaved
    | ReplicaBegan
    | ReplicaDeclined
    | ReplicaEnded
    | Compared
    | Probed
    | Arrived
    | Moved
    | Missed
    | Unreachable
    | TransferEnded
    | Tick
)

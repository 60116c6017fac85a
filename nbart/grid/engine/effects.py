"""All that the engine can ask for. Orders to one node must reach it in the order given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum, auto
from typing import TypeAlias

from nbart.grid.engine.events import Failure, Fingerprint
from nbart.grid.engine.notes import Concern, Progress, Reason


@dataclass(frozen=True)
class Shipment:
    """A certified transfer's terms, by name, and the value that it carries."""

    name: str
    value: str
    fingerprint: Fingerprint
    producers: tuple[str, ...]
    consumers: tuple[str, ...]
    faulty_producers: int
    faulty_consumers: int


class Cause(Enum):
    RAISED = auto()  # the replicas raised
    DISPUTED = auto()  # their results differ
    KILLED = auto()  # their workers died
    TOO_FEW_WORKERS = auto()
    LOST = auto()  # nobody can supply the value
    TIMED_OUT = auto()  # the replicas ran past the task's time limit
    DECLINED = auto()  # too few workers can run it


@dataclass(frozen=True)
class Fault:
    cause: Cause
    reason: Reason
    input: str = ""  # the input from which this fault is inherited


@dataclass(frozen=True)
class Standing:
    """A voter's record."""

    agreements: int = 0
    offences: int = 0
    benched_s: float = 0.0  # from now
    streak: int = 0  # agreements in a row, each with another voter


@dataclass(frozen=True)
class Earnings:
    """What computing a task earns a voter, once, however many transfers the task takes."""

    task: str
    calls: int
    credit: Decimal
    seconds: float  # of the quickest of those who made the quorum, by the driver's clock


@dataclass(frozen=True)
class Side:
    """The replicas of a task that ended in one way."""

    workers: tuple[str, ...]
    domains: tuple[str, ...]  # one for each worker
    outputs: tuple[Fingerprint, ...]  # empty if they failed without a result
    failure: Failure | None


# For the backend.


@dataclass(frozen=True)
class Start:
    """Run a replica. The worker has a free slot, and all the inputs. It holds the outputs."""

    task: str
    worker: str
    inputs: Mapping[str, Fingerprint]


@dataclass(frozen=True)
class Halt:
    """A running replica is not wanted. A worker that can kill it does.

    Either way a ReplicaEnded comes when it ends, which is no vote and no offence.
    """

    task: str
    worker: str


# For the driver's observer.


@dataclass(frozen=True)
class Observe:
    """Answered by one TransferEnded."""

    shipment: Shipment
    standby: tuple[str, ...]
    earnings: Earnings
    agreeing: Mapping[str, str]  # the producers that have computed the value, with their voters


@dataclass(frozen=True)
class Expect:
    """Whom the observer does not wait for, from now on. Proven dissenters are never waited for."""

    transfer: str
    standby: tuple[str, ...]
    excused_producers: tuple[str, ...]
    excused_consumers: tuple[str, ...]
    agreeing: Mapping[str, str] = field(default_factory=dict)  # as in Observe, and never fewer


@dataclass(frozen=True)
class Expire:
    """End the transfer now, with whoever is certified."""

    transfer: str


# For the driver, which fetches the bytes that it needs for these by itself.


@dataclass(frozen=True)
class Compare:
    """Answered by one Compared, unless the task is finished first.

    The driver keeps the bytes until then, since a Copy may name it as their source.
    """

    task: str
    values: tuple[str, ...]
    one: str  # a worker that has one result, or the driver if it has that already
    one_outputs: tuple[Fingerprint, ...]  # one for each value
    other: str
    other_outputs: tuple[Fingerprint, ...]


@dataclass(frozen=True)
class Disputed:
    """A replica is outvoted, or the task fails because its results differ.

    It comes before the warning or the failure, and before any Drop of the sides' bytes.
    """

    task: str
    values: tuple[str, ...]
    sides: tuple[Side, ...]  # the agreed one first, if there is one
    outvoted: str = ""  # the worker, or nobody if the task fails


@dataclass(frozen=True)
class Caught:
    """The results that rest on the sole word of one of these voters may be wrong."""

    voters: tuple[str, ...]  # the worker's domain and its place, since either may have been one
    worker: str
    title: str  # of the task in which it was caught
    outvoted: bool  # or else it kept a result from being checked, by withholding it or by leaving


# For nodes, the driver's among them.


@dataclass(frozen=True)
class Produce:
    """Produce what this worker's replica computed, be it the agreed value or not."""

    node: str
    shipment: Shipment
    adopted: bool = False  # it has taken the agreed bytes in place of its own, and produces those


@dataclass(frozen=True)
class Consume:
    node: str
    shipment: Shipment


@dataclass(frozen=True)
class Abandon:
    """Give up every role in a transfer that will never close."""

    node: str
    transfer: str


@dataclass(frozen=True)
class Copy:
    """The node pulls the value from the source, in place of any copy of it that is under way."""

    node: str
    value: str
    fingerprint: Fingerprint
    source: str


@dataclass(frozen=True)
class Drop:
    """Remove the value, if it is there, and stop fetching it."""

    node: str
    value: str


@dataclass(frozen=True)
class Probe:
    """Both open a link with the other, and each says Probed within about 3 s, unless faulty."""

    node: str
    peer: str


# For the caller.


@dataclass(frozen=True)
class Agreed:
    task: str
    outputs: tuple[Fingerprint, ...]
    raised: bool  # then the outputs hold an exception, and come to the driver even if kept
    workers: tuple[str, ...]  # the first has computed these very bytes
    seconds: float  # of the quickest of those, by the driver's clock
    unchecked: str = ""  # the voter on whose sole word it rests, if no spot check was drawn


@dataclass(frozen=True)
class Ready:
    """The value is with its consumers, or with the driver that asked for it."""

    value: str


@dataclass(frozen=True)
class Failed:
    """The value cannot be had, or not any longer."""

    value: str
    fault: Fault


@dataclass(frozen=True)
class Settled:
    """Comes once for each output. `transfer` has its certificate, and is empty if none does."""

    value: str
    transfer: str


@dataclass(frozen=True)
class Finished:
    """No more replicas of the task will be started."""

    task: str


@dataclass(frozen=True)
class Note:
    """A line of progress."""

    task: str
    about: Progress


@dataclass(frozen=True)
class Warn:
    about: Concern


@dataclass(frozen=True)
class StandingChanged:
    """For the driver to store, and to give to its next engine."""

    voter: str
    standing: Standing


Effect: TypeAlias = (
    Start
    | Halt
    | Probe
    | StandingChanged
    | Observe
    | Expect
    | Expire
    | Compare
    | Disputed
    | Caught
    | Produce
    | Consume
    | Abandon
    | Copy
    | Drop
    | Agreed
    | Ready
    | Failed
    | Settled
    | Finished
    | Note
    | Warn
)

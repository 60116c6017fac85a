"""What travels on the grid's links: grid.proto as values. `codec` has their bytes.

Where the engine has an effect or an event for a thing, that is the message.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from nbart.grid.engine import effects, events
from nbart.grid.engine.events import Fingerprint, Vote
from nbart.model.certificate import Certificate
from nbart.model.control import NamedTerms
from nbart.model.terms import Member

# Of one vote. A batch of the usual sizes always fits, and a `chunksize` may not.
MAX_UNCHECKED_PARTS, MAX_UNCHECKED_BYTES = 2**14, 2**22

# From the driver.


@dataclass(frozen=True)
class Meet:
    """Later orders call this member by name. With `link`, copies may pass between the two."""

    member: Member
    link: bool = False
    secret: bytes = field(default=b"", repr=False)  # from which that member's tickets are made


@dataclass(frozen=True)
class Part:
    """That worker has left."""

    name: str


@dataclass(frozen=True)
class Supply:
    """Produce the value that this node computed, or the one that it holds with this digest."""

    value: str
    terms: NamedTerms
    digest: bytes = b""


@dataclass(frozen=True)
class Take:
    value: str
    fingerprint: Fingerprint
    terms: NamedTerms
    ignored: tuple[str, ...] = ()  # as in Ignore


@dataclass(frozen=True)
class Ignore:
    """For a consumer: the producers that have not been asked, and could only guess the value."""

    transfer: str
    ignored: tuple[str, ...]


@dataclass(frozen=True)
class TicketedCopy(effects.Copy):
    ticket: bytes  # which shows the source that the driver has ordered it


@dataclass(frozen=True)
class Certified:
    """The answer to a CertificateWanted."""

    value: str
    certificate: Certificate | None


@dataclass(frozen=True)
class Earned:
    """A signed statement of credit that names this worker."""

    statement: bytes


@dataclass(frozen=True, repr=False)
class Run:
    """Run a replica. Without `work`, that is too large to come along, and must be pulled."""

    task: str
    fingerprint: Fingerprint
    work: bytes
    inputs: Mapping[str, Fingerprint]
    ticket: bytes = b""  # with which the work is pulled


@dataclass(frozen=True)
class Stop:
    pass


Order: TypeAlias = (
    Meet
    | Part
    | Supply
    | Take
    | Ignore
    | effects.Abandon
    | TicketedCopy
    | effects.Drop
    | effects.Probe
    | Certified
    | Earned
    | Run
    | effects.Halt
    | Stop
)

# From a worker. The link says which, so no notice can speak for another.


@dataclass(frozen=True)
class Voted:
    task: str
    vote: Vote
    traces: Mapping[int, str]  # by the place of the call in its batch
    seconds: float = 0.0  # that the calls themselves took, by which later ones are batched
    unlike: str = ""  # one of the work's `sources` that this worker has in another form
    unchecked: Mapping[int, bytes] = field(default_factory=dict)  # as in a Report


@dataclass(frozen=True)
class CertificateWanted:
    value: str


Notice: TypeAlias = (
    events.ReplicaBegan
    | Voted
    | events.ReplicaDeclined
    | events.Arrived
    | events.Moved
    | events.Missed
    | events.Unreachable
    | events.Probed
    | CertificateWanted
)

# Between any two nodes.


@dataclass(frozen=True)
class Pull:
    copy: int  # the puller's own number for it
    value: str
    digest: bytes
    offset: int
    ticket: bytes = b""


@dataclass(frozen=True, repr=False)
class Piece:
    copy: int
    offset: int
    data: bytes  # none if the source does not have the value


# Enrolling in a pool, and joining its driver.


@dataclass(frozen=True)
class Enrol:
    key: str
    signature: bytes


@dataclass(frozen=True)
class Enrolled:
    name: str
    owner: str
    key: str


@dataclass(frozen=True)
class Knock:
    """The worker holds nothing, and asks for a Welcome."""


@dataclass(frozen=True)
class Leave:
    """The worker's owner has stopped it."""


@dataclass(frozen=True)
class Welcome:
    session: int
    release: str
    python: str


@dataclass(frozen=True)
class Join:
    release: str
    slots: int
    endpoint: str
    hostname: str
    traits: Mapping[str, str]
    leftovers: bytes = b""  # the tags of the replicas that it has from earlier drivers
    last_statement: bytes = b""  # that it has kept, as in Earned


@dataclass(frozen=True)
class Refused:
    why: str


@dataclass(frozen=True)
class OtherVersion:
    """Stands for a packet that this release cannot read."""

    version: int


Message: TypeAlias = (
    Order
    | Notice
    | Pull
    | Piece
    | Enrol
    | Enrolled
    | Knock
    | Welcome
    | Join
    | Leave
    | Refused
    | OtherVersion
)

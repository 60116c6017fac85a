"""What the engine knows of workers, tasks and values.

Dicts stand in for sets wherever they are walked, so that a run can be repeated.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from nbart.grid.engine.effects import Expect, Fault, Shipment
from nbart.grid.engine.events import Fingerprint, Plan, Vote


@dataclass(eq=False, slots=True, repr=False)
class Worker:
    """The driver has such a record too, since it holds values. A given team may name it."""

    name: str
    domain: str
    seat: str
    kind: str = ""
    slots: int = 0
    traits: Mapping[str, str] = field(default_factory=dict)
    alive: bool = True
    silent: bool = False
    hidden: bool = False  # it and some other worker could not connect
    # Its replicas, by task.
    teams: dict[str, "Replica"] = field(default_factory=dict)
    asked: dict[str, "Replica"] = field(default_factory=dict)
    running: dict[str, "Replica"] = field(default_factory=dict)  # also of tasks that are over
    values: dict[str, "Value"] = field(default_factory=dict)  # all that it may have bytes of
    transfers: int = 0
    ran: int = 0
    outvoted: int = 0

    @property
    def order(self) -> tuple[int, str]:
        """By name, with w10 after w9."""
        return len(self.name), self.name

    @property
    def load(self) -> int:
        return len(self.asked) + len(self.running)

    @property
    def free(self) -> bool:
        return self.load < self.slots

    @property
    def stuck(self) -> bool:
        running = self.running.values()
        return len(running) >= self.slots and all(replica.hung for replica in running)

    @property
    def frozen(self) -> bool:
        """Its silence has an innocent cause: a replica that holds the GIL stops the node too."""
        return self.silent and not self.stuck and bool(self.running)

    @property
    def responsive(self) -> bool:
        return self.alive and not self.silent and not self.stuck

    def reaches(self, other: "Worker") -> bool:
        """Two nodes connect if either can be dialled, so only a pair of hidden ones cannot."""
        return self is other or not (self.hidden and other.hidden)


class Stage(Enum):
    STANDING_BY = auto()
    ASKED = auto()  # it waits for its inputs, or for a slot
    RUNNING = auto()
    ENDED = auto()


@dataclass(eq=False, slots=True, repr=False)
class Replica:
    """One member's part in a task."""

    task: "Task"
    worker: Worker
    stage: Stage = Stage.STANDING_BY
    missing: dict[str, "Value"] = field(default_factory=dict)  # inputs
    since: float = 0.0  # when it was asked, and then when it started
    late: bool = False  # another is asked in its place
    hung: bool = False  # nothing waits for it
    vote: Vote | None = None

    @property
    def pending(self) -> bool:
        return self.stage is Stage.ASKED or self.stage is Stage.RUNNING

    @property
    def right(self) -> bool:
        """Whether it holds the agreed outputs, by its own word."""
        agreed = self.task.agreed
        return agreed is not None and self.vote is not None and camp(self.vote) == camp(agreed)


def camp(vote: Vote) -> tuple[tuple[Fingerprint, ...], bool]:
    """Tracebacks name each machine's own paths, so their text is no part of an agreement."""
    return vote.outputs, vote.failure is not None


@dataclass(eq=False, slots=True, repr=False)
class Task:
    plan: Plan
    inputs: list["Value"]
    outputs: list["Value"] = field(default_factory=list)
    unready: int = 0  # inputs that are not agreed yet
    unsettled: int = 0  # outputs
    passed_over: int = 0  # for tasks behind it
    placed: bool = False
    over: bool = False
    apart: bool = True  # a domain has one vote. If the grid has too few, a seat has.
    kind: str | None = None  # None for a mixed team
    team: dict[str, Replica] = field(default_factory=dict)  # the living members
    votes: dict[str, tuple[Worker, Vote]] = field(default_factory=dict)  # by voter
    agreed: Vote | None = None
    agreed_at: float = math.inf
    longest_s: float | None = None  # of the replicas that have ended
    seconds: dict[str, float] = field(default_factory=dict)  # by worker
    lacking: int = 0  # replicas that it wants asked now
    runs: int = 0
    lates: int = 0
    deaths: int = 0  # of workers while they ran it
    gone: list[tuple[Worker, str]] = field(default_factory=list)  # members who died, and how
    barred: list[tuple[Worker, str]] = field(default_factory=list)  # could not get the inputs
    doom: Fault | None = None  # an input cannot be had
    starving_since: float | None = None
    pressed: bool = False  # a transfer waits for holders that answer
    exhausted: bool = False  # it is agreed, and cannot be run again

    def voter(self, worker: Worker) -> str:
        if self.plan.team:
            return worker.name
        return worker.domain if self.apart else worker.seat


@dataclass(eq=False, slots=True, repr=False)
class Transfer:
    shipment: Shipment
    expected: Expect
    waiting: dict[str, None]  # consumers
    allowance_s: float  # how long nothing may move
    moved_at: float
    limit: float  # from then on, a consumer's word that it moves counts for nothing
    told: dict[str, float] = field(default_factory=dict)  # producers, and when
    arrived: int = 0
    excused: dict[str, None] = field(default_factory=dict)  # consumers
    stalled: bool = False
    expiring: bool = False

    @property
    def needed(self) -> int:
        return len(self.shipment.consumers) - self.shipment.faulty_consumers

    @property
    def delivered(self) -> bool:
        return self.arrived >= self.needed


@dataclass(eq=False, slots=True, repr=False)
class Need:
    """One node's want of one value."""

    node: Worker
    replicas: dict[str, Replica] = field(default_factory=dict)  # that wait for it, by task
    firm: bool = False  # it is wanted there for its own sake
    source: Worker | None = None  # of the copy that is under way
    due: float = math.inf
    limit: float = math.inf
    tried: set[str] = field(default_factory=set)
    round: int = 0
    why: str = ""


@dataclass(eq=False, slots=True, repr=False)
class Value:
    name: str
    maker: Task | None  # until it is settled
    title: str = ""
    consumers: tuple[str, ...] = ()
    faulty_consumers: int = 0
    stays: bool = False  # on the workers
    spread: int = 0  # how many separate workers should hold it
    held: bool = True  # by the caller
    users: dict[str, Task] = field(default_factory=dict)
    fingerprint: Fingerprint | None = None
    raised: str = ""  # it is a kept call's exception, with this text
    fault: Fault | None = None
    holders: dict[str, Worker] = field(default_factory=dict)
    nodes: dict[str, Worker] = field(default_factory=dict)  # all that may have bytes of it
    # Told to get it. A Drop could cross their word that it has come, which would then be believed.
    fetching: set[str] = field(default_factory=set)
    needs: dict[str, Need] = field(default_factory=dict)
    shunned: dict[str, Worker] = field(default_factory=dict)  # no copy got through to them
    transfer: Transfer | None = None
    attempts: int = 0
    announced: bool = False
    bereaved: bool = False  # a holder has left

    @property
    def wanted(self) -> bool:
        return self.held or bool(self.users)

    @property
    def settled(self) -> bool:
        return self.maker is None

    def touch(self, node: Worker) -> None:
        self.nodes[node.name] = node
        node.values[self.name] = self

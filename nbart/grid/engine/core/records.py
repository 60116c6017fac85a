"""What the engine knows of workers, tasks and values.

Dicts stand in for sets wherever they are walked, so that a run can be repeated.
"""

import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import TypeAlias

from nbart.grid.engine.core.limits import Limit, Turn
from nbart.grid.engine.effects import Agreed, Expect, Fault, Shipment
from nbart.grid.engine.events import Closeness, Fingerprint, Plan, Vote
from nbart.grid.engine.notes import Build, Trouble


class Risk(IntEnum):
    """From which replicas a value's holders are spared. Each level includes those before it."""

    SUSPECT = auto()  # those of a task under which a worker has died
    SURPLUS = auto()  # those that their task could do without
    ANY = auto()


Holding: TypeAlias = tuple[frozenset[str], Risk]  # with the names of all the holders


@dataclass(eq=False, slots=True, repr=False)
class Worker:
    """The driver has such a record too, since it holds values. A given team may name it.

    A worker that joins again gets a new record, so whatever refers to the old one finds it dead.
    """

    name: str
    domain: str
    place: str  # begins with the domain, so that it is unique, and never equal to a domain
    transfers: "Limit[Value]"
    copies_in: "Limit[Value]"
    copies_out: "Limit[Value]"
    kind: str = ""
    slots: int = 1
    traits: Mapping[str, str] = field(default_factory=dict)
    listens: bool = True
    alive: bool = True
    left_because: str = ""
    silent: bool = False
    woke_at: float = 0.0  # when its last silence ended
    received_at: float = -math.inf  # when it last got a value that it was told to get
    # The last values that it was told to get, and then to drop before it had said that they came.
    recalled: deque[str] = field(default_factory=lambda: deque(maxlen=64))
    # Its replicas, by task.
    teams: dict[str, "Replica"] = field(default_factory=dict)
    asked: dict[str, "Replica"] = field(default_factory=dict)
    running: dict[str, "Replica"] = field(default_factory=dict)  # also of tasks that are over
    values: dict[str, "Value"] = field(default_factory=dict)  # all that it may have bytes of
    holdings: dict[Holding, dict["Value", None]] = field(default_factory=dict)
    pairs: dict[str, "Pair"] = field(default_factory=dict)  # by the other worker
    bad_sources: set[str] = field(default_factory=set)  # places, which it asks last for a copy
    ran: int = 0
    outvoted: int = 0

    @property
    def order(self) -> tuple[int, str]:
        """By name, with w10 after w9."""
        return len(self.name), self.name

    @property
    def build(self) -> Build:
        return Build(self.name, self.kind, self.traits)

    @property
    def load(self) -> int:
        return len(self.asked) + len(self.running)

    @property
    def stuck(self) -> bool:
        running = self.running
        return len(running) >= self.slots and all(replica.hung for replica in running.values())

    @property
    def frozen(self) -> bool:
        """Its silence has an innocent cause: a replica that holds the GIL stops the node too."""
        return self.silent and not self.stuck and bool(self.running)

    @property
    def responsive(self) -> bool:
        return self.alive and not self.silent and not self.stuck

    def was_silent_since(self, time: float) -> bool:
        return self.silent or self.woke_at > time


@dataclass(eq=False, slots=True, repr=False)
class Pair:
    """Whether two workers can connect."""

    one: Worker
    other: Worker
    connected: bool | None = None  # a verdict stands until the next probe has one
    probed_at: float = 0.0
    probing: bool = False
    denials: tuple[str, ...] = ()  # who has said in this probe that they cannot
    failures: int = 0  # probes in a row
    retry_at: float = 0.0


class Stage(Enum):
    STANDING_BY = auto()
    ASKED = auto()  # it waits for its inputs, or for a slot
    RUNNING = auto()  # the backend has it, though perhaps only in its queue
    ENDED = auto()


@dataclass(eq=False, slots=True, repr=False)
class Replica:
    """One member's part in a task."""

    task: "Task"
    worker: Worker
    voter: str
    stage: Stage = Stage.STANDING_BY
    missing: dict[str, "Value"] = field(default_factory=dict)  # inputs
    since: float = 0.0  # when it was asked, then when it was started, and then when it began
    started_at: float = 0.0
    began: bool = False
    late: bool = False  # another is asked in its place
    hung: bool = False  # nothing waits for it
    halted: bool = False  # and its ending is no vote
    vote: Vote | None = None
    right: bool = False  # it has computed the agreed outputs, or has adopted them
    seconds: float = 0.0  # from its start to its vote
    judged: bool = False  # its vote has gone into its standing
    # With a tolerance, a vote for other bytes than the agreed ones takes these steps.
    unjudged: bool = False  # it waits for a comparison
    adopting: bool = False  # it is close enough, and waits for the agreed bytes
    adopted: bool = False
    missed_at: float | None = None  # since when it has kept the current step waiting

    @property
    def pending(self) -> bool:
        return self.stage is Stage.ASKED or self.stage is Stage.RUNNING

    @property
    def awaited(self) -> bool:
        return not self.hung and (self.pending or self.unjudged or self.adopting)

    @property
    def in_between(self) -> bool:
        """It has voted, and is neither outvoted nor able to produce the agreed bytes yet."""
        return self.unjudged or self.adopting

    def note_miss(self, now: float) -> None:
        if self.missed_at is None:
            self.missed_at = now


Camp: TypeAlias = tuple[tuple[Fingerprint, ...], bool]


def camp(vote: Vote) -> Camp:
    """Tracebacks name each machine's own paths, so their text is no part of an agreement."""
    return vote.outputs, vote.failure is not None


@dataclass(eq=False, slots=True, repr=False)
class Comparison:
    """One that the driver has been asked for."""

    pair: frozenset[Camp]
    sources: tuple[Worker, Worker]
    outputs: tuple[dict["Value", Fingerprint], dict["Value", Fingerprint]]
    since: float


@dataclass(eq=False, slots=True, repr=False)
class Comparisons:
    """Those of one tolerant task."""

    under_way: dict[tuple[str, str], Comparison] = field(default_factory=dict)  # by its sources
    found: dict[frozenset[Camp], Closeness] = field(default_factory=dict)
    fetched: set[tuple["Value", Fingerprint]] = field(default_factory=set)  # the driver has these
    misses: Counter[Worker] = field(default_factory=Counter)


@dataclass(eq=False, slots=True, repr=False)
class Tentative:
    """An agreement that nobody has been told of. `tasks/announcing.py` has the rules."""

    agreed: Agreed
    streaks_ended: int  # of the voter whose word it rests on, at that time
    # Of the last transfer, which has ended.
    transfer: str = ""
    crowded: bool = False
    certified: str = ""  # its name again, if it is an unchecked result's and has paid
    answer_due: float = -math.inf  # for the driver's node to say whether the value has come


@dataclass(eq=False, slots=True, repr=False)
class Death:
    """It counts against the worker once others have ended all the tasks that it was running."""

    worker: Worker
    since: float  # when it started the last of them
    at: float
    open_tasks: int


@dataclass(eq=False, slots=True, repr=False)
class Setbacks:
    """What has gone wrong in one task. Most tasks have none of it, and do not pay for it."""

    troubles: list[tuple[Worker, Trouble]] = field(default_factory=list)  # of former members
    # By voter: members that have left, and those of them that were running the task.
    losses: dict[str, int] = field(default_factory=dict)
    deaths: dict[str, int] = field(default_factory=dict)
    unjudged: list[Death] = field(default_factory=list)
    fatal_s: float = 0.0  # the longest that a replica ran before its worker died
    most_losses: int = 1  # a voter with more is passed over, while there are others
    excluded: dict[str, Worker] = field(default_factory=dict)  # by voter: no inputs, or timed out
    timed_out: list[Replica] = field(default_factory=list)
    declined: dict[str, Worker] = field(default_factory=dict)  # by place


@dataclass(eq=False, slots=True, repr=False)
class Task:
    plan: Plan
    inputs: list["Value"]
    outputs: list["Value"] = field(default_factory=list)
    unready: int = 0  # inputs that are not agreed yet
    unfinished: int = 0  # outputs of which it is still the maker
    passed_over: int = 0  # for tasks behind it
    placed: bool = False
    over: bool = False
    apart: bool = True  # a domain has one vote. If the grid has too few, a place has.
    kind: str | None = None  # None for a mixed team
    team: dict[str, Replica] = field(default_factory=dict)  # the living members
    votes: dict[str, Replica] = field(default_factory=dict)  # the first of each voter
    agreed: Vote | None = None
    agreed_at: float = math.inf
    backers: list[Replica] = field(default_factory=list)  # who made the quorum, the winner first
    tentative: Tentative | None = None
    comparisons: Comparisons | None = None  # if it is tolerant
    lone: Replica | None = None  # a trusted voter's, while it runs without a team
    drawn: Replica | None = None  # that replica, if its result is to be spot-checked
    unchecked: bool = False  # it is agreed on that replica's word
    longest_s: float | None = None  # of the replicas that have voted
    lacking: int = 0  # replicas that it wants asked now
    runs: int = 0
    setbacks: Setbacks | None = None
    input_fault: Fault | None = None
    awaits_workers_since: float | None = None
    needs_senders: bool = False  # a transfer waits for holders that answer
    needs_stragglers: bool = False  # a consumer lacks blocks that they may yet supply
    unpaid: bool = False  # no more transfers can be opened, so its outputs go by plain copies
    exhausted: bool = False  # it is agreed, and cannot be run again
    # Parties. `values/parties.py` has the rule that they serve.
    computed: set[str] = field(default_factory=set)
    named: dict[str, Worker] = field(default_factory=dict)  # as producers, in any of its terms
    informed: set[str] = field(default_factory=set)  # were sent an output before it was settled

    @property
    def quorum(self) -> int:
        """How many producers its transfers need."""
        return 1 if self.unchecked else self.plan.quorum

    @property
    def awaits_check(self) -> bool:
        """Whether the replica that was drawn still waits to be compared with the agreed result."""
        drawn = self.drawn
        is_member = drawn is not None and self.team.get(drawn.worker.name) is drawn
        return bool(drawn and is_member and drawn.unjudged and not drawn.hung)

    @property
    def quickest_s(self) -> float:
        return min(replica.seconds for replica in self.backers)

    def forget_agreement(self) -> None:
        self.agreed, self.agreed_at, self.backers, self.tentative = None, math.inf, [], None
        self.unchecked = self.needs_senders = self.needs_stragglers = False
        self.unpaid = self.exhausted = False
        self.awaits_workers_since = None
        self.computed.clear()

    def voter(self, worker: Worker) -> str:
        return worker.name if self.plan.team else self.party(worker)

    def party(self, worker: Worker) -> str:
        """Those who share what they see. It is the voter, unless the team is given."""
        return worker.domain if self.apart else worker.place

    @property
    def suspect(self) -> bool:
        """Whether it may be what kills its workers."""
        return bool(self.setbacks and self.setbacks.deaths) and self.agreed is None

    def set_back(self) -> Setbacks:
        self.setbacks = self.setbacks or Setbacks()
        return self.setbacks


@dataclass(eq=False, slots=True, repr=False)
class Transfer:
    shipment: Shipment
    expected: Expect
    waiting: dict[str, float]  # consumers, and when more last reached each
    members: dict[str, Worker]  # against whose limits it still counts
    allowance_s: float  # how long nothing may move
    opened_at: float
    moved_at: float
    limit: float  # from then on, a consumer's word that it moves counts for nothing
    crowded: bool  # its members had others open, so they may only be slow
    told: dict[str, float] = field(default_factory=dict)  # producers, and when
    told_at: float = 0.0  # the last of them
    arrived: int = 0
    delivered_at: float = math.inf  # when enough consumers had the value
    held_up_at: float = math.inf  # when a consumer had first waited for too long
    excused: dict[str, None] = field(default_factory=dict)  # consumers
    paused: set[str] = field(default_factory=set)  # members that have been silent meanwhile
    expiring: bool = False

    @property
    def needed(self) -> int:
        return len(self.shipment.consumers) - self.shipment.faulty_consumers

    @property
    def delivered(self) -> bool:
        return self.delivered_at < math.inf

    @property
    def held_up(self) -> bool:
        return self.held_up_at < math.inf


@dataclass(eq=False, slots=True, repr=False)
class Need:
    """One node's want of one value."""

    node: Worker
    replicas: dict[str, Replica] = field(default_factory=dict)  # that wait for it, by task
    firm: bool = False  # it is wanted there for its own sake
    turn: "Turn[Value] | None" = None
    source: Worker | None = None  # of the copy that is under way
    since: float = 0.0  # when its first copy began
    due: float = math.inf
    limit: float = math.inf
    tried: set[str] = field(default_factory=set)
    refusers: tuple[Worker, ...] = ()  # sources that answer, and have not sent it
    excused: bool = False  # a backlog or a lack of connection explains this copy's failure
    round: int = 0
    why: str = ""


@dataclass(eq=False, slots=True, repr=False)
class Value:
    name: str
    maker: Task | None  # for as long as that could make it again
    title: str = ""
    consumers: tuple[str, ...] = ()
    faulty_consumers: int = 0
    stays: bool = False  # on the workers
    spread: int = 0  # how many separate workers should hold it
    held: bool = True  # by the caller
    users: dict[str, Task] = field(default_factory=dict)
    fingerprint: Fingerprint | None = None
    raised: str | None = None  # it is a kept call's exception, with this text
    fault: Fault | None = None
    holders: dict[str, Worker] = field(default_factory=dict)
    holding: Holding | None = None
    nodes: dict[str, Worker] = field(default_factory=dict)  # all that may have bytes of it
    # The nodes that were told to get it. Only their word that it has arrived is believed, and they
    # are sent no Drop, which could cross that word and leave a holder that holds nothing.
    fetching: set[str] = field(default_factory=set)
    needs: dict[str, Need] = field(default_factory=dict)
    unreached: dict[str, Worker] = field(default_factory=dict)  # no copy got through to them
    hurried: bool = False  # its transfer does not wait for the next task's team
    promised: bool = False  # its transfer takes place, for the pay, even if nobody wants it
    turn: "Turn[Value] | None" = None
    transfer: Transfer | None = None
    probes: int = 0  # that its transfer waits for
    attempts: int = 0
    settled: bool = False  # its certified transfer is over, or will not take place
    announced: bool = False
    lost_a_holder: bool = False
    remade_otherwise: bool = False  # with other bytes, when nobody had the agreed ones

    @property
    def wanted(self) -> bool:
        return self.held or bool(self.users)

    def touch(self, node: Worker) -> None:
        self.nodes[node.name] = node
        node.values[self.name] = self

"""What a seed stands for: a grid, the calls made on it, and what goes wrong."""

from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise

from nbart.grid.engine.events import Plan
from nbart.grid.steps import DRIVER

SPACING_S = 60  # between deaths, where each worker is killed in turn


class Lie(Enum):
    """What a faulty worker does with one task. It is the same for all of them: they collude."""

    NONE = auto()
    WRONG = auto()  # a wrong result, at once
    RAISE = auto()  # an exception as the result
    FAIL = auto()  # no result
    HANG = auto()
    WITHHOLD = auto()  # the right vote, and then no bytes for anyone
    FEIGN = auto()  # says that a value has come, or is coming, or that its holders are unreachable


class Code(Enum):
    SOUND = auto()
    RAISES = auto()
    COIN = auto()  # one of two results
    RANDOM = auto()  # never the same result
    KILLS = auto()  # its worker


@dataclass(frozen=True)
class Seat:
    """A place for a worker. A worker that is restarted has a new name, and the same seat."""

    name: str
    domain: str
    kind: str = ""
    slots: int = 1
    slowness: float = 1.0
    faulty: bool = False
    hidden: bool = False  # behind NAT
    joins_at: float = 0.0


@dataclass(frozen=True)
class Call:
    plan: Plan
    at: float = 0.0
    seconds: float = 0.1
    code: Code = Code.SOUND
    fetched: bool = False  # it is kept, and then asked for
    cancelled_after_s: float | None = None


@dataclass(frozen=True)
class Mishap:
    seat: Seat
    at: float
    kills: bool  # or else the worker is only paused
    over_after_s: float | None  # None: it is never restarted


@dataclass
class Scenario:
    faulty: int
    seats: list[Seat]
    calls: list[Call]
    lies: list[Lie] = field(default_factory=list)
    mishaps: list[Mishap] = field(default_factory=list)
    delayed: float = 0.03  # the share of messages that are slow

    @property
    def has_liars(self):
        return any(seat.faulty for seat in self.seats)

    @property
    def is_calm(self):
        """Nothing at all goes wrong."""
        plain = all(s.slowness == 1 and not s.hidden and not s.joins_at for s in self.seats)
        plain = plain and self.delayed < 0.1
        sound = all(call.code is Code.SOUND for call in self.calls)
        brief = sum(call.seconds for call in self.calls) < 3  # or a queued replica may be late
        return plain and sound and brief and not self.has_liars and not self.mishaps

    @property
    def is_survivable(self):
        """Every sound call must succeed: deaths are few, or each is mended before the next."""
        if any(call.code is Code.KILLS for call in self.calls):
            return False
        deaths = [mishap for mishap in self.mishaps if mishap.kills]
        if len(deaths) <= (0 if self.has_liars else self.faulty):
            return True
        # A death may take the only honest copy of a value that the others only claim to hold.
        if not self.faulty or (self.has_liars and {Lie.WITHHOLD, Lie.FEIGN} & set(self.lies)):
            return False
        times = sorted(death.at for death in deaths)
        spaced = all(later - earlier > SPACING_S - 5 for earlier, later in pairwise(times))
        return spaced and all(death.over_after_s is not None for death in deaths)

    def can_repeat(self, plan):
        """It needs nothing that a death can take, and enough honest domains are left to run it."""
        dead = {mishap.seat for mishap in self.mishaps if mishap.kills}
        left = {s.domain for s in self.seats if not (s in dead or s.faulty or s.joins_at)}
        deaths = sum(mishap.kills for mishap in self.mishaps)
        killer = any(call.code is Code.KILLS for call in self.calls)
        alone = not plan.inputs and plan.consumers == (DRIVER,)
        return alone and len(left) >= plan.quorum and deaths <= plan.replicas and not killer


def steady(workers, tasks, liar):
    """Two workers to a host. Every other result is kept, and the next task takes it."""
    seats = [Seat(f"s{k}", f"host{k // 2}", faulty=liar and k < 2) for k in range(workers)]
    calls = [
        Call(Plan(f"t{k}", (f"t{k}-0",), (f"t{k - 1}-0",), consumers=(DRIVER,)))
        if k % 2
        else Call(Plan(f"t{k}", (f"t{k}-0",)))
        for k in range(tasks)
    ]
    return Scenario(1, seats, calls, [Lie.WRONG])


def draw(chance, extra_liars=0):
    faulty = chance.choice((1, 1, 1, 1, 2, 0))
    seats = _seats(chance, faulty, extra_liars)
    mishaps = [
        Mishap(
            chance.choice(seats),
            chance.random() * chance.choice((0.5, 3, 20)),
            kills := chance.random() < 0.7,
            None if kills and chance.random() < 0.4 else chance.choice((0.5, 5, 25)),
        )
        for _ in range(chance.choice((0, 0, 0, 1, 1, 2, 3, 6)))
    ]
    lies = chance.sample(list(Lie), chance.randint(1, 3))
    if rolling := chance.random() < 0.1:
        mishaps = [
            Mishap(seat, SPACING_S * k + chance.random() * chance.choice((0.2, 2)), True, 5)
            for k, seat in enumerate(chance.sample(seats, len(seats)))
        ]
    pauses = (0, SPACING_S, SPACING_S) if rolling else (0, 0, 0, 0.3, 4)
    calls = _calls(chance, faulty, seats, pauses)
    return Scenario(faulty, seats, calls, lies, mishaps, delayed=chance.choice((0.03, 0.3)))


def _seats(chance, faulty, extra_liars):
    team = 2 * faulty + 1
    domains = chance.choice((team, team, team + 1, team + 3, max(1, team - 1), 1))
    places = [k % domains for k in range(max(team, domains) + chance.choice((0, 0, 1, 3)))]
    late = [chance.randrange(domains + 2) for _ in range(chance.choice((0, 0, 0, 1, 2)))]
    liars = min(team, chance.choice((0, faulty, faulty)) + extra_liars)
    # With too few domains for a team, the bound is on workers.
    guilty = chance.sample(range(domains if domains >= team else len(places)), liars)
    kinds, hiding = chance.choice((1, 1, 2)), chance.choice((0, 0, 0, 0.4, 1))
    slow = chance.choice((0, 0, 0.3))
    return [
        Seat(
            f"s{k}",
            f"host{domain}",
            f"kind{domain % kinds}",
            slots=chance.choice((1, 1, 2)),
            slowness=chance.choice((5, 100)) if chance.random() < slow else 1,
            faulty=(domain if domains >= team else k) in guilty,
            hidden=chance.random() < hiding,
            joins_at=0 if k < len(places) else chance.uniform(0.01, 5),
        )
        for k, domain in enumerate(places + late)
    ]


def _calls(chance, faulty, seats, pauses):
    calls, values, at = [], [], 0.0
    odd, standby = chance.choice((0, 0, 0.3)), chance.random() < 0.8
    for k in range(chance.choice((1, 2, 3, 4, 8))):
        at += chance.choice(pauses)
        kept = chance.random() < 0.6
        outputs = tuple(f"t{k}-{j}" for j in range(chance.choice((1, 1, 1, 2))))
        inputs = chance.sample(values, min(len(values), chance.choice((0, 1, 1, 2))))
        options = {"consumers": () if kept else (DRIVER,), "calls": 1 if kept else 1 + k % 2}
        if chance.random() < 0.1:
            options = _given_team(chance, faulty, seats) or options
        plan = Plan(f"t{k}", outputs, tuple(inputs), faulty, 2 * faulty + 1, standby, **options)
        code = chance.choice(list(Code)) if chance.random() < odd else Code.SOUND
        cancelled = chance.random() * 2 if chance.random() < 0.07 else None
        seconds = chance.choice((0.01, 0.1, 1, 8))
        calls.append(Call(plan, at, seconds, code, chance.random() < 0.6, cancelled))
        values += outputs
    return calls


def _given_team(chance, faulty, seats):
    """As `run` names its producers and consumers."""
    first = {seat.domain: seat for seat in seats if not seat.joins_at}
    names = [f"{seat.name}.0" for seat in first.values()]
    if len(names) < 2 * faulty + 1:
        return None
    consumers = chance.sample(names, 2 * faulty + 1) if chance.random() < 0.5 else [DRIVER]
    return {
        "team": tuple(chance.sample(names, 2 * faulty + 1)),
        "consumers": tuple(consumers),
        "faulty_consumers": min(faulty, len(consumers) - 1),
    }

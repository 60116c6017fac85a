"""What a seed stands for: a grid, the calls made on it, and what goes wrong."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import pairwise

from nbart.grid.engine.events import Plan
from nbart.grid.engine.rules import Rules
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
    LAZY = auto()  # never computes, and votes for and produces whatever it gets to see
    DIE = auto()  # as soon as it begins, and comes back at once
    DESERT = auto()  # the right vote, and then it dies, and comes back at once
    BLAME = auto()  # says that it reaches nobody, and vouches for as few as it can
    FLOOD = auto()  # does its work, and says all that a worker can say, about anything
    DECLINE = auto()
    QUEUE = auto()  # never says that it has begun, and hangs


UNRELIABLE_HOLDERS = {Lie.WITHHOLD, Lie.FEIGN, Lie.DIE, Lie.DESERT, Lie.FLOOD}
HARMFUL = (Lie.WRONG, Lie.FAIL, Lie.HANG, Lie.WITHHOLD, Lie.DIE, Lie.QUEUE)


class Code(Enum):
    SOUND = auto()
    RAISES = auto()
    COIN = auto()  # one of two results
    RANDOM = auto()  # never the same result
    KILLS = auto()  # its worker
    ENDLESS = auto()  # it has a time limit
    EXOTIC = auto()  # it needs a module that some workers lack


@dataclass(frozen=True)
class Seat:
    """A place for a worker. One that is restarted has a new name, unless the grid is a pool."""

    name: str
    domain: str
    kind: str = ""
    slots: int = 1
    slowness: float = 1.0
    faulty: bool = False
    hidden: bool = False  # behind NAT
    joins_at: float = 0.0
    listens: bool = True  # only a hidden one may say that it does not
    busy_until: float = 0.0  # with other work, behind which replicas wait in the backend
    lacks_module: bool = False
    error: float = field(default=0.0, compare=False)  # of its tolerant results, in tolerances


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
    pool: bool = False  # the rules are strict, and workers obey Halt and come back as themselves
    handling_s: float = 0.0  # that each transfer or copy takes of each node, one after the other
    narrow: bool = False  # a node may have few of those open
    liars_errors: list[float] = field(default_factory=list)  # they pick one for each tolerant task
    discreet: bool = False  # a wrong result takes as long as the right one
    trusted: list[str] = field(default_factory=list)  # domains, from an earlier run

    @property
    def rules(self):
        limits = {"open_transfers": 2, "open_copies": 1} if self.narrow else {}
        return Rules(self.faulty, redial_s=10.0, strict=self.pool, **limits)

    @property
    def is_steady(self):
        """No honest worker dies, pauses or is slow, unless a call kills it."""
        return not self.mishaps and all(seat.slowness == 1 for seat in self.seats)

    @property
    def is_series(self):
        plain = [replace(call.plan, tolerant=False, check=1.0) for call in self.calls[:9]]
        series = _series(self.faulty)
        return [
            replace(it, plan=plan) for it, plan in zip(self.calls, plain, strict=False)
        ] == series

    @property
    def is_sound(self):
        """Honest workers agree with each other, and no call kills them or lasts for ever."""
        return not self.count(Code.COIN, Code.RANDOM, Code.KILLS, Code.ENDLESS)

    @property
    def spares_holders(self):
        """One call may kill its workers, but nothing else goes wrong, so no value may be lost."""
        return self.faulty and self.is_steady and not self.has_liars and self.count(Code.KILLS) < 2

    def count(self, *codes):
        return sum(call.code in codes for call in self.calls)

    @property
    def has_liars(self):
        return any(seat.faulty for seat in self.seats)

    @property
    def is_calm(self):
        """Nothing at all goes wrong."""
        plain = all(s.slowness == 1 and not s.hidden and not s.joins_at for s in self.seats)
        plain = plain and self.delayed < 0.1 and not self.handling_s
        plain = plain and not any(seat.busy_until for seat in self.seats)
        sound = all(call.code is Code.SOUND for call in self.calls)
        brief = sum(call.seconds for call in self.calls) < 3  # or a queued replica may be late
        return plain and sound and brief and not self.has_liars and not self.mishaps

    @property
    def is_survivable(self):
        """Every sound call must succeed: deaths are few, or each is mended before the next."""
        if self.count(Code.KILLS):
            return False
        deaths = [mishap for mishap in self.mishaps if mishap.kills]
        if len(deaths) <= (0 if self.has_liars else self.faulty):
            return True
        # A death may take the only honest copy of a value that the others only claim to hold.
        if not self.faulty or (self.has_liars and UNRELIABLE_HOLDERS & set(self.lies)):
            return False
        times = sorted(death.at for death in deaths)
        spaced = all(later - earlier > SPACING_S - 5 for earlier, later in pairwise(times))
        return spaced and all(death.over_after_s is not None for death in deaths)

    def can_repeat(self, plan):
        """It needs nothing that a death can take, and enough honest domains are left to run it."""
        dead = {mishap.seat for mishap in self.mishaps if mishap.kills}
        left = {s.domain for s in self.seats if not (s in dead or s.faulty or s.joins_at)}
        deaths = sum(mishap.kills for mishap in self.mishaps)
        killer = self.count(Code.KILLS)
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


def fan_in(workers, values, faulty=1, standby=True):
    """Many kept results, and one call that takes them all."""
    calls = [Call(_plan(f"t{k}", faulty, standby=standby), seconds=0.01) for k in range(values)]
    inputs = [call.plan.outputs[0] for call in calls]
    calls.append(Call(_plan("sum", faulty, inputs, consumers=(DRIVER,))))
    seats = [Seat(f"s{k}", f"host{k}") for k in range(workers)]
    return Scenario(faulty, seats, calls, handling_s=0.03)


def draw(chance, extra_liars=0):
    """Most are a mix of everything. The rest press on one rule, which a mix would seldom reach."""
    scenario, luck = _mix(chance, extra_liars), chance.random()
    themes = {0.01: _crowd, 0.05: _repeats, 0.1: _killer, 0.16: _copycat, 0.18: _blamer}
    for share, theme in themes.items():
        if luck < share and scenario.faulty and not extra_liars:
            seats = [replace(s, slowness=1, busy_until=0, joins_at=0) for s in scenario.seats]
            late = sum(bool(seat.joins_at) for seat in scenario.seats)
            return theme(chance, replace(scenario, seats=seats[: len(seats) - late], mishaps=[]))
    return scenario


def _mix(chance, extra_liars):
    faulty = chance.choice((1, 1, 1, 1, 2, 0))
    seats = _seats(chance, faulty, extra_liars)
    # A pool waits for ever for owners, so all its workers come back.
    pool = len({s.domain for s in seats if not s.joins_at}) > 2 * faulty and chance.random() < 0.3
    mishaps = [
        Mishap(
            chance.choice(seats),
            chance.random() * chance.choice((0.5, 3, 20)),
            kills := chance.random() < 0.7,
            None if kills and chance.random() < 0.4 * (not pool) else chance.choice((0.5, 5, 25)),
        )
        for _ in range(chance.choice((0, 0, 0, 0, 0, 1, 1, 2, 3, 6)))
    ]
    lies = chance.sample(list(Lie), chance.choice((1, 1, 2, 3)))
    if rolling := chance.random() < 0.1:
        mishaps = [
            Mishap(seat, SPACING_S * k + chance.random() * chance.choice((0.2, 2)), True, 5)
            for k, seat in enumerate(chance.sample(seats, len(seats)))
        ]
    pauses = (0, SPACING_S, SPACING_S) if rolling else (0, 0, 0, 0.3, 4)
    delayed, narrow = chance.choice((0.03, 0.3)), chance.random() < 0.3
    calls = _calls(chance, faulty, seats, pauses)
    return Scenario(faulty, seats, calls, lies, mishaps, delayed, pool, narrow=narrow)


def _plan(name, faulty, inputs=(), **options):
    return Plan(name, (f"{name}-0",), tuple(inputs), faulty, 2 * faulty + 1, **options)


def _crowd(chance, scenario):
    """More kept results into one call than a node could handle at once in time."""
    calls = fan_in(0, 24, scenario.faulty, chance.random() < 0.8).calls
    return replace(scenario, calls=calls, handling_s=1.5, narrow=True)


def _series(faulty):
    return [Call(_plan(f"t{k}", faulty, consumers=(DRIVER,)), 40 * k) for k in range(8)]


def _repeats(chance, scenario):
    """One call after another, and a faulty worker that does the same harm in each."""
    # Elsewhere than in a pool, one that hangs gets no second turn.
    pool = len({seat.domain for seat in scenario.seats}) > 2 * scenario.faulty
    calls, lies = _series(scenario.faulty), [chance.choice(HARMFUL)]
    return replace(scenario, calls=calls, lies=lies, pool=pool)


def _blamer(chance, scenario):
    """Kept results, among workers that can all connect, whatever one of them says."""
    calls = [Call(_plan(f"t{k}", scenario.faulty)) for k in range(2)]
    seats = [replace(seat, hidden=False, listens=True) for seat in scenario.seats]
    return replace(scenario, seats=seats, calls=calls, lies=[Lie.BLAME])


def _killer(chance, scenario):
    """Nobody is faulty, but one call kills its workers, which hold a kept result."""
    faulty, at = scenario.faulty, chance.choice((0, 0, 0.15, 1.5, 10))
    options = {"consumers": (DRIVER,), "standby": chance.random() < 0.7}
    killer = _plan("t1", faulty, chance.choice(((), ("t0-0",))), **options)
    calls = [
        Call(_plan("t0", faulty)),
        Call(killer, at, chance.choice((0.01, 0.05, 1.5)), Code.KILLS),
        Call(_plan("t2", faulty, ["t0-0"], **options), 200),
    ]
    seats = [replace(seat, faulty=False) for seat in scenario.seats]
    return replace(scenario, seats=seats, calls=calls, handling_s=chance.choice((0, 1)))


def _copycat(chance, scenario):
    """Each call takes the last one's result, for which a lazy worker could still be paid."""
    calls, standby = [], chance.random() < 0.3
    for k in range(4):
        options = {"consumers": chance.choice(((), (DRIVER,))), "standby": standby}
        if calls:
            last = calls[-1].plan
            options["carried" if last.consumers else "inputs"] = last.outputs
        calls.append(Call(_plan(f"t{k}", scenario.faulty, **options), 0.5 * k))
    seats = [replace(seat, slots=2) for seat in scenario.seats]
    lies = chance.choice(([Lie.LAZY], [Lie.LAZY, Lie.FLOOD]))
    if chance.random() < 0.5:  # a death in a slow transfer, which is then tried again with others
        calls[:2] = [
            Call(_plan("t0", scenario.faulty)),
            Call(_plan("t1", scenario.faulty, ["t0-0"])),
        ]
        mishaps = [Mishap(seat, 0.5, True, 5) for seat in seats[: scenario.faulty + 1]]
        scenario, calls = replace(scenario, mishaps=mishaps, handling_s=1), calls[:2]
    return replace(scenario, seats=seats, calls=calls, lies=lies)


def _seats(chance, faulty, extra_liars):
    team = 2 * faulty + 1
    domains = chance.choice((team, team, team + 1, team + 3, max(1, team - 1), 1))
    places = [k % domains for k in range(max(team, domains) + chance.choice((0, 0, 1, 3)))]
    late = [chance.randrange(domains + 2) for _ in range(chance.choice((0, 0, 0, 1, 2)))]
    liars = min(team, chance.choice((0, faulty, faulty)) + extra_liars)
    # With too few domains for a team, the bound is on workers.
    guilty = chance.sample(range(domains if domains >= team else len(places)), liars)
    kinds, hiding = chance.choice((1, 1, 2)), chance.choice((0, 0, 0, 0.4, 1))
    slow, busy = chance.choice((0, 0, 0, 0.3)), chance.choice((0, 0, 0, 0, 0.3))
    return [
        Seat(
            f"s{k}",
            f"host{domain}",
            f"kind{domain % kinds}",
            slots=chance.choice((1, 1, 2)),
            slowness=chance.choice((5, 100)) if chance.random() < slow else 1,
            faulty=(domain if domains >= team else k) in guilty,
            hidden=(hidden := chance.random() < hiding),
            joins_at=0 if k < len(places) else chance.uniform(0.01, 5),
            listens=not hidden or chance.random() < 0.7,
            busy_until=chance.choice((8, 50)) if chance.random() < busy else 0,
            lacks_module=chance.random() < 0.5,
        )
        for k, domain in enumerate(places + late)
    ]


def _calls(chance, faulty, seats, pauses):
    calls, values, results, at = [], [], [], 0.0
    odd, standby = chance.choice((0, 0, 0.3)), chance.random() < 0.8
    for k in range(chance.choice((1, 2, 3, 4, 8))):
        at += chance.choice(pauses)
        kept = chance.random() < 0.6
        outputs = tuple(f"t{k}-{j}" for j in range(chance.choice((1, 1, 1, 2))))
        inputs = chance.sample(values, min(len(values), chance.choice((0, 1, 1, 2))))
        options = {"consumers": () if kept else (DRIVER,), "calls": 1 if kept else 1 + k % 2}
        if chance.random() < 0.1:
            options = _given_team(chance, faulty, seats) or options
        code = chance.choice(list(Code)) if chance.random() < odd else Code.SOUND
        if code is Code.ENDLESS or chance.random() < 0.05:
            options["time_limit_s"] = 20 if code is Code.ENDLESS else 1000
        if results and chance.random() < 0.3:
            options["carried"] = (results[-1],)
        plan = Plan(f"t{k}", outputs, tuple(inputs), faulty, 2 * faulty + 1, standby, **options)
        results += outputs if plan.consumers == (DRIVER,) else ()
        cancelled = chance.random() * 2 if chance.random() < 0.07 else None
        seconds = chance.choice((0.01, 0.1, 1, 8))
        calls.append(Call(plan, at, seconds, code, chance.random() < 0.6, cancelled))
        values += outputs
    return calls


def _given_team(chance, faulty, seats):
    """As `run` names its producers and consumers."""
    first = {seat.domain: seat for seat in seats if not seat.joins_at}
    names = [seat.name for seat in first.values()]
    if len(names) < 2 * faulty + 1:
        return None
    consumers = chance.sample(names, 2 * faulty + 1) if chance.random() < 0.5 else [DRIVER]
    return {
        "team": tuple(chance.sample(names, 2 * faulty + 1)),
        "consumers": tuple(consumers),
        "faulty_consumers": min(faulty, len(consumers) - 1),
    }

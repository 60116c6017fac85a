"""What the Byzantine nodes do. They know the deviation, and act in concert to punish it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from nbart.crypto.keys import SecretKey
from nbart.model.messages import Report, Summary
from nbart.model.names import listed
from nbart.model.terms import Roster
from nbart.protocol.machine import Machine
from nbart.sim.faults.deviant import Deviant, Silent, Slow
from nbart.sim.faults.producers import CorruptBlock, WrongValue
from nbart.sim.incentives.deviations import Deviation
from nbart.sim.incentives.selfish import Withhold
from nbart.sim.incentives.selfish_consumers import OmitProducers
from nbart.sim.incentives.symmetry import Nodes, subsets, without
from nbart.sim.incentives.timing import LATE_S


class Kind(NamedTuple):
    name: str
    does: str  # {} stands for the targets
    wrap: Callable[[Machine, SecretKey, Nodes], Deviant]


EARLY = Kind("early", "early", lambda m, key, _: Deviant(m, key))
LATE = Kind("late", "late", lambda m, key, _: Slow(m, key, (Summary, Report), LATE_S))
SILENT = Kind("silent", "silent", lambda m, key, _: Silent(m, key))
CORRUPT = Kind("corrupt-block", "corrupting blocks", lambda m, key, _: CorruptBlock(m, key))
WRONG = Kind("wrong-value", "signing a wrong value", lambda m, key, _: WrongValue(m, key))
SNUB = Kind("snub", "snubbing {}", lambda m, key, targets: Withhold(m, key, targets, object))
OMIT = Kind("omit", "omitting {}", OmitProducers)
# Worse for a producer than silence: the block is paid for, and earns nothing.
MUTE = Kind(
    "never-report",
    "never reporting",
    lambda m, key, _: Withhold(m, key, (m.roster.observer.node,), Report),
)

_OF_PRODUCERS = (EARLY, LATE, SILENT, CORRUPT, WRONG)
_OF_CONSUMERS = (EARLY, LATE, SILENT, MUTE)


@dataclass(frozen=True)
class Act:
    """What the Byzantine nodes in one role all do."""

    nodes: Nodes = ()
    kind: Kind = EARLY
    targets: Nodes = ()

    def __str__(self) -> str:
        return f"{listed(self.nodes)} {self.kind.does.format(listed(self.targets))}"


@dataclass(frozen=True)
class Behaviour:
    producers: Act = Act()
    consumers: Act = Act()

    @property
    def nodes(self) -> Nodes:
        return self.producers.nodes + self.consumers.nodes

    def __str__(self) -> str:
        acts = [str(act) for act in (self.producers, self.consumers) if act.nodes]
        return ", ".join(acts) or "nobody Byzantine"


def likeliest_punishments(roster: Roster, deviation: Deviation) -> Iterator[Behaviour]:
    """A few behaviours to try first. Their order saves time, and decides nothing."""
    # Cheating a node that turns out Byzantine costs nothing, so the targets come last.
    producers, consumers = (
        _ordered(roster, tuple(sorted(nodes, key=deviation.targets.__contains__)[:count]))
        for nodes, count in _candidates(roster, deviation)
    )
    outsiders = without(roster.consumers, (*deviation.members, *consumers))
    members = deviation.producers.nodes
    yield _behaviour(Act(producers, SILENT), Act(consumers, MUTE))
    if members:
        yield _behaviour(Act(producers), Act(consumers, OMIT, members[:1]))
    yield Behaviour()
    if outsiders:
        yield _behaviour(Act(producers, SNUB, outsiders), Act(consumers, MUTE))
        if producers:
            omitted = producers[:1]
            yield _behaviour(Act(producers, SNUB, outsiders), Act(consumers, OMIT, omitted))
    if member := deviation.consumers.nodes[:1]:
        yield _behaviour(Act(producers, SNUB, member), Act(consumers))
    yield _behaviour(Act(producers), Act(consumers, MUTE))
    yield _behaviour(Act(producers, CORRUPT), Act(consumers))


def every_behaviour(roster: Roster, deviation: Deviation) -> Iterator[Behaviour]:
    """Every choice of F_P and F_C outsiders, with an act for each of the two roles."""
    (producers, f_p), (consumers, f_c) = _candidates(roster, deviation)
    marked = deviation.members, deviation.targets
    for chosen_p in subsets(roster, producers, [f_p], marked):
        for chosen_c in subsets(roster, consumers, [f_c], marked):
            bad_p, bad_c = _ordered(roster, chosen_p), _ordered(roster, chosen_c)
            snubbable, omittable = _victims(roster, bad_c)
            for of_p in _acts(roster, bad_p, _OF_PRODUCERS, SNUB, snubbable, marked):
                for of_c in _acts(roster, bad_c, _OF_CONSUMERS, OMIT, omittable, (*marked, bad_p)):
                    if _go_together(of_p.kind, of_c.kind):
                        yield _behaviour(of_p, of_c)


def _go_together(of_producers: Kind, of_consumers: Kind) -> bool:
    """The blunt kinds meet only their like, or `early`, which cuts a search by a third.

    Lateness puts off the close. A wrong value, or a consumer's silence, loses the same vouches as a
    producer's silence, or as never reporting, which meet every kind that is not blunt.
    """
    blunt = of_producers in (LATE, WRONG) or of_consumers in (LATE, SILENT)
    return not blunt or of_producers is of_consumers or EARLY in (of_producers, of_consumers)


def random_behaviour(roster: Roster, deviation: Deviation, rng: Random) -> Behaviour:
    bad_p, bad_c = (
        _ordered(roster, tuple(rng.sample(nodes, count)))
        for nodes, count in _candidates(roster, deviation)
    )
    acts = []
    for nodes, kinds, aimed, (victims, sizes) in zip(
        (bad_p, bad_c),
        (_OF_PRODUCERS, _OF_CONSUMERS),
        (SNUB, OMIT),
        _victims(roster, bad_c),
        strict=True,
    ):
        kind = rng.choice((*kinds, aimed))
        targets = rng.sample(victims, rng.choice(sizes)) if kind is aimed else ()
        acts.append(Act(nodes, kind, _ordered(roster, tuple(targets))))
    return _behaviour(*acts)


def _candidates(roster: Roster, deviation: Deviation) -> list[tuple[Nodes, int]]:
    """For each role, who may be Byzantine and how many are. A member never is (section 4.1)."""
    shape = roster.shape
    sides = (roster.producers, shape.faulty_producers), (roster.consumers, shape.faulty_consumers)
    outsiders = [(without(reversed(role), deviation.members), faulty) for role, faulty in sides]
    return [(nodes, min(faulty, len(nodes))) for nodes, faulty in outsiders]


def _victims(roster: Roster, byzantine_consumers: Nodes) -> list[tuple[Nodes, range]]:
    """Who can be snubbed and who omitted, and how many of them."""
    honest = without(roster.consumers, byzantine_consumers)
    # A report that omits more than F_P is in no qualifying pair: it is as good as none.
    most_omitted = max(1, roster.shape.faulty_producers)
    return [
        (honest, range(1, len(honest) + 1)),
        (tuple(roster.producers), range(1, most_omitted + 1)),
    ]


def _acts(
    roster: Roster,
    nodes: Nodes,
    kinds: tuple[Kind, ...],
    aimed: Kind,
    victims: tuple[Nodes, range],
    marked: tuple[Nodes, ...],
) -> Iterator[Act]:
    if not nodes:
        yield Act()
        return
    yield from (Act(nodes, kind) for kind in kinds)
    for targets in subsets(roster, *victims, marked):
        yield Act(nodes, aimed, _ordered(roster, targets))


def _behaviour(producers: Act, consumers: Act) -> Behaviour:
    return Behaviour(*(act if act.nodes else Act() for act in (producers, consumers)))


def _ordered(roster: Roster, nodes: Nodes) -> Nodes:
    return tuple(node for node in roster.members if node in nodes)

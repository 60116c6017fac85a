"""Who deviates, and how: all the ways for a small shape, or a sample for a large one."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from random import Random

from nbart.model.names import listed
from nbart.model.terms import Roster
from nbart.sim.incentives import tactics
from nbart.sim.incentives.symmetry import Nodes, subsets, without
from nbart.sim.incentives.tactics import FOLLOW, Aim, Tactic


@dataclass(frozen=True)
class Move:
    """What a coalition's members in one role all do."""

    nodes: Nodes = ()
    tactic: Tactic = FOLLOW
    targets: Nodes = ()

    def __str__(self) -> str:
        return f"{listed(self.nodes)}: {self.tactic.does.format(listed(self.targets))}"


@dataclass(frozen=True)
class Deviation:
    producers: Move = Move()
    consumers: Move = Move()

    @property
    def members(self) -> Nodes:
        return self.producers.nodes + self.consumers.nodes

    @property
    def targets(self) -> Nodes:
        return self.producers.targets + self.consumers.targets

    @property
    def tactics(self) -> tuple[str, ...]:
        moves = self.producers, self.consumers
        return tuple(move.tactic.name for move in moves if move.tactic is not FOLLOW)

    def following(self) -> "Deviation":
        """The same coalition, keeping to the protocol."""
        return Deviation(Move(self.producers.nodes), Move(self.consumers.nodes))

    def __str__(self) -> str:
        return "; ".join(str(move) for move in (self.producers, self.consumers) if move.nodes)


def every_deviation(
    roster: Roster, most_producers: int, most_consumers: int
) -> Iterator[Deviation]:
    for producers in subsets(roster, list(roster.producers), range(most_producers + 1)):
        for consumers in subsets(roster, list(roster.consumers), range(most_consumers + 1)):
            for of_p, of_c in _tactic_pairs(len(producers), len(consumers)):
                aims = _aims(roster, of_p, of_c, producers + consumers)
                for at_c, at_p in _pairs_of_subsets(roster, *aims):
                    yield Deviation(Move(producers, of_p, at_c), Move(consumers, of_c, at_p))


def sampled_deviations(
    roster: Roster, most_producers: int, most_consumers: int, rng: Random
) -> Iterator[Deviation]:
    """Each tactic of the largest coalition, then of single nodes, then combinations, shuffled."""
    producers = _draw(tuple(roster.producers), most_producers, rng)
    consumers = _draw(tuple(roster.consumers), most_consumers, rng)
    coalitions = dict.fromkeys([(producers, consumers), (producers[:1], ()), ((), consumers[:1])])
    choices = [(p, c, *pair) for p, c in coalitions for pair in _tactic_pairs(len(p), len(c))]
    alone = [choice for choice in choices if FOLLOW in choice[2:]]
    combined = [choice for choice in choices if FOLLOW not in choice[2:]]
    for p, c, of_p, of_c in alone + rng.sample(combined, len(combined)):
        aims = _aims(roster, of_p, of_c, p + c)
        if all(sizes for _, sizes in aims):
            at_c, at_p = (_draw(nodes, rng.choice(sizes), rng) for nodes, sizes in aims)
            yield Deviation(Move(p, of_p, at_c), Move(c, of_c, at_p))


def _draw(nodes: Nodes, count: int, rng: Random) -> Nodes:
    return tuple(nodes[k] for k in sorted(rng.sample(range(len(nodes)), count)))


def _tactic_pairs(producers: int, consumers: int) -> list[tuple[Tactic, Tactic]]:
    of_producers = (FOLLOW, *tactics.OF_PRODUCERS) if producers else (FOLLOW,)
    of_consumers = (FOLLOW, *tactics.OF_CONSUMERS) if consumers else (FOLLOW,)
    pairs = list(product(of_producers, of_consumers))[1:]
    if producers == 1 and not consumers:
        pairs.append((tactics.BLOCK_ON_DEMAND, FOLLOW))
    if consumers == 1 and not producers:
        pairs += [(FOLLOW, tactic) for tactic in tactics.WITH_BUSY]
    if producers > 1:
        pairs.append((tactics.SHARE_COMPUTATION, FOLLOW))
    if producers and consumers:
        pairs.append((tactics.BORROW_VALUE, FOLLOW))
        pairs += [(FOLLOW, tactic) for tactic in tactics.WITH_A_PRODUCER]
    return pairs


def _aims(roster: Roster, of_p: Tactic, of_c: Tactic, members: Nodes) -> list[tuple[Nodes, range]]:
    """For each of the two tactics, whom it can be aimed at, and at how many of them."""
    aims = []
    for tactic, role, faulty in (
        (of_p, roster.consumers, roster.shape.faulty_consumers),
        (of_c, roster.producers, roster.shape.faulty_producers),
    ):
        outsiders = without(role, members)
        most = {Aim.ONE: 1, Aim.FEW: max(1, faulty)}.get(tactic.aim, len(outsiders))
        sizes = range(1) if tactic.aim is Aim.NOBODY else range(1, min(most, len(outsiders)) + 1)
        aims.append((outsiders, sizes))
    return aims


def _pairs_of_subsets(
    roster: Roster, first: tuple[Nodes, range], second: tuple[Nodes, range]
) -> Iterator[tuple[Nodes, Nodes]]:
    # Unlike itertools.product this is lazy, and a large shape has too many subsets to list.
    return ((one, other) for one in subsets(roster, *first) for other in subsets(roster, *second))

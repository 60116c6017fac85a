"""The paper's hasProd and hasAck (section 3.3).

A member is certified if it is in any qualifying pair: at least N_P − F_P producers and N_C − F_C
consumers, in which every consumer vouches for every producer. Finding one means striking out at
most F_P producers and F_C consumers so that no missing vouch is left: a constrained bipartite
vertex cover. Sets of members are bitmasks here.

That search is exponential, and liars can choose the hard cases. So it has a budget, and past it
the observer *peels* instead, which is quick, and errs only towards certifying.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_

from nbart.model.certificate import Pair
from nbart.model.names import from_mask, to_mask
from nbart.model.terms import Outline

# A step is one look at one member. Counting steps rather than seconds lets an audit repeat the
# judgement, so this number and the order of the search are part of the log format.
BUDGET_STEPS = 2_000_000

# (how many vouches are missing, member) for each member with any, the worst first.
_Gaps = list[tuple[int, int]]


@dataclass(frozen=True)
class Vouches:
    """For each consumer, in the order of the terms, the producers that it vouches for."""

    terms: Outline
    rows: tuple[int, ...]
    peeled: bool = False  # the observer has given up the exact search

    def support(self, pair: Pair) -> bool:
        wanted = to_mask(self.terms.producers, pair.producers)
        consumers = _bits(to_mask(self.terms.consumers, pair.consumers))
        return all(self.rows[j] & wanted == wanted for j in consumers)


def qualifying_pairs(
    vouches: Vouches, known: tuple[Pair, ...] = (), budget_steps: float = BUDGET_STEPS
) -> tuple[Pair, ...] | None:
    """Pairs that together hold exactly the members that are in any, or None past the budget.

    Evidence only grows, so `known` pairs still qualify, and their members need no new search.
    Peeled vouches give their survivors instead, as one pair.
    """
    terms = vouches.terms
    search = _Search(vouches, budget_steps)
    try:
        found = search.peel() if vouches.peeled else _cover(search, terms, known)
    except _OverBudget:
        return None
    return tuple(
        Pair(from_mask(terms.producers, producers), from_mask(terms.consumers, consumers))
        for producers, consumers in _without_redundant(found)
    )


def _cover(search: "_Search", terms: Outline, known: tuple[Pair, ...]) -> list[tuple[int, int]]:
    found = [search.widen(to_mask(terms.consumers, pair.consumers)) for pair in known]
    if not found:
        if (first := search.keeping(0, 0)) is None:
            return []
        found.append(first)
    for side, count in enumerate((len(terms.producers), len(terms.consumers))):
        covered = reduce(or_, (pair[side] for pair in found))
        for member in (1 << i for i in range(count)):
            if not covered & member:
                pair = search.keeping(0, member) if side else search.keeping(member, 0)
                if pair:
                    found.append(pair)
                    covered |= pair[side]
    return found


class _OverBudget(Exception):
    pass


class _Search:
    def __init__(self, vouches: Vouches, budget_steps: float) -> None:
        terms = vouches.terms
        self._steps_left = budget_steps
        self._producers = (1 << len(terms.producers)) - 1
        self._consumers = (1 << len(terms.consumers)) - 1
        self._least_producers = len(terms.producers) - terms.faulty_producers
        self._least_consumers = len(terms.consumers) - terms.faulty_consumers
        self._lacks = [self._producers & ~row for row in vouches.rows]  # by consumer
        self._lacked_by = [0] * len(terms.producers)
        for j, lacks in enumerate(self._lacks):
            for i in _bits(lacks):
                self._lacked_by[i] |= 1 << j

    def keeping(self, producers: int, consumers: int) -> tuple[int, int] | None:
        """A qualifying pair that holds this one producer, or this one consumer, or any."""
        start = (
            self._producers & ~_union(self._lacks, consumers),
            self._consumers & ~_union(self._lacked_by, producers),
        )
        branches = [start]
        while branches:
            forks = self._fork(*branches.pop())
            if isinstance(forks, int):
                return self.widen(forks)
            branches += forks
        return None

    def widen(self, consumers: int) -> tuple[int, int]:
        """All producers for whom these consumers vouch, and all consumers who vouch for those."""
        self._spend(self._producers, self._consumers)
        producers = self._producers & ~_union(self._lacks, consumers)
        return producers, self._consumers & ~_union(self._lacked_by, producers)

    def peel(self) -> list[tuple[int, int]]:
        """Drop whoever has too few vouches among those left, until nobody has. Who survives?"""
        survivors = self._producers, self._consumers
        while (peeled := self._peel_once(*survivors)) and peeled[:2] != survivors:
            survivors = peeled[:2]
        return [survivors] if peeled else []

    def _peel_once(self, producers: int, consumers: int) -> tuple[int, int, _Gaps, _Gaps] | None:
        """Who is left, and the gaps that each consumer and producer had. None if too few are."""
        spare_p, spare_c = self._spare(producers, consumers)
        if spare_p < 0 or spare_c < 0:
            return None
        rows = _gaps(self._lacks, consumers, producers)
        columns = _gaps(self._lacked_by, producers, consumers)
        # Whoever has more gaps than the other side can spare must go.
        ruled_out_c = sum(1 << j for gaps, j in rows if gaps > spare_p)
        ruled_out_p = sum(1 << i for gaps, i in columns if gaps > spare_c)
        return producers & ~ruled_out_p, consumers & ~ruled_out_c, rows, columns

    def _spare(self, producers: int, consumers: int) -> tuple[int, int]:
        return (
            producers.bit_count() - self._least_producers,
            consumers.bit_count() - self._least_consumers,
        )

    def _spend(self, producers: int, consumers: int) -> None:
        self._steps_left -= producers.bit_count() + consumers.bit_count()
        if self._steps_left < 0:
            raise _OverBudget

    def _fork(self, producers: int, consumers: int) -> int | list[tuple[int, int]]:
        """The consumers of a qualifying pair among these, or else the branches left to try."""
        while True:
            if not (peeled := self._peel_once(producers, consumers)):
                return []
            self._spend(producers, consumers)
            if peeled[:2] == (producers, consumers):
                break
            producers, consumers = peeled[:2]
        rows, columns = peeled[2:]
        spare_p, spare_c = self._spare(producers, consumers)
        if len(columns) <= spare_p:
            return consumers
        if len(rows) <= spare_c:
            return consumers & ~sum(1 << j for _, j in rows)
        coverable = sum(gaps for gaps, _ in rows[:spare_c] + columns[:spare_p])
        if coverable < sum(gaps for gaps, _ in rows):
            return []
        # The member with the most gaps either stays, and all that it lacks go, or it goes.
        (row_gaps, j), (column_gaps, i) = rows[0], columns[0]
        if row_gaps * spare_c > column_gaps * spare_p:
            return [(producers & ~self._lacks[j], consumers), (producers, consumers & ~(1 << j))]
        return [(producers, consumers & ~self._lacked_by[i]), (producers & ~(1 << i), consumers)]


def _gaps(missing: list[int], members: int, among: int) -> _Gaps:
    counts = (((missing[k] & among).bit_count(), k) for k in _bits(members))
    return sorted((count for count in counts if count[0]), reverse=True)


def _without_redundant(pairs: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    seen_p = seen_c = 0
    for producers, consumers in sorted(pairs, key=lambda p: -p[0].bit_count() - p[1].bit_count()):
        if producers & ~seen_p or consumers & ~seen_c:
            seen_p, seen_c = seen_p | producers, seen_c | consumers
            yield producers, consumers


def _bits(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def _union(masks: list[int], chosen: int) -> int:
    union = 0
    for k in _bits(chosen):
        union |= masks[k]
    return union

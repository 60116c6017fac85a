"""The paper's hasProd and hasAck (section 3.3).

A member is certified if it is in any qualifying pair: at least N_P − F_P producers and N_C − F_C
consumers, in which every consumer vouches for every producer. Finding one means striking out at
most F_P producers and F_C consumers so that no missing vouch is left: a constrained bipartite
vertex cover. Sets of members are bitmasks here.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from nbart.model.certificate import Pair
from nbart.model.names import from_mask, to_mask
from nbart.model.terms import Outline


@dataclass(frozen=True)
class Vouches:
    """For each consumer, in the order of the terms, the producers that it vouches for."""

    terms: Outline
    rows: tuple[int, ...]

    def support(self, pair: Pair) -> bool:
        wanted = to_mask(self.terms.producers, pair.producers)
        consumers = _bits(to_mask(self.terms.consumers, pair.consumers))
        return all(self.rows[j] & wanted == wanted for j in consumers)


def qualifying_pairs(vouches: Vouches, known: tuple[Pair, ...] = ()) -> tuple[Pair, ...]:
    """Pairs that together hold exactly the members that are in any qualifying pair.

    Evidence only grows, so `known` pairs still qualify, and their members need no new search.
    """
    terms = vouches.terms
    search = _Search(vouches)
    found = [search.widen(to_mask(terms.consumers, pair.consumers)) for pair in known]
    if not found:
        if (first := search.keeping(0, 0)) is None:
            return ()
        found.append(first)
    for side, count in enumerate((len(terms.producers), len(terms.consumers))):
        for member in (1 << i for i in range(count)):
            if not any(pair[side] & member for pair in found):
                pair = search.keeping(0, member) if side else search.keeping(member, 0)
                found += [pair] if pair else []
    return tuple(
        Pair(from_mask(terms.producers, producers), from_mask(terms.consumers, consumers))
        for producers, consumers in _without_redundant(found)
    )


class _Search:
    def __init__(self, vouches: Vouches) -> None:
        terms = vouches.terms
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
        producers = self._producers & ~_union(self._lacks, consumers)
        return producers, self._consumers & ~_union(self._lacked_by, producers)

    def _fork(self, producers: int, consumers: int) -> int | list[tuple[int, int]]:
        """The consumers of a qualifying pair among these, or else the branches left to try."""
        while True:
            spare_p = producers.bit_count() - self._least_producers
            spare_c = consumers.bit_count() - self._least_consumers
            if spare_p < 0 or spare_c < 0:
                return []
            rows = _gaps(self._lacks, consumers, producers)
            columns = _gaps(self._lacked_by, producers, consumers)
            # Whoever has more gaps than the other side can spare must go.
            doomed_c = sum(1 << j for gaps, j in rows if gaps > spare_p)
            doomed_p = sum(1 << i for gaps, i in columns if gaps > spare_c)
            if not doomed_c and not doomed_p:
                break
            producers, consumers = producers & ~doomed_p, consumers & ~doomed_c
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


def _gaps(missing: list[int], members: int, among: int) -> list[tuple[int, int]]:
    """(how many vouches are missing, member) for each member with any, the worst first."""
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

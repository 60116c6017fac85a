"""Sets of nodes, leaving out those that differ from another only by their names."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TypeAlias

from nbart.model.terms import Roster

Nodes: TypeAlias = tuple[str, ...]


def without(nodes: Iterable[str], others: Collection[str]) -> Nodes:
    return tuple(node for node in nodes if node not in others)


def subsets(
    roster: Roster, nodes: Sequence[str], sizes: Iterable[int], marked: Sequence[Nodes] = ()
) -> Iterator[Nodes]:
    """One subset for each way to choose so many of these nodes.

    Two nodes are alike if they exchange blocks with the same peers and stand in the same `marked`
    sets. Of nodes that are alike only the number chosen matters, so the first are taken.
    """
    alike: dict[Hashable, list[str]] = {}
    for node in nodes:
        kind = _peers(roster, node), *(node in mark for mark in marked)
        alike.setdefault(kind, []).append(node)
    for size in sizes:
        yield from _take(list(alike.values()), size)


@lru_cache(maxsize=2048)
def _peers(roster: Roster, node: str) -> Nodes:
    return roster.conset(node) if node in roster.producers else roster.prodset(node)


def _take(groups: list[list[str]], size: int) -> Iterator[Nodes]:
    if size == 0:
        yield ()
    elif size <= sum(map(len, groups)):
        first, *rest = groups
        for count in range(min(size, len(first)), -1, -1):
            for others in _take(rest, size - count):
                yield (*first[:count], *others)

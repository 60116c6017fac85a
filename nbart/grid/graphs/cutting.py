"""Cutting the checked nodes of a graph into parts, while the graph runs.

A checked task costs tens of milliseconds, so a part should take about a second. Nothing is known
of a task before it has run. So the first parts have one chain of each kind, and later ones have
as many as the finished parts show to fit, in time and in bytes.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from nbart.grid.graphs.nodes import Node, Role

PART_S = 1.0
SHORT_S = 0.15  # work that takes less is not worth a second task, even on an idle worker
# Whoever needs one result of a bundle gets all of it. This much costs about as much as a task.
BUNDLE_BYTES = 8 * 2**20
INPUT_BYTES = 64 * 2**20
GROWTH = 32  # a part has at most this many times the chains of one that was measured
NEW_LAYER = 16  # and this many of a layer that is known only by others with its functions
LOOK_AHEAD = 64  # chains in a row that may be passed over in search of one that fits

Sizes: TypeAlias = Mapping[object, int]  # in bytes, of the bundles and literals that a part takes


class Kind(NamedTuple):
    """Chains that are expected to cost the same."""

    functions: Hashable
    layer: Hashable = None  # of a collection


@dataclass(eq=False, slots=True)
class Chain:
    """Nodes of which each is the only user of the one before. It is never cut."""

    nodes: list[Node]
    sources: list[Node]  # other than literals
    missing: int  # how many of those have no result yet
    kind: Kind = field(default=Kind(None))
    users: list["Chain"] = field(default_factory=list)
    taken: bool = False
    longest_part: float = float("inf")

    @property
    def calls_user(self) -> bool:
        return any(node.functions.users for node in self.nodes)

    def __lt__(self, other: "Chain") -> bool:
        return self.nodes[0] < other.nodes[0]


class Cut(NamedTuple):
    chains: list[Chain]  # each after its inputs
    outputs: list[Chain]  # those whose results are needed elsewhere

    @property
    def nodes(self) -> list[Node]:
        return [node for chain in self.chains for node in chain.nodes]


class Costs:
    """What each kind of chain costs, in seconds or bytes, as far as whole parts can tell."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        self._each: dict[Kind, float] = {}  # if all chains of the part cost the same
        self._most: dict[Kind, float] = {}  # that fit, even if this kind alone had cost it all

    def learn(self, chains: list[Chain], total: float) -> None:
        counts = Counter(chain.kind for chain in chains)
        counts.update(Kind(chain.kind.functions) for chain in chains if chain.kind.layer)
        for kind, count in counts.items():
            each = total / len(chains)
            most = count * self.budget / max(total, self.budget / GROWTH)
            if total < self.budget / 4:  # mostly a task's fixed cost, which proves nothing slow
                each = min(each, self._each.get(kind, each))
                most = max(most, self._most.get(kind, most))
            self._each[kind], self._most[kind] = each, most

    def each(self, kind: Kind) -> float | None:
        return self._each.get(kind, self._each.get(Kind(kind.functions)))

    def most(self, kind: Kind) -> float:
        if kind in self._most:
            return max(1, self._most[kind])
        return max(1, min(NEW_LAYER, self._most.get(Kind(kind.functions), 1)))


class Cutter:
    def __init__(self, nodes: Iterable[Node], slots: int, part_s: float) -> None:
        self._chains = _chains(nodes)
        chains = list(dict.fromkeys(self._chains.values()))
        _classify(chains, slots)
        self._totals = Counter(chain.kind for chain in chains)
        self._ready = sorted(chain for chain in chains if not chain.missing)
        self._seconds, self._bytes = Costs(part_s), Costs(BUNDLE_BYTES)

    @property
    def any_ready(self) -> bool:
        return bool(self._ready)

    @property
    def next_rank(self) -> int:
        return self._ready[0].nodes[0].rank

    def has_result(self, node: Node) -> None:
        for user in node.users:
            if (chain := self._chains.get(user)) and not chain.taken:
                chain.missing -= 1
                if not chain.missing:
                    heapq.heappush(self._ready, chain)

    def learn(self, cut: Cut, seconds: float, size_bytes: int) -> None:
        self._seconds.learn(cut.chains, seconds)
        self._bytes.learn(cut.outputs, size_bytes)

    def cut_smaller(self, cut: Cut) -> None:
        """Its chains are to run again, in parts of an eighth of its length."""
        for chain in cut.chains:
            chain.taken, chain.longest_part = False, len(cut.chains) // 8
            if not chain.missing:
                heapq.heappush(self._ready, chain)

    def cut(self, slots: int, running: int, sizes: Callable[[list[Node]], Sizes]) -> Cut:
        """The next part: the first chain that is ready, and what fits after it in Dask's order.

        `sizes` gives the inputs that some nodes need.
        """
        part = _Growing(self._seconds, self._bytes, self._chains)
        passed: list[Chain] = []
        unblocked: list[Chain] = []  # those that lack only results of this part
        met: Counter[Chain] = Counter()
        misses = 0
        while (self._ready or unblocked) and misses < LOOK_AHEAD:
            connected = bool(unblocked) and (not self._ready or unblocked[0] < self._ready[0])
            chain = heapq.heappop(unblocked if connected else self._ready)
            inputs = sizes(chain.nodes)
            share = self._totals[chain.kind] / slots
            busy = running + len(self._ready) + len(passed) >= slots
            if part.chains and not part.fits(chain, inputs, share, connected, busy):
                misses += 1
                if not connected:
                    passed.append(chain)
                continue
            misses = 0
            part.add(chain, inputs)
            for user in chain.users:
                met[user] += 1
                if met[user] == user.missing:
                    heapq.heappush(unblocked, user)
        chains, rest = part.chains[: part.longest], part.chains[part.longest :]
        for chain in (*passed, *(chain for chain in rest if not chain.missing)):
            heapq.heappush(self._ready, chain)
        for chain in chains:
            chain.taken = True
        inside = {chain.nodes[0] for chain in chains}
        return Cut(chains, [chain for chain in chains if _needed_outside(chain, inside)])


class _Growing:
    """A part that is being cut. It may pass through states in which it has too many outputs."""

    def __init__(self, seconds: Costs, sizes: Costs, chain_of: Mapping[Node, Chain]) -> None:
        self._time, self._size, self._chain_of = seconds, sizes, chain_of
        self.chains: list[Chain] = []
        self.longest = 0  # the last length at which its outputs fitted in a bundle
        self._longest_allowed = float("inf")
        self._counts: Counter[Kind] = Counter()
        self._seconds = 0.0
        self._inputs: dict[object, int] = {}
        self._input_bytes = 0
        self._users_outside: dict[Chain, int] = {}  # of each output
        self._outputs: Counter[Kind] = Counter()
        self._output_bytes = 0.0
        self._too_many: set[Kind] = set()

    def fits(self, chain: Chain, inputs: Sizes, share: float, connected: bool, busy: bool) -> bool:
        """`share` is one slot's share of the chain's kind. `busy` is whether the other slots
        have work that does not wait for this part."""
        count, each = self._counts[chain.kind], self._time.each(chain.kind)
        more_bytes = sum(size for number, size in inputs.items() if number not in self._inputs)
        if (
            len(self.chains) >= min(self._longest_allowed, chain.longest_part)
            or count + 1 > self._time.most(chain.kind)
            or (more_bytes and self._input_bytes + more_bytes > INPUT_BYTES)
        ):
            return False
        if each is None:  # it may be slow, so nothing that could run beside it may wait for it
            inside = (self._chain_of.get(node) for node in chain.sources)
            alone = all(self._users_outside.get(it, 1) == 1 for it in inside if it)
            return connected and (busy or alone)
        seconds = self._seconds + each
        # A user's function may be quick for its first arguments, and slow for the rest.
        short = seconds <= SHORT_S and not chain.calls_user
        return seconds <= self._time.budget and (count < share or short)

    def add(self, chain: Chain, inputs: Sizes) -> None:
        self.chains.append(chain)
        self._longest_allowed = min(self._longest_allowed, chain.longest_part)
        self._counts[chain.kind] += 1
        self._seconds += self._time.each(chain.kind) or 0.0
        self._input_bytes += sum(size for n, size in inputs.items() if n not in self._inputs)
        self._inputs.update(inputs)
        last = chain.nodes[-1]
        self._users_outside[chain] = len(last.users) + last.wanted
        self._count_output(chain.kind, 1)
        for node in chain.sources:
            if (source := self._chain_of.get(node)) and source in self._users_outside:
                self._users_outside[source] -= 1
                if not self._users_outside[source]:
                    del self._users_outside[source]
                    self._count_output(source.kind, -1)
        small = not self._too_many and self._output_bytes <= BUNDLE_BYTES
        if small or len(self._users_outside) == 1:
            self.longest = len(self.chains)

    def _count_output(self, kind: Kind, change: int) -> None:
        self._outputs[kind] += change
        self._output_bytes += change * (self._size.each(kind) or 0.0)
        if self._outputs[kind] > self._size.most(kind):
            self._too_many.add(kind)
        else:
            self._too_many.discard(kind)


def _needed_outside(chain: Chain, inside: set[Node]) -> bool:
    last = chain.nodes[-1]
    return last.wanted or not inside.issuperset(last.users)


def _chains(nodes: Iterable[Node]) -> dict[Node, Chain]:
    """The chain of each checked node."""
    chains: dict[Node, Chain] = {}
    for node in nodes:
        if node.role is not Role.CHECKED:
            continue
        sources = [source for source in node.sources if source.role is not Role.LITERAL]
        before = sources[0] if len(sources) == 1 else None
        if before and before in chains and len(before.users) == 1 and not before.wanted:
            chains[node] = chains[before]
            chains[node].nodes.append(node)
            continue
        chains[node] = Chain([node], sources, len(sources))
        for source in sources:
            if source in chains:
                chains[source].users.append(chains[node])
    return chains


def _classify(chains: list[Chain], slots: int) -> None:
    """A collection ends in many steps that each occur once, such as those of `describe()`. They
    are one kind if they call nothing of the user's, or each would take a task to measure."""
    for chain in chains:
        key, names = chain.nodes[-1].key, frozenset(node.functions.names for node in chain.nodes)
        chain.kind = Kind(names, key[0] if isinstance(key, tuple) and key else None)
    totals = Counter(chain.kind for chain in chains)
    for chain in chains:
        rare = chain.kind.layer is not None and totals[chain.kind] < slots
        if rare and chain.sources and not chain.calls_user:
            chain.kind = Kind("rare")

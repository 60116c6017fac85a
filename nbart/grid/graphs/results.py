"""Where each result of a running graph is, on the driver or in a bundle, and when it is dropped."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cloudpickle

from nbart.grid.graphs import parts
from nbart.grid.graphs.cutting import INPUT_BYTES
from nbart.grid.graphs.nodes import Node, Role

# A value of the driver's goes along with each part that takes it, until that has cost this much.
# Then it is kept on the workers, which costs a task.
SENT_BYTES = 2 * 2**20
LARGE_BYTES = 2**20  # a smaller bundle may stay on the workers for longer than Dask would keep it


@dataclass(eq=False)
class Bundle:
    """A part's result. Only this refers to its Kept, so a traceback cannot keep that alive."""

    places: dict[Node, int]  # of the results that are still needed from it
    count: int
    kept: Any = None
    fetch: Future[Any] | None = None
    for_driver: bool = False  # it has results that the driver needs, and has not asked for

    @property
    def size_bytes(self) -> int:
        return int(self.kept._ended._size_bytes)


@dataclass(frozen=True)
class _Input:
    """Some of a bundle's results, as an argument of a part."""

    bundle: Bundle
    nodes: list[Node]

    def __reduce__(self) -> tuple[Any, ...]:
        places = {node.number: self.bundle.places[node] for node in self.nodes}
        return parts.take, (self.bundle.kept, places)


class Results:
    def __init__(self, keep: Callable[..., Any], nodes: Sequence[Node]) -> None:
        self._keep = keep
        self.here = {node: node.task.value for node in nodes if node.role is Role.LITERAL}
        self.there: dict[Node, Bundle] = {}
        self._bundles: set[Bundle] = set()
        # A result is dropped from each side once no node on that side has yet to use it.
        self._uses_here = Counter(node for node in nodes if node.wanted)
        self._uses_there: Counter[Node] = Counter()
        for node in nodes:
            self._uses(node).update(node.sources)
        self._sent: dict[Node, tuple[int, int]] = {}  # the size of its pickle, and how many times
        self._large: dict[Bundle, int] = {}  # with the rank at which one of its results is used up
        self._partly_used: dict[Bundle, int] = {}  # with `_agreed` at its last use, in that order
        self._agreed = 0

    def start_part(self, nodes: list[Node], outputs: list[Node]) -> Bundle:
        inside = set(nodes)
        uses = Counter(source for node in nodes for source in node.sources if source not in inside)
        for source, count in uses.items():
            used_later = self._uses_there[source] > count
            if used_later and source not in self.there and self._costs_too_much_to_send(source):
                self.there[source] = self._start([], [source], [source])
        return self._start(nodes, uses, outputs)

    def _start(self, nodes: list[Node], sources: Iterable[Node], outputs: list[Node]) -> Bundle:
        sent, taken = {}, defaultdict(list)
        for source in sources:
            if source in self.there:
                taken[self.there[source]].append(source)
            else:
                sent[source.number] = self.here[source]
        bundle = Bundle({node: place for place, node in enumerate(outputs, 1)}, len(outputs))
        self._bundles.add(bundle)
        inputs = (_Input(*each) for each in taken.items())
        bundle.kept = self._keep(parts.part_of(nodes, outputs), sent, *inputs)
        return bundle

    def _costs_too_much_to_send(self, node: Node) -> bool:
        size_bytes, times = self._sent.get(node) or (_pickled_bytes(self.here[node]), 0)
        self._sent[node] = size_bytes, times + 1
        return size_bytes * (times + 1) > SENT_BYTES

    def input_bytes(self, nodes: list[Node]) -> dict[object, int]:
        """The size of each bundle and value that a part would need for these nodes."""
        sizes: dict[object, int] = {}
        for node in nodes:
            sizes[node] = node.literal_bytes
            for source in node.sources:
                if bundle := self.there.get(source):
                    sizes[bundle] = bundle.size_bytes
                elif source.role is Role.LITERAL:
                    sizes[source] = source.literal_bytes
        return sizes

    # What has happened.

    def agreed(self, bundle: Bundle) -> None:
        self._agreed += 1
        self.there.update(dict.fromkeys(bundle.places, bundle))
        bundle.for_driver = any(self._uses_here[node] for node in bundle.places)
        self._note_if_large(bundle)

    def fetched(self, bundle: Bundle, results: list[Any]) -> None:
        bundle.fetch = None
        for node, place in list(bundle.places.items()):
            if self._uses_here[node]:
                self.here[node] = results[place]
                self._release(node)

    def ran(self, node: Node) -> None:
        for source in node.sources:
            self._uses(node)[source] -= 1
            self._release(source)

    def _uses(self, user: Node) -> Counter[Node]:
        return self._uses_there if user.role is Role.CHECKED else self._uses_here

    # Keeping little.

    def too_many_wait(self, rank: int, slots: int) -> bool:
        """Whether many large results wait that Dask's order would have used before this rank.

        That happens behind a slow writer, or a row of steps that cannot run side by side.
        """
        late = [bundle.size_bytes for bundle, due in self._large.items() if due < rank]
        return len(late) > slots and sum(late) > slots * INPUT_BYTES

    def repack(self, slots: int) -> None:
        """A small result that is needed late must not keep large ones that nothing needs."""
        while sum(bundle.size_bytes for bundle in self._partly_used) > INPUT_BYTES:
            old, since = next(iter(self._partly_used.items()))
            if self._agreed - since < 4 * slots:
                return
            del self._partly_used[old]
            if not old.for_driver and not old.fetch:
                nodes = list(old.places)
                self.there.update(dict.fromkeys(nodes, self._start([], nodes, nodes)))
                self.drop(old)

    def _note_if_large(self, bundle: Bundle) -> None:
        if bundle.size_bytes > LARGE_BYTES:
            ranks = ([user.rank for user in node.users] or [node.rank] for node in bundle.places)
            self._large[bundle] = min(map(max, ranks))

    def _release(self, node: Node) -> None:
        here, there = self._uses_here[node], self._uses_there[node]
        if not here and (not there or node in self.there):
            self.here.pop(node, None)
        if there or (here and node not in self.here) or node not in self.there:
            return
        bundle = self.there.pop(node)
        del bundle.places[node]
        if not bundle.places:
            self.drop(bundle)
        elif bundle in self._large and len(bundle.places) <= bundle.count * 3 / 4:
            self._partly_used.pop(bundle, None)
            self._partly_used[bundle] = self._agreed
            self._note_if_large(bundle)

    def drop(self, bundle: Bundle) -> None:
        if bundle.fetch:
            bundle.fetch.cancel()
        bundle.kept = bundle.fetch = None
        self._bundles.discard(bundle)
        self._large.pop(bundle, None)
        self._partly_used.pop(bundle, None)

    def drop_all(self) -> None:
        for bundle in list(self._bundles):
            if bundle.kept is not None:
                bundle.kept._ended.cancel()
            self.drop(bundle)
        self.here.clear()


def _pickled_bytes(value: Any) -> int:
    """It stops counting above SENT_BYTES. Dask's `sizeof` does not see into a user's object."""
    size_bytes = 0

    def write(data: Any) -> None:
        nonlocal size_bytes
        size_bytes += memoryview(data).nbytes
        if size_bytes > SENT_BYTES:
            raise BufferError

    with suppress(Exception):  # if it does not pickle, the executor will say so
        cloudpickle.dump(value, SimpleNamespace(write=write))
    return size_bytes

"""Running a graph's nodes: checked ones in parts on the grid, and the others on this thread."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from types import SimpleNamespace
from typing import Any, Protocol

import cloudpickle

from nbart.grid.errors import JobFailed
from nbart.grid.graphs import parts
from nbart.grid.graphs.cutting import INPUT_BYTES, Cut, Cutter
from nbart.grid.graphs.nodes import Node, Role
from nbart.model.names import counted

SMALL_BYTES = 2**16  # a larger value of the driver's is sent once, and not with each part
LARGE_BYTES = 2**20  # a smaller bundle may stay on the workers for longer than Dask would keep it
FETCHED_AHEAD = 2  # the inputs of this many of the driver's tasks are on their way to it
MAX_NAME_CHARS = 120


class Executor(Protocol):
    @property
    def _max_workers(self) -> int: ...

    def keep(self, function: Callable[..., Any], /, *args: Any) -> Any: ...

    def _warn_of_none(self, title: str) -> None: ...


@dataclass(eq=False)
class _Bundle:
    """A part's result. Only this refers to its Kept, so a traceback cannot keep that alive."""

    kept: Any
    places: dict[Node, int]  # of the results that are still needed from it
    count: int
    fetch: Future[Any] | None = None

    @property
    def size_bytes(self) -> int:
        return int(self.kept._ended._size_bytes or 0)


@dataclass(frozen=True)
class _Input:
    """Some of a bundle's results, as an argument of a part."""

    bundle: _Bundle
    nodes: list[Node]

    def __reduce__(self) -> tuple[Any, ...]:
        places = {node.number: self.bundle.places[node] for node in self.nodes}
        return parts.take, (self.bundle.kept, places)


def run(executor: Executor, nodes: list[Node]) -> dict[Node, Any]:
    """The results of the wanted nodes."""
    graph = _Run(executor, nodes)
    try:
        return graph.run()
    finally:
        graph.stop()


class _Run:
    def __init__(self, executor: Executor, nodes: list[Node]) -> None:
        self._executor, self._wanted = executor, [node for node in nodes if node.wanted]
        self._cutter = Cutter(nodes, executor._max_workers)
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._running = self._finished = self._fetching = 0
        self._bundles: set[_Bundle] = set()

        # A result is dropped from each side once no node on that side has yet to use it.
        self._here = {node: node.task.value for node in nodes if node.role is Role.LITERAL}
        self._there: dict[Node, _Bundle] = {}
        self._uses_here = Counter(self._wanted)
        self._uses_there: Counter[Node] = Counter()
        for node in nodes:
            uses = self._uses_there if node.role is Role.CHECKED else self._uses_here
            uses.update(node.sources)
        self._small: set[Node] = set()
        self._for_driver: set[_Bundle] = set()  # those that it has yet to fetch
        self._large: dict[_Bundle, int] = {}  # with the rank at which one of its results is used up
        self._partly_used: dict[_Bundle, int] = {}  # with `_finished` at the last use, in order

        self._missing = {
            node: sum(source.role is not Role.LITERAL for source in node.sources)
            for node in nodes
            if node.role is Role.ON_DRIVER
        }
        self._ready = sorted(_turn(node) for node, count in self._missing.items() if not count)

    def run(self) -> dict[Node, Any]:
        while True:
            while not self._events.empty():
                self._events.get()()
            self._start_parts()
            if self._run_on_driver():
                continue
            if not self._running and not self._fetching:
                return {node: self._here[node] for node in self._wanted}
            self._events.get()()

    def stop(self) -> None:
        for bundle in list(self._bundles):
            if bundle.kept is not None:
                bundle.kept._ended.cancel()
            self._drop(bundle)
        self._here.clear()
        self._events = SimpleQueue()

    # Parts.

    def _start_parts(self) -> None:
        while self._cutter.any_ready and self._running <= (slots := self._executor._max_workers):
            if (self._running or self._ready) and self._too_far_ahead(slots):
                return
            cut = self._cutter.cut(slots, self._running, self._sizes)
            nodes = [node for chain in cut.chains for node in chain.nodes]
            inside = set(nodes)
            sources = [source for node in nodes for source in node.sources if source not in inside]
            outputs = [chain.nodes[-1] for chain in cut.outputs]
            for source in sources:
                self._share_if_large(source)
            bundle = self._keep(_title(nodes), nodes, sources, outputs)
            self._running += 1
            self._when_done(bundle.kept._ended, partial(self._ended, cut, bundle))
            if any(node.returned for node in outputs):
                bundle.fetch = bundle.kept.fetch()  # which saves a step once it is agreed

    def _too_far_ahead(self, slots: int) -> bool:
        """Whether many large results wait that Dask's order would have used before the next part.

        That happens behind a slow writer, or a row of steps that cannot run side by side.
        """
        rank = self._cutter.next_rank
        late = [bundle.size_bytes for bundle, due in self._large.items() if due < rank]
        return len(late) > slots and sum(late) > slots * INPUT_BYTES

    def _note_if_large(self, bundle: _Bundle) -> None:
        if bundle.size_bytes > LARGE_BYTES:
            ranks = ([user.rank for user in node.users] or [node.rank] for node in bundle.places)
            self._large[bundle] = min(map(max, ranks))

    def _keep(
        self, title: str, nodes: list[Node], sources: Iterable[Node], outputs: list[Node]
    ) -> _Bundle:
        sent, taken = {}, defaultdict(list)
        for source in dict.fromkeys(sources):
            if source in self._there:
                taken[self._there[source]].append(source)
            else:
                sent[source.number] = self._here[source]
        part = parts.Part(
            title, [_step(node) for node in nodes], [(n.number, n.maybe_lazy) for n in outputs]
        )
        places = {node: place for place, node in enumerate(outputs, 1)}
        self._bundles.add(bundle := _Bundle(None, places, len(places)))
        bundle.kept = self._executor.keep(part, sent, *(_Input(*each) for each in taken.items()))
        return bundle

    def _ended(self, cut: Cut, bundle: _Bundle) -> None:
        self._running -= 1
        error = bundle.kept._ended.exception()
        if len(cut.chains) > 1 and isinstance(error, JobFailed) and "results differ" in str(error):
            self._drop(bundle)
            self._cutter.cut_smaller(cut)  # until the error can name one chain
            return
        if error is not None:
            raise error
        self._finished += 1
        self._cutter.learn(cut, bundle.kept._ended._seconds, bundle.size_bytes)
        for node in bundle.places:
            self._there[node] = bundle
            self._has_result(node)
            if self._uses_here[node]:
                self._for_driver.add(bundle)
        self._note_if_large(bundle)
        if bundle.fetch:
            self._fetch(bundle)
        for node in (node for chain in cut.chains for node in chain.nodes):
            for source in node.sources:
                self._uses_there[source] -= 1
                self._release(source)
        self._repack()

    def _sizes(self, node: Node) -> dict[int, int]:
        bundle = self._there.get(node)
        return {id(bundle): bundle.size_bytes} if bundle else {}

    def _share_if_large(self, node: Node) -> None:
        if node in self._there or node in self._small or self._uses_there[node] < 2:
            return
        if _pickles_small(self._here[node]):
            self._small.add(node)
        else:
            self._there[node] = self._keep(_name(node), [], [node], [node])

    def _repack(self) -> None:
        """A small result that is needed late must not keep large ones that no longer are."""
        patience = 4 * self._executor._max_workers
        while self._partly_used:
            old, since = next(iter(self._partly_used.items()))
            if self._finished - since < patience:
                return
            del self._partly_used[old]
            if old not in self._for_driver:
                nodes = list(old.places)
                new = self._keep(_title(nodes), [], nodes, nodes)
                self._there.update(dict.fromkeys(nodes, new))
                self._drop(old)

    # The driver's own tasks.

    def _run_on_driver(self) -> bool:
        """One at a time and on the caller's thread, where its connections and Ctrl-C work."""
        ahead = [heapq.heappop(self._ready) for _ in self._ready[:FETCHED_AHEAD]]
        for turn in ahead:
            heapq.heappush(self._ready, turn)
        lacking = [[s for s in node.sources if s not in self._here] for *_, node in ahead]
        for source in (source for sources in lacking for source in sources):
            self._fetch(self._there[source])
        if not ahead or lacking[0]:
            return False
        *_, node = heapq.heappop(self._ready)
        inputs = {key: self._here[source] for key, source in node.inputs.items()}
        result = parts.run(_name(node), node.task, inputs)
        self._here[node] = parts.drained(result) if node.inner else result
        self._has_result(node)
        for source in node.sources:
            self._uses_here[source] -= 1
            self._release(source)
        return True

    def _fetch(self, bundle: _Bundle) -> None:
        if bundle in self._for_driver:
            self._for_driver.remove(bundle)
            self._fetching += 1
            bundle.fetch = bundle.fetch or bundle.kept.fetch()
            self._when_done(bundle.fetch, partial(self._fetched, bundle))

    def _fetched(self, bundle: _Bundle) -> None:
        assert bundle.fetch
        self._fetching -= 1
        results, bundle.fetch = bundle.fetch.result(), None
        if results[0]:
            self._executor._warn_of_none(results[0])
        for node, place in list(bundle.places.items()):
            if self._uses_here[node]:
                self._here[node] = results[place]
                self._release(node)
        results.clear()

    # Results.

    def _when_done(self, future: Future[Any], then: Callable[[], None]) -> None:
        """Not `futures.wait`, which Ctrl-C can interrupt while it holds the futures' locks."""
        events = self._events
        Future.add_done_callback(future, lambda _: events.put(then))

    def _has_result(self, node: Node) -> None:
        self._cutter.has_result(node)
        for user in node.users:
            if user.role is Role.ON_DRIVER:
                self._missing[user] -= 1
                if not self._missing[user]:
                    heapq.heappush(self._ready, _turn(user))

    def _release(self, node: Node) -> None:
        here, there = self._uses_here[node], self._uses_there[node]
        if not here and (not there or node in self._there):
            self._here.pop(node, None)
        if there or (here and node not in self._here) or node not in self._there:
            return
        bundle = self._there.pop(node)
        del bundle.places[node]
        self._partly_used.pop(bundle, None)
        if not bundle.places:
            self._drop(bundle)
        elif bundle in self._large and len(bundle.places) <= bundle.count * 3 / 4:
            self._partly_used[bundle] = self._finished
            self._note_if_large(bundle)

    def _drop(self, bundle: _Bundle) -> None:
        if bundle.fetch:
            bundle.fetch.cancel()
        bundle.kept = bundle.fetch = None  # which stops its task, if that is not finished
        self._bundles.discard(bundle)
        self._large.pop(bundle, None)


def _turn(node: Node) -> tuple[int, int, Node]:
    return node.rank, node.number, node


def _step(node: Node) -> parts.Step:
    return parts.Step(
        node.number,
        _name(node),
        node.task,
        {key: source.number for key, source in node.inputs.items()},
        apart=node.functions.users or not isinstance(node.key, tuple),
        may_return_none=node.functions.gathers,
    )


def _name(node: Node) -> str:
    return f"{node.key!s:.{MAX_NAME_CHARS}}"


def _title(nodes: list[Node]) -> str:
    names = list(dict.fromkeys(map(_name, nodes)))
    if len(names) <= 3:
        return " and ".join(names)
    return f"{names[0]}, {names[-1]} and {counted(len(names) - 2, 'other Dask task')}"


def _pickles_small(value: Any) -> bool:
    size_bytes = 0

    def write(data: Any) -> None:
        nonlocal size_bytes
        size_bytes += memoryview(data).nbytes
        if size_bytes > SMALL_BYTES:
            raise BufferError

    try:
        cloudpickle.dump(value, SimpleNamespace(write=write))
    except Exception:  # if it does not pickle, the executor will say so
        return size_bytes <= SMALL_BYTES
    return True

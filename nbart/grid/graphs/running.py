"""Running a graph's nodes: checked ones in parts on the grid, and the others on this thread."""

import heapq
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any

from nbart.errors import UsageError
from nbart.grid.driver.executor.executor import GridExecutor
from nbart.grid.driver.progress import Tally
from nbart.grid.errors import JobFailed, TimedOut
from nbart.grid.graphs import parts
from nbart.grid.graphs.cutting import PART_S, Cut, Cutter
from nbart.grid.graphs.literals import Literals
from nbart.grid.graphs.nodes import Node, Role
from nbart.grid.graphs.results import Bundle, Results
from nbart.grid.values import beside

FETCHED_AHEAD = 2  # the inputs of this many of the driver's tasks are on their way to it


def run(executor: GridExecutor, nodes: list[Node]) -> dict[Node, Any]:
    """The results of the wanted nodes."""
    graph, unfinished = _Run(executor, nodes), executor._driver.unfinished
    try:
        with unfinished.counting_in(graph.tally):
            unfinished.draw(graph.tally)
            return graph.run()
    finally:
        graph.stop()
        unfinished.draw(graph.tally)


class _Run:
    def __init__(self, executor: GridExecutor, nodes: list[Node]) -> None:
        self._executor, self._wanted = executor, [node for node in nodes if node.wanted]
        limit_s = executor._call_options.time_limit  # to the grid, a whole part is one call
        part_s = PART_S if limit_s is None else min(PART_S, limit_s / 4)
        self._cutter = Cutter(nodes, executor._max_workers, part_s)
        self._results = Results(executor._keep_part, nodes)
        self._literals = Literals(executor._driver, nodes)
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._running = self._fetching = 0
        self.tally = Tally("compute", sum(it.role is not Role.LITERAL for it in nodes), "tasks")
        # For each of the driver's own nodes, how many of its inputs have no result yet.
        self._missing = {
            node: sum(source.role is not Role.LITERAL for source in node.sources)
            for node in nodes
            if node.role is Role.ON_DRIVER
        }
        self._ready = sorted(node for node, count in self._missing.items() if not count)

    def run(self) -> dict[Node, Any]:
        while True:
            while not self._events.empty():
                self._events.get()()
            self._start_parts()
            if self._run_on_driver():
                continue
            if not self._running and not self._fetching:
                return {node: self._value(node, node) for node in self._wanted}
            self._events.get()()

    def stop(self) -> None:
        self._results.drop_all()

    # Parts.

    def _start_parts(self) -> None:
        cutter, results = self._cutter, self._results
        while cutter.any_ready and self._running <= (slots := self._executor._max_workers):
            if (self._running or self._ready) and results.too_many_wait(cutter.next_rank, slots):
                return
            cut = cutter.cut(slots, self._running, results.input_bytes)
            outputs = [chain.nodes[-1] for chain in cut.outputs]
            bundle = results.start_part(cut.nodes, outputs)
            self._running += 1
            self._when_done(bundle.kept._ended, partial(self._ended, cut, bundle))
            if any(node.returned for node in outputs):
                bundle.fetch = bundle.kept.fetch()  # which saves a step once it is agreed

    def _ended(self, cut: Cut, bundle: Bundle) -> None:
        self._running -= 1
        if (error := bundle.kept._ended.exception()) is not None:
            if len(cut.chains) == 1 or not _may_be_of_one_chain(error):
                raise error
            self._results.drop(bundle)
            self._cutter.cut_smaller(cut)
            return
        self._cutter.learn(cut, bundle.kept._ended._seconds, bundle.size_bytes)
        self._results.agreed(bundle)
        for node in bundle.places:
            self._has_result(node)
        if bundle.fetch:
            self._fetch(bundle)
        for node in cut.nodes:
            self._results.ran(node)
        self.tally.done += len(cut.nodes)
        self._results.repack(self._executor._max_workers)

    # The driver's own tasks.

    def _run_on_driver(self) -> bool:
        """One at a time and on the caller's thread, where its connections and Ctrl-C work."""
        here = self._results.here
        ahead = [heapq.heappop(self._ready) for _ in self._ready[:FETCHED_AHEAD]]
        lacking = [[source for source in node.sources if source not in here] for node in ahead]
        for node, sources in zip(ahead, lacking, strict=True):
            heapq.heappush(self._ready, node)
            for source in sources:
                self._fetch(self._results.there[source])
        if not ahead or lacking[0]:
            return False
        node = heapq.heappop(self._ready)
        inputs = {key: self._value(source, node) for key, source in node.inputs.items()}
        result = parts.run(node.name, self._literals.task_of(node), inputs)
        here[node] = parts.drained(result) if node.maybe_lazy else result
        self._has_result(node)
        self._results.ran(node)
        self.tally.done += 1
        return True

    def _value(self, node: Node, user: Node) -> Any:
        return self._literals.value_of(node, self._results.here[node], user)

    def _fetch(self, bundle: Bundle) -> None:
        if bundle.for_driver:
            bundle.for_driver = False
            self._fetching += 1
            bundle.fetch = bundle.fetch or bundle.kept.fetch()
            self._when_done(bundle.fetch, partial(self._fetched, bundle))

    def _fetched(self, bundle: Bundle) -> None:
        assert bundle.fetch
        self._fetching -= 1
        results = bundle.fetch.result()
        if results[0]:
            self._executor._warn_of_none(results[0])
        self._results.fetched(bundle, results)
        results.clear()  # the executor may hold its future for longer

    # Both.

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
                    heapq.heappush(self._ready, user)


def _may_be_of_one_chain(error: BaseException) -> bool:
    """Smaller parts can name the chain whose results differ, and may keep to the time limit, or to
    the bound on unchecked parts.

    A part that has killed its workers, or has waited in vain for some, is not tried again.
    """
    if isinstance(error, UsageError):
        return str(error) == beside.TOO_LARGE
    return isinstance(error, TimedOut) or (isinstance(error, JobFailed) and error._disputed)

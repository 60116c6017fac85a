"""All that the caller has asked for and not yet got, which is what `shutdown` waits for."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from nbart.errors import Error
from nbart.grid.driver.progress import Progress, ProgressLine, Tally
from nbart.grid.errors import Closed

if TYPE_CHECKING:
    from nbart.grid.driver.executor.futures import GridFuture


class Unfinished:
    """Safe to use from any thread."""

    def __init__(self, draw: Callable[[Tally], None]) -> None:
        self.draw = draw  # as `Display.draw`
        self._changed = threading.Condition()
        self._futures: dict[GridFuture[Any], int] = {}  # with how many calls each stands for
        self._jobs: dict[Future[Any], tuple[Callable[[], ProgressLine], Tally]] = {}
        self._refusal: Error | None = None
        self.calls = self.done = 0  # that are left, and that have ever finished
        self._done_before = 0  # the present spell of work
        self._tallies: dict[Tally, None] = {}  # that have been under way since the last look
        self._tally_of: dict[GridFuture[Any], Tally] = {}
        self._others = Tally("calls", 0)  # for the futures that have no other
        self._of_thread = threading.local()

    @contextmanager
    def counting_in(self, tally: Tally) -> Iterator[None]:
        """The calls that this thread makes meanwhile belong to the tally."""
        before = getattr(self._of_thread, "tally", None)
        try:
            self._of_thread.tally, tally.open = tally, True
            with self._changed:
                self._tallies[tally] = None
            yield
        finally:
            self._of_thread.tally, tally.open = before, False

    def add(self, future: "GridFuture[Any]", calls: int, part_of: "GridFuture[Any] | None") -> None:
        """A part takes its calls over from a future that is there already, so it is not refused."""
        with self._changed:
            if part_of is None:
                self.check()
                tally = getattr(self._of_thread, "tally", None)
            else:
                tally = self._tally_of.get(part_of)
            if part_of in self._futures:
                self._futures[part_of] -= calls
                self._count(tally, -calls)
            if tally:
                self._tally_of[future] = tally
            self._futures[future] = calls
            self._count(tally, calls)

    def _count(self, tally: Tally | None, change: int, finished: int = 0) -> None:
        """The unfinished calls change by so many, and so many of them have finished."""
        if not change:
            return
        self.calls += change
        self.done += finished
        tally = tally or self._others
        self._tallies[tally] = None
        tally.unfinished_calls += change
        tally.done += finished if tally.unit == "calls" else 0
        if tally is self._others:
            tally.total = tally.done + tally.unfinished_calls

    def watch(self, job: Future[Any], progress: Callable[[], ProgressLine]) -> None:
        with self._changed:
            if job in self._futures:
                self._jobs[job] = progress, (tally := Tally("job", unit="replicas", open=True))
                self._tallies[tally] = None

    def check(self) -> None:
        if self._refusal:
            raise Closed(str(self._refusal))

    def remove(self, future: "GridFuture[Any]", finished: bool) -> None:
        with self._changed:
            calls = self._futures.pop(future, 0)
            self._count(self._tally_of.pop(future, None), -calls, calls if finished else 0)
            if job := self._jobs.pop(future, None):
                _, tally = job
                tally.open = False
                if finished and future.done() and not future.exception():
                    tally.done = tally.total or 0
            if not self._futures:
                self._changed.notify_all()

    def futures(self) -> "list[GridFuture[Any]]":
        with self._changed:
            return list(self._futures)

    def refuse_more(self, why: Error) -> None:
        with self._changed:
            self._refusal = self._refusal or why

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._futures)

    def abort(self, error: Error) -> None:
        self.refuse_more(error)
        for future in self.futures():
            self.remove(future, finished=False)
            future._resolve(error=error)

    def progress(self) -> Progress:
        """For the engine's loop."""
        with self._changed:
            jobs, left, done = list(self._jobs.values()), self.calls, self.done - self._done_before
            if not left:
                self._done_before = self.done
            if not self._others.under_way:
                self._others = Tally("calls", 0)
            tallies = list(self._tallies)
            self._tallies = {tally: None for tally in tallies if tally.under_way}
        lines = []
        for progress, tally in jobs:
            lines.append(line := progress())
            tally.name, tally.done, tally.total = line.name, line.done, line.total
        if left:
            lines.append(ProgressLine("calls", done, done + left, f"{done} of {done + left} done"))
        return Progress(lines, tallies)

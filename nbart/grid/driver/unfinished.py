"""All that the caller has asked for and not yet got, which is what `shutdown` waits for."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from nbart.errors import Error
from nbart.grid.driver.progress import ProgressLine
from nbart.grid.errors import Closed

if TYPE_CHECKING:
    from nbart.grid.driver.executor.futures import GridFuture


class Unfinished:
    """Safe to use from any thread."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._futures: dict[GridFuture[Any], int] = {}  # with how many calls each stands for
        self._jobs: dict[Future[Any], Callable[[], ProgressLine]] = {}
        self._refusal: Error | None = None
        self.calls = self.done = 0  # that are left, and that have ever finished
        self._done_before = 0  # the present spell of work

    def add(self, future: "GridFuture[Any]", calls: int, part_of: "GridFuture[Any] | None") -> None:
        """A part takes its calls over from a future that is there already, so it is not refused."""
        with self._changed:
            if part_of is None:
                self.check()
            elif part_of in self._futures:
                self._futures[part_of] -= calls
                self.calls -= calls
            self._futures[future] = calls
            self.calls += calls

    def watch(self, job: Future[Any], progress: Callable[[], ProgressLine]) -> None:
        with self._changed:
            if job in self._futures:
                self._jobs[job] = progress

    def check(self) -> None:
        if self._refusal:
            raise Closed(str(self._refusal))

    def remove(self, future: "GridFuture[Any]", finished: bool) -> None:
        with self._changed:
            calls = self._futures.pop(future, 0)
            self._jobs.pop(future, None)
            self.calls -= calls
            self.done += calls if finished else 0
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

    def progress(self) -> list[ProgressLine]:
        """For the engine's loop."""
        with self._changed:
            jobs, left, done = list(self._jobs.values()), self.calls, self.done - self._done_before
            if not left:
                self._done_before = self.done
        lines = [progress() for progress in jobs]
        if left:
            lines.append(ProgressLine("calls", done, done + left, f"{done} of {done + left} done"))
        return lines

"""A thread that runs what is posted to it, in order."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from nbart.errors import Cancelled

T = TypeVar("T")
MAX_JOBS_PER_TURN = 256

_log = logging.getLogger("nbart")


class Loop:
    """`turn` runs after each bunch of jobs, and returns the seconds until it must run again."""

    def __init__(
        self,
        name: str,
        turn: Callable[[], float | None] = lambda: None,
        crashed: Callable[[Exception], None] = lambda error: _log.error("a bug", exc_info=error),
    ) -> None:
        self._turn, self._crashed = turn, crashed
        # Finalizers post too, at any moment, and this queue alone allows that.
        self._jobs: SimpleQueue[tuple[Callable[..., object], tuple[Any, ...]]] = SimpleQueue()
        self._thread = threading.Thread(target=self._main, name=f"nbart-{name}", daemon=True)
        self._running = True

    def start(self) -> None:
        self._thread.start()

    def post(self, job: Callable[..., object], *args: Any) -> None:
        if self._running:
            self._jobs.put((job, args))

    def call(self, job: Callable[[], T]) -> T:
        """Run it on the loop, and wait for its answer."""
        if threading.current_thread() is self._thread:
            return job()
        answer: Future[T] = Future()

        def run() -> None:
            try:
                answer.set_result(job())
            except Exception as error:
                answer.set_exception(error)

        self.post(run)
        while not answer.done():
            if not self._thread.is_alive():
                raise Cancelled("the grid is closed.")
            try:
                answer.exception(0.5)
            except TimeoutError:
                continue
        return answer.result()

    def stop(self, timeout_s: float | None = None) -> None:
        """What has been posted so far still runs."""
        self.post(setattr, self, "_running", False)
        if threading.current_thread() is not self._thread and self._thread.is_alive():
            self._thread.join(timeout_s)

    def _main(self) -> None:
        wait_s: float | None = 0.0
        while self._running:
            try:
                if self._run_one(wait_s):
                    for _ in range(min(self._jobs.qsize(), MAX_JOBS_PER_TURN)):
                        self._run_one(0.0)
                wait_s = self._turn()
            except Exception as error:
                self._crashed(error)
                wait_s = 0.1

    def _run_one(self, wait_s: float | None) -> bool:
        """A method of its own, so that an idle loop holds on to nothing of its last job."""
        try:
            job, args = self._jobs.get(timeout=None if wait_s is None else max(0.0, wait_s))
        except Empty:
            return False
        if self._running:
            job(*args)
        return True

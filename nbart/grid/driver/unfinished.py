"""All that the caller has asked for and not yet got, which is what `shutdown` waits for."""

import threading
from dataclasses import dataclass
from typing import Protocol

from nbart.errors import Error
from nbart.grid.engine.engine import Engine
from nbart.grid.errors import Closed


@dataclass(frozen=True)
class Standing:
    """How far a job has come, or all the calls together."""

    name: str
    done: int
    total: int
    text: str


class Request(Protocol):
    def cancel(self) -> object:
        """Give up what has not started."""

    def _abort(self, error: Error) -> None:
        """It is private because a future is a request, and its caller must not see this."""


class Watched(Request, Protocol):
    def standing(self, engine: Engine) -> Standing: ...


class Unfinished:
    """Safe to use from any thread."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._requests: dict[Request, int] = {}  # with how many of its calls are left
        self._jobs: dict[Watched, None] = {}
        self._refusal: Error | None = None
        self.calls = self.done = 0  # that are left, and that have ever ended
        self._done_before = 0  # the present spell of work

    def add(self, request: Request, calls: int) -> None:
        with self._changed:
            self.check()
            self._requests[request] = calls
            self.calls += calls

    def add_job(self, job: Watched) -> None:
        with self._changed:
            self.add(job, 0)
            self._jobs[job] = None

    def check(self) -> None:
        if self._refusal:
            raise Closed(str(self._refusal))

    def count(self, request: Request, calls: int) -> None:
        """Some of its calls have ended, or with a negative number, been added."""
        with self._changed:
            if request in self._requests:
                self._requests[request] -= calls
                self.calls -= calls
                self.done += max(0, calls)

    def remove(self, request: Request) -> None:
        with self._changed:
            self.count(request, self._requests.get(request, 0))
            self._requests.pop(request, None)
            self._jobs.pop(request, None)  # type: ignore[call-overload]
            if not self._requests:
                self._changed.notify_all()

    def refuse_more(self, why: Error) -> list[Request]:
        with self._changed:
            self._refusal = self._refusal or why
            return list(self._requests)

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._requests)

    def abort(self, error: Error) -> None:
        for request in self.refuse_more(error):
            request._abort(error)
            self.remove(request)

    def standings(self, engine: Engine) -> list[Standing]:
        with self._changed:
            jobs, left, done = list(self._jobs), self.calls, self.done - self._done_before
            if not left:
                self._done_before = self.done
        found = [job.standing(engine) for job in jobs]
        if left:
            found.append(Standing("calls", done, done + left, f"{done} of {done + left} done"))
        return found

"""What `submit` and `keep` return."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from typing import Any, TypeVar

from nbart.errors import NotFinished, UsageError
from nbart.grid import references, results
from nbart.grid.checking import Trust
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.options import CallOptions
from nbart.grid.references import Input
from nbart.grid.results import PendingCertificate
from nbart.grid.worker.inputs import argument
from nbart.model.certificate import Certificate

T = TypeVar("T")

_log = logging.getLogger("nbart")


class GridFuture(Future[T]):
    """A standard future, with its result's certificate. It may be an argument of later calls."""

    def __init__(
        self,
        driver: Driver,
        options: CallOptions,
        calls: int | None = 1,
        part_of: "GridFuture[Any] | None" = None,
    ) -> None:
        """It is unfinished work, of so many calls. With None, its maker has yet to say so."""
        super().__init__()
        self._driver, self._options = driver, options
        self._lock = threading.Lock()
        self._callbacks: list[Callable[[Any], object]] | None = []
        self._started = False
        self._claimed: bool | None = None
        self._on_cancel: Callable[[], None] | None = None  # for the engine's loop
        self._callers_turn = True  # whoever cancels it runs its callbacks, unless that is the grid
        self._input = Input()
        self._holds: object = None  # whatever keeps its value in the engine
        # What is known of its task's value, once that is agreed.
        self._value = ""
        self._certificate: PendingCertificate | None = None
        self._seconds = 0.0  # that its task's calls ran, without the loading of their inputs
        self._size_bytes = 0
        self._cached = False  # its result came from the cache
        self._trust: Trust | None = None  # if it went unchecked
        super().add_done_callback(GridFuture._finish)
        if calls is not None:
            driver.unfinished.add(self, calls, part_of)

    def certificate(self, timeout: float | None = None) -> Certificate:
        """The closing certificate of its result. The calls of one batch share theirs."""
        started = time.monotonic()
        try:
            error = self.exception(timeout)
        except TimeoutError:
            raise NotFinished(f"the call is not finished after {timeout:g} s.") from None
        if self._cached:
            raise UsageError(
                "the result came from the cache, so no worker sent it or was paid for it. Its "
                "certificate is in the logs of the run that computed it."
            )
        if self._certificate is None:
            raise error or UsageError("this value comes from the driver, so it has no certificate.")
        left_s = None if timeout is None else max(0.0, started + timeout - time.monotonic())
        return results.wait_for(self._certificate, self._value, left_s)

    def suspect(self) -> bool:
        """Whether its result rests on the word of a domain that has been caught since."""
        return self.done() and any(map(self._driver.trusts.is_broken, self._input.rests_on))

    def running(self) -> bool:
        return self._started and not self.done()

    def cancel(self) -> bool:
        if not super().cancel():
            return False
        self._claim()  # `wait` and `as_completed` hear of it only now
        return True

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        """A slow callback delays no result, as it runs on another thread than they do."""
        with self._lock:
            if self._callbacks is not None and not self.done():
                self._callbacks.append(fn)
                return
        super().add_done_callback(fn)

    def __reduce__(self) -> tuple[Any, ...]:
        place = references.refer(self, self._driver.options.grid, self._input)
        return argument, (place, self._input.own)

    def _start(self, can_halt: bool = False) -> bool:
        """Whether its call may run. From now on it can be cancelled only if it can be halted."""
        self._started = not self.done() if can_halt else self._claim()
        return self._started

    def _claim(self) -> bool:
        """Whether it may be given an outcome. From now on it cannot be cancelled."""
        with self._lock:
            if self._claimed is None:
                self._claimed = self.cancelled() or not self.done()
                self._claimed = self._claimed and self.set_running_or_notify_cancel()
            return self._claimed

    def _resolve(self, result: Any = None, error: BaseException | None = None) -> None:
        """It does nothing to a future that is done."""
        with suppress(InvalidStateError):
            if self._claim() and error is None:
                self.set_result(result)
            elif self._claim():
                self.set_exception(error)

    def _fail(self, error: BaseException) -> None:
        """With an error that is not its call's own. A cancelled input cancels it too."""
        self._callers_turn = False
        if not (isinstance(error, CancelledError) and GridFuture.cancel(self)):
            self._resolve(error=error)

    def _finish(self: Any) -> None:
        with self._lock:
            callbacks, self._callbacks = self._callbacks, None
        driver, cancelled = self._driver, self.cancelled()
        error = CancelledError() if cancelled else self.exception()
        if error is not None:
            self._input.error = error
        self._input.ended = True
        driver.loop.post(self._input.wake)
        on_cancel, self._on_cancel = self._on_cancel, None
        if cancelled and on_cancel:
            driver.loop.post(on_cancel)
        if cancelled and self._callers_turn:
            _call_back(self, callbacks)
        elif callbacks:
            try:
                driver.callbacks.submit(_call_back, self, callbacks)
            except RuntimeError:  # the interpreter is exiting
                _call_back(self, callbacks)
        driver.unfinished.remove(self, finished=not isinstance(error, CancelledError))


def _call_back(future: Future[Any], callbacks: list[Callable[[Any], object]]) -> None:
    for callback in callbacks:
        try:
            callback(future)
        except Exception:
            _log.exception("a future's callback raised")


class Kept:
    """A result that stays on the workers, for as long as anything refers to this.

    It may be an argument of later calls.
    """

    def __init__(self, ended: GridFuture[None], fetch: Callable[["Kept"], GridFuture[Any]]) -> None:
        self._ended, self._input, self._fetch = ended, ended._input, fetch

    def fetch(self) -> GridFuture[Any]:
        """A future of the result, on the driver."""
        return self._fetch(self)

    def done(self) -> bool:
        """Whether the call has ended, with a result or not."""
        return self._ended.done()

    def suspect(self) -> bool:
        """Whether it was computed from a result that went unchecked, whose domain is caught."""
        return self._ended.suspect()

    def certificate(self, timeout: float | None = None) -> Certificate:
        """The closing certificate of the result's first delivery."""
        return self._ended.certificate(timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        place = references.refer(self, self._ended._driver.options.grid, self._input)
        return argument, (place, self._input.own)

    def __repr__(self) -> str:
        name = f" {self._input.form}" if isinstance(self._input.form, str) else ""
        return f"<nbart.grid.Kept{name}: {'done' if self.done() else 'pending'}>"

"""What `submit` and `keep` return."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import suppress
from typing import Any, TypeVar

from nbart.errors import Error, NotFinished
from nbart.grid import references, results
from nbart.grid.driver.unfinished import Unfinished
from nbart.grid.references import Argument, Source
from nbart.grid.results import Receipt
from nbart.grid.worker.inputs import argument
from nbart.model.certificate import Certificate

T = TypeVar("T")

_log = logging.getLogger("nbart")


class GridFuture(Future[T]):
    """A standard future, with its result's certificate. It may be an argument of later calls."""

    def __init__(self, grid: str, callbacks: Executor, unfinished: Unfinished) -> None:
        super().__init__()
        self._grid, self._callback_threads, self._unfinished = grid, callbacks, unfinished
        self._lock = threading.Lock()
        self._callbacks: list[Callable[[Any], object]] | None = []
        self._claimed: bool | None = None
        self._on_cancel: Callable[[], None] | None = None
        self._callers_turn = True  # whoever cancels it runs its callbacks, unless that is the grid
        self._value = ""
        self._seconds = 0.0  # that the quickest agreeing replica of its task ran, once it is done
        self._size_bytes = 0  # of a kept result, once it is agreed
        self._receipt: Receipt | None = None
        self._argument = Argument()
        self._hold: object = None  # whatever keeps its value in the engine
        super().add_done_callback(GridFuture._finish)

    def certificate(self, timeout: float | None = None) -> Certificate:
        """The closing certificate of its result. The calls of one batch share theirs."""
        return _certificate(self, timeout)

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
        return argument, (references.refer(self, self._grid, Source(self, self._argument)),)

    def _claim(self) -> bool:
        """Whether its call may run. From now on it cannot be cancelled."""
        with self._lock:
            if self._claimed is None:
                self._claimed = self.cancelled() or not self.done()
                self._claimed = self._claimed and self.set_running_or_notify_cancel()
            return self._claimed

    def _resolve(self, result: Any = None, error: BaseException | None = None) -> None:
        with suppress(InvalidStateError):
            if self._claim() and error is None:
                self.set_result(result)
            elif self._claim():
                self.set_exception(error)

    def _finish(self: Any) -> None:
        with self._lock:
            callbacks, self._callbacks = self._callbacks, None
        on_cancel, self._on_cancel = self._on_cancel, None
        if self.cancelled() and on_cancel:
            on_cancel()
        if self.cancelled() and self._callers_turn:
            _call_back(self, callbacks)
        elif callbacks:
            try:
                self._callback_threads.submit(_call_back, self, callbacks)
            except RuntimeError:  # the interpreter is exiting
                _call_back(self, callbacks)
        self._unfinished.remove(self)

    def _abort(self, error: Error) -> None:
        self._resolve(error=error)


def _call_back(future: Future[Any], callbacks: list[Callable[[Any], object]]) -> None:
    for callback in callbacks:
        try:
            callback(future)
        except Exception:
            _log.exception("a future's callback raised")


def _certificate(future: GridFuture[Any], timeout_s: float | None) -> Certificate:
    started = time.monotonic()
    try:
        error = future.exception(timeout_s)
    except TimeoutError:
        raise NotFinished(f"the call is not finished after {timeout_s:g} s.") from None
    if future._receipt is None:
        assert error
        raise error
    left_s = None if timeout_s is None else max(0.0, started + timeout_s - time.monotonic())
    return results.wait_for(future._receipt, future._value, left_s)


class Kept:
    """A result that stays on the workers, for as long as anything refers to this.

    It may be an argument of later calls.
    """

    def __init__(
        self, ended: GridFuture[None], source: Source, fetch: Callable[["Kept"], GridFuture[Any]]
    ) -> None:
        self._ended, self._source, self._fetch = ended, source, fetch

    def fetch(self) -> GridFuture[Any]:
        """A future of the result, on the driver."""
        return self._fetch(self)

    def done(self) -> bool:
        """Whether the call has ended, with a result or not."""
        return self._ended.done()

    def certificate(self, timeout: float | None = None) -> Certificate:
        """The closing certificate of the result's first delivery."""
        return self._ended.certificate(timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        return argument, (references.refer(self, self._ended._grid, self._source),)

    def __repr__(self) -> str:
        state = "done" if self.done() else "pending"
        return f"<nbart.grid.Kept {self._source.argument.form!s}: {state}>"

"""What a caller holds of a transfer that is under way."""

import logging
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from typing import Any, Generic, Self, TypeVar

from nbart.errors import Cancelled, Error, NotFinished, UsageError
from nbart.model.certificate import Certificate
from nbart.model.progress import Progress

T = TypeVar("T")
U = TypeVar("U")

_log = logging.getLogger("nbart")
_this_thread = threading.local()


class Promise(Generic[T]):
    """The loop's side of a handle."""

    def __init__(self) -> None:
        self.result: Future[T] = Future()
        self.certificate: Future[Certificate] = Future()
        self.seen = False  # the caller has been shown an error
        self.cancelled = False
        self._listeners: list[tuple[Future[Any], Callable[[], object]]] = []
        self._lock = threading.Lock()
        # A cancelled `await` then cannot cancel them for everyone else.
        self.result.set_running_or_notify_cancel()
        self.certificate.set_running_or_notify_cancel()

    @property
    def ending(self) -> bool:
        return self.cancelled or self.certificate.done()

    @property
    def unseen_error(self) -> BaseException | None:
        errors = (future.exception() for future in (self.result, self.certificate) if future.done())
        error = None if self.seen else next(filter(None, errors), None)
        return None if isinstance(error, Cancelled) else error

    def succeed(self, result: Any) -> None:
        if not self.result.done():
            self.result.set_result(result)
        self._tell()

    def fail(self, error: Error) -> None:
        if not self.result.done():
            self.result.set_exception(error)
        self._tell()

    def close(self, certificate: Certificate) -> None:
        """The transfer has closed. For a role without a value, that is its result."""
        if not self.certificate.done():
            self.certificate.set_result(certificate)
        self.succeed(certificate)

    def abandon(self, error: Error) -> None:
        """Neither the result nor the certificate will come, unless it has."""
        for future in (self.result, self.certificate):
            if not future.done():
                future.set_exception(error)
        self._tell()

    def listen(self, future: Future[Any], listener: Callable[[], object]) -> None:
        """Unlike the future's own callbacks, a listener runs only once both are as they will be."""
        with self._lock:
            if not future.done():
                return self._listeners.append((future, listener))
        listener()

    def _tell(self) -> None:
        with self._lock:
            due = [listener for future, listener in self._listeners if future.done()]
            self._listeners = [entry for entry in self._listeners if not entry[0].done()]
        for listener in due:
            _this_thread.is_telling = True
            try:
                listener()
            except Exception:  # the caller's bug must not take the node with it
                _log.exception("a handle's callback raised")
            finally:
                _this_thread.is_telling = False


class Handle(Generic[T]):
    """One role in one transfer. Safe to use from any thread, and can be awaited."""

    def __init__(
        self,
        transfer: str,
        promise: Promise[T],
        progress: Callable[[], Progress],
        stop: Callable[[Error], None],
        expire: Callable[[], object],
        stand_by: Callable[[Iterable[str]], object] | None = None,
        excuse: Callable[[Iterable[str], Iterable[str]], object] | None = None,
        abandon: Callable[[], object] | None = None,
    ) -> None:
        self.transfer = transfer
        self._pid = os.getpid()
        self._promise, self._progress, self._stop = promise, progress, stop
        self._expire, self._stand_by, self._excuse = expire, stand_by, excuse
        self._abandon = abandon

    def result(self, timeout: float | None = None) -> T:
        """A consumer's value, as soon as it is consumed; for the others, the closing certificate.

        If `timeout` seconds pass first, raises NotFinished, and the transfer goes on.
        """
        return self._wait(self._promise.result, timeout)

    def certificate(self, timeout: float | None = None) -> Certificate:
        """The closing certificate, whomever it certifies."""
        return self._wait(self._promise.certificate, timeout)

    def _wait(self, future: Future[U], timeout: float | None) -> U:
        if not future.done():
            self._check_process()
            if timeout != 0 and getattr(_this_thread, "is_telling", False):
                raise UsageError("a handle's callback cannot wait, since its node would stop.")
        try:
            error = future.exception(
                None if timeout is None else min(timeout, threading.TIMEOUT_MAX)
            )
        except TimeoutError:
            progress = self.progress()
            doing = progress.waiting or f"in state {progress.state}"
            raise NotFinished(
                f"{self.transfer} is not finished after {timeout:g} s: {doing}."
            ) from None
        self._promise.seen |= error is not None
        return future.result()

    def done(self) -> bool:
        """Whether `result` would return or raise at once."""
        return self._promise.result.done()

    def ended(self) -> bool:
        """Whether `certificate` would return or raise at once."""
        return self._promise.certificate.done()

    def on_done(self, callback: Callable[[Self], object]) -> None:
        """Call `callback(handle)` once `done()`: on the node's thread, so it must be quick."""
        self._promise.listen(self._promise.result, lambda: callback(self))

    def on_ended(self, callback: Callable[[Self], object]) -> None:
        """The same for `ended()`."""
        self._promise.listen(self._promise.certificate, lambda: callback(self))

    def cancel(self) -> bool:
        """Stop playing this role, and leave it resumable. False if the transfer had ended."""
        if self.ended():
            return False
        self._promise.cancelled = True
        self._stop(Cancelled(f"{self.transfer} was cancelled. Start it again to resume."))
        return True

    def expire(self) -> None:
        """Let the role's `timeout` run out now.

        An observer closes the transfer if anyone is certified. Otherwise, and for the other roles,
        it stops as not finished.
        """
        self._expire()

    def abandon(self) -> None:
        """For an observer: end the transfer now, for good. Rewards that are earned stay."""
        if self._abandon is None:
            raise UsageError(f"only the observer of {self.transfer} can abandon it.")
        self._abandon()

    def stand_by(self, producers: Iterable[str]) -> None:
        """For an observer: from now on, these producers are not waited for, and all others are."""
        if self._stand_by is None:
            raise UsageError(f"only the observer of {self.transfer} can name its standbys.")
        self._stand_by(producers)

    def excuse(self, producers: Iterable[str] = (), consumers: Iterable[str] = ()) -> None:
        """For an observer: these are known to have failed, so from now on they are not waited for.

        Unlike standbys they may be any number, and the ledger counts them as withheld.
        """
        if self._excuse is None:
            raise UsageError(f"only the observer of {self.transfer} can excuse its members.")
        self._excuse(producers, consumers)

    def progress(self) -> Progress:
        self._check_process()
        return self._progress()

    def _check_process(self) -> None:
        if os.getpid() != self._pid:
            raise UsageError(
                f"{self.transfer} belongs to the process that opened it, not to a fork."
            )

    def __await__(self) -> Generator[Any, None, T]:
        import asyncio  # only its users pay for the import

        try:
            return (yield from asyncio.wrap_future(self._promise.result).__await__())
        finally:
            self._promise.seen |= self.done() and self._promise.result.exception() is not None

    def __repr__(self) -> str:
        return f"<nbart.Handle {self.transfer}: {'done' if self.done() else 'running'}>"

"""The backend. Each of joblib's calls is one call of the grid, with its own credit and cache key.

joblib's batches only decide how many calls are handed over at once. The grid makes its own.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from joblib.parallel import AutoBatchingMixin, FallbackToBackend, ParallelBackendBase

from nbart.errors import UsageError
from nbart.grid import texts
from nbart.grid.driver.executor.executor import GridExecutor, _marked_once
from nbart.grid.driver.executor.queue import Series
from nbart.grid.joblib import scikit
from nbart.grid.joblib.large_inputs import Replacer, Shelf
from nbart.grid.joblib.running import Wrapped

LEAST_JOBS = 8  # joblib asks once for each loop, and a pool's workers may come later


class GridBackend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    """For `joblib.parallel_config(backend=...)`."""

    default_n_jobs = -1
    supports_retrieve_callback = True
    MIN_IDEAL_BATCH_DURATION = 1.0
    MAX_IDEAL_BATCH_DURATION = 4.0

    def __init__(self, executor: GridExecutor, shelf: Shelf | None = None) -> None:
        """With a `shelf`, it serves one `Parallel` alone."""
        super().__init__(nesting_level=0)
        self._executor, self._is_own = executor, shelf is not None
        self._shelf = shelf or Shelf(executor.share)
        self._open: set[_Handover] = set()
        self.stop_call()

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        """None is asked by code that would share memory between threads, and that gets one."""
        if n_jobs == 0:
            raise UsageError("n_jobs must not be 0. Pass -1 for the whole grid.")
        # A search would otherwise fail at its very end, if its model has a loop of its own.
        if self._executor._driver.options.plain and scikit.is_refitting():
            return 1
        if n_jobs is None or n_jobs > 0:
            return n_jobs or 1
        return max(LEAST_JOBS, self._executor._max_workers)

    def configure(self, n_jobs: int = 1, parallel: Any = None, **_: Any) -> int:
        # joblib does not say which loop it aborts, so each loop gets a backend of its own.
        if not self._is_own:
            raise FallbackToBackend(GridBackend(self._executor, self._shelf))
        self.parallel = parallel
        return self.effective_n_jobs(n_jobs)

    def start_call(self) -> None:
        # After an exception, joblib keeps the batches that it had not handed over yet, and would
        # give their results to the next loop of the same `Parallel`.
        left = getattr(self.parallel, "_ready_batches", None)
        while left and not left.empty():
            left.get()
        self.stop_call()

    def stop_call(self) -> None:
        self.reset_batch_stats()
        self._replacer, self._series = Replacer(self._shelf), Series(self._executor._queue)

    def submit(self, func: Any, callback: Callable[["_Handover"], object]) -> "_Handover":
        """It must not raise: on a callback's thread, that would leave joblib waiting for ever."""

        def ended() -> None:
            self._open.discard(handover)
            callback(handover)

        self._open.add(handover := _Handover(func.items, ended))
        try:
            calls = [self._call_for(*item) for item in func.items]
            self._executor._submit_together(calls, self._series, handover.watch)
        except Exception as error:
            handover.fail(error)
        return handover

    apply_async = submit  # its name before joblib 1.5

    def _call_for(self, function: Any, args: Any, kwargs: Any) -> tuple[Any, Any, Any]:
        if _marked_once(function):
            return function, args, kwargs
        title, seed = texts.title_of(function), scikit.seed_for(args, kwargs)
        if type(function) is partial:
            function = self._replacer.replaced(function, depth=3)
        args, kwargs = self._replacer.replaced((args, kwargs))
        return Wrapped(title, function, seed), args, kwargs

    def retrieve_result_callback(self, out: "_Handover") -> list[Any]:
        return out.results()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for handover in self._open.copy():
            handover.cancel()

    def __reduce__(self) -> Any:
        raise TypeError("a grid's joblib backend works only in the program that has the grid")


class _Handover:
    """One of joblib's batches. It ends when all of its calls have, or one has failed."""

    def __init__(self, items: list[Any], ended: Callable[[], None]) -> None:
        self._timed = [scikit.records_times(function) for function, _, _ in items]
        self._ended: Callable[[], None] | None = ended
        self._left, self._lock = len(items), threading.Lock()
        self._futures: list[Future[Any]] = []
        self._error: BaseException | None = None

    def watch(self, future: Future[Any]) -> None:
        self._futures.append(future)
        future.add_done_callback(self._one_ended)

    def _one_ended(self, future: Future[Any]) -> None:
        try:
            future.result()
        except BaseException as error:
            self.fail(error)
            return
        with self._lock:
            self._left -= 1
            last = not self._left
        if last:
            self._end(None)

    def fail(self, error: BaseException) -> None:
        self._end(error)
        self.cancel()

    def _end(self, error: BaseException | None) -> None:
        with self._lock:
            ended, self._ended = self._ended, None
        if ended:
            self._error = error
            ended()

    def cancel(self) -> None:
        futures, self._futures = self._futures, []
        for future in futures:
            future.cancel()

    def results(self) -> list[Any]:
        if self._error is not None:
            raise self._error
        results = [future.result() for future in self._futures]
        pairs = zip(results, self._timed, strict=True)
        return [scikit.made_safe(result) if timed else result for result, timed in pairs]

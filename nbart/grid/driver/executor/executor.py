"""The calls of an Executor, with one set of options: a Grid's own, or those of `grid.options`."""

import dataclasses
import importlib.util
import time
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

from nbart.errors import Error, UsageError
from nbart.grid import texts
from nbart.grid.cache.keys import Draft
from nbart.grid.driver import lifetime
from nbart.grid.driver.executor import calls, lookups, mapping, once_calls, sharing
from nbart.grid.driver.executor.batch import Batch
from nbart.grid.driver.executor.calls import Call, KeptCall, Packed
from nbart.grid.driver.executor.futures import GridFuture, Kept
from nbart.grid.driver.executor.lookups import StoredKeptCall
from nbart.grid.driver.executor.queue import MAX_CALLS, Queue, Series
from nbart.grid.driver.executor.typed import TypedCalls
from nbart.grid.driver.options import CallOptions, check_callable
from nbart.grid.errors import Closed
from nbart.grid.loop import Loop
from nbart.grid.once import Once
from nbart.model.names import counted

T = TypeVar("T")


class GridExecutor(futures.Executor):
    """An Executor whose results are checked by independent workers."""

    def __init__(self, queue: Queue, options: CallOptions, parent: object = None) -> None:
        """A grid ends when nothing refers to it, so each of its executors does."""
        self._queue, self._driver, self._parent = queue, queue.driver, parent
        self._call_options = options
        self._cache = queue.driver.cache
        self._shut = False

    @property
    def _max_workers(self) -> int:
        """How many calls Dask runs at once on an executor that it is given."""
        return max(1, self._driver.members.slots)

    def options(
        self,
        *,
        faulty: int | None = None,
        time_limit: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        credit: float | None = None,
        check: float | None = None,
    ) -> "GridExecutor":
        """An Executor on the same grid, whose calls have these options. The rest stay as here.

        - `faulty` is how many domains may lie.
        - `time_limit` is the seconds that each call may take.
        - `rtol` and `atol` let results agree whose floats are close, as in `numpy.isclose`.
        - `credit` is what each call earns.
        - `check` is the share of trusted domains' tasks that is checked. docs/agreeing.md says what
          a share below 1 gives up.

        Shutting it down waits for its own calls, and does not end the grid.
        """
        given: dict[str, Any] = {"faulty": faulty, "time_limit": time_limit}
        given |= {"rtol": rtol, "atol": atol, "credit": credit, "check": check}
        changes = {name: value for name, value in given.items() if value is not None}
        options = dataclasses.replace(self._call_options, **changes)
        self._driver.unfinished.check()
        team = options.team_size, options.faulty
        self._driver.loop.call(partial(lifetime.check_domains, self._driver, *team))
        return GridExecutor(self._queue, options, self)

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> GridFuture[T]:
        """Run `fn(*args, **kwargs)` on several workers. The future has the result they agree on.

        A future or a kept result among the arguments is replaced by its value.
        """
        return self._make_call(self._submit, fn, args, kwargs)

    def _submit(self, future: GridFuture[T], fn: Any, args: Any, kwargs: Any) -> GridFuture[T]:
        if call := self._call(future, fn, args, kwargs):
            self._start(call, partial(self._queue.add, call, _code_of(fn)))
        return future

    def _submit_together(
        self, rows: Iterable[tuple[Any, Any, Any]], series: Series, made: Callable[[Any], None]
    ) -> None:
        """For calls that nobody cancels singly. `made` gets each future before it can end."""

        def call_for(future: GridFuture[Any], fn: Any, args: Any, kwargs: Any) -> Call | None:
            made(future)
            return self._call(future, fn, args, kwargs)

        # All are pickled before the first is queued, or each would leave in a batch of its own.
        for call in list(filter(None, (self._make_call(call_for, *row) for row in rows))):
            call.has_own_future = False
            self._start(call, partial(self._queue.add_to, series, call))

    def _call(self, future: GridFuture[Any], fn: Any, args: Any, kwargs: Any) -> Call | None:
        """None if it is not for the workers, or has failed already."""
        if _marked_once(fn):
            once_calls.start(future, fn, args, kwargs, None)
        elif packed := self._pack(future, fn, args, kwargs):
            call = Call(texts.title_of(fn), future, packed)
            call.arguments = texts.arguments_of(args, kwargs)
            call.drafts = self._drafts(fn, args, kwargs)
            return call
        return None

    def keep(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Kept:
        """As `submit`, but the result stays on the workers, for later calls to take."""
        return self._make_call(self._keep, fn, args, kwargs)

    def _keep_part(self, part: Any, *args: Any) -> Kept:
        """A part of a graph is cut by measured times, so it earns for each Dask task in it."""
        return self._make_call(partial(self._keep, is_part=True), part, args, {})

    def _keep(
        self,
        ended: GridFuture[None],
        fn: Any,
        args: Any,
        kwargs: Any,
        is_part: bool = False,
    ) -> Kept:
        kept, loop = Kept(ended, self._fetch), self._driver.loop
        if _marked_once(fn):
            once_calls.start(ended, fn, args, kwargs, kept)
        elif packed := self._pack(ended, fn, args, kwargs):
            drafts = self._drafts(fn, args, kwargs)
            call = (StoredKeptCall if drafts else KeptCall)(texts.title_of(fn), ended, packed)
            call.drafts = drafts
            if is_part:  # whose arguments are nbart's own, and would say nothing
                call.earning_calls, call.reword = len(fn.steps), fn.reword()
            else:
                call.arguments = texts.arguments_of(args, kwargs)
            batch = Batch(self._driver, [call], Series(self._queue))
            # Weakly, since a call's exception holds the caller's variables once it is raised.
            weakref.finalize(kept, _drop, loop, weakref.ref(batch)).atexit = False
            self._start(call, batch.launch)
        return kept

    def share(self, value: Any) -> Kept:
        """A copy of a value, or of the file or folder at a Path, for later calls to take.

        It goes to each worker once, however many calls take it.
        """
        ended: GridFuture[None] = GridFuture(self._driver, self._call_options, calls=0)
        ended._input.own = True
        ended._resolve()
        kept = Kept(ended, self._fetch)
        sharing.offer(self._driver, value, ended._input, kept)
        return kept

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]:
        """The results in order. Short calls are batched: by `chunksize`, if that is above 1.

        With `buffersize`, only that many calls are taken from the iterables ahead of their results.
        """
        self._check_call(fn)
        for name, number in (("chunksize", chunksize), ("buffersize", buffersize)):
            if number is not None and (type(number) is not int or number < 1):
                raise UsageError(f"{name} must be a whole number, 1 or more. It is {number!r}.")
        deadline = None if timeout is None else time.monotonic() + timeout
        if _marked_once(fn):
            submitted = (self.submit(fn, *row) for row in zip(*iterables, strict=False))
            return mapping.results_of(submitted, buffersize, deadline, texts.title_of(fn))
        return mapping.results(
            self._queue, self._call_options, fn, iterables, deadline, chunksize, buffersize, self
        )

    def compute(self, *collections: Any, **options: Any) -> tuple[Any, ...]:
        """As `dask.compute`, with every task checked."""
        from nbart.grid import graphs

        self._check_takes_pickles()
        return graphs.compute(self._without_cache(), *collections, **options)

    def as_dask_scheduler(self) -> AbstractContextManager[Any]:
        """Inside it, all that Dask computes is checked, also while it only builds a graph."""
        from nbart.grid import graphs

        self._check_takes_pickles()
        return graphs.as_scheduler(self._without_cache())

    def joblib(self) -> Any:
        """A backend for `joblib.parallel_config(backend=...)`, and so for scikit-learn."""
        if importlib.util.find_spec("joblib") is None:
            raise UsageError("grid.joblib() needs joblib. Install it here and on every worker.")
        from nbart.grid.joblib.backend import GridBackend

        return GridBackend(self)

    def _without_cache(self) -> "GridExecutor":
        """A graph is cut by measured times, so its parts are not the same in the next run."""
        if self._cache is None:
            return self
        executor = GridExecutor(self._queue, self._call_options, self)
        executor._cache, executor._shut = None, self._shut
        return executor

    def _check_takes_pickles(self) -> None:
        if self._driver.options.plain:
            raise UsageError(
                "a Dask graph's results are not plain data. Give the Grid pickles=True, if you "
                "trust its workers' owners to run code on your machine."
            )

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls, and let those that were made here finish. The grid goes on."""
        self._shut = True
        if cancel_futures:
            cancel_unstarted(self._unfinished())
        while wait and (unfinished := self._unfinished()):
            futures.wait(unfinished)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        interrupted = kind is not None and not issubclass(kind, Exception)  # by Ctrl-C
        self.shutdown(wait=not interrupted, cancel_futures=interrupted)

    def _unfinished(self) -> list[GridFuture[Any]]:
        found = self._driver.unfinished.futures()
        return [it for it in found if it._options is self._call_options and not it.done()]

    def _warn_of_none(self, title: str) -> None:
        """That a function has returned None. It is said once for each grid."""
        self._driver.warn_of_none(title)

    def _typed_calls(self, most: int = MAX_CALLS) -> TypedCalls:
        """For commands or a pipeline's messages, of which a batch has `most` at most."""
        self._check_call(TypedCalls)
        return TypedCalls(self._queue, self._call_options, most)

    def _fetch(self, kept: Kept) -> GridFuture[Any]:
        """A method, so that a Kept keeps the grid alive."""
        return calls.fetch(kept)

    def _make_call(self, start: Callable[..., T], fn: Any, args: Any, kwargs: Any) -> T:
        """Ctrl-C at any moment must not leave a future that `shutdown` would wait for in vain."""
        self._check_call(fn)
        future: GridFuture[Any] = GridFuture(self._driver, self._call_options, calls=None)
        try:
            self._driver.unfinished.add(future, 1, None)
            return start(future, fn, args, kwargs)
        except BaseException:
            future.cancel()
            raise

    def _pack(self, future: GridFuture[Any], fn: Any, args: Any, kwargs: Any) -> Packed | None:
        try:
            return calls.pack(self._driver, (fn, [args], kwargs))
        except Error as error:
            future._resolve(error=error)
            return None

    def _drafts(self, fn: Any, args: Any, kwargs: Any) -> list[Draft]:
        """Of the call's key, if it is to be looked up."""
        rows = iter([(args, kwargs)])
        found = self._cache.drafts(texts.title_of(fn), fn, rows) if self._cache else ()
        return [draft for draft in found if draft]

    def _start(self, call: Call, run: Callable[[], object]) -> None:
        if self._cache and call.drafts:
            lookups.answer_or_run(self._cache, call, run)
        else:
            self._driver.loop.post(run)

    def _check_call(self, function: object) -> None:
        check_callable(function)
        self._driver.unfinished.check()
        if self._shut:
            raise Closed("this executor has been shut down. Its grid has not.")
        options = self._call_options
        count, wanted = self._driver.members.capacity, options.team_size
        if count is not None and count < wanted:
            raise UsageError(
                f"it takes {wanted} workers to tolerate {options.faulty} faulty, and the "
                f"grid has {count}. Add {counted(wanted - count, 'worker')}, or pass a lower "
                "`faulty`."
            )


def cancel_unstarted(unfinished: Iterable[GridFuture[Any]]) -> None:
    for future in unfinished:
        if not future.running():
            future.cancel()


def _marked_once(function: Any) -> bool:
    while isinstance(function, partial):
        function = function.func
    return isinstance(function, Once)


def _code_of(function: Any) -> Hashable:
    """A lambda or a `partial` that is written in a loop is a new object for each call."""
    while isinstance(function, partial):
        function = function.func
    return id(getattr(function, "__code__", function))


def _drop(loop: Loop, reference: "weakref.ref[Batch]") -> None:
    if batch := reference():
        loop.post(batch.drop)

"""The public Grid."""

import atexit
import itertools
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

from nbart.errors import Cancelled, UsageError
from nbart.grid import mapreduce
from nbart.grid.driver import lifetime, status
from nbart.grid.driver.executor import keeping, mapping
from nbart.grid.driver.executor.calls import Launcher
from nbart.grid.driver.executor.futures import GridFuture, Kept
from nbart.grid.driver.executor.submitting import Submitter
from nbart.grid.driver.jobs import JobRun
from nbart.grid.driver.options import Labeller, Options, PathLike, check_callable, seconds
from nbart.grid.driver.progress import display_for
from nbart.grid.errors import Closed
from nbart.grid.mapreduce import Mapper, Reducer
from nbart.grid.results import Delivery, Job
from nbart.grid.steps import DRIVER, Step, call_alone
from nbart.model.names import counted, listed
from nbart.model.shape import Shape

if TYPE_CHECKING:
    from nbart.audit import Ledger

T = TypeVar("T")
CALLBACK_THREADS = 32


class Grid(futures.Executor):
    """An Executor whose results are checked by independent workers, and paid for in a ledger.

    `backend` is an ipyparallel or Dask Client, a Parsl Config or DataFlowKernel, an `Adapter`, or
    a number of local processes to start. docs/grids.md has the rest in full.

    - `faulty` is how many domains may lie. A domain is a machine, or what `domain(worker)` says.
    - `kind(worker)` names the workers that compute the same bits.
    - `standby` is whether `faulty` of a task's 2·faulty + 1 replicas run only when needed.
    - `logs` is a new folder for the cluster file and the driver's logs. Without it they go when
      the grid is closed. `worker_logs` is where each worker keeps its own, on its machine.
    - `home` is a folder for the logs, the driver's key and each domain's standing, which later
      grids continue.
    - `advertise` is the network on which nodes listen, such as "10.1.0.0/16", or a function that
      returns the host of the machine that calls it.
    - `scratch` is the folder for values and spills on each machine.
    - `grace` is how many seconds a replica may take beyond the others, and still be paid.
    - `orphan_timeout` is how long a worker's node outlives a driver that has gone.
    - `progress` is True for a bar or lines on standard error, or a function that takes each line.
    """

    def __init__(
        self,
        backend: Any = 3,
        *,
        faulty: int = 1,
        domain: Labeller | None = None,
        kind: Labeller | None = None,
        standby: bool | None = None,
        logs: PathLike | None = None,
        home: PathLike | None = None,
        worker_logs: PathLike | None = None,
        advertise: str | Callable[[], str] | None = None,
        scratch: PathLike | None = None,
        grace: float = 10.0,
        start_timeout: float = 60.0,
        orphan_timeout: float = 60.0,
        progress: bool | Callable[[str], object] = True,
    ) -> None:
        options = self._options = Options(
            secrets.token_hex(8),
            faulty,
            standby,
            domain,
            kind,
            advertise,
            None if scratch is None else os.fspath(scratch),
            None if worker_logs is None else os.fspath(worker_logs),
            grace,
            start_timeout,
            orphan_timeout,
        )
        self._numbers, self._pid = itertools.count(1), os.getpid()
        self._closing, self._closed = threading.Lock(), threading.Event()
        display = display_for(progress)
        self._callbacks = futures.ThreadPoolExecutor(CALLBACK_THREADS, "nbart-callback")
        with ExitStack() as stack:
            stack.callback(display.show, ())
            self._driver = lifetime.start(options, backend, logs, home, display, stack)
            self.logs = self._driver.members.roll.home.path
            self._stack = stack.pop_all()
        self._launcher = Launcher(self._driver)
        self._submitter = Submitter(self._launcher, self._callbacks)
        atexit.register(self._abandon)

    @property
    def workers(self) -> tuple[str, ...]:
        """The names of all that have joined. `status` says which are still there."""
        return tuple(sorted(self._driver.members.names.copy(), key=lambda name: int(name[1:])))

    @property
    def _max_workers(self) -> int:
        """How many calls Dask runs at once on an executor that it is given."""
        return max(1, self._driver.members.slots)

    # The Executor.

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> GridFuture[T]:
        """Run `fn(*args, **kwargs)` on several workers. The future has the result they agree on.

        A future or a kept result among the arguments is replaced by its value.
        """
        self._check_call(fn)
        return self._submitter.submit(fn, args, kwargs)

    def keep(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Kept:
        """As `submit`, but the result stays on the workers, for later calls to take."""
        self._check_call(fn)
        return keeping.keep(self._submitter, fn, args, kwargs)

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
        return mapping.results(self._launcher, fn, iterables, deadline, chunksize, buffersize)

    def compute(self, *collections: Any, **options: Any) -> tuple[Any, ...]:
        """As `dask.compute`, with every task checked."""
        from nbart.grid import dask_graphs

        return dask_graphs.compute(self, *collections, **options)

    def as_dask_scheduler(self) -> AbstractContextManager[Any]:
        """Inside it, all that Dask computes is checked, also while it only builds a graph."""
        from nbart.grid import dask_graphs

        return dask_graphs.as_scheduler(self)

    def _warn_of_none(self, title: str) -> None:
        """Once for each grid, from any thread."""
        self._driver.loop.post(self._driver.warn_of_none, title)

    def _check_call(self, function: object) -> None:
        check_callable(function)
        self._driver.unfinished.check()
        count, wanted = self._driver.members.capacity, self._options.team_size
        if count is not None and count < wanted:
            raise UsageError(
                f"it takes {wanted} workers to tolerate {self._options.faulty} faulty, and the "
                f"grid has {count}. Add {counted(wanted - count, 'worker')}, or pass a lower "
                "`faulty`."
            )

    # Jobs.

    def run(
        self,
        function: Callable[..., Any],
        *args: Any,
        producers: Iterable[str] | None = None,
        consumers: Iterable[str] = (DRIVER,),
        faulty_producers: int | None = None,
        faulty_consumers: int | None = None,
        timeout: float | None = None,
    ) -> Delivery:
        """Run `function(*args)` on each producer, and deliver its result to each consumer.

        The result is bytes-like or a `pathlib.Path`. By default a worker of each domain produces,
        the driver consumes, and each side tolerates as many faults as its number allows.
        """
        check_callable(function)
        driver = self._driver
        driver.unfinished.check()
        senders = () if producers is None else self._known("producers", producers)
        takers, count = self._known("consumers", consumers), len(senders)
        if producers is None:
            wanted = faulty_producers if type(faulty_producers) is int else None
            count = driver.loop.call(partial(driver.engine.widest_team, wanted))
        shape = Shape.of(
            count,
            len(takers),
            max(0, count - 1) // 2 if faulty_producers is None else faulty_producers,
            max(0, len(takers) - 1) if faulty_consumers is None else faulty_consumers,
        )
        step = Step(
            "the function",
            partial(call_alone, function, args),
            outputs=("",),
            faulty=shape.faulty_producers,
            replicas=count,
            consumers=takers,
            faulty_consumers=shape.faulty_consumers,
            producers=senders,
        )
        job = self._run([step], timeout)
        fingerprint = job.results[job.name]
        assert fingerprint
        receipt = driver.deliveries[job.name] = job.receipts[job.name]
        return Delivery(self._options.grid, job.name, fingerprint.digest, takers, receipt)

    def mapreduce(
        self,
        mapper: Mapper,
        reducer: Reducer,
        inputs: Iterable[Any],
        *,
        combiner: Reducer | None = None,
        partitions: int | None = None,
        faulty: int = 1,
        replicas: int | None = None,
        map_tasks: int | None = None,
        memory: int = 64 * 1024 * 1024,
        timeout: float | None = None,
    ) -> Job:
        """`mapper(input)` yields (key, value) pairs, and `reducer(key, values)` folds each key's.

        Each task runs on `replicas` workers, by default 2·faulty + 1. A map task spills to disk
        at about `memory` bytes. docs/mapreduce.md has the rules for keys, values and combiners.
        """
        driver = self._driver
        driver.unfinished.check()
        steps = mapreduce.plan(
            max(driver.members.most, self._options.team_size * driver.members.adaptive),
            mapper,
            reducer,
            inputs,
            combiner=combiner,
            partitions=partitions,
            faulty=faulty,
            replicas=replicas,
            map_tasks=map_tasks,
            memory=memory,
        )
        lifetime.check_domains(driver, steps[0].replicas, faulty)
        job, holdings = self._run(steps, timeout), driver.exchange.holdings
        try:
            paths = [holdings.path(name, it.digest) for name, it in job.results.items() if it]
            if not all(paths):
                raise Cancelled(f"the grid was closed before {job.name} was read.")
            return Job(mapreduce.collect(filter(None, paths)), job.receipts)
        finally:
            job.release()

    def _run(self, steps: Sequence[Step], timeout: float | None) -> JobRun:
        timeout_s = None if timeout is None else seconds("timeout", timeout)
        job = JobRun(self._driver, f"{self._options.prefix}job{next(self._numbers)}", steps)
        job.run(timeout_s)
        return job

    def _known(self, role: str, names: Iterable[str]) -> tuple[str, ...]:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise UsageError(f"{role} must be a list of names, such as grid.workers[:3].")
        names, known = tuple(names), (*self.workers, DRIVER)
        for place, name in enumerate(names):
            if not isinstance(name, str) or name not in known:
                raise UsageError(f"{name!r:.80} is not in this grid, which has {listed(known)}.")
            if name in names[:place]:
                raise UsageError(f"{name} stands twice among the {role}. List it once.")
        return names

    # Looking on.

    def status(self) -> status.Status:
        """Each worker's name, domain, kind, state and counts. It prints as a table."""
        driver = self._driver
        look = driver.engine.snapshot
        workers = status.workers_of(look() if self._closed.is_set() else driver.loop.call(look))
        return status.Status(workers, driver.unfinished.calls, driver.unfinished.done)

    def ledger(self) -> "Ledger":
        """Each node's rewards, once the transfers that are under way have closed."""
        from nbart.audit import ledger  # workers import this module too, and audit nothing

        if self._closed.is_set() and not self.logs.exists():
            raise UsageError(
                "the grid is closed, and its logs are gone. Read the ledger before it closes, "
                "or pass `logs` to keep them."
            )
        with suppress(Cancelled):
            futures.wait(self._driver.loop.call(self._driver.open_receipts))
        return ledger(self.logs / "cluster.toml", self.logs / "state")

    # Ending.

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls, let those that were made finish, and then `close`."""
        for request in self._driver.unfinished.refuse_more(Closed()):
            if cancel_futures:
                request.cancel()
        if wait:
            self._finish(self._options.grace_s)
        else:
            threading.Thread(target=self._finish, args=(self._options.grace_s,)).start()

    def close(self) -> None:
        """Stop the nodes and remove their files. A client that you passed in stays open.

        Calls that are not finished are given up.
        """
        self._close(self._options.grace_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._driver.unfinished.refuse_more(Closed())
        if kind is None or issubclass(kind, Exception):
            self._finish(0.0 if kind else self._options.grace_s)
        else:  # Ctrl-C
            self._abandon()

    def _finish(self, grace_s: float) -> None:
        try:
            self._driver.unfinished.wait()
        except BaseException:
            self._abandon()
            raise
        self._close(grace_s)
        with suppress(RuntimeError):  # a callback has shut the grid down
            self._callbacks.shutdown()

    def _abandon(self) -> None:
        self._close(None)

    def _close(self, grace_s: float | None) -> None:
        """With None, it does not even wait for the transfers that are about to close."""
        if os.getpid() != self._pid:  # a forked child has none of its threads
            return
        self._driver.unfinished.refuse_more(Closed())
        with self._closing:
            if self._closed.is_set():
                return
            try:
                with self._stack:
                    lifetime.settle(self._driver, grace_s)
            finally:
                self._closed.set()
                self._callbacks.shutdown(wait=False)
                atexit.unregister(self._abandon)

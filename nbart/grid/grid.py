"""The public Grid."""

import logging
import math
import os
import secrets
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from nbart.errors import Cancelled, UsageError
from nbart.grid import mapreduce
from nbart.grid.driver import ledgers, lifetime, status
from nbart.grid.driver.checks.disputes import DESCRIBE_S
from nbart.grid.driver.checks.suspects import Suspect
from nbart.grid.driver.ending import Ending
from nbart.grid.driver.executor.executor import GridExecutor, cancel_unstarted
from nbart.grid.driver.executor.jobs import RunningJob
from nbart.grid.driver.executor.queue import Queue
from nbart.grid.driver.options import (
    CallOptions,
    Labeller,
    Options,
    PathLike,
    check_callable,
    seconds,
)
from nbart.grid.driver.progress import display_for
from nbart.grid.errors import Closed
from nbart.grid.home.disputes import Dispute
from nbart.grid.mapreduce import Mapper, Reducer
from nbart.grid.results import Delivery, Job
from nbart.grid.steps import DRIVER, Step, call_alone
from nbart.model.names import listed
from nbart.model.shape import Shape

if TYPE_CHECKING:
    from nbart.audit import Ledger
    from nbart.grid.dashboard.dashboard import Dashboard

_log = logging.getLogger("nbart")


class Grid(GridExecutor):
    """An Executor whose results are checked by independent workers, and paid for in a ledger.

    `backend` is an ipyparallel or Dask Client, a Parsl Config or DataFlowKernel, an `Adapter`, a
    number of local processes to start, or the folder of a pool. docs/grids.md has the rest in full.

    - `faulty` is how many domains may lie. A domain is a machine, or what `domain(worker)` says.
    - `time_limit`, `rtol`, `atol`, `credit` and `check` are as in `options`, which changes them,
      or `faulty`, for some calls.
    - `kind(worker)` names the workers that compute the same bits.
    - `standby` is whether `faulty` of a task's 2·faulty + 1 replicas run only when needed.
    - `logs` is a new folder for the cluster file and the driver's logs. Without it they go when
      the grid is closed. `worker_logs` is where each worker keeps its own, on its machine.
    - `home` is a folder for the logs, the driver's key and each domain's standing, which later
      grids continue.
    - `pickles` lets a pool's results be any pickle, and not only plain data.
    - `cache` is a folder in which agreed results are kept, so that their calls do not run again.
    - `advertise` is the network on which nodes listen, such as "10.1.0.0/16", or a function that
      returns the host of the machine that calls it.
    - `scratch` is the folder for values and spills on each machine.
    - `grace` is how many seconds a replica may take beyond the others, and still be paid.
    - `orphan_timeout` is how long a worker's node outlives a driver that has gone.
    - `progress` is True for a bar or lines on standard error, or a function that takes each line.
    - `dashboard` is a port on loopback, or "HOST:PORT", for a live page. 0 is any free port.
    """

    def __init__(
        self,
        backend: Any = 3,
        *,
        faulty: int = 1,
        time_limit: float | None = None,
        rtol: float = 0.0,
        atol: float = 0.0,
        credit: float = 1,
        check: float = 1.0,
        domain: Labeller | None = None,
        kind: Labeller | None = None,
        standby: bool | None = None,
        logs: PathLike | None = None,
        home: PathLike | None = None,
        pickles: bool = False,
        cache: PathLike | None = None,
        worker_logs: PathLike | None = None,
        advertise: str | Callable[[], str] | None = None,
        scratch: PathLike | None = None,
        grace: float = 10.0,
        start_timeout: float | None = None,
        orphan_timeout: float = 60.0,
        progress: bool | Callable[[str], object] = True,
        dashboard: int | str | None = None,
    ) -> None:
        call_options = CallOptions(faulty, time_limit, rtol, atol, credit, check)
        if not isinstance(pickles, bool):
            raise UsageError(f"pickles must be True or False. It is {pickles!r:.80}.")
        if start_timeout is None:  # a pool's workers come when their owners please
            start_timeout = math.inf if lifetime.is_pool(backend) else 60.0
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
            plain=lifetime.is_pool(backend) and not pickles,
            cache=cache,
        )
        display = display_for(progress)
        with ExitStack() as stack:
            stack.callback(display.show, ())
            page = None if dashboard is None else _open_dashboard(dashboard, stack)
            driver = lifetime.start(options, backend, logs, home, display, stack)
            self._dashboard_url = page.url if page else None
            if page:
                page.watch(driver)
                display.say(f"The live page is at {page.url}")
            self._logs = driver.members.roll.home.path
            self._ending = Ending(driver, stack.pop_all())
        self._warned_of_tolerance = False
        super().__init__(Queue(driver), call_options)
        weakref.finalize(self, self._ending.forgotten).atexit = False

    @property
    def logs(self) -> Path:
        """The folder with the cluster file and the driver's logs."""
        self._ending.given.add(self._logs)
        return self._logs

    @property
    def dashboard_url(self) -> str | None:
        """Where the live page is, if the grid has one."""
        return self._dashboard_url

    @property
    def workers(self) -> tuple[str, ...]:
        """The names of all that have joined. `status` says which are still there."""
        return tuple(sorted(self._driver.members.names.copy(), key=lambda name: int(name[1:])))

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
        pending = driver.deliveries[job.name] = job.certificates[job.name]
        delivery = Delivery(self._options.grid, job.name, fingerprint.digest, takers, pending, self)
        delivery._input.rests_on = job.future._input.rests_on
        return delivery

    def mapreduce(
        self,
        mapper: Mapper,
        reducer: Reducer,
        inputs: Iterable[Any],
        *,
        combiner: Reducer | None = None,
        partitions: int | None = None,
        faulty: int | None = None,
        replicas: int | None = None,
        map_tasks: int | None = None,
        memory: int = 64 * 1024 * 1024,
        timeout: float | None = None,
    ) -> Job:
        """`mapper(input)` yields (key, value) pairs, and `reducer(key, values)` folds each key's.

        It tolerates the grid's `faulty`, and at least one. Each task runs on `replicas` workers, by
        default 2·faulty + 1. A map task spills to disk at about `memory` bytes. docs/mapreduce.md
        has the rules for keys, values and combiners.
        """
        driver = self._driver
        driver.unfinished.check()
        workers = max(driver.members.most, self._options.team_size * driver.members.adaptive)
        if faulty is None:
            faulty = self._faulty_for(replicas if type(replicas) is int else workers)
        steps = mapreduce.plan(
            workers,
            mapper,
            reducer,
            inputs,
            combiner=combiner,
            partitions=partitions,
            faulty=faulty,
            replicas=replicas,
            map_tasks=map_tasks,
            memory=memory,
            plain=self._options.plain,
        )
        lifetime.check_domains(driver, steps[0].replicas, faulty)
        job, holdings = self._run(steps, timeout), driver.exchange.holdings
        try:
            paths = [holdings.path(name, it.digest) for name, it in job.results.items() if it]
            if not all(paths):
                raise Cancelled(f"the grid was closed before {job.name} was read.")
            results = mapreduce.collect(filter(None, paths), plain=self._options.plain)
            return Job(results, job.certificates)
        finally:
            job.release()

    def _faulty_for(self, workers: int) -> int:
        """What a MapReduce job tolerates by default, if each task can have so many workers."""
        wanted = self._options.faulty
        faulty = max(1, min(wanted, (workers - 1) // 2))
        if faulty < wanted:
            _log.warning(
                "this MapReduce job tolerates %d faulty, and not the grid's %d, which would take "
                "%d workers for each task. Pass `faulty` to choose that yourself.",
                *(faulty, wanted, 2 * wanted + 1),
            )
        return faulty

    def _run(self, steps: Sequence[Step], timeout: float | None) -> RunningJob:
        timeout_s = None if timeout is None else seconds("timeout", timeout)
        if self._call_options.tolerant and not self._warned_of_tolerance:
            self._warned_of_tolerance = True
            _log.warning(
                "rtol and atol do not hold for `run` and `mapreduce`, whose results are files. "
                "Those must agree byte for byte. For a tolerance, use `submit`, `map` or `compute`."
            )
        job = RunningJob(self._queue, steps, self._call_options.credit)
        job.run(steps, timeout_s)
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
        workers = status.workers_of(look() if self._ending.closed else driver.loop.call(look))
        return status.Status(workers, driver.unfinished.calls, driver.unfinished.done)

    def disputes(self) -> list[Dispute]:
        """The latest thousand calls whose replicas returned different results, the oldest first."""
        driver = self._driver
        with suppress(Cancelled):
            futures.wait(driver.loop.call(driver.disputes.undescribed), 2 * DESCRIBE_S)
        return driver.disputes.latest()

    def suspects(self) -> list[Suspect]:
        """The results that you have, and that rest on the word of a domain that has been caught.

        There are none unless `check` is below 1.
        """
        driver = self._driver
        with suppress(Cancelled):  # a catch passes through both of these threads
            driver.loop.call(int)
            driver.results.call(int)
        return list(driver.suspects.named.copy())

    def ledger(self) -> "Ledger":
        """Each node's rewards, once the transfers that are under way have closed."""
        return ledgers.of_grid(self._driver, self._ending.closed)

    # Ending.

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls, let those that were made finish, and then `close`."""
        self._driver.unfinished.refuse_more(Closed())
        if cancel_futures:
            cancel_unstarted(self._driver.unfinished.futures())
        if wait:
            self._ending.finish(self._options.grace_s)
        else:
            threading.Thread(target=self._ending.finish, args=(self._options.grace_s,)).start()

    def close(self) -> None:
        """Stop the nodes and remove their files. A client that you passed in stays open.

        Calls that are not finished are given up.
        """
        self._ending.close(self._options.grace_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._driver.unfinished.refuse_more(Closed())
        if kind is None or issubclass(kind, Exception):
            self._ending.finish(0.0 if kind else self._options.grace_s)
        else:  # Ctrl-C
            self._ending.abandon()


def _open_dashboard(where: int | str, stack: ExitStack) -> "Dashboard":
    # Workers import this module too, and should not pay for a web server.
    from nbart.grid.dashboard.dashboard import Dashboard

    page = Dashboard(where)
    stack.callback(page.close)
    return page

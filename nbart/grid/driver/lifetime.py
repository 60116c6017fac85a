"""Starting a grid's nodes, and stopping them."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nbart.errors import Cancelled, UsageError
from nbart.grid.backends.choice import adapt
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.options import Options, PathLike
from nbart.grid.driver.progress import Display
from nbart.grid.engine.events import FirstWorkersJoined
from nbart.grid.exchange import folders
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.home.earlier_runs import end_earlier_runs
from nbart.grid.home.home import Home
from nbart.grid.home.roll import Roll
from nbart.grid.members.from_backend import FromBackend
from nbart.grid.members.from_pool import FromPool
from nbart.grid.pool.operating import open_pool
from nbart.grid.steps import DRIVER
from nbart.model.names import counted

LAST_WORDS_S = 2.0
LAST_STATEMENTS_S = 10.0  # for the disk to take them


def start(
    options: Options,
    backend: Any,
    logs: PathLike | None,
    home: PathLike | None,
    display: Display,
    stack: ExitStack,
) -> Driver:
    """Returns once each worker has joined, or has had its time. `stack` stops it all."""
    on_pool = is_pool(backend)
    roll = Roll(
        _pool(backend, options, logs, home) if on_pool else _home(options, logs, home, stack),
        named_domains=options.domain is not None,
    )
    stack.callback(roll.close)
    for parent in {options.scratch, None}:
        stack.callback(folders.sweep, parent)
    options = replace(options, prefix=roll.prefix)
    recruiter = FromPool(options, roll.home) if on_pool else FromBackend(options, adapt(backend))
    stack.callback(recruiter.close)
    folder = folders.Folder(options.grid, options.scratch)
    stack.callback(folder.remove)
    durable = roll.home.lasting or logs is not None
    node = recruiter.open_node(roll.home.key(), roll.home.state, durable)
    stack.callback(node.close, wait=False)
    roll.begin(node.member)
    driver = Driver(options, recruiter, roll, node, folder, display)
    end_earlier_runs(node, roll.home)
    in_this_process[options.grid, DRIVER] = driver.exchange.holdings
    driver.results.start()
    driver.loop.start()
    if cache := driver.cache:
        stack.callback(cache.store.close)  # once no more results can arrive
    stack.callback(_stop, driver)
    if cache:
        cache.loop.start()
        stack.callback(cache.stop)
    recruiter.begin(driver.members)
    driver.loop.call(partial(check_domains, driver, options.team_size, options.faulty))
    driver.loop.call(partial(driver.feed, FirstWorkersJoined()))
    return driver


def is_pool(backend: object) -> bool:
    return isinstance(backend, str | os.PathLike)


def _pool(path: PathLike, options: Options, logs: PathLike | None, home: PathLike | None) -> Home:
    for name, given, why in (
        ("domain", options.domain, "a worker's domain is the owner that its invitation named"),
        ("logs", logs, "it keeps its logs in its own folder"),
        ("home", home, "it is a home itself"),
        ("advertise", options.advertise, "its address is the one given to `nbart pool init`"),
        ("worker_logs", options.worker_logs, "what a worker keeps is for its owner to choose"),
    ):
        if given is not None:
            raise UsageError(f"a pool takes no `{name}`: {why}.")
    if isinstance(path, str) and "://" in path:
        raise UsageError(
            f"{path} is an address. For Dask, give Grid(distributed.Client({path!r})). For a pool, "
            "give its folder."
        )
    return open_pool(path)


def _home(options: Options, logs: PathLike | None, home: PathLike | None, stack: ExitStack) -> Home:
    if home is not None and logs is not None:
        raise UsageError(f"a home keeps its own logs, in {os.fspath(home)}. Leave out `logs`.")
    if home is not None:
        if (found := Home.open_or_make(home)).get("address"):
            found.close()
            raise UsageError(f"{found.path} is a pool. Run on it with Grid({str(found.path)!r}).")
        return found
    if logs is None:
        temporary = folders.Folder(options.grid, None)
        stack.callback(temporary.remove)
        return Home.temporary(temporary.path)
    folder = Path(logs).absolute()
    if (folder / "cluster.toml").exists():
        raise UsageError(
            f"{folder} already has a cluster.toml, without which its logs could not be audited. "
            "Give each grid a new folder, or pass `home` for one that several grids continue."
        )
    return Home.temporary(folder)


def _wait(
    awaited: Iterable[futures.Future[Any]], timeout_s: float
) -> tuple[set[futures.Future[Any]], set[futures.Future[Any]]]:
    return futures.wait(list(awaited), min(timeout_s, threading.TIMEOUT_MAX))


def check_domains(driver: Driver, replicas: int, faulty: int) -> None:
    count = driver.engine.snapshot().domains
    if driver.options.domain and count < replicas and not driver.members.adaptive:
        raise UsageError(
            f"`domain` puts the workers in {counted(count, 'domain')}, and it takes {replicas} to "
            f"tolerate {faulty} faulty. Add workers in other domains, or tolerate fewer."
        )


def settle(driver: Driver, grace_s: float | None) -> None:
    """Let the agreed tasks earn their credit, and then close what is still open.

    With a `grace_s`, it waits until no transfer has closed for that long. Without, only briefly.
    """

    def let_go() -> list[futures.Future[Any]]:
        driver.release_all()
        return list(driver.open_certificates() if grace_s is None else driver.pending.values())

    def freeze() -> list[futures.Future[Any]]:
        driver.frozen = True
        driver.disputes.close_all()
        values = driver.observing.expire_all()
        return [driver.pending[value] for value in values if value in driver.pending]

    try:
        unsettled = set(driver.loop.call(let_go))
        while unsettled:
            done, unsettled = _wait(unsettled, max(grace_s or 0.0, LAST_WORDS_S))
            if grace_s is None or not done:
                break
        if grace_s is not None:
            _wait(driver.loop.call(driver.disputes.undescribed), LAST_WORDS_S)
    finally:
        _wait(driver.loop.call(freeze), LAST_WORDS_S)
        _until(lambda: not driver.crediting.busy, LAST_STATEMENTS_S)


def _until(condition: Callable[[], bool], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)


def _stop(driver: Driver) -> None:
    members = driver.members

    def order() -> None:
        driver.frozen = True
        members.roll.note_benched(driver.engine.snapshot)
        members.tell_all_to_stop()

    try:
        driver.loop.call(order)
        members.recruiter.end()
        _until(lambda: not driver.exchange.busy and members.all_have_heard(), LAST_WORDS_S)
    finally:
        driver.stop()
        driver.results.post(driver.abort, Cancelled("the grid was closed before this finished."))
        driver.results.stop()
        with suppress(KeyError):
            del in_this_process[driver.options.grid, DRIVER]

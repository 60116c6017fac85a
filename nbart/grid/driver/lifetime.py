"""Starting a grid's nodes, and stopping them."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from nbart.errors import Cancelled, Error, UsageError
from nbart.grid import addresses, values
from nbart.grid.backends.base import Place
from nbart.grid.backends.courier import Courier
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.labels import ClusterFile
from nbart.grid.driver.options import Options, PathLike
from nbart.grid.driver.progress import Display
from nbart.grid.engine.events import Failure, FirstWorkersJoined
from nbart.grid.exchange import folders
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.exchange.messages import Stop
from nbart.grid.steps import DRIVER
from nbart.grid.worker import errands
from nbart.grid.worker.worker_node import Setup
from nbart.model.names import counted, listed
from nbart.node.node import Node

LAST_WORDS_S = 2.0

_log = logging.getLogger("nbart")


def log_folder(logs: PathLike | None, options: Options, stack: ExitStack) -> Path:
    if logs is None:
        temporary = folders.Folder(options.grid, None)
        stack.callback(temporary.remove)
        return temporary.path
    folder = Path(logs).absolute()
    if (folder / "cluster.toml").exists():
        raise UsageError(
            f"{folder} already has a cluster.toml, without which its logs could not be audited. "
            "Give each grid a new folder."
        )
    return folder


def start(
    options: Options,
    courier: Courier,
    logs: Path,
    keep_logs: bool,
    display: Display,
    stack: ExitStack,
) -> Driver:
    """Returns once each worker has joined, or has had its time. `stack` stops it all."""
    places = courier.places()
    if not places and not courier.backend.adaptive:
        raise UsageError("the grid has no workers. Wait until it has started them.")
    machines = _ask(courier, dict.fromkeys(places, errands.Locate()), options.start_s)
    late = Failure(f"it did not answer within start_timeout = {options.start_s:g} s")
    found = {machine for machine in machines.values() if isinstance(machine, str)}
    if places and not found:
        names = listed(f"w{number}" for number in range(len(places)))
        raise Error(f"no node started on {names}: {machines.get(places[0], late).summary}")
    local = addresses.machine() if options.advertise is None else None
    local = local if found == {local} else None

    folder = folders.Folder(options.grid, options.scratch)
    stack.callback(folder.remove)
    bind, host = _own_address(addresses.LOOPBACK if local else options.advertise)
    node = Node(DRIVER, bind=bind, advertise=host, state=logs / "state", durable=keep_logs)
    stack.callback(node.close, wait=False)
    setup = Setup(
        options.grid,
        node.member,
        options.advertise,
        local,
        options.scratch,
        options.worker_logs,
        options.orphan_s,
    )
    cluster = ClusterFile(logs / "cluster.toml", node.member)
    driver = Driver(options, values.ship(setup)[0], courier, node, folder, cluster, display)
    in_this_process[options.grid, DRIVER] = driver.exchange.holdings
    driver.results.start()
    driver.loop.start()
    stack.callback(_stop, driver)
    _recruit(driver, places, [place for place in places if place in machines], late.summary)
    return driver


def _own_address(advertise: addresses.Advertise) -> tuple[str | None, str | None]:
    """The driver dials every worker, so it can do without an address on their network."""
    try:
        return addresses.choose(advertise)
    except Exception:  # the caller's function may look for an interface that only workers have
        return None, None


def _ask(
    courier: Courier, tasks: Mapping[Place, Callable[[], Any]], timeout_s: float
) -> dict[Place, Any]:
    """The answers that come in time."""
    asked: dict[Place, futures.Future[Any]] = {place: futures.Future() for place in tasks}
    for place, task in tasks.items():
        courier.send(place, task, asked[place].set_result)
    _wait(asked.values(), timeout_s)
    return {place: answer.result() for place, answer in asked.items() if answer.done()}


def _wait(awaited: Iterable[futures.Future[Any]], timeout_s: float) -> None:
    futures.wait(list(awaited), min(timeout_s, threading.TIMEOUT_MAX))


def _recruit(driver: Driver, places: list[Place], awaited: list[Place], late: str) -> None:
    members, options, settled = driver.members, driver.options, futures.Future[None]()

    def joined(name: str) -> bool:
        return name in driver.names

    def check() -> None:
        posts = [members.posts[place] for place in awaited if place in members.posts]
        answered = all(post.excuse or not post.name or joined(post.name) for post in posts)
        if answered and (places or driver.names) and not settled.done():
            settled.set_result(None)

    def conclude() -> None:
        driver.on_member = lambda: None
        absent = [post for post in members.posts.values() if post.name and not joined(post.name)]
        if not driver.names:
            names = listed(post.name for post in absent) or "any worker"
            kind = UsageError if any(post.misused for post in absent) else Error
            raise kind(f"no node started on {names}: {(absent and absent[0].excuse) or late}")
        for post in absent:
            if not post.excuse and post.place in places:
                _log.warning("%s is left out of the grid until it answers: %s", post.name, late)
        check_domains(driver, options.team_size, options.faulty)
        driver.cluster.write()
        driver.feed(FirstWorkersJoined())

    driver.on_member = check
    driver.loop.post(members.on_places, places)
    driver.courier.watch(partial(driver.loop.post, members.on_places))
    _wait([settled], options.start_s)
    driver.loop.call(conclude)


def check_domains(driver: Driver, replicas: int, faulty: int) -> None:
    count = driver.engine.snapshot().domains
    if driver.options.domain and count < replicas and not driver.courier.backend.adaptive:
        raise UsageError(
            f"`domain` puts the workers in {counted(count, 'domain')}, and it takes {replicas} to "
            f"tolerate {faulty} faulty. Add workers in other domains, or tolerate fewer."
        )


def settle(driver: Driver, grace_s: float | None) -> None:
    """Let slow replicas earn their rewards for a while, and then close what is still open."""

    def let_go() -> list[futures.Future[Any]]:
        driver.release_all()
        return list(driver.receipts.values())

    def freeze() -> list[futures.Future[Any]]:
        driver.frozen = True
        values = driver.observing.expire_all()
        return [driver.receipts[value] for value in values if value in driver.receipts]

    try:
        if grace_s is not None:
            _wait(driver.loop.call(let_go), max(grace_s, LAST_WORDS_S))
    finally:
        _wait(driver.loop.call(freeze), LAST_WORDS_S)


def _stop(driver: Driver) -> None:
    """The order reaches every node at once. Only a worker with a free slot can confirm it."""
    members, grid = driver.members, driver.options.grid

    def order() -> dict[Place, Callable[[], Any]]:
        driver.frozen = members.closing = True
        running = {worker.name: worker.running for worker in driver.engine.snapshot().workers}
        idle = {}
        for name, peer in members.peers.items():
            members.order(name, Stop())
            if peer.joining or (not peer.silent and running[name] < peer.post.place.slots):
                idle[peer.post.place] = errands.Stop(grid, name)
        for post in members.posts.values():
            if post.name and post.name not in members.peers and not post.excuse:  # it is starting
                idle[post.place] = errands.Stop(grid, post.name)
        busy.extend(
            driver.exchange.links[name]
            for name, peer in members.peers.items()
            if peer.post.place not in idle and not peer.silent
        )
        return dict(idle)

    busy: list[Any] = []
    try:
        _ask(driver.courier, driver.loop.call(order), errands.STOP_S)
        deadline = time.monotonic() + LAST_WORDS_S
        while time.monotonic() < deadline and (
            driver.exchange.busy or any(_unheard(driver, link) for link in busy)
        ):
            time.sleep(0.01)
    finally:
        driver.stop()
        driver.results.post(driver.abort, Cancelled("the grid was closed before this finished."))
        driver.results.stop()
        with suppress(KeyError):
            del in_this_process[grid, DRIVER]


def _unheard(driver: Driver, link: Any) -> bool:
    """A node that has stopped does not acknowledge the order, but it hangs up."""
    return bool(link.unsent_bytes) and driver.exchange.node.connected(link.member)

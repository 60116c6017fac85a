"""The driver's hold on a grid's workers: a node on each, and one of its own."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from nbart.errors import Error, UsageError
from nbart.grid import addresses, station
from nbart.grid.adapters import Adapter, Pending
from nbart.grid.calls import Call, Failure, brief
from nbart.grid.plan import DRIVER
from nbart.grid.station import Setup, Station
from nbart.grid.witness import DriverNode
from nbart.model.names import listed
from nbart.model.terms import Member

POLL_S = 0.01
STOP_S = 5.0

_log = logging.getLogger("nbart")


class Crew:
    def __init__(self, adapter: Adapter, setup: Setup, logs: Path, timeout_s: float) -> None:
        self._adapter, self._setup = adapter, setup
        self._places = {f"w{k}": worker for k, worker in enumerate(adapter.workers)}
        self._lock = threading.Lock()  # a grid's client may not be safe for threads
        self._own_steps = ThreadPoolExecutor(1, "nbart-driver")
        self.members: dict[str, Member] = {}
        self.dead: set[str] = set()
        self._stuck: dict[str, Pending] = {}
        if not self._places:
            raise UsageError("the grid has no workers. Wait until it has started them.")
        machines = self._ask_all(self._places, timeout_s, addresses.machine)
        if setup.advertise is None and {*machines.values()} == {addresses.machine()}:
            self._setup = setup = replace(setup, advertise=addresses.LOOPBACK)
        self._station = Station(
            replace(setup, logs=str(logs)), DRIVER, DriverNode, *_drivers_address(setup.advertise)
        )
        assert isinstance(self._station.node, DriverNode)
        self.node: DriverNode = self._station.node
        try:
            self.members = self._ask_all(machines, timeout_s, station.start, setup)
        except BaseException:
            self._station.stop()
            raise
        self.workers = tuple(self.members)
        self.members[DRIVER] = self.node.member

    def _ask_all(
        self, workers: Iterable[str], timeout_s: float, function: Callable[..., Any], *args: Any
    ) -> dict[str, Any]:
        """The answers. A worker that gives none is left out of the grid."""
        asked = {worker: self._submit(Call(worker, function, *args), worker) for worker in workers}
        _wait(asked.values(), timeout_s)
        answers, silent = {}, {}
        for worker, pending in asked.items():
            try:
                answer = pending.result() if pending.done() else _late(timeout_s)
            except Exception as error:
                answer = Failure(brief(error))
            if isinstance(answer, Failure):
                silent[worker] = answer.summary
            else:
                answers[worker] = answer
        if not answers:
            raise Error(f"no node started on {listed(silent)}: {next(iter(silent.values()))}")
        for worker, why in silent.items():
            _log.warning("%s is left out of the grid: %s", worker, why)
        return answers

    def step(self, worker: str, method: str, *args: Any) -> Pending:
        """Call a method of the worker's Station."""
        return self._submit(Call(worker, station.step, self._setup.grid, method, *args), worker)

    def _submit(self, call: Call, worker: str) -> Pending:
        if worker == DRIVER:
            return self._own_steps.submit(call)
        try:
            with self._lock:
                return self._adapter.submit(self._places[worker], call)
        except Exception as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def give_up_on(self, worker: str, pending: Pending) -> None:
        """Nothing waits for this worker again, until that step ends."""
        self._stuck[worker] = pending

    def doubtful(self, worker: str) -> bool:
        return worker in self.dead or (worker in self._stuck and not self._stuck[worker].done())

    def stop(self, patient: bool) -> None:
        try:
            # A worker that is stuck still finds this in its queue, should it ever get there.
            living = [worker for worker in self.workers if worker not in self.dead]
            stops = {worker: self.step(worker, "stop") for worker in living}
            awaited = [pending for worker, pending in stops.items() if not self.doubtful(worker)]
            _wait(awaited, STOP_S if patient else 2 * station.WAIT_S)
        finally:
            self._own_steps.shutdown()
            self._station.stop()


def _drivers_address(advertise: addresses.Advertise) -> tuple[str | None, str | None]:
    """The driver dials every worker, so it can do without an address on their network."""
    try:
        return addresses.choose(advertise)
    except Exception:  # the user's function may look for an interface that only workers have
        return None, None


def _late(timeout_s: float) -> Failure:
    return Failure(f"it did not answer within start_timeout = {timeout_s:g} s")


def _wait(pendings: Iterable[Pending], timeout_s: float) -> None:
    deadline, waiting = time.monotonic() + timeout_s, list(pendings)
    while (waiting := [p for p in waiting if not p.done()]) and time.monotonic() < deadline:
        time.sleep(POLL_S)

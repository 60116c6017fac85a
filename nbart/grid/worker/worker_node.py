"""A worker's node. It outlives the backend's tasks, and takes its orders on a thread of its own."""

import logging
import shutil
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass

from nbart.errors import Cancelled
from nbart.grid import addresses
from nbart.grid.engine.effects import Drop
from nbart.grid.engine.events import Fingerprint
from nbart.grid.exchange import folders, messages
from nbart.grid.exchange.exchange import LOOK_EVERY_S, Exchange
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.exchange.messages import CertificateWanted, Certified, Notice, Stop, Supply, Voted
from nbart.grid.loop import Loop
from nbart.grid.steps import DRIVER
from nbart.grid.worker import hosting
from nbart.grid.worker.work import Work
from nbart.model.certificate import Certificate
from nbart.model.terms import Member
from nbart.node.node import Node

LAST_CERTIFICATES_S = 2.0
MAX_CATCH_UP_S = 5.0
NOTICES_PER_MESSAGE = 256

_log = logging.getLogger("nbart")
nodes: dict[tuple[str, str], "WorkerNode"] = {}  # of this process, by grid and name


@dataclass(frozen=True)
class Setup:
    """What every worker of a grid starts with."""

    grid: str  # tells apart the Grids that share a worker
    driver: Member
    advertise: addresses.Advertise
    loopback_on: str | None  # the machine whose workers listen on loopback, if the grid began there
    scratch: str | None
    logs: str | None
    orphan_s: float


class WorkerNode:
    def __init__(self, setup: Setup, name: str) -> None:
        local = setup.loopback_on == addresses.machine()
        bind, host = addresses.choose(addresses.LOOPBACK if local else setup.advertise)
        folders.sweep(setup.scratch)
        self._setup, self._name = setup, name
        self._folder = folders.Folder(setup.grid, setup.scratch)
        try:
            logs = self._folder.path / "logs"
            state, durable = setup.logs or logs, setup.logs is not None
            node = Node(name, bind=bind, advertise=host, state=state, durable=durable)
        except BaseException:
            self._folder.remove()
            raise
        self.stopped = threading.Event()
        self._loop = Loop(f"{name}-orders", self._turn)
        self.exchange = Exchange(
            node,
            self._folder.path,
            self._loop,
            self._tell,
            self._hear,
            self._offended,
            logs=None if setup.logs else logs / name,
        )
        self._notices: list[Notice] = []
        self._certificates: dict[str, Future[Certificate | None]] = {}
        self._next_look, self._stop_by = time.monotonic(), float("inf")
        self._stalled_s = 0.0  # the longest that its thread has been kept waiting, of late
        self._unsent: set[str] = set()  # of the last replica's outputs
        self._stopping = False
        self.exchange.meet(setup.driver, link=True)
        self._link = self.exchange.links[DRIVER]
        self._link.send(messages.encode_notices([]))  # the driver learns that the link works
        nodes[setup.grid, name] = self
        in_this_process[setup.grid, name] = self.exchange.holdings
        self._loop.start()

    # Called by the backend's tasks.

    def run(self, work: Work, inputs: Mapping[str, Fingerprint]) -> None:
        self._let_the_node_catch_up()
        voted = hosting.vote(work, inputs, self.exchange.holdings, self._name)
        self._unsent = set(work.outputs)
        self._link.send(messages.encode_notices([voted]))
        if self.stopped.is_set():
            shutil.rmtree(self._folder.path, ignore_errors=True)

    def _let_the_node_catch_up(self) -> None:
        """A replica that holds the GIL stops the node. If the last did, the next may well do so,
        so the results that wait here go out first.
        """
        stalled_s = max(self._stalled_s, time.monotonic() - self._next_look)
        if stalled_s > LOOK_EVERY_S:
            deadline = time.monotonic() + min(MAX_CATCH_UP_S, LOOK_EVERY_S + stalled_s / 10)
            while (self._unsent or self.exchange.busy) and time.monotonic() < deadline:
                time.sleep(0.01)
        self._stalled_s = 0.0

    def certificate(self, value: str) -> Certificate | None:
        """Ask the driver, who answers when the transfer has closed."""
        answer = self._loop.call(lambda: self._ask_for(value))
        while not answer.done():
            if self.stopped.wait(0.05):
                raise Cancelled("the grid is closed.")
        return answer.result()

    def stop(self) -> None:
        self._loop.post(self._begin_stop)

    def remove_files(self) -> None:
        """Its own, and those of a killed driver or worker on this machine."""
        self._folder.remove()
        for parent in {self._setup.scratch, None}:
            folders.sweep(parent)

    # On its own thread.

    def _ask_for(self, value: str) -> Future[Certificate | None]:
        self._tell(CertificateWanted(value))
        return self._certificates.setdefault(value, Future())

    def _tell(self, notice: Notice) -> None:
        assert not isinstance(notice, Voted)
        self._notices.append(notice)

    def _hear(self, peer: str, data: bytes) -> None:
        if peer != DRIVER or not data.startswith(messages.ORDERS):
            self._offended(peer, "it sent orders, which only the driver may")
            return
        for order in messages.decode_orders(data):
            if isinstance(order, Stop):
                self._begin_stop()
            elif isinstance(order, Certified):
                if answer := self._certificates.pop(order.value, None):
                    answer.set_result(order.certificate)
            else:
                self.exchange.obey(order)
                if isinstance(order, Supply | Drop):
                    self._unsent.discard(order.value)

    def _offended(self, peer: str, why: str) -> None:
        _log.warning("%s no longer listens to %s: %s", self._name, peer, why)
        self.exchange.part(peer)

    def _begin_stop(self) -> None:
        # Logs that are kept should end in their certificates.
        patience_s = LAST_CERTIFICATES_S if self._setup.logs else 0.0
        self._stop_by = min(self._stop_by, time.monotonic() + patience_s)
        self._stopping = True

    def _turn(self) -> float:
        now = time.monotonic()
        if self.stopped.is_set():
            return 0.0
        if now >= self._next_look:
            self._stalled_s = max(self._stalled_s, now - self._next_look)
            self._next_look = now + LOOK_EVERY_S
            self.exchange.look()
            if self._link.silent_s > self._setup.orphan_s:
                self._stopping, self._stop_by = True, now
        notices, self._notices = self._notices, []
        for start in range(0, len(notices), NOTICES_PER_MESSAGE):
            self._link.send(messages.encode_notices(notices[start : start + NOTICES_PER_MESSAGE]))
        if self._stopping and (now >= self._stop_by or not self.exchange.busy):
            self._end()
        return min(self._next_look, self._stop_by) - now

    def _end(self) -> None:
        try:
            self._loop.stop()
            self.exchange.node.close(wait=False)
        finally:
            self.remove_files()
            del nodes[self._setup.grid, self._name], in_this_process[self._setup.grid, self._name]
            self.stopped.set()

"""The node of a backend's worker. It outlives the backend's tasks, on a thread of its own."""

import logging
import math
import shutil
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from nbart.errors import Cancelled
from nbart.grid import addresses
from nbart.grid.credit.keeping import Statements
from nbart.grid.engine.effects import Drop
from nbart.grid.engine.events import Fingerprint, ReplicaBegan
from nbart.grid.exchange import folders
from nbart.grid.exchange.channel import Channel, Heard
from nbart.grid.exchange.exchange import LOOK_EVERY_S
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.exchange.messages import Stop, Supply
from nbart.grid.loop import Loop
from nbart.grid.worker import hosting
from nbart.grid.worker.lifeline import Lifeline
from nbart.grid.worker.past_logs import PastLogs
from nbart.grid.worker.session import FROM_THE_DRIVER, Session
from nbart.grid.worker.work import Work
from nbart.model.certificate import Certificate
from nbart.model.terms import Member
from nbart.node.node import Node

LAST_CERTIFICATES_S = 2.0
MAX_CATCH_UP_S = 5.0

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
    lifeline: Lifeline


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
        driver = Channel(node, setup.driver, self._loop, FROM_THE_DRIVER, self._hear, self._refuse)
        self._past_logs = None if setup.logs else PastLogs(logs / name)
        self._statements = None
        if setup.logs:
            self._statements = Statements(
                Path(setup.logs).absolute() / name, node.member, setup.driver
            )
        self.session = Session(node, driver, self._folder.path, self._loop, self._statements)
        self.exchange = self.session.exchange
        self._stop_by = math.inf
        self._has_last_order = False
        self._ask_after = 0.0  # whether the driver is gone
        self._stalled_s = 0.0  # the longest that its thread has been kept waiting, of late
        self._unsent: set[str] = set()  # of the last replica's outputs
        self._running: set[str] = set()  # tasks
        driver.send([])  # the driver learns that the link works
        nodes[setup.grid, name] = self
        in_this_process[setup.grid, name] = self.exchange.holdings
        self._loop.start()

    # Called by the backend's tasks.

    def run(self, work: Work, inputs: Mapping[str, Fingerprint]) -> None:
        self._let_the_node_catch_up()
        self._running.add(work.task)
        self.session.driver.send([ReplicaBegan(work.task, self._name)])
        voted = hosting.vote(work, inputs, self.exchange.holdings, self._name)
        self._unsent = set(work.outputs)
        self.session.driver.send([voted])
        self._running.discard(work.task)
        if self.stopped.is_set():
            shutil.rmtree(self._folder.path, ignore_errors=True)

    def _let_the_node_catch_up(self) -> None:
        """A replica that holds the GIL stops the node. If the last did, the next may well do so,
        so the results that wait here go out first.
        """
        stalled_s = max(self._stalled_s, time.monotonic() - self.session.next_look)
        if stalled_s > LOOK_EVERY_S:
            deadline = time.monotonic() + min(MAX_CATCH_UP_S, LOOK_EVERY_S + stalled_s / 10)
            while (self._unsent or self.exchange.busy) and time.monotonic() < deadline:
                time.sleep(0.01)
        self._stalled_s = 0.0

    def certificate(self, value: str) -> Certificate | None:
        answer = self._loop.call(lambda: self.session.ask_for_certificate(value))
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

    def _hear(self, heard: Heard) -> None:
        for message in heard.messages:
            if isinstance(message, Stop):
                self._has_last_order = True
                self._begin_stop()
            else:
                self.session.obey(message)
            if isinstance(message, Supply | Drop):
                self._unsent.discard(message.value)

    def _refuse(self, _: Channel, why: str) -> None:
        _log.warning("%s no longer listens to its driver: %s", self._name, why)
        self._stop_by = 0.0

    def _begin_stop(self) -> None:
        # Logs that are kept should end in their certificates, and have the last statements. The
        # backend's errand to stop may overtake those.
        patience_s = LAST_CERTIFICATES_S if self._setup.logs else 0.0
        self._stop_by = min(self._stop_by, time.monotonic() + patience_s)

    def _turn(self) -> float:
        now, session = time.monotonic(), self.session
        if self.stopped.is_set():
            return 0.0
        if now >= session.next_look:
            self._stalled_s = max(self._stalled_s, now - session.next_look)
            self._mind_the_driver(now)
            if self._past_logs:
                self._past_logs.look(now, self.exchange.open_transfers)
        session.turn(now)
        if now >= self._stop_by or (self._has_last_order and not self.exchange.busy):
            self._end()
        return min(session.next_look, self._stop_by) - now

    def _mind_the_driver(self, now: float) -> None:
        """Silence is reason enough to stop only for a node that has nothing to lose."""
        silent_s = self.session.driver.link.silent_s
        if silent_s <= self._setup.lifeline.orphan_s:
            return
        if not self._running and not len(self.exchange.holdings):
            self._stop_by = 0.0
        elif now >= self._ask_after:
            self._ask_after = math.inf
            threading.Thread(target=self._ask_if_gone, args=(silent_s,), daemon=True).start()

    def _ask_if_gone(self, silent_s: float) -> None:
        lifeline = self._setup.lifeline
        if lifeline.is_gone(silent_s):
            self._loop.post(setattr, self, "_stop_by", 0.0)
        self._ask_after = time.monotonic() + lifeline.orphan_s / 4

    def _end(self) -> None:
        try:
            self._loop.stop()
            if self._statements:
                self._statements.write(sync=True)
            self.exchange.node.close(wait=False)
        finally:
            self.remove_files()
            del nodes[self._setup.grid, self._name], in_this_process[self._setup.grid, self._name]
            self.stopped.set()

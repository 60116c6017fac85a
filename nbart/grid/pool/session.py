"""A pool's worker, from one driver's Welcome until that driver is done with it."""

import shutil
import tempfile
from pathlib import Path

from nbart.errors import Error
from nbart.grid import texts
from nbart.grid.credit.keeping import Statements
from nbart.grid.engine.effects import Copy, Drop, Halt
from nbart.grid.engine.events import Arrived, Missed, Moved, ReplicaDeclined, Unreachable
from nbart.grid.exchange.channel import Channel
from nbart.grid.exchange.holdings import SMALL_BYTES, reader
from nbart.grid.exchange.messages import Message, Notice, Run, Take, TicketedCopy
from nbart.grid.loop import Loop
from nbart.grid.pool import parcels
from nbart.grid.pool.leftovers import Leftovers, used_bytes
from nbart.grid.pool.permission import Permission
from nbart.grid.pool.slots import Slots
from nbart.grid.relay.feeder import Feeder, Host
from nbart.grid.steps import DRIVER
from nbart.grid.worker.session import Session
from nbart.grid.worker.work import Work
from nbart.node.node import Node
from nbart.store import files


class PoolSession(Session):
    """It also runs the replicas, and keeps to its owner's bound on the disk."""

    def __init__(
        self,
        node: Node,
        driver: Channel,
        work: Path,
        loop: Loop,
        python: str,
        disk_bytes: float,
        permission: Permission,
        feeder: Feeder | None,
        leftovers: Leftovers,
        statements: Statements,
    ) -> None:
        with files.failing_as("write in", work):
            work.mkdir(exist_ok=True)
            self._folder = Path(tempfile.mkdtemp(prefix="driver-", dir=work))
        super().__init__(node, driver, self._folder, loop, statements)
        self._name, self._python, self._disk_bytes = node.name, python, disk_bytes
        self._permission, self._feeder = permission, feeder
        self.slots = Slots(
            node.name, self.exchange.holdings, loop, self.tell, self._overfull, leftovers
        )
        self._leftovers = leftovers
        self._pulling: dict[str, Run] = {}  # by the value that holds its work
        self._coming: dict[str, int] = {}  # the sizes of large values that are on their way

    @property
    def tasks(self) -> list[str]:
        fed = self._feeder.running if self._feeder else ()
        return [*self.slots.running, *fed, *(order.task for order in self._pulling.values())]

    def obey(self, message: Message) -> None:
        match message:
            case Run():
                self._run(message)
            case Halt(task) if order := self._pulling.pop(parcels.value_of(task), None):
                self.obey(Drop(self._name, parcels.value_of(task)))
                self.tell(ReplicaDeclined(order.task, self._name, "it was halted"))
            case Halt(task) if self._feeder:
                self._feeder.halt(task)
            case Halt(task):
                self.slots.halt(task)
            case Take(value, fingerprint, terms) if not self._has_room(
                value, fingerprint.size_bytes
            ):
                self.tell(Missed(value, self._name, terms.transfer, self._full))
            case Copy(_, value, fingerprint) if not self._has_room(value, fingerprint.size_bytes):
                self.tell(Missed(value, self._name, message.source, self._full))
            case _:
                if isinstance(message, Drop):
                    self._coming.pop(message.value, None)
                    self.slots.forget(message.value)
                super().obey(message)

    def tell(self, notice: Notice) -> None:
        if isinstance(notice, Arrived | Missed):
            self._coming.pop(notice.value, None)
        about = notice.value if isinstance(notice, Arrived | Missed | Moved | Unreachable) else ""
        if about not in self._pulling:
            super().tell(notice)
        elif isinstance(notice, Arrived):
            self._start(self._pulling.pop(about))
        elif isinstance(notice, Missed):
            super().tell(ReplicaDeclined(self._pulling.pop(about).task, self._name, notice.why))

    # Replicas.

    def _run(self, order: Run) -> None:
        if order.work:
            self._start(order)
        else:
            self._pulling[value := parcels.value_of(order.task)] = order
            self.obey(TicketedCopy(self._name, value, order.fingerprint, DRIVER, order.ticket))

    def _start(self, order: Run) -> None:
        holdings, value = self.exchange.holdings, parcels.value_of(order.task)
        try:
            content = order.work or holdings.get(value, order.fingerprint.digest)
            with files.failing_as("read", self._folder), reader(content) as file:
                work = parcels.unpack(file.read())
            self._hand_over(order, self._permission.admit(work, self._python))
        except Error as error:
            self.tell(ReplicaDeclined(order.task, self._name, texts.brief(error)))
        holdings.drop(value)

    def _hand_over(self, order: Run, work: Work) -> None:
        """To whoever runs work of its kind. The owner has allowed it."""
        if self._feeder:
            host = Host(self._name, self.exchange.holdings, self.tell, self._disk_bytes)
            self._feeder.start(work, host)
        else:
            self.slots.start(order, work)

    # The disk.

    @property
    def _full(self) -> str:
        return f"its owner allows it only {self._disk_bytes / 1e6:,.0f} MB of disk"

    def _overfull(self) -> str:
        return self._full if self._used_bytes() > self._disk_bytes else ""

    def _used_bytes(self) -> int:
        return used_bytes(self._folder) + self._leftovers.adopted_bytes()

    @property
    def room_bytes(self) -> float:
        return self._disk_bytes - self._used_bytes() - sum(self._coming.values())

    def _has_room(self, value: str, size_bytes: int) -> bool:
        if size_bytes <= SMALL_BYTES:
            return True
        self._coming.pop(value, None)
        if (room_bytes := self.room_bytes - size_bytes) < 0:
            return False
        self._leftovers.fit_in(room_bytes)
        self._coming[value] = size_bytes
        return True

    def turn(self, now: float) -> None:
        if now >= self.next_look:
            self.slots.look(now)
            if self.slots.running and self._overfull():
                for task in self.slots.running:
                    self.slots.halt(task, declined=self._full)
                shutil.rmtree(self._folder / "tmp", ignore_errors=True)
                self.slots.look(float("inf"))  # the idle ones have lost their working folder
        super().turn(now)

    def close(self, unfinished: bool = False) -> None:
        """With `unfinished`, the driver has gone without a word, and another may want its work."""
        self.slots.close()
        if self._feeder:
            self._feeder.halt_all()
        self.exchange.give_up()
        self._leftovers.end_session(self._folder, keep=unfinished)

"""The replicas of a worker with --feed. A thread gives their messages to the owner's program."""

import tempfile
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from nbart.errors import Error
from nbart.grid import texts
from nbart.grid.engine.events import Failure, ReplicaBegan, ReplicaDeclined, Vote
from nbart.grid.exchange.holdings import Holdings, Spool, Stored, fingerprint_of
from nbart.grid.exchange.messages import Notice, Voted
from nbart.grid.loop import Loop
from nbart.grid.relay import answers
from nbart.grid.relay.program import Misbehaved, Order, Program, Unready
from nbart.grid.relay.waker import Waker
from nbart.grid.worker import hosting
from nbart.grid.worker.work import Report, Work
from nbart.net.pipeline.messages import Frames
from nbart.net.pipeline.program import ProgramSockets
from nbart.store import files

IN_MEMORY_BYTES = 8 * 2**20  # of a batch's answers


class Host(NamedTuple):
    """What a replica needs of the session in which it runs."""

    worker: str
    holdings: Holdings
    tell: Callable[[Notice], None]
    disk_bytes: float


@dataclass(eq=False)
class _Replica:
    work: Work
    host: Host
    halted: bool = False


class Feeder:
    """It belongs to `loop`. It outlasts each driver, since the program's connections must."""

    def __init__(
        self,
        endpoints: tuple[str, str],
        home: Path,
        loop: Loop,
        say: Callable[[str], None],
        crashed: Callable[[Exception], None],
    ) -> None:
        self._loop, self._crashed = loop, crashed
        self._sockets, self._waker = ProgramSockets(*endpoints), Waker()
        self._program = Program(self._sockets, home / "owed", self._waker, partial(loop.post, say))
        self.running: dict[str, _Replica] = {}  # by task
        self._waiting: deque[_Replica] = deque()
        self._closed = False
        self._thread = threading.Thread(target=self._main, name="nbart-feeder", daemon=True)
        self._thread.start()

    def start(self, work: Work, host: Host) -> None:
        replica = self.running[work.task] = _Replica(work, host)
        self._waiting.append(replica)
        self._waker.ring()

    def halt(self, task: str) -> None:
        """The program is not ours to kill, so it finishes the message that it has."""
        if replica := self.running.get(task):
            self._tell(replica, ReplicaDeclined(task, replica.host.worker, "it was halted"))
            replica.halted = True
            self._waker.ring()

    def halt_all(self) -> None:
        for task in list(self.running):
            self.halt(task)

    def close(self) -> None:
        self._closed = True
        self.halt_all()
        self._waker.ring()
        self._thread.join(1.0)

    def _tell(self, replica: _Replica, notice: Notice) -> None:
        if replica.halted:
            if isinstance(notice, Voted):  # the driver will not hear of its value, or drop it
                replica.host.holdings.drop(replica.work.outputs[0])
            return
        if not isinstance(notice, ReplicaBegan):
            del self.running[replica.work.task]
        replica.host.tell(notice)

    # On its own thread.

    def _main(self) -> None:
        try:
            while not self._closed:
                if self._waiting:
                    self._run(self._waiting.popleft())
                else:
                    self._program.idle()
        except Exception as error:
            self._loop.post(self._crashed, error)
        finally:
            self._sockets.close()
            self._waker.close()

    def _run(self, replica: _Replica) -> None:
        work, host = replica.work, replica.host
        notice: Notice
        try:
            with files.failing_as("write in", host.holdings.folder):
                report = self._answer(replica)
            notice = hosting.vote(work, {}, host.holdings, host.worker, lambda *_: report)
        except Misbehaved as error:
            notice = Voted(work.task, Vote((), Failure(str(error))), {}, 0.0)
        except Unready as error:
            notice = ReplicaDeclined(work.task, host.worker, str(error))
        except Error as error:
            notice = ReplicaDeclined(work.task, host.worker, texts.brief(error))
        self._loop.post(self._tell, replica, notice)

    def _answer(self, replica: _Replica) -> Report:
        """The answers come in any order, and the value has them in that of their messages."""
        work, host = replica.work, replica.host
        folder, offsets = host.holdings.folder, {}
        began = partial(self._loop.post, self._tell, replica, ReplicaBegan(work.task, host.worker))
        with (
            tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=str(folder)) as file,
            Spool(folder, work.outputs[0]) as spool,
        ):
            unordered = cast(BinaryIO, file)

            def take(place: int, answer: Frames) -> None:
                if len(answer) > answers.MAX_FRAMES:
                    raise Misbehaved(f"its program's answer has over {answers.MAX_FRAMES:,} frames")
                offsets[place] = unordered.tell()
                answers.write(unordered, answer)
                if 2 * unordered.tell() > host.disk_bytes:
                    raise Unready("the answers need more disk than its owner allows")

            order = Order(work.messages, began, take, lambda: replica.halted)
            seconds = self._program.answer(order)
            for place in range(len(work.messages)):
                unordered.seek(offsets[place])
                answers.write(cast(BinaryIO, spool), answers.read(unordered))
            content = spool.finish()
        return Report((Stored(content, fingerprint_of(content, raw=True)),), seconds=seconds)

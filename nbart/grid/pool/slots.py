"""The replicas of a pool's worker. Each runs in a child process, which can be killed."""

import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nbart.grid import texts
from nbart.grid.engine.events import Failure, ReplicaBegan, ReplicaDeclined
from nbart.grid.exchange.holdings import Holdings, Stored, new_path
from nbart.grid.exchange.messages import Notice, Run, Voted
from nbart.grid.loop import Loop
from nbart.grid.pool.leftovers import Leftover, Leftovers, linked
from nbart.grid.worker import hosting, replica
from nbart.grid.worker.process import ChildProcess, Origin, ProcessEnded
from nbart.grid.worker.work import Report, Work
from nbart.store import files

NICE = 19  # the owner's own programs come first
IDLE_S = 60.0  # after which a child gives back its memory


@dataclass(eq=False)
class _Running:
    child: ChildProcess
    leftover: Leftover | None = None
    adopted: bool = False  # an earlier session began it, and its child is that session's
    halted: bool = False
    declined: str = ""  # why the worker cannot run it after all


class Slots:
    """For one session, since a child keeps the modules that a driver's calls have imported.

    It belongs to `loop`.
    """

    def __init__(
        self,
        worker: str,
        holdings: Holdings,
        loop: Loop,
        tell: Callable[[Notice], None],
        overfull: Callable[[], str],
        leftovers: Leftovers,
    ) -> None:
        """`overfull` says so if the worker has more on its disk than its owner allows."""
        self._overfull, self._leftovers = overfull, leftovers
        self._by_output: dict[str, Leftover] = {}
        self._worker, self._holdings, self._loop, self._tell = worker, holdings, loop, tell
        self.running: dict[str, _Running] = {}  # by task
        self._idle: list[tuple[ChildProcess, float]] = []
        self._closed = False

    def start(self, order: Run, work: Work) -> None:
        try:
            running = self.running[order.task] = self._adopt_or_begin(work)
        except OSError as error:
            why = f"it cannot start a process: {files.cause(error)}"
            self._tell(ReplicaDeclined(order.task, self._worker, why))
            return
        if running.leftover:
            self._by_output[work.outputs[0]] = running.leftover
        self._leftovers.share_slots(len(self.running))
        self._tell(ReplicaBegan(order.task, self._worker))
        threading.Thread(target=self._run, args=(order, work, running), daemon=True).start()

    def _adopt_or_begin(self, work: Work) -> _Running:
        if leftover := self._leftovers.adopt(work.key):
            return _Running(leftover.child, leftover, adopted=True)
        child = self._child()
        return _Running(child, self._leftovers.begin(work.key, child, self._holdings.folder))

    def forget(self, value: str) -> None:
        """The driver is done with it, so no later one is offered it."""
        if (leftover := self._by_output.pop(value, None)) and not leftover.running:
            self._leftovers.remove(leftover)
        elif leftover:
            leftover.report.add_done_callback(
                lambda _: self._loop.post(self._leftovers.remove, leftover)
            )

    def _child(self) -> ChildProcess:
        while self._idle:
            if (child := self._idle.pop()[0]).alive:
                return child
        # What a call leaves in its working or temporary folder counts against the disk's bound.
        (folder := self._holdings.folder / "tmp").mkdir(parents=True, exist_ok=True)
        origin = Origin.now()
        origin = replace(origin, environment={**origin.environment, "TMPDIR": str(folder)})
        return ChildProcess(nice=NICE, cwd=folder, origin=origin)

    def _run(self, order: Run, work: Work, running: _Running) -> None:
        """On a thread of its own."""

        def run(*arguments: Any) -> Report:
            if running.leftover and running.adopted:
                report = linked(running.leftover.report.result(), self._holdings.folder)
            else:
                report = _run_in(running.child, *arguments)
                self._finish(running, report)
            large = [it.content for it in report.outputs if isinstance(it.content, Path)]
            running.declined = (
                running.declined or report.lacks or (large and self._overfull()) or ""
            )
            for path in large if running.declined else ():
                files.remove(path)
            return Report() if running.declined else report

        notice = hosting.vote(work, order.inputs, self._holdings, self._worker, run)
        self._finish(running, Report())  # if it could not even start
        self._loop.post(self._ended, work, running, notice)

    def _finish(self, running: _Running, report: Report) -> None:
        if running.leftover and running.leftover.running and not running.adopted:
            self._leftovers.finish(running.leftover, report)

    def _ended(self, work: Work, running: _Running, notice: Voted) -> None:
        if self._closed:
            if not running.adopted:
                threading.Thread(target=running.child.kill, daemon=True).start()
            return
        del self.running[task := work.task]
        if not (running.halted or running.adopted):  # a kill could hit the next replica
            self._idle.append((running.child, time.monotonic()))
        if running.leftover and not notice.vote.outputs:
            self.forget(work.outputs[0])
        declined = running.declined and ReplicaDeclined(task, self._worker, running.declined)
        self._tell(declined or notice)

    def halt(self, task: str, declined: str = "") -> None:
        if running := self.running.get(task):
            running.halted, running.declined = True, declined
            threading.Thread(target=running.child.kill, daemon=True).start()
            if running.leftover:
                self._leftovers.remove(running.leftover)

    def look(self, now: float) -> None:
        while self._idle and now > self._idle[0][1] + IDLE_S:
            threading.Thread(target=self._idle.pop(0)[0].kill, daemon=True).start()

    def close(self) -> None:
        """A leftover that still runs is ended with the others, by their own rules."""
        self._closed = True
        others = (it for it in self.running.values() if not (it.leftover and it.leftover.running))
        for child in [*(it.child for it in others), *(it[0] for it in self._idle)]:
            child.kill()


def _run_in(
    child: ChildProcess, work: Work, inputs: Mapping[str, Stored], folder: Path, worker: str
) -> Report:
    """It gets a folder of its own, so that nothing is left of one that is killed."""
    with files.failing_as("write in", folder):
        own = Path(tempfile.mkdtemp(prefix="replica-", dir=folder))
        try:
            report = child.submit(partial(replica.run, work, inputs, own, worker)).result()
            moved = (
                Stored(it.rename(new_path(folder, name)) if isinstance(it, Path) else it, its_print)
                for name, (it, its_print) in zip(work.outputs, report.outputs, strict=False)
            )
            return replace(report, outputs=tuple(moved))
        except ProcessEnded as error:
            return Report(failure=Failure(str(error)))
        except Exception as error:
            return Report(failure=texts.failure_of(error))
        finally:
            files.remove_tree(own)

"""A grid of local processes, for when there is no other. One that dies is replaced."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from nbart.grid.backends.base import Backend, Place
from nbart.grid.worker.process import ChildProcess, Origin
from nbart.grid.worker.worker_node import nodes


class _Worker:
    def __init__(self, origin: Origin) -> None:
        self.process = ChildProcess(origin=origin, last_task=_remove_files)
        self.latest: Future[Any] | None = None

    @property
    def replaceable(self) -> bool:
        """Not one that died as it started, as the next would. Nor before its tasks know why."""
        told = self.latest is None or self.latest.done()
        return self.process.answered and not self.process.alive and told


class LocalProcesses(Backend):
    regrows = fixed = True

    def __init__(self, count: int) -> None:
        self._origin = Origin.now()
        self._workers: list[_Worker] = []
        self._lock, self._closed = threading.Lock(), False  # `close` comes from another thread
        try:
            for _ in range(count):
                self._workers.append(_Worker(self._origin))
        except BaseException:
            self.close()
            raise

    def places(self) -> list[Place]:
        with self._lock:
            for number, worker in enumerate(self._workers):
                if worker.replaceable and not self._closed:
                    self._workers[number] = _Worker(self._origin)
        return [Place(w, w, str(number), str(number)) for number, w in enumerate(self._workers)]

    def submit(self, place: Place, task: Callable[[], Any]) -> Future[Any]:
        worker: _Worker = place.handle
        worker.latest = worker.process.submit(task)
        return worker.latest

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers:
            worker.process.kill()


def _remove_files() -> None:
    """A worker's last task, when its driver has been killed."""
    time.sleep(0.1)  # the dying driver may not have let go of its locks yet
    for node in list(nodes.values()):
        node.remove_files()

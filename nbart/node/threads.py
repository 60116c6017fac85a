"""The threads that hash, code and touch the disk, and the inbox through which the loop hears."""

import os
import threading
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from queue import SimpleQueue
from typing import Generic, TypeAlias, TypeVar

from nbart.errors import UsageError

NO_THREADS = "cannot start a thread: this host's limit on processes or memory is too low."

T = TypeVar("T")
Task: TypeAlias = Callable[[], object]


class Inbox(Generic[T]):
    """What other threads have for the loop. Putting something in wakes it, through `fd`."""

    def __init__(self) -> None:
        self.fd, self._write_fd = os.pipe()
        os.set_blocking(self._write_fd, False)
        self._items: deque[T] = deque()
        self._lock = threading.Lock()
        self._asleep = self._closed = False

    def put(self, item: T) -> bool:
        """False if the loop has ended."""
        with self._lock:
            if self._closed:
                return False
            self._items.append(item)
            if self._asleep:
                self._asleep = False
                with suppress(BlockingIOError):
                    os.write(self._write_fd, b"\0")
        return True

    def may_sleep(self) -> bool:
        with self._lock:
            self._asleep = not self._items
            return self._asleep

    def take(self, woken: bool) -> list[T]:
        self._asleep = False
        if woken:
            os.read(self.fd, 4096)
        return [self._items.popleft() for _ in range(len(self._items))]

    def close(self) -> list[T]:
        """Returns what was left."""
        with self._lock:
            self._closed = True
        os.close(self.fd)
        os.close(self._write_fd)
        return self.take(woken=False)


class Threads:
    """Threads that start when they are needed. Tasks in one lane run in order, one at a time.

    They are daemons, so that a host that never closes its node can still exit.
    """

    def __init__(self, name: str, most_threads: int) -> None:
        self._name, self._most_threads = name, most_threads
        self._threads: list[threading.Thread] = []
        self._ready: SimpleQueue[tuple[Task, Hashable] | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._lanes: dict[Hashable, deque[Task]] = {}  # what waits behind each lane's task

    def submit(self, task: Task, lane: Hashable = None) -> None:
        """With no lane, a task has one of its own."""
        lane = task if lane is None else lane
        with self._lock:
            if lane in self._lanes:
                self._lanes[lane].append(task)
                return
            self._lanes[lane] = deque()
        self._ready.put((task, lane))
        if len(self._threads) < min(len(self._lanes), self._most_threads):
            thread = threading.Thread(target=self._work, name=f"nbart-{self._name}", daemon=True)
            try:
                thread.start()
                self._threads.append(thread)
            except RuntimeError:  # a container's limit: those that there are will do
                if not self._threads:
                    raise UsageError(NO_THREADS) from None

    def _work(self) -> None:
        while entry := self._ready.get():
            task, lane = entry
            task()
            with self._lock:
                if waiting := self._lanes[lane]:
                    self._ready.put((waiting.popleft(), lane))
                else:
                    del self._lanes[lane]
            del entry, task, lane  # they may hold a whole value

    def close(self) -> None:
        for _ in self._threads:
            self._ready.put(None)
        for thread in self._threads:
            thread.join()

"""The threads that hash, code and touch the disk, and the inbox through which they answer."""

import os
import threading
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from queue import SimpleQueue
from typing import TypeAlias

Task: TypeAlias = Callable[[], None]


class Inbox:
    """Calls for the loop to make. Any thread may add one."""

    def __init__(self) -> None:
        self.fd, self._write_fd = os.pipe()
        os.set_blocking(self._write_fd, False)
        self._tasks: deque[Task] = deque()
        self._lock = threading.Lock()
        self._asleep = self._closed = False

    def put(self, task: Task) -> bool:
        """False if the loop has ended."""
        with self._lock:
            if self._closed:
                return False
            self._tasks.append(task)
            if self._asleep:
                self._asleep = False
                with suppress(BlockingIOError):
                    os.write(self._write_fd, b"\0")
        return True

    def may_sleep(self) -> bool:
        with self._lock:
            self._asleep = not self._tasks
            return self._asleep

    def run(self, woken: bool) -> None:
        self._asleep = False
        if woken:
            os.read(self.fd, 4096)
        for _ in range(len(self._tasks)):
            self._tasks.popleft()()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self.run(woken=False)
        os.close(self.fd)
        os.close(self._write_fd)


class Workers:
    """Daemon threads, so that a host that never closes its node can still exit.

    With `lanes`, each thread has its own queue, and tasks under one key run in order.
    """

    def __init__(self, name: str, threads: int, lanes: bool) -> None:
        self._queues: list[SimpleQueue[Task | None]] = [SimpleQueue()] * threads
        if lanes:
            self._queues = [SimpleQueue() for _ in range(threads)]
        self._threads = [
            threading.Thread(target=_work, args=(queue,), name=f"nbart-{name}", daemon=True)
            for queue in self._queues
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, task: Task, key: Hashable = 0) -> None:
        self._queues[hash(key) % len(self._queues)].put(task)

    def close(self) -> None:
        for queue in self._queues:
            queue.put(None)
        for thread in self._threads:
            thread.join()


def _work(queue: "SimpleQueue[Task | None]") -> None:
    while task := queue.get():
        task()
        del task  # it may hold a whole value


class Pools:
    """Apart, so that no kind of job waits behind a longer kind."""

    def __init__(self) -> None:
        self.inbox = Inbox()
        self.encoders = Workers("encode", 3, lanes=False)
        self.coders = Workers("code", 3, lanes=False)
        self.movers = Workers("move", 2, lanes=True)
        self.syncers = Workers("sync", 4, lanes=True)

    def close(self) -> None:
        for pool in (self.encoders, self.coders, self.movers, self.syncers):
            pool.close()
        self.inbox.close()

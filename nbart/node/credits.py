"""Statements of credit on their way to the register, and the callers who wait for them."""

import math
import threading
from collections import deque
from concurrent.futures import Future

from nbart.errors import Error
from nbart.model.credit import Credit, Statement
from nbart.node.jobs import as_error
from nbart.store.register import Register

# A statement is written at once, which is enough to outlive this process. It then waits this long
# for the sync that the next transfer's opening needs anyway, before it gets one of its own.
SHARE_SYNC_S = 0.05


class Credits:
    """The loop calls `add`, and the writer's threads the rest. `lock` guards the register."""

    def __init__(self, register: Register, lock: threading.Lock) -> None:
        self.sync_at = math.inf  # by `time.monotonic`
        self._register, self._lock = register, lock
        self._releasing = threading.Lock()  # callers hear in the order of the register's lines
        self._unwritten: deque[tuple[Credit, Future[Statement]]] = deque()
        self._unsynced: deque[tuple[Statement, Future[Statement]]] = deque()

    def begin(self) -> None:
        self._register.compact = True  # one assignment is safe from any thread

    def add(self, credit: Credit, recorded: Future[Statement], now: float) -> None:
        self._unwritten.append((credit, recorded))
        self.sync_at = min(self.sync_at, now + SHARE_SYNC_S)

    def write(self, sync: bool = False) -> None:
        """Write what was added, and tell the callers whose statements are on disk."""
        failed: list[tuple[Future[Statement], Error]] = []
        with self._lock:
            while self._unwritten:
                credit, recorded = self._unwritten.popleft()
                try:
                    self._unsynced.append((self._register.add_credit(credit), recorded))
                except Exception as error:  # one task's trouble must not take the others with it
                    failed.append((recorded, as_error(error)))
            try:
                if self._unsynced:
                    self._register.flush(sync and not self._is_safe(self._unsynced[-1][0]))
            except Exception as error:
                failed += [(recorded, as_error(error)) for _, recorded in self._unsynced]
                self._unsynced.clear()
        for recorded, why in failed:
            recorded.set_exception(why)
        self.release()

    def release(self) -> None:
        """Tell the callers whose statements a sync has covered."""
        if not self._unsynced:
            return
        with self._releasing:
            safe = []
            with self._lock:
                while self._unsynced and self._is_safe(self._unsynced[0][0]):
                    safe.append(self._unsynced.popleft())
            for statement, recorded in safe:
                recorded.set_result(statement)

    def _is_safe(self, statement: Statement) -> bool:
        return self._register.has_on_disk(statement.line)

"""The runs that a node has open, as its callers' threads see them."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nbart.errors import UsageError
from nbart.model.names import Role
from nbart.node.handle import Promise
from nbart.node.run import Run

MAX_OPEN_ROLES = 10_000


class Registry:
    def __init__(self, node: str) -> None:
        self._node = node
        self._changed = threading.Condition()
        self._open: dict[
            tuple[str, Role], Promise[Any] | None
        ] = {}  # None while it is being opened
        self._failed: deque[Promise[Any]] = deque(maxlen=MAX_OPEN_ROLES)
        self._refusing = False

    def __len__(self) -> int:
        return len(self._open)

    @property
    def idle(self) -> bool:
        return not self._open

    @contextmanager
    def reserving(self, transfer: str, role: Role) -> Iterator[None]:
        """Hold the role's name, and so its log, while the caller makes and adds the run."""
        name = transfer, role
        with self._changed:
            self._changed.wait_for(lambda: not ((old := self._open.get(name)) and old.ending))
            if self._refusing:
                raise UsageError(f"the node {self._node} is closed.")
            if name in self._open:
                raise UsageError(f"{self._node} is already running as {role} in {transfer}.")
            if len(self._open) >= MAX_OPEN_ROLES:
                raise UsageError(
                    f"{self._node} has {MAX_OPEN_ROLES} transfers open, which is the limit. "
                    "Wait for some to close."
                )
            self._open[name] = None
        try:
            yield
        except BaseException:
            with self._changed:
                if name in self._open and self._open[name] is None:
                    del self._open[name]
                    self._changed.notify_all()
            raise

    def add(self, run: Run) -> None:
        with self._changed:
            self._open[run.name] = run.promise

    def remove(self, run: Run) -> None:
        with self._changed:
            del self._open[run.name]
            if run.promise.unseen_error:
                self._failed.append(run.promise)
            self._changed.notify_all()

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.idle)

    def refuse_more(self) -> None:
        self._refusing = True

    def raise_unseen(self) -> None:
        with self._changed:
            errors = [promise.unseen_error for promise in self._failed]
            self._failed.clear()
        if error := next(filter(None, errors), None):
            raise error

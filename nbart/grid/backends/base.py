"""All that nbart asks of a grid: who its workers are, and to run a function on a chosen one."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol


class Pending(Protocol):
    """The part of a future that nbart needs. It uses `add_done_callback` if there is one."""

    def done(self) -> bool: ...

    def result(self) -> Any: ...


class Adapter(Protocol):
    """Any object with these two attributes can be given to `Grid`."""

    @property
    def workers(self) -> Sequence[Any]:
        """One item for each worker: a process that lasts from one task to the next."""

    def submit(self, worker: Any, task: Callable[[], Any]) -> Pending:
        """Start `task()` on that worker, and return a future: `done()` and `result()`.

        The task and its result can be pickled. If the worker is dead, this or `result` raises.
        """


@dataclass(frozen=True)
class Place:
    """One of the backend's workers."""

    key: Hashable
    handle: Any = field(compare=False)  # what the backend takes to aim a task at it
    label: str = field(compare=False)  # the backend's name for it
    name: str = field(compare=False)  # the same after a restart, if the backend can tell
    host: str | None = field(default=None, compare=False)  # if the backend knows
    slots: int = field(default=1, compare=False)


class Backend:
    """Only one thread calls it, since a grid's client may not be safe for several."""

    regrows = False  # it replaces dead workers, so a task that lacks them has reason to wait
    fixed = False  # it never has more workers than at the start

    def places(self) -> list[Place]:
        raise NotImplementedError

    def submit(self, place: Place, task: Callable[[], Any]) -> Pending:
        raise NotImplementedError

    def result(self, pending: Pending) -> Any:
        return pending.result()

    def discard(self, pending: Pending) -> None:
        """Nobody waits for this task any longer."""

    @property
    def adaptive(self) -> bool:
        """Whether it starts workers when they are wanted."""
        return False

    def witness(self) -> Callable[[], bool] | None:
        """A function with which a worker can ask whether the driver is still this one's client."""
        return None

    def want(self, workers: int) -> None:
        """The grid could use this many workers, and has fewer. 0 takes that back."""

    def retain(self, stays: Collection[tuple[Place, Callable[[], Any]]]) -> None:
        """These workers hold values, for as long as the task beside each would run."""

    def close(self) -> None:
        """Leave nothing of nbart's on it."""

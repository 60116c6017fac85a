"""The one interface by which workers join a grid and are given replicas."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from nbart.crypto.keys import SecretKey
from nbart.grid.engine.events import Fingerprint
from nbart.grid.engine.snapshots import Snapshot
from nbart.grid.worker.work import Work
from nbart.node.node import Node

if TYPE_CHECKING:
    from nbart.grid.members.members import Members


class Recruiter:
    """It hands each worker to `Members.add`, and tells `Members.dismiss` when one has gone.

    `open_node`, `begin`, `end` and `close` run on the caller's thread, in that order, and may wait.
    The rest runs on the engine's loop.
    """

    strangers = False  # the workers have other owners, so a team never shares a domain
    can_halt = False  # a replica that runs can be killed
    slots = 0  # of the workers that are there

    @property
    def capacity(self) -> int | None:
        """The most workers that the grid can have. None if more may come."""
        return None

    @property
    def adaptive(self) -> bool:
        """Whether a grid with too few workers, or none, has reason to expect more."""
        return False

    @property
    def join_s(self) -> float:
        """How long a task waits for workers that it cannot do without."""
        raise NotImplementedError

    def open_node(self, key: SecretKey | None, state: Path, durable: bool) -> Node:
        """The driver's own."""
        raise NotImplementedError

    def begin(self, members: "Members") -> None:
        """Returns once the first workers have joined, or have had their time."""
        raise NotImplementedError

    def run(self, worker: str, work: Work, inputs: Mapping[str, Fingerprint]) -> None:
        """Start a replica. Its worker says when it has begun, and votes, over its link."""
        raise NotImplementedError

    @property
    def has_leftovers(self) -> bool:
        """Whether any worker says that it has a replica from an earlier driver."""
        return False

    def take_holders(self, key: bytes) -> set[str]:
        """Those who say so of the work with this key. Each is named only once."""
        return set()

    def finished(self, task: str) -> None:
        """No more of its replicas will be started."""

    def look(self, snapshot: Callable[[], Snapshot], waiting_calls: int) -> None:
        """Called every second."""

    def left(self, worker: str, why: str, for_good: bool) -> None:
        """It has been dismissed. Unless that is for good, it may be brought back."""

    def end(self) -> None:
        """Every worker has been told to stop. Wait a little for them to do so."""

    def close(self) -> None:
        """Let go of all that it holds."""

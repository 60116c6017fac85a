"""Frozen views of the engine's state, which are all that anyone else sees of it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WorkerView:
    name: str
    domain: str
    place: str
    kind: str
    state: str  # idle, busy, benched, stuck, silent or gone
    slots: int
    running: int  # replicas
    ran: int
    outvoted: int
    values: int  # that it holds, or is being sent
    keeps: bool  # whether any of those is meant to stay there

    @property
    def alive(self) -> bool:
        return self.state != "gone"


@dataclass(frozen=True)
class Snapshot:
    workers: tuple[WorkerView, ...]  # all that have ever joined, by name
    domains: int  # that the grid has ever had
    one_machine: bool  # all the workers share a domain that the caller has not named
    tasks: int  # that have not finished
    queued: int  # of those, how many wait for free slots
    awaited_team: int  # the largest team of a task that waits for workers to join, or 0


@dataclass(frozen=True)
class TaskView:
    ended: int  # replicas
    running: tuple[str, ...]  # workers
    unanswered: tuple[str, ...]  # workers that are asked to run it, and are silent or stuck

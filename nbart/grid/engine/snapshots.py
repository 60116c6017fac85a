"""Frozen views of the engine's state, which are all that anyone else sees of it."""

from collections.abc import Mapping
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


@dataclass(frozen=True)
class StandingView:
    """Of one voter: a domain, or a place in a grid that has too few domains."""

    name: str
    workers: tuple[str, ...]  # for which it answers
    agreements: int
    offences: int
    distrusted_s: float  # that are left. It is benched for them, if the grid can spare it.


@dataclass(frozen=True)
class ReplicaView:
    title: str  # of its task
    seconds: float  # since it was started


@dataclass(frozen=True)
class Overview:
    """A snapshot, and what else the live page shows."""

    snapshot: Snapshot
    standings: tuple[StandingView, ...]
    oldest_replicas: Mapping[str, ReplicaView]  # by worker, for those that are running any

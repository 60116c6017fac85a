"""One look at a grid, and the data of /status.json, which docs/dashboard.md describes."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from nbart import __version__
from nbart.grid import texts
from nbart.grid.dashboard.history import HistoryView
from nbart.grid.dashboard.paces import JobView
from nbart.grid.engine.snapshots import Overview, StandingView, WorkerView
from nbart.grid.home.disputes import Dispute

FORMAT = 1


@dataclass(frozen=True)
class Look:
    """Nothing in it changes once it is made, so any thread may read it."""

    name: str  # of the grid's home, if it has one
    started: float
    time: float
    overview: Overview
    finished_calls: int
    unfinished_calls: int
    jobs: Sequence[JobView]
    history: HistoryView
    credit: Mapping[str, float]  # by worker
    dispute_count: int
    disputes: Sequence[Dispute]  # the latest, oldest first
    warnings: Sequence[tuple[float, str]]  # likewise


def report(look: Look) -> dict[str, Any]:
    snapshot, standings = look.overview.snapshot, look.overview.standings
    by_name = {worker.name: worker for worker in snapshot.workers}
    owner_of = {worker: owner.name for owner in standings for worker in owner.workers}
    return {
        "format": FORMAT,
        "version": __version__,
        "name": texts.line(look.name),
        "started": look.started,
        "time": look.time,
        "finished_calls": look.finished_calls,
        "unfinished_calls": look.unfinished_calls,
        "unfinished_tasks": snapshot.tasks,
        "queued_tasks": snapshot.queued,
        "awaited_team": snapshot.awaited_team,
        "jobs": [asdict(job) for job in look.jobs],
        "history": asdict(look.history),
        "owners": [_owner(look, it, [by_name[name] for name in it.workers]) for it in standings],
        "workers": [_worker(look, it, owner_of[it.name]) for it in snapshot.workers],
        "dispute_count": look.dispute_count,
        "disputes": [_dispute(it) for it in reversed(look.disputes)],
        "warnings": [
            {"time": time, "text": texts.line(it)} for time, it in reversed(look.warnings)
        ],
    }


def _owner(look: Look, standing: StandingView, workers: Sequence[WorkerView]) -> dict[str, Any]:
    return {
        "name": texts.line(standing.name),
        "workers": list(standing.workers),
        "benched": any(worker.state == "benched" for worker in workers),
        "distrusted_seconds": round(standing.distrusted_s, 1),
        "agreements": standing.agreements,
        "offences": standing.offences,
        "outvoted": sum(worker.outvoted for worker in workers),
        "credit": sum(look.credit.get(worker.name, 0.0) for worker in workers),
    }


def _worker(look: Look, worker: WorkerView, owner: str) -> dict[str, Any]:
    replica = look.overview.oldest_replicas.get(worker.name)
    return {
        "name": worker.name,
        "owner": texts.line(owner),
        "state": worker.state,
        "slots": worker.slots,
        "running": worker.running,
        "task": replica and texts.line(replica.title),
        "task_seconds": replica and round(replica.seconds, 1),
        "ran": worker.ran,
        "outvoted": worker.outvoted,
        "credit": look.credit.get(worker.name, 0.0),
    }


def _dispute(dispute: Dispute) -> dict[str, Any]:
    return {
        "time": dispute.time,
        "function": texts.line(dispute.function),
        "arguments": texts.line(dispute.arguments),
        "outvoted": list(dispute.outvoted),
        "domains": [texts.line(domain) for domain in dispute.domains],
        "difference": texts.line(dispute.difference),
    }

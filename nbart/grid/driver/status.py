"""A snapshot of a grid, which prints as a table."""

import html
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields

from nbart.grid.engine.snapshots import Snapshot


@dataclass(frozen=True)
class WorkerStatus:
    name: str
    domain: str
    kind: str
    state: str  # idle, busy, benched, stuck, silent or gone
    slots: int
    running: int  # replicas
    ran: int
    outvoted: int
    values: int  # that it holds, or is being sent


@dataclass(frozen=True, repr=False)
class Status:
    workers: tuple[WorkerStatus, ...]
    unfinished_calls: int
    finished_calls: int

    def __iter__(self) -> Iterator[WorkerStatus]:
        return iter(self.workers)

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, self._calls()])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for place, row in enumerate(self._rows())
            for tag in ["td" if place else "th"]
        )
        return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table><p>{self._calls()}</p>"

    def _rows(self) -> list[list[str]]:
        heading = [field.name for field in fields(WorkerStatus)]
        return [heading, *([str(cell) for cell in astuple(row)] for row in self.workers)]

    def _calls(self) -> str:
        return f"calls: {self.finished_calls} finished, {self.unfinished_calls} unfinished"


def workers_of(snapshot: Snapshot) -> tuple[WorkerStatus, ...]:
    return tuple(
        WorkerStatus(
            worker.name,
            f"{worker.domain}/{worker.place}" if snapshot.one_machine else worker.domain,
            worker.kind,
            worker.state,
            worker.slots,
            worker.running,
            worker.ran,
            worker.outvoted,
            worker.values,
        )
        for worker in snapshot.workers
    )

"""Progress on standard error: bars on a terminal, and plain lines elsewhere."""

import sys
import time
from typing import TYPE_CHECKING, Self

from nbart.cli.common import note, printable
from nbart.model.progress import Progress

if TYPE_CHECKING:
    from rich.progress import Progress as Bars
    from rich.progress import TaskID

FIRST_LINE_S, LINE_EVERY_S = 1.0, 3.0


class Display:
    def __init__(self) -> None:
        self._bars = _bars() if sys.stderr.isatty() else None
        self._tasks: dict[str, TaskID] = {}
        self._next_line: dict[str, float] = {}
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        if self._bars:
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bars:
            self._bars.stop()

    def note(self, text: str) -> None:
        if self._bars:
            self._bars.console.out(printable(text), highlight=False)
        else:
            note(text)

    def show(self, node: str, progress: Progress) -> None:
        for warning in progress.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.note(f"{node}: warning: {warning}")
        if self._bars:
            if node not in self._tasks:
                self._tasks[node] = self._bars.add_task(node, state="", amount="", waiting="")
            self._bars.update(
                self._tasks[node],
                completed=progress.done_bytes
                if progress.total_bytes
                else progress.state == "closed",
                total=progress.total_bytes or 1,
                state=printable(progress.state),
                amount=_amount(progress),
                waiting=printable(progress.waiting),
            )
        elif (now := time.monotonic()) >= self._next_line.setdefault(node, now + FIRST_LINE_S):
            self._next_line[node] = now + LINE_EVERY_S
            note(f"{node}: {describe(progress)}")


def describe(progress: Progress) -> str:
    return ", ".join(filter(None, [progress.state, _amount(progress), progress.waiting]))


def size(count: float) -> str:
    power = min(5, max(0, int(count).bit_length() - 1) // 10)
    return f"{count / 1024**power:.1f} {' KMGTP'[power]}iB" if power else f"{count:.0f} B"


def _amount(progress: Progress) -> str:
    if not progress.total_bytes:
        return f"{size(progress.done_bytes)} so far" if progress.done_bytes else ""
    return f"{size(progress.done_bytes)} of {size(progress.total_bytes)}"


def _bars() -> "Bars":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn
    from rich.table import Column

    def text(field: str) -> TextColumn:
        return TextColumn(f"{{task.{field}}}", markup=False)

    rest = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    return Progress(
        text("description"),
        text("fields[state]"),
        BarColumn(bar_width=12),
        text("fields[amount]"),
        TextColumn("{task.fields[waiting]}", markup=False, table_column=rest),
        console=Console(stderr=True),
        expand=True,
        transient=True,
    )

"""Progress: a bar on a terminal and in a notebook, and lines elsewhere."""

import html
import logging
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

REPEAT_EVERY_S = 5.0
MAX_BARS_PER_CELL = 20

_log = logging.getLogger("nbart")


@dataclass(frozen=True)
class ProgressLine:
    """How far a job has come, or all the calls together."""

    name: str
    done: int
    total: int
    text: str


@dataclass(eq=False)
class Tally:
    """How far one piece of work has come: a map, a graph, a job, or the calls that are in none."""

    name: str
    total: int | None = None  # if that is known
    unit: str = (
        "calls"  # `Unfinished` counts calls. Any other unit is counted by the tally's maker.
    )
    done: int = 0
    unfinished_calls: int = 0
    open: bool = False  # its maker may add calls at any moment

    @property
    def under_way(self) -> bool:
        return self.open or self.unfinished_calls > 0


class Progress(NamedTuple):
    """The same work in two forms: for one line or bar, and for a bar each."""

    lines: list[ProgressLine]
    tallies: list[Tally]  # oldest first. One that has ended is listed once more.


class Display:
    """This one shows nothing."""

    def say(self, line: str) -> None:
        pass

    def warn(self, line: str) -> None:
        """It has been logged already."""

    def show(self, lines: Sequence[ProgressLine]) -> None:
        """Called every second, with all that is under way."""

    def follow(self, tallies: Sequence[Tally]) -> None:
        """Called every second too, with the same work piece by piece."""

    def draw(self, tally: Tally) -> None:
        """Called on the caller's thread as its work begins and ends.

        That puts a notebook's bar in the right cell, and fills it before the cell has ended.
        """


def display_for(progress: bool | Callable[[str], object]) -> Display:
    if callable(progress):
        return _Lines(progress, warnings=True)
    if not progress:
        return Display()
    if _in_notebook():
        return _NotebookBars()
    with suppress(OSError, ValueError, AttributeError):
        if sys.stderr.isatty():
            return _TerminalBar()
    return _Lines(_print, warnings=False)


def _print(line: str) -> None:
    with suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


class _Lines(Display):
    def __init__(self, write: Callable[[str], object], warnings: bool) -> None:
        self._write, self._warnings = write, warnings
        self._said: dict[str, tuple[str, float]] = {}

    def say(self, line: str) -> None:
        try:
            self._write(line)
        except Exception:
            _log.exception("the function `progress` raised")

    def warn(self, line: str) -> None:
        if self._warnings:
            self.say(line)

    def show(self, lines: Sequence[ProgressLine]) -> None:
        now, before, self._said = time.monotonic(), self._said, {}
        for line in lines:
            text, said_at = before.get(line.name, ("", now))
            news = line.text != text and line.name != "calls"  # which always have news
            if line.name in before and (news or not text or now >= said_at + REPEAT_EVERY_S):
                text, said_at = line.text, now
                self.say(f"{line.name}: {text}")
            self._said[line.name] = text, said_at


class _TerminalBar(Display):
    """One bar for each spell of work."""

    _bar: Any = None

    def say(self, line: str) -> None:
        with suppress(OSError, ValueError):
            if self._bar is not None:
                self._bar.clear()
            _print(line)

    def show(self, lines: Sequence[ProgressLine]) -> None:
        with suppress(OSError, ValueError):
            if lines:
                name = ", ".join(line.name for line in lines)
                self._draw(name, sum(it.done for it in lines), sum(it.total for it in lines))
            elif self._bar is not None:
                bar, self._bar = self._bar, None
                bar.close()

    def _draw(self, name: str, done: int, total: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            class Bar(tqdm):  # type: ignore[type-arg, misc, unused-ignore]
                monitor_interval = 0  # or it starts a thread that outlives the grid

            self._bar = Bar(desc=name, total=total, unit="", leave=False, dynamic_ncols=True)
        self._bar.desc, self._bar.total, self._bar.n = name, total, done
        self._bar.refresh()


@dataclass(eq=False)
class _NotebookBar:
    tally: Callable[[], Tally | None]  # a weak reference, to what it shows
    handle: Any = None
    text: str = ""


class _NotebookBars(Display):
    """A bar for each tally, in plain HTML, which needs no widgets."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bars: weakref.WeakKeyDictionary[Tally, _NotebookBar] = weakref.WeakKeyDictionary()
        self._cell: object = None
        self._of_cell: list[_NotebookBar] = []

    def say(self, line: str) -> None:
        _print(line)

    def show(self, lines: Sequence[ProgressLine]) -> None:
        if not lines:  # the grid may be closing, and then no `follow` would bring the last counts
            with self._lock:
                self.follow(list(self._bars))

    def follow(self, tallies: Sequence[Tally]) -> None:
        for tally in tallies:
            if tally.under_way or tally in self._bars:
                self.draw(tally)

    def draw(self, tally: Tally) -> None:
        with self._lock, suppress(OSError, ValueError):
            bar = self._bars[tally] = self._bars.get(tally) or self._bar_for(tally)
            done, total = tally.done, tally.total
            text = f"{tally.name}: {done} " + ("done" if total is None else f"of {total}")
            if text == bar.text:
                return
            # A bar without a value moves to and fro, which suits work of an unknown size.
            size = (
                ""
                if total is None and tally.under_way
                else f' value="{done}" max="{total or done}"'
            )
            page = {"text/html": f"<progress{size}></progress> {html.escape(text)}"}
            page["text/plain"] = bar.text = text
            if bar.handle is None:
                bar.handle = sys.modules["IPython.display"].display(page, raw=True, display_id=True)
            else:
                bar.handle.update(page, raw=True)

    def _bar_for(self, tally: Tally) -> _NotebookBar:
        """A loop of maps would fill the notebook, so a cell that has many bars uses them again."""
        cell = getattr(sys.modules["IPython"].get_ipython(), "execution_count", None)
        if cell != self._cell:
            self._cell, self._of_cell = cell, []
        for bar in reversed(self._of_cell) if len(self._of_cell) >= MAX_BARS_PER_CELL else ():
            if (shown := bar.tally()) is None or not shown.under_way:
                if shown:
                    del self._bars[shown]
                bar.tally = weakref.ref(tally)
                return bar
        self._of_cell.append(bar := _NotebookBar(weakref.ref(tally)))
        return bar

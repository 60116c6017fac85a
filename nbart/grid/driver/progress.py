"""Progress: a bar on a terminal and in a notebook, and lines elsewhere."""

import html
import logging
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

REPEAT_EVERY_S = 5.0

_log = logging.getLogger("nbart")


@dataclass(frozen=True)
class ProgressLine:
    """How far a job has come, or all the calls together."""

    name: str
    done: int
    total: int
    text: str


class Display:
    """This one shows nothing."""

    def say(self, line: str) -> None:
        pass

    def warn(self, line: str) -> None:
        """It has been logged already."""

    def show(self, lines: Sequence[ProgressLine]) -> None:
        """Called every second, with all that is under way."""


def display_for(progress: bool | Callable[[str], object]) -> Display:
    if callable(progress):
        return _Lines(progress, warnings=True)
    if not progress:
        return Display()
    if _in_notebook():
        return _NotebookBar()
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


class _Bar(Display):
    """One bar for each spell of work."""

    def __init__(self) -> None:
        self._since: float | None = None
        self._total = 0

    def show(self, lines: Sequence[ProgressLine]) -> None:
        with suppress(OSError, ValueError):
            if lines:
                self._since = self._since or time.monotonic()
                self._total = sum(line.total for line in lines)
                name = ", ".join(line.name for line in lines)
                self._draw(name, sum(line.done for line in lines), self._total)
            elif self._since:
                self._since = None
                self._end()

    def _draw(self, name: str, done: int, total: int) -> None:
        raise NotImplementedError

    def _end(self) -> None:
        raise NotImplementedError


class _TerminalBar(_Bar):
    _bar: Any = None

    def say(self, line: str) -> None:
        with suppress(OSError, ValueError):
            if self._bar is not None:
                self._bar.clear()
            _print(line)

    def _draw(self, name: str, done: int, total: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            class Bar(tqdm):  # type: ignore[type-arg, misc, unused-ignore]
                monitor_interval = 0  # or it starts a thread that outlives the grid

            self._bar = Bar(desc=name, total=total, unit="", leave=False, dynamic_ncols=True)
        self._bar.desc, self._bar.total, self._bar.n = name, total, done
        self._bar.refresh()

    def _end(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.close()


class _NotebookBar(_Bar):
    """Plain HTML, which needs no widgets."""

    _handle: Any = None
    _name = ""

    def say(self, line: str) -> None:
        _print(line)

    def _draw(self, name: str, done: int, total: int) -> None:
        self._name = name
        bar = f'<progress value="{done}" max="{total}"></progress>'
        text = f"{name}: {done} of {total}"
        page = {"text/html": f"{bar} {html.escape(text)}", "text/plain": text}
        if self._handle is None:
            show = sys.modules["IPython.display"].display
            self._handle = show(page, raw=True, display_id=True)
        else:
            self._handle.update(page, raw=True)

    def _end(self) -> None:
        self._draw(self._name, self._total, self._total)
        self._handle = None

"""Answering the engine's `Compare`. The bytes are compared on a thread of their own."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from nbart.errors import Error
from nbart.grid import agreeing
from nbart.grid.driver.checks.fetching import MAX_BYTES, Fetch, Fetching, when_fetched
from nbart.grid.driver.checks.subject import Subject
from nbart.grid.engine.effects import Compare
from nbart.grid.engine.events import Closeness, Compared
from nbart.grid.exchange.holdings import Content

if TYPE_CHECKING:
    from nbart.grid.driver.driver import Driver

_log = logging.getLogger("nbart")


class Comparing:
    """It belongs to the engine's loop."""

    def __init__(self, driver: "Driver", fetching: Fetching, warn: Callable[[str], None]) -> None:
        self._driver, self._fetching, self._warn = driver, fetching, warn
        self._fetches: dict[str, list[Fetch]] = {}  # by task
        self._warned = False

    def compare(self, asked: Compare, subject: Subject) -> None:
        rows = zip(asked.values, asked.one_outputs, asked.other_outputs, strict=True)
        differing = [(value, one, other) for value, one, other in rows if one != other]
        if any(one.raw or other.raw for _, one, other in differing):  # a file has no numbers
            self._answer(asked, Closeness.FAR)
            return
        get = self._fetching.get
        ones = [get(asked.one, value, one) for value, one, _ in differing]
        others = [get(asked.other, value, other) for value, _, other in differing]
        self._fetches.setdefault(asked.task, []).extend(ones + others)
        when_fetched(ones + others, partial(self._fetched, asked, subject, ones, others))

    def finished(self, task: str) -> None:
        """Until then, the engine may have workers copy the winner's bytes from the driver."""
        for fetch in self._fetches.pop(task, ()):
            self._fetching.release(fetch)

    def _fetched(
        self, asked: Compare, subject: Subject, ones: Sequence[Fetch], others: Sequence[Fetch]
    ) -> None:
        pairs = [
            (one.content, other.content)
            for one, other in zip(ones, others, strict=True)
            if one.content is not None and other.content is not None
        ]
        if len(pairs) == len(ones):
            self._driver.run_here("comparing", partial(self._compare, asked, subject, pairs))
            return
        if any(it.too_large for it in (*ones, *others)) and not self._warned:
            self._warned = True
            self._warn(
                f"the results of {subject.title} are too large to compare within a tolerance. The "
                f"driver takes {MAX_BYTES // 2**30} GiB of each at most, and half of its free "
                "disk. Return less from each call, or give the grid a larger `scratch`."
            )
        withheld = tuple(
            worker
            for worker, fetches in ((asked.one, ones), (asked.other, others))
            if any(it.content is None and worker in it.withholders for it in fetches)
        )
        self._answer(asked, None, withheld)

    def _compare(
        self, asked: Compare, subject: Subject, pairs: Sequence[tuple[Content, Content]]
    ) -> None:
        """On its own thread. The engine has no clock for this, so it must always be answered."""
        worst = None
        try:
            if asked.task in self._fetches:
                how = subject.calls, subject.tolerance, subject.plain
                found = {agreeing.closeness(one, other, *how) for one, other in pairs}
                found -= {Closeness.CLOSE}
                worst = (
                    Closeness.FAR
                    if found - {Closeness.NEAR}
                    else next(iter(found), Closeness.CLOSE)
                )
        except Error as error:
            if asked.task in self._fetches:
                _log.warning("cannot compare the results of %s: %s", subject.title, error)
        finally:
            self._driver.loop.post(self._answer, asked, worst)

    def _answer(
        self, asked: Compare, closeness: Closeness | None, withheld: tuple[str, ...] = ()
    ) -> None:
        self._driver.feed(Compared(asked.task, asked.one, asked.other, closeness, withheld))

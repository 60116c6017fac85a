"""When a consumer speaks to the observer: to report, and to say that more is to come."""

import math
from collections import OrderedDict
from collections.abc import Iterable

from nbart.protocol.outbox import FIRST_RESEND_S

BUSY_EVERY_S = 1.0
SIZE_EVERY_S = 5.0  # how often a Busy carries proof of the value's size
_EXPECTED_S = 2 * BUSY_EVERY_S


class Reporting:
    def __init__(self, gather_s: float) -> None:
        self.has_news = False
        self.asked_again = False  # by an observer that may have lost what it acknowledged
        self.report_due = math.inf
        self.busy_due = self._size_due = -math.inf
        self._gather_s = gather_s
        self._last_report = -math.inf

    def reports_now(self, now: float, one_on_its_way: bool, more_may_come: bool) -> bool:
        """News gathers for a moment if more may come, and while a report is on its way."""
        if one_on_its_way:  # but not for long: the observer's disk may stall
            self.report_due = self._last_report + FIRST_RESEND_S
        elif more_may_come:
            self.report_due = min(self.report_due, now + self._gather_s)
        else:
            self.report_due = now
        return now >= self.report_due

    def note_report(self, now: float) -> None:
        self.has_news = self.asked_again = False
        self._last_report, self.report_due = now, math.inf

    def note_busy(self, now: float) -> None:
        self.busy_due = now + BUSY_EVERY_S

    def tells_size(self, now: float) -> bool:
        if due := now >= self._size_due:
            self._size_due = now + SIZE_EVERY_S
        return due

    def note_new_observer(self) -> None:
        self.busy_due = self._size_due = -math.inf


class Inflow:
    """The producers whose chunks are on their way to one node, in any transfer. Times are awake.

    Two nodes have one connection, so all else that such a producer has sent may be queued behind
    them. All the consumer machines of a node share one of these.
    """

    def __init__(self) -> None:
        self._noted: OrderedDict[str, float] = OrderedDict()  # the oldest first

    def note(self, producers: Iterable[str], now: float) -> None:
        for producer in producers:
            self._noted[producer] = now
            self._noted.move_to_end(producer)
        self._forget(now)

    def from_any(self, producers: Iterable[str], now: float) -> bool:
        self._forget(now)
        return bool(self._noted) and not self._noted.keys().isdisjoint(producers)

    def _forget(self, now: float) -> None:
        while self._noted and next(iter(self._noted.values())) <= now - _EXPECTED_S:
            self._noted.popitem(last=False)

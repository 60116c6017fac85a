"""The work of the whole run, in a bounded number of equal spans."""

from dataclasses import dataclass

MAX_SPANS = 120


@dataclass(frozen=True)
class HistoryView:
    """The first span begins when the grid did, and the last one is not over."""

    span_seconds: int
    calls: tuple[int, ...]  # that finished in each span
    disputes: tuple[int, ...]


class History:
    def __init__(self) -> None:
        self._span_s = 2  # so that each span has a look in it, although looks come a little late
        self._calls: list[int] = []
        self._disputes: list[int] = []

    def advance(self, age_s: float, calls: int, disputes: int) -> HistoryView:
        """All three count from the grid's start."""
        while age_s >= MAX_SPANS * self._span_s:
            self._span_s *= 2
            self._calls, self._disputes = _in_pairs(self._calls), _in_pairs(self._disputes)
        for counts, total in ((self._calls, calls), (self._disputes, disputes)):
            counts += [0] * (int(age_s / self._span_s) + 1 - len(counts))
            counts[-1] += total - sum(counts)
        return HistoryView(self._span_s, tuple(self._calls), tuple(self._disputes))


def _in_pairs(counts: list[int]) -> list[int]:
    return [sum(counts[place : place + 2]) for place in range(0, len(counts), 2)]

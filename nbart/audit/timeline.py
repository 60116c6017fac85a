"""Laying a transfer's moments out in lanes, along an axis that folds long silences."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from nbart.audit.files.sources import natural
from nbart.audit.results import Moment, Status, TransferAudit
from nbart.model.names import Party, Role

_FOLD_PERCENT = 9.0
_MOST_FOLDS = 2
_SILENT_SHARE = 0.5


def origin(result: TransferAudit) -> tuple[datetime, str]:
    """Where a timeline's seconds count from, and that in words. No one member can set its date."""
    if result.opened_at and result.terms:
        time, node = result.opened_at, result.terms.observer
        return time, f"{time:%Y-%m-%d %H:%M:%S} UTC, when {node} opened it"
    firsts = {Party(m.role, m.node): m.time for m in reversed(result.timeline)}
    doubtful = {Party(g.role, g.node) for g in result.logs if g.status is not Status.COMPLETE}
    signed = ({Party(log.role, log.node) for log in result.logs} - doubtful) & firsts.keys()
    starts = sorted((time, party) for party, time in firsts.items() if party in (signed or firsts))
    time, party = starts[len(starts) // 2]
    if party in signed:
        return time, f"{time:%Y-%m-%d %H:%M:%S} UTC, when {party.node} says that it opened it"
    return time, "a start whose date nobody has signed"


def lanes(result: TransferAudit) -> dict[Party, list[tuple[float, Moment]]]:
    """Each party's moments, with the seconds since the origin."""
    found: dict[Party, list[tuple[float, Moment]]] = {}
    start, _ = origin(result)
    for moment in result.timeline:
        seconds = (moment.time - start).total_seconds()
        found.setdefault(Party(moment.role, moment.node), []).append((seconds, moment))
    order = sorted(found, key=lambda party: (list(Role).index(party.role), natural(party.node)))
    return {party: found[party] for party in order}


@dataclass(frozen=True)
class AxisMark:
    """Something on the axis. Places are percentages of its width."""

    left: float
    width: float
    text: str
    kind: str = ""


class Axis:
    """A grace period of 30 s would leave no room for the 50 ms in which all else happened."""

    def __init__(self, seconds: Sequence[float]) -> None:
        times = sorted(set(seconds))
        gaps = sorted(pairwise(times), key=lambda gap: gap[0] - gap[1])
        shown, folded = times[-1] - times[0], []
        for start, end in gaps[:_MOST_FOLDS]:
            if not _SILENT_SHARE * shown < end - start < shown * (1 - 1e-12) - 1e-7:
                break
            folded.append((start, end))
            shown -= end - start
        self._per_second = (100 - _FOLD_PERCENT * len(folded)) / (shown or 1)
        self._times = [times[0], *(time for gap in sorted(folded) for time in gap), times[-1]]
        self._places = [0.0]  # stretches and folds take turns
        for k, (start, end) in enumerate(pairwise(self._times)):
            width = _FOLD_PERCENT if k % 2 else (end - start) * self._per_second
            self._places.append(self._places[-1] + width)

    def place(self, seconds: float) -> float:
        k = min(bisect_right(self._times, seconds), len(self._times) - 1)
        (start, end), (left, right) = self._times[k - 1 : k + 1], self._places[k - 1 : k + 1]
        return left + (right - left) * (seconds - start) / (end - start) if end > start else left

    def folds(self) -> list[AxisMark]:
        return [
            AxisMark(self._places[k], _FOLD_PERCENT, duration(self._times[k + 1] - self._times[k]))
            for k in range(1, len(self._times) - 1, 2)
        ]

    def ticks(self, most: int) -> list[AxisMark]:
        """Round times, none of them inside a fold or crowding another."""
        least_s = 100 / most / self._per_second
        power = 10.0 ** math.floor(math.log10(least_s))
        step = next(power * n for n in (1, 2, 5, 10) if power * n >= least_s)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        marks: list[AxisMark] = []
        for start, end in zip(self._times[::2], self._times[1::2], strict=True):
            for n in range(math.ceil(start / step), math.floor(end / step) + 1):
                left = self.place(n * step)
                if not marks or left - marks[-1].left > 90 / most:
                    marks.append(AxisMark(left, 0, f"{n * step:.{decimals}f} s"))
        return marks


def duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= (size if size == 1 else 2 * size):
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{round(seconds * 1000, 1):g} ms"


def bars(axis: Axis, moments: list[tuple[float, Moment]]) -> list[AxisMark]:
    """A bar for each state that ended, and a pin for each report and for the last state."""
    states = [(seconds, m.state) for seconds, m in moments if m.state != "reported"]
    pins = states[-1:] + [(seconds, m.state) for seconds, m in moments if m.state == "reported"]
    return [
        AxisMark(axis.place(start), axis.place(end) - axis.place(start), f"{start:+.3f} s", state)
        for (start, state), (end, _) in pairwise(states)
    ] + [AxisMark(axis.place(seconds), 0, f"{seconds:+.3f} s", state) for seconds, state in pins]

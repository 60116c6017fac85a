"""Which blocks to hurry. The value needs only B, so the surplus should not stand in their way.

But any of those B may come from a liar, who can slow down or stop at the last chunk. So:

- The favourites are the blocks that would finish first, at their recent pace.
- One that has stalled, or lags far behind the next in line, stays but is not counted on.
- The last block that the value lacks does not run alone, unless it replaces a bad one.
- The surplus runs for as long as it costs the favourites next to nothing. That is most of the time
  where the producers' links are the bottleneck, which is where a late start would cost the most.

One liar then costs about half as much again as its silence, at most. It can cost more where B is
at most F_P, or where B producers just fill the consumer's link, and several liars cost more.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from statistics import median
from typing import TypeVar

from nbart.model.layout import Layout
from nbart.model.limits import MAX_CREDIT_CHUNKS

WINDOW_CHUNKS = 32  # shared by the favourites of one transfer
DATA_BLOCK_COST = 0.4  # against a parity block, which must also be spooled and decoded
FAVOURITE_COST = 0.8  # or equal blocks would take turns, and all come at once
MEMORY_CHUNKS = 16  # about how far back a pace looks, so that a quick start hides no drip
STALL_S = 0.3
LAG = 2.0  # how many times slower than the next in line a favourite may be
SURPLUS_TOLL = 0.02  # the share of a favourite's time that the surplus may cost it
CROWDED_LAPS = 5  # for each lap that a favourite runs without the surplus, to compare with


@dataclass
class _Laps:
    count: int = 0
    seconds: float = 0.0


@dataclass
class Toll:
    """What the surplus costs one favourite: its laps of a few chunks, alone and in that crowd."""

    alone: _Laps = field(default_factory=_Laps)
    crowded: _Laps = field(default_factory=_Laps)
    _began: tuple[int, float] | None = None  # this lap: at which chunk, and when
    _in_crowd: bool = False

    def note(self, taken: int, lap_chunks: int, in_crowd: bool, now: float) -> None:
        if self._began and taken < self._began[0] + lap_chunks:
            self._in_crowd |= in_crowd
            return
        if self._began:
            laps = self.crowded if self._in_crowd else self.alone
            laps.count += 1
            laps.seconds += now - self._began[1]
        self._began, self._in_crowd = (taken, now), in_crowd

    def abandon_lap(self) -> None:
        self._began = None

    @property
    def bearable(self) -> bool:
        alone, crowded = self.alone, self.crowded
        if crowded.count > CROWDED_LAPS * alone.count:
            return False
        lost_s = crowded.seconds - crowded.count * alone.seconds / max(1, alone.count)
        return lost_s <= SURPLUS_TOLL * (alone.seconds + crowded.seconds)


@dataclass(eq=False)
class Pace:
    """How fast one block's chunks come when they are asked for."""

    block: int
    taken: int = 0
    waiting_since: float | None = None
    timed: float = 0.0  # recent chunks, the older ones counting for less
    spent_s: float = 0.0  # waiting for those
    favoured: bool = False
    toll: Toll = field(default_factory=Toll)

    def note_chunk(self, now: float) -> None:
        kept = 1 - 1 / MEMORY_CHUNKS
        self.taken += 1
        self.timed = kept * self.timed + 1
        self.spent_s = kept * self.spent_s + self.waited_s(now)

    def waited_s(self, now: float) -> float:
        return 0.0 if self.waiting_since is None else now - self.waiting_since

    def chunk_s(self, usual_s: float, now: float) -> float:
        # Two imagined chunks at the usual pace keep a newcomer from being judged on its first.
        overdue_s = max(0.0, self.waited_s(now) - usual_s)
        return (self.spent_s + overdue_s + 2 * usual_s) / (self.timed + 2)

    def stalled(self, usual_s: float, now: float) -> bool:
        """Until some chunk has come, a stall looks like a slow link."""
        return usual_s > 0 and self.waited_s(now) > STALL_S + 4 * usual_s


P = TypeVar("P", bound=Pace)


class Pacer:
    def __init__(self, layout: Layout) -> None:
        self.deadline = math.inf  # when to look again, though no chunk has come
        self._layout = layout
        self._lap_chunks = max(1, min(MAX_CREDIT_CHUNKS, layout.chunks // 16))
        self._began = math.inf
        self._most_spare = 0  # blocks beyond those that are wanted

    def windows(self, paces: Collection[P], wanted: int, now: float) -> dict[P, int]:
        """How many chunks each block may have on their way, if `wanted` more are needed."""
        self._began, self.deadline = min(self._began, now), math.inf
        self._most_spare = max(self._most_spare, len(paces) - wanted)
        one_was_bad = len(paces) - wanted < self._most_spare
        least = 2 if wanted == 1 < self._layout.data_blocks and not one_was_bad else wanted
        if least >= len(paces) or self._layout.chunks <= MAX_CREDIT_CHUNKS:  # not worth a wait
            return dict.fromkeys(paces, _window(len(paces)))
        if not wanted:
            return dict.fromkeys(paces, 0)
        self.deadline = now + STALL_S / 2
        usual_s = median([pace.spent_s / pace.timed for pace in paces if pace.timed] or [0.0])
        favourites, surplus = self._rank(paces, wanted, least, usual_s, now)
        crowd = any(p.waiting_since is not None and not p.stalled(usual_s, now) for p in surplus)
        for pace in favourites:
            pace.favoured = True
            if pace.timed:  # the first chunk's time is mostly a round trip
                pace.toll.note(pace.taken, self._lap_chunks, crowd, now)
        for pace in surplus:
            pace.favoured = False
            pace.toll.abandon_lap()
        window = _window(len(favourites))
        welcome = surplus[: self._room(favourites, wanted, now)]
        return (
            dict.fromkeys(paces, 0)
            | dict.fromkeys(welcome, min(self._lap_chunks, window))
            | dict.fromkeys(favourites, window)
        )

    def _room(self, favourites: Collection[Pace], wanted: int, now: float) -> int:
        """How many surplus blocks may run.

        Half of the favourites can let one in, so a liar cannot keep its replacement out. It takes
        all to let in more, so a liar cannot crowd its replacement either.
        """
        bearing = sum(pace.toll.bearable for pace in favourites)
        if now < self._began + STALL_S:
            return 0
        if bearing == len(favourites):
            return self._most_spare if bearing == wanted == self._layout.data_blocks else 1
        replacement_runs = len(favourites) > wanted
        return int(2 * bearing >= len(favourites) and not replacement_runs)

    def _rank(
        self, paces: Collection[P], wanted: int, least: int, usual_s: float, now: float
    ) -> tuple[list[P], list[P]]:
        """The favourites, of which `wanted` can be counted on, and the surplus."""
        layout = self._layout
        chunk_s = {pace: pace.chunk_s(usual_s, now) for pace in paces}

        def finish_s(pace: P) -> tuple[float, int]:
            cost = DATA_BLOCK_COST if pace.block < layout.data_blocks else 1.0
            cost *= FAVOURITE_COST if pace.favoured else 1.0
            return (layout.chunks - pace.taken) * chunk_s[pace] * cost if usual_s else 0, pace.block

        ranked, count = sorted(paces, key=finish_s), wanted
        for next_in_line in ranked[wanted:]:
            slowest_s = LAG * chunk_s[next_in_line] if next_in_line.timed else math.inf
            keep_up = (
                chunk_s[p] <= slowest_s and not p.stalled(usual_s, now) for p in ranked[:count]
            )
            if sum(keep_up) >= wanted:
                break
            count += 1
        count = max(count, least)
        return ranked[:count], ranked[count:]


def _window(blocks: int) -> int:
    return max(2, min(MAX_CREDIT_CHUNKS, WINDOW_CHUNKS // max(1, blocks)))

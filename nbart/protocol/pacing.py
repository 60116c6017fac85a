"""Which blocks to hurry. The value needs only B, so the surplus should not stand in their way."""

from collections.abc import Collection
from dataclasses import dataclass
from statistics import median

from nbart.model.layout import Layout
from nbart.model.limits import MAX_CREDIT_CHUNKS

DATA_BLOCK_COST = 0.7  # against a parity block, which must also be spooled and decoded
STALL_S = 0.3
QUICK_CHUNK_S = 0.125
QUICK_REST_S, SLOW_REST_S = 1.0, 0.25


@dataclass(eq=False)
class Pace:
    """How fast one block's chunks come when they are asked for."""

    block: int
    taken: int = 0
    resumed_at: int = 0  # how many of those an earlier run took
    spent_s: float = 0.0  # waiting for the others
    waiting_since: float | None = None

    @property
    def timed(self) -> int:
        return self.taken - self.resumed_at

    @property
    def rest_s(self) -> float:
        """The time between a surplus block's pulls.

        A slow one is most likely held up by its producer's link, and so is in nobody's way.
        """
        return QUICK_REST_S if self.spent_s < QUICK_CHUNK_S * self.timed else SLOW_REST_S

    def waited_s(self, now: float) -> float:
        return 0.0 if self.waiting_since is None else now - self.waiting_since


def favourites(paces: Collection[Pace], wanted: int, layout: Layout, now: float) -> set[Pace]:
    """The `wanted` blocks that will finish first.

    One that has stalled stays, but is not counted on, so the value never waits for any one block.
    """
    if wanted >= len(paces) or layout.chunks <= MAX_CREDIT_CHUNKS:  # too short to be worth a wait
        return set(paces)
    usual_s = median([pace.spent_s / pace.timed for pace in paces if pace.timed] or [0.0])

    def finish_s(pace: Pace) -> tuple[float, int]:
        # Two imagined chunks at the usual pace keep a newcomer from being judged on its first.
        chunk_s = (pace.spent_s + pace.waited_s(now) + 2 * usual_s) / (pace.timed + 2)
        cost = DATA_BLOCK_COST if pace.block < layout.data_blocks else 1.0
        return (layout.chunks - pace.taken) * chunk_s * cost, pace.block

    chosen = set()
    for pace in sorted(paces, key=finish_s):
        if wanted:
            chosen.add(pace)
            wanted -= pace.waited_s(now) < STALL_S + 4 * usual_s
    return chosen

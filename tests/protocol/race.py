"""One consumer's downloads on links of limited rate, in virtual time. A chunk is one byte."""

import math
from dataclasses import dataclass
from functools import partial

from nbart.model.layout import Layout
from nbart.model.messages import Chunk
from nbart.protocol.downloads import Downloads
from nbart.protocol.effects import Send
from nbart.protocol.events import ChunkStored
from nbart.sim.world.agenda import Agenda
from nbart.sim.world.links import SimulatedLink

FAST = 1e5


@dataclass(frozen=True)
class Course:
    blocks: int
    surplus: int
    chunks: int
    uplink: float  # of each honest producer, in chunks a second
    downlink: float
    one_way_s: float


@dataclass(frozen=True)
class Drip:
    """Waits `first_s` before each chunk. From `start` on, it waits `gap_s` before each burst."""

    start: float = 0.0  # as a share of the block
    gap_s: float = 0.0
    burst: int = 1
    growth: float = 1.0  # of the gap, from one burst to the next
    first_s: float = 0.0
    last: str = "sent"  # or "withheld", or "corrupt"

    def wait_s(self, number, chunks):
        late = number - int(self.start * chunks)
        if number == chunks - 1 and self.last == "withheld":
            return math.inf
        if late < 0:
            return self.first_s
        return 0.0 if late % self.burst else self.gap_s * self.growth ** min(late // self.burst, 99)


class Race:
    def __init__(self, course, liars=None, silent=()):
        """`liars` gives some blocks a Drip. A liar's own link is as fast as it likes."""
        self.course, self.liars, self.agenda = course, liars or {}, Agenda()
        blocks = [b for b in range(course.blocks + course.surplus) if b not in silent]
        self.taken, self.lacking = dict.fromkeys(blocks, 0), course.blocks
        self._sent, self._free_at = dict.fromkeys(blocks, 0), dict.fromkeys(blocks, 0.0)
        self._downlink, self._tick_at = SimulatedLink(self.agenda, course.downlink), math.inf
        self._downloads = Downloads(
            Layout(course.blocks * course.chunks, course.blocks, 1), self._do
        )
        for block in blocks:
            self._downloads.start(str(block), block)

    def seconds(self):
        """From when the producers send their summaries, until the value is there."""
        self.agenda.at(self.course.one_way_s, self._pull)
        while self.lacking:
            assert self.agenda.step(1e6), "the value never comes"
        return self.agenda.now

    def _pull(self):
        self._downloads.pull(self.lacking, self.agenda.now)
        if self._downloads.deadline < self._tick_at:
            self._tick_at = self._downloads.deadline
            self.agenda.at(self._tick_at, self._tick, self._tick_at)

    def _tick(self, planned):
        if planned == self._tick_at:
            self._tick_at = math.inf
            self._pull()

    def _do(self, effect):
        if not isinstance(effect, Send):
            return
        course, block, pull = self.course, int(effect.to.node), effect.message
        for number in range(self._sent[block], pull.offset + pull.credit):
            liar = self.liars.get(block)
            wait_s = liar.wait_s(number, course.chunks) if liar else 1 / course.uplink
            sent = max(self._free_at[block], self.agenda.now + course.one_way_s) + wait_s
            self._free_at[block], self._sent[block] = sent, number + 1
            arrive = partial(self._take, block, number)
            self.agenda.at(sent + course.one_way_s, self._downlink.put, block, 1, arrive)

    def _take(self, block, number):
        self.taken[block] += 1
        self._downloads.take(str(block), Chunk(number, bytes(64), b"x"), True, self.agenda.now)
        if self._downloads.note_stored(ChunkStored(block, number, None)):
            self._downloads.drop(str(block))
            self.lacking -= self.liars.get(block, Drip()).last != "corrupt"
        self._pull()


def random_drip(course, rng):
    """On the scale of an honest chunk's time, where the estimates can be fooled."""
    honest_s = max(1 / course.uplink, course.blocks / course.downlink, course.one_way_s / 4)
    burst = rng.choice((1, 1, 2, 4, 8, 16))
    return Drip(
        start=rng.choice((0, rng.random(), rng.random(), 1 - rng.random() ** 4, 1)),
        gap_s=honest_s * burst * 2 ** rng.uniform(-1, 7 * rng.random()),
        burst=burst,
        growth=rng.choice((1, 1, 1.02, 1.1, 2)),
        first_s=honest_s * rng.choice((0, 1, rng.uniform(0, 3))),
        last=rng.choice(("sent", "withheld", "withheld", "corrupt")),
    )


def worst_liars(course, count, tries, rng):
    """The dearest of so many strategies, with its cost against that of the same liars' silence."""
    blocks, found = range(course.blocks + course.surplus), []
    silence_s = Race(course, silent=range(count)).seconds()
    for _ in range(tries):
        chosen = range(count) if rng.random() < 0.7 else rng.sample(blocks, count)
        liars = {block: random_drip(course, rng) for block in chosen}
        found.append((Race(course, liars).seconds() / silence_s, liars))
    return max(found, key=lambda pair: pair[0])

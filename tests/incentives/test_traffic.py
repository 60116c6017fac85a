"""The planner's predictions, held against what the real machines send, as it is encoded."""

from collections import Counter
from random import Random

import pytest

from nbart.model.limits import CHUNK_BYTES
from nbart.model.messages import Chunk, Envelope
from nbart.model.shape import Shape
from nbart.protocol.effects import Send
from nbart.sim.members import roster_of
from nbart.sim.plan import plan
from nbart.sim.world import Watcher, World
from nbart.wire.packets import encode

LINKS = {"upload_bytes_per_s": 1e6, "download_bytes_per_s": 1e6}


class Meter(Watcher):
    def __init__(self, shape, value_bytes):
        self.roster = roster_of(shape, "transfer")
        self.upload, self.download, self.messages = Counter(), Counter(), 0
        world = World(self.roster, Random(0).randbytes(value_bytes), chunk_bytes=CHUNK_BYTES)
        world.watchers.append(self)
        world.run()
        assert world.observer.certificate.outcome == "complete"

    def effect(self, host, effect):
        if isinstance(effect, Send):
            roster, message = self.roster, effect.message
            address = roster.transfer, roster.digest, host.party.role, effect.to.role
            size = len(encode(Envelope(*address, message)))
            size += len(message.payload) if isinstance(message, Chunk) else 0
            self.upload[host.party.node] += size
            self.download[effect.to.node] += size
            self.messages += 1


def assert_close(traffic, meter):
    assert traffic.total_bytes == pytest.approx(meter.upload.total(), rel=0.02)
    for producer in meter.roster.producers:
        assert traffic.upload_bytes[producer] == pytest.approx(meter.upload[producer], rel=0.02)
    for consumer in meter.roster.consumers:
        assert traffic.download_bytes[consumer] == pytest.approx(meter.download[consumer], rel=0.02)
    busiest = max(*meter.upload.values(), *meter.download.values())
    assert traffic.seconds == pytest.approx(busiest / 1e6, rel=0.02)


@pytest.mark.parametrize(("producers", "consumers", "faulty"), [(5, 3, 1), (7, 4, 3), (3, 2, 0)])
def test_the_bytes_of_a_large_value_are_predicted_within_two_percent(producers, consumers, faulty):
    size = 12_345_678
    made = plan(size, **LINKS, producers=producers, consumers=consumers, faulty_producers=faulty)
    meter = Meter(Shape.of(producers, consumers, faulty, 1, made.terms["blocks"]), size)
    assert_close(made.traffic, meter)
    assert made.traffic.messages == pytest.approx(meter.messages, rel=0.25)


def test_the_comparison_is_the_traffic_of_full_copies():
    made = plan(4_000_000, **LINKS, producers=5, consumers=3)
    assert_close(made.full_copies, Meter(Shape.of(5, 3, 1, 1, blocks=1), 4_000_000))
    assert made.full_copies.total_bytes == pytest.approx(3 * 2 * 4_000_000, rel=0.02)


@pytest.mark.long
def test_messages_grow_as_producers_times_consumers():
    per_link = []
    for producers, consumers in [(6, 6), (12, 6), (6, 12), (24, 24)]:
        made = plan(400_000, **LINKS, producers=producers, consumers=consumers)
        counted = Meter(Shape.of(producers, consumers, 1, 1, made.terms["blocks"]), 400_000)
        assert made.traffic.messages == pytest.approx(counted.messages, rel=0.2)
        per_link.append(counted.messages / (producers * consumers))
    assert max(per_link) < 1.5 * min(per_link)  # while the links grow sixteenfold


def test_the_best_b_is_the_largest_for_a_large_value_and_smaller_for_a_tiny_one():
    assert plan(10**9, **LINKS, producers=9).terms["blocks"] == 8
    tiny = plan(100, **LINKS, producers=9).terms["blocks"]
    assert tiny < 8
    totals = [Meter(Shape.of(9, 2, 1, 1, blocks), 100).upload.total() for blocks in (tiny, 8)]
    assert totals[0] < totals[1]


def test_the_time_is_that_of_the_slower_side():
    speeds = {"upload_bytes_per_s": 1e6, "download_bytes_per_s": 1e9}
    assert plan(10**9, **speeds).traffic.seconds == pytest.approx(1000, rel=0.01)  # 2 blocks out
    speeds = {"upload_bytes_per_s": 1e9, "download_bytes_per_s": 1e6}
    assert plan(10**9, **speeds).traffic.seconds == pytest.approx(1500, rel=0.01)  # 3 blocks in

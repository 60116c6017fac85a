"""What surplus blocks cost when all is well, and what a producer can cost by how it sends."""

from random import Random

import pytest

from tests.protocol.race import FAST, Course, Drip, Race, worst_liars

# chunks in a block, each producer's uplink, the consumer's downlink, the delay one way
LINKS = {
    "a fast downlink": (200, FAST, 100, 0.025),
    "a slow downlink": (40, FAST, 1.25, 0.01),
    "fast uplinks": (100, 20, 1000, 0.01),
    "slow uplinks": (30, 1, 100, 0.01),
    "a long way": (200, FAST, FAST, 0.1),
}
SHAPES = [(2, 1), (3, 2), (4, 1)]  # B and F_P
bottlenecks = pytest.mark.parametrize("links", LINKS)
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def bound(course):
    """One and a half times what silence costs, and a round trip to ask for another block."""
    return 1.5 + 2 * course.one_way_s / Race(course, silent=[0]).seconds()


@bottlenecks
@shapes
def test_without_faults_the_data_blocks_come_first_and_the_surplus_costs_little(shape, links):
    course = Course(*shape, *LINKS[links])
    race, alone = Race(course), Race(course, silent=range(course.blocks, sum(shape)))
    assert race.seconds() < 1.07 * alone.seconds()
    assert [race.taken[block] for block in range(course.blocks)] == [course.chunks] * course.blocks


@bottlenecks
@pytest.mark.parametrize(
    "drip",
    [
        Drip(start=0.5, gap_s=0.3),
        Drip(start=0.9, gap_s=0.01, growth=1.5),
        Drip(gap_s=0.25, burst=8, last="withheld"),
        Drip(start=1, last="withheld"),
        Drip(last="corrupt"),
    ],
    ids=["drips", "slows down", "bursts", "stops at its last chunk", "sends a bad block"],
)
def test_a_liar_costs_at_most_half_as_much_again_as_its_silence(links, drip):
    course = Course(2, 1, *LINKS[links])
    assert Race(course, {0: drip}).seconds() <= bound(course) * Race(course, silent=[0]).seconds()


@pytest.mark.long
@bottlenecks
@shapes
def test_a_search_finds_no_dearer_liar(shape, links):
    course = Course(*shape, *LINKS[links])
    cost, liar = worst_liars(course, count=1, tries=40, rng=Random(0))
    assert 1.1 < cost <= bound(course), liar


@shapes
def test_a_transfer_that_is_over_in_a_moment_pulls_next_to_no_surplus_before_the_value(shape):
    course = Course(*shape, 32, FAST, 1000, 0.0005)
    race = Race(course)
    race.seconds()
    assert sum(race.taken.values()) <= course.blocks * course.chunks + 1


def test_slow_favourites_are_overtaken_even_if_all_are_slow():
    course = Course(2, 2, 200, FAST, 200, 0.001)
    race = Race(course, dict.fromkeys((0, 1), Drip(gap_s=0.1)))
    assert race.seconds() < 1.25 * Race(course, silent=[0, 1]).seconds()
    assert (race.taken[2], race.taken[3]) == (200, 200)


@pytest.mark.parametrize(
    "course",
    [Course(1, 1, 200, FAST, 100, 0.005), Course(2, 1, 200, 20, 40, 0.005)],
    ids=["one block is the value", "B uplinks just fill the downlink"],
)
def test_where_a_spare_block_takes_as_long_as_the_value_a_liar_can_double_the_time(course):
    """No pacing helps: the liar looks honest until its end, and the link had no room before."""
    liar = Drip(first_s=1 / course.uplink, start=1, last="corrupt")
    assert 1.9 < Race(course, {0: liar}).seconds() / Race(course, silent=[0]).seconds() < 2.05

"""The engine on its own: the network, crashes, and what it counts."""

from functools import partial
from itertools import cycle
from random import Random

import pytest

from nbart.model.certificate import Outcome
from nbart.model.names import Party, Role
from nbart.model.records import SummaryReceived
from nbart.model.shape import Shape
from nbart.sim.checks import certified
from nbart.sim.faults import KINDS, Fault, misbehave, targets
from nbart.sim.members import roster_of
from nbart.sim.world import Site, Speeds, World
from nbart.sim.world.agenda import Agenda
from nbart.sim.world.links import SimulatedLink
from nbart.sim.world.network import Network, Partition, Weather

P0, C0 = Party(Role.PRODUCER, "p0"), Party(Role.CONSUMER, "c0")


def test_the_network_drops_repeats_and_reorders_until_it_heals():
    weather = Weather(heal_s=1, drop=0.2, repeat=0.2, delay=0.2, longest_delay_s=1)
    network = Network(weather, Random(0))
    storm, calm = ([network.arrivals(P0, C0, now) for _ in range(100)] for now in (0, 1))
    firsts = [arrivals[0] for arrivals in storm if arrivals]
    assert {len(arrivals) for arrivals in storm} == {0, 1, 2}
    assert firsts != sorted(firsts)
    assert {len(arrivals) for arrivals in calm} == {1}
    assert calm == sorted(calm)


def test_a_partition_can_cut_one_way_and_ends():
    cut = Partition(frozenset([P0]), start_s=1, end_s=2, both_ways=False)
    network = Network(Weather(heal_s=9, partitions=(cut,)), Random(0))
    assert [len(network.arrivals(P0, C0, now)) for now in (0, 1, 2)] == [1, 0, 1]
    assert network.arrivals(C0, P0, 1)


def test_a_crash_takes_unsynced_lines_and_the_promises_that_waited_for_them():
    lost = 0
    for seed in range(40):
        world = World(roster_of(Shape.of(1, 1, 0, 0)), b"v", seed=seed)
        consumer = world.hosts[C0]
        world.run(until_s=0)
        while not any(isinstance(record, SummaryReceived) for record in consumer.journal.records):
            world.agenda.step(until=1)
        sent, logged = consumer.counts.messages, len(consumer.journal.records)
        consumer.crash()
        while world.agenda.step(until=1):
            pass
        assert consumer.counts.messages == sent
        lost += len(consumer.journal.records) < logged
    assert 0 < lost < 40


def test_without_faults_each_consumer_is_sent_b_plus_f_blocks_once():
    shape = Shape.of(7, 4, 2, 1, 3)
    world = World(roster_of(shape), bytes(3 * 400), measure=True)
    world.run()
    counts = [host.counts for host in world.hosts.values()]
    assert world.observer.certificate.outcome is Outcome.COMPLETE
    assert sum(count.payload_bytes for count in counts) == 4 * (3 + 2) * 400
    assert sum(count.jobs["Encode"] for count in counts) == 7
    assert all(count.wire_bytes > count.payload_bytes and count.cpu_s > 0 for count in counts)


@pytest.mark.long
def test_31_producers_and_100_consumers_withstand_a_third_of_each():
    roster, wraps = roster_of(Shape.of(31, 100, 10, 33)), {}
    for role, nodes in ((Role.PRODUCER, roster.producers), (Role.CONSUMER, roster.consumers)):
        for node, kind in zip(list(nodes)[1::3], cycle(KINDS[role])):
            fault = Fault(kind, *targets(kind, roster)[:1])
            wraps[Party(role, node)] = partial(misbehave, fault=fault)
    world = World(roster, b"a value", wraps=wraps, grace_s=2)
    world.run(until_s=10)
    assert len(wraps) == 10 + 33
    assert world.observer.certificate.closed
    assert certified(world.observer.certificate) >= set(roster.peers(Role.OBSERVER)) - set(wraps)


def test_a_link_is_shared_evenly_and_each_connection_keeps_its_order():
    agenda, through = Agenda(), {}
    link = SimulatedLink(agenda, bytes_per_s=10)
    for name, size_bytes in [("a1", 30), ("a2", 0), ("b1", 10), ("c1", 0), ("b2", 5)]:
        link.put(name[0], size_bytes, lambda name=name: through.setdefault(name, agenda.now))
    while agenda.step(until=100):
        pass
    assert list(through.items()) == [("c1", 0), ("b1", 2), ("b2", 3), ("a1", 4.5), ("a2", 4.5)]


def seconds_until_all_have_closed(worlds):
    for world in worlds:
        world.run(until_s=0)
    while not all(w.observer.certificate and w.observer.certificate.closed for w in worlds):
        assert worlds[0].agenda.step(until=1000)
    return worlds[0].agenda.now


@pytest.mark.parametrize("node", ["c0", "p0"])
@pytest.mark.parametrize("transfers", [1, 3])
def test_transfers_on_one_site_share_its_links(node, transfers):
    site = Site(speeds={node: Speeds(upload=10, download=10)})
    rosters = [roster_of(Shape.of(1, 1, 0, 0), f"t{number}") for number in range(transfers)]
    worlds = [World(roster, bytes(100), site=site) for roster in rosters]
    assert seconds_until_all_have_closed(worlds) == pytest.approx(10 * transfers, abs=0.1)


@pytest.mark.parametrize("value_bytes", [100, 400])
def test_a_job_takes_time_in_proportion_to_its_bytes(value_bytes):
    site = Site(speeds={"p0": Speeds(work=10)})
    world = World(roster_of(Shape.of(1, 1, 0, 0)), bytes(value_bytes), site=site)
    assert seconds_until_all_have_closed([world]) == pytest.approx(value_bytes / 10, abs=0.1)


@pytest.mark.parametrize("hang_up", [False, True])
def test_a_paused_node_does_nothing_and_hears_later_what_was_not_lost(hang_up):
    world = World(roster_of(Shape.of(1, 1, 0, 0)), b"v")
    consumer = world.hosts[C0]
    world.run(until_s=0)
    consumer.computer.pause(5, hang_up)
    world.run(until_s=4.9)
    assert consumer.counts.messages == 1  # the Busy with which it opened
    world.run(until_s=5)
    assert (
        any(isinstance(record, SummaryReceived) for record in consumer.journal.records) != hang_up
    )


def test_a_block_of_zeros_that_a_crash_cut_short_is_still_delivered():
    for seed in range(20):
        value = b"ab" + bytes(30)
        world = World(roster_of(Shape.of(2, 1, 0, 0)), value, seed=seed)
        consumer = world.hosts[C0]
        world.run(until_s=0)
        while not consumer.counts.jobs["Rebuild"]:
            world.agenda.step(until=1)
        consumer.journal.synced = len(consumer.journal.records)
        consumer.crash()
        world.run(until_s=10)
        assert consumer.disk.delivered == [value]


def test_the_module_paths_of_release_1_still_import():
    from nbart.sim.deviant import Deviant
    from nbart.sim.disk import encoded
    from nbart.sim.faulty_consumers import FreeRide
    from nbart.sim.faulty_producers import Snub

    assert issubclass(Snub, Deviant)
    assert issubclass(FreeRide, Deviant)
    assert encoded(roster_of(Shape.of(1, 1, 0, 0)), b"v")[1] == (b"v",)

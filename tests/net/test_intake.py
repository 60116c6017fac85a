"""The loop's time among peers, on a clock that the test moves."""

from collections import Counter
from types import SimpleNamespace

import pytest

from nbart.net import intake
from nbart.net.intake import Arrival, Intake
from tests.lab import MIB


class Loop:
    """Spends on each arrival the milliseconds that its frame says."""

    def __init__(self):
        self.intake, self.now, self.cpu_s = Intake(), 0.0, 0.0
        self.spent_s = Counter()

    def put(self, peer, cost_ms, count=1):
        for _ in range(count):
            assert self.intake.put(Arrival(peer, bytes([cost_ms]), None), 1)

    def turn(self):
        self.intake.start_turn(self.now)
        before, served = self.cpu_s, []
        for arrival in self.intake.hand_out(self.now):
            self.cpu_s += arrival.frame[0] / 1000
            self.spent_s[arrival.peer] += arrival.frame[0] / 1000
            served.append(arrival.peer)
        self.now += self.cpu_s - before or 0.05
        return served


@pytest.fixture
def loop(monkeypatch):
    loop = Loop()
    monkeypatch.setattr(intake, "time", SimpleNamespace(thread_time=lambda: loop.cpu_s))
    return loop


def test_cheap_messages_go_before_a_flood_of_costly_ones(loop):
    loop.put(b"flood", 50, 100)
    assert loop.turn() == [b"flood"]
    loop.put(b"honest", 1, 8)
    assert loop.turn()[:8] == [b"honest"] * 8


def test_busy_peers_get_equal_time_whatever_their_messages_cost(loop):
    for peer, cost_ms in {b"a": 1, b"b": 7, b"c": 40}.items():
        loop.put(peer, cost_ms, 3000)
    while loop.now < 6:
        loop.turn()
    assert all(spent_s == pytest.approx(2, abs=0.1) for spent_s in loop.spent_s.values())


def test_a_peer_alone_gets_half_of_the_loop_and_loses_nothing(loop):
    loop.put(b"flood", 50, 1000)
    while loop.now < 60:
        loop.turn()
    assert loop.spent_s[b"flood"] == pytest.approx(30 + intake.BURST_S, abs=0.2)
    while loop.now < 120:
        loop.turn()
    assert loop.spent_s[b"flood"] == pytest.approx(50)


def test_work_that_is_charged_later_counts_too(loop):
    loop.put(b"asker", 1)
    loop.turn()
    loop.intake.charge(b"asker", 10, loop.now)
    loop.put(b"asker", 1)
    assert loop.turn() == []


def test_a_peer_that_keeps_connecting_is_held_to_its_share_and_its_last_connection_is_told(loop):
    told_at = []
    for tick in range(400):
        now = tick / 4
        if now < 60:
            loop.intake.note_connected(b"restless")
        for _ in loop.intake.hand_out_connections(now):
            loop.cpu_s += 1
            told_at.append(now)
    assert len(told_at) == pytest.approx(33, abs=1)
    assert told_at[-1] >= 59.75


def test_unread_lasts_until_honest_peers_are_read_but_no_flood_prolongs_it(loop):
    for k in range(100):
        loop.put(b"honest %d" % k, 20)
    for k in range(3):
        loop.put(b"flood %d" % k, 50, 1000)
    while loop.intake.unread:
        loop.turn()
    assert len(loop.spent_s) == 103
    assert loop.now < 2 + 3 * (intake.OWED_S + 0.1)


def test_a_flood_fills_only_its_own_room_and_the_shared_one():
    queues, payload = Intake(), memoryview(bytes(MIB))
    taken = {
        peer: sum(queues.put(Arrival(peer, b"x", payload), MIB) for _ in range(100))
        for peer in (b"flood", b"honest")
    }
    assert taken == {b"flood": 48, b"honest": 12}
    queues.drop(b"flood")
    assert queues.put(Arrival(b"honest", b"x", payload), MIB)
    assert {arrival.peer for arrival in queues.hand_out(0.0)} == {b"honest"}

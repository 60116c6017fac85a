import random
from dataclasses import replace
from queue import SimpleQueue

import pytest

import nbart
from tests.lab import MIB, PATIENCE_S, until
from tests.proxy import Proxy


@pytest.mark.parametrize("bind", ["tcp://127.0.0.1:0", None])
def test_a_link_carries_messages_both_ways_also_those_sent_before_the_other_end_opens(bind):
    with nbart.Node() as a, nbart.Node(bind=bind) as b:
        at_a, at_b = SimpleQueue(), SimpleQueue()
        there = a.link(b.member, at_a.put)
        there.send(b"early"), there.send(b"")
        assert (there.heard, there.unsent_bytes, a.connected(b.member)) == (False, 5, False)
        b.link(a.member, at_b.put).send(b"back")
        assert [at_b.get(timeout=PATIENCE_S) for _ in range(2)] == [b"early", b""]
        assert at_a.get(timeout=PATIENCE_S) == b"back"
        until(lambda: there.heard and not there.unsent_bytes and a.connected(b.member))


def test_a_link_loses_nothing_when_its_connections_are_reset():
    messages, got = [random.Random(k).randbytes(k * MIB // 4) for k in range(8)], SimpleQueue()
    with nbart.Node() as a, nbart.Node(bind=None) as b:
        proxy = Proxy(int(a.member.endpoint.rpartition(":")[2]), lambda _: ("reset", 2 * MIB))
        a.link(b.member, got.put)
        link = b.link(replace(a.member, endpoint=proxy.endpoint), print)
        for message in messages:
            link.send(message)
        assert [got.get(timeout=PATIENCE_S) for _ in messages] == messages
        proxy.close()
    assert proxy.fates


def test_a_link_falls_silent_when_its_peer_stops_or_is_expelled():
    with nbart.Node() as a, nbart.Node() as b:
        link, _ = a.link(b.member, print), b.link(a.member, print)
        until(lambda: link.heard)
        a.expel([b.member])
        until(lambda: link.silent_s > 1.5)
        a.admit([b.member])
        until(lambda: link.silent_s < 1)


def test_a_link_refuses_what_it_cannot_carry():
    with nbart.Node(bind=None) as a, nbart.Node(bind=None) as b, nbart.Node() as c:
        with pytest.raises(nbart.UsageError, match="has an endpoint"):
            a.link(b.member, print)
        with pytest.raises(nbart.UsageError, match="itself"):
            c.link(c.member, print)
        with pytest.raises(nbart.UsageError, match="carries bytes"):
            a.link(c.member, print).send("text")

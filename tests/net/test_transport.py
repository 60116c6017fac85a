import os
import socket
from types import SimpleNamespace

import pytest
import zmq

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.net import addresses, admission, dial, listener, sockets
from tests.lab import MIB


class Gate:
    def __init__(self):
        self.open, self.asked, self.calls = False, 0, []

    def may_dial(self, peer):
        self.asked += 1
        return self.open

    def handshake_starts(self, peer):
        self.calls.append("starts")

    def handshake_ended(self, peer, succeeded):
        self.calls.append(succeeded)


@pytest.fixture
def closed_port():
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield Endpoint(*holder.getsockname())


def trouble_of(ends, node, peer, words):
    return ends.until(lambda: words in (trouble := node.transport.trouble(peer.id)) and trouble)


def test_an_expelled_peer_is_cut_and_refused_until_it_is_admitted_again(ends):
    peer, node = ends.pair()
    node.transport.expel(peer.id)
    peer.transport.send(node.id, b"while expelled")
    trouble_of(ends, peer, node, "does not admit")
    assert node.got == []
    node.transport.admit(peer.id, None)
    ends.tell(peer, node, b"back")


def test_an_expelled_peer_is_not_dialled_although_it_is_held(ends):
    node, peer = ends.pair()
    node.transport.expel(peer.id)
    node.transport.send(peer.id, b"lost")
    ends.until(lambda: not peer.transport.connected(node.id))
    assert (node.transport._board.dials, peer.got) == ({}, [])


def test_the_gate_is_asked_first_and_told_how_each_handshake_ends(ends, closed_port):
    gate, key = Gate(), SecretKey.generate()
    node = ends.new(None, gate=gate)
    node.transport.admit(key.public.curve_key, closed_port)
    node.transport.hold(key.public.curve_key)
    ends.until(lambda: gate.asked > 1)
    assert gate.calls == []
    gate.open = True
    ends.until(lambda: False in gate.calls)
    ends.new(str(closed_port), key).transport.admit(node.id, None)
    ends.until(lambda: node.connected)
    assert set(gate.calls[::2]) == {"starts"}
    assert gate.calls[1::2] == [False] * (len(gate.calls) // 2 - 1) + [True]


@pytest.mark.long
def test_a_peer_that_cannot_be_reached_is_named_after_a_moment_until_it_dials_in(ends, closed_port):
    node, peer = ends.new(), ends.new(None)
    node.dial(peer, closed_port)
    node.turn()
    assert node.transport.trouble(peer.id) == ""
    trouble = trouble_of(ends, node, peer, "nothing listens there")
    assert trouble.startswith(f"at {closed_port} cannot be reached")
    peer.dial(node)
    ends.until(lambda: not node.transport.trouble(peer.id))


def test_a_peer_without_an_endpoint_is_named_until_it_dials_in(ends):
    node, peer = ends.new(), ends.new(None)
    node.dial(peer)
    assert node.transport.trouble(peer.id) == ""
    node.skip(10)
    trouble_of(ends, node, peer, "has no endpoint, and has not dialled")
    peer.dial(node)
    ends.until(lambda: not node.transport.trouble(peer.id))


def test_a_paused_peer_is_not_said_to_have_a_wrong_key(ends, monkeypatch):
    monkeypatch.setattr(dial, "TROUBLE_AFTER_S", 0.1)
    node, peer = ends.new(None), ends.new()
    node.dial(peer)
    trouble = ends.until(lambda: node.transport.trouble(peer.id), only=[node])
    assert "it is paused" in trouble


@pytest.mark.parametrize("paused", [0, 1], ids=["the dialler", "the listener"])
def test_a_nodes_own_pause_is_not_its_peers_silence(ends, monkeypatch, paused):
    pair = ends.pair()
    ends.tell(*pair, b"before")
    for _ in range(3):
        pair[paused].transport._board.poller._looked -= 2 * listener.DEAD_S
        pair[paused].turn()
    ends.tell(*pair, b"after")
    assert [len(end.connected) for end in pair] == [1, 1]


def test_a_connection_that_falls_silent_is_dialled_anew_and_one_that_stays_so_is_dropped(ends):
    dialler, node = ends.pair()
    ends.until(
        lambda: dialler.skip(1) or "stopped answering" in dialler.transport.trouble(node.id),
        only=[dialler],
    )
    ends.tell(dialler, node, b"again")
    assert len(node.connected) == 2
    ends.until(lambda: node.skip(10) or not node.transport.connected(dialler.id), only=[node])


def test_a_name_that_moves_is_followed(ends, monkeypatch):
    monkeypatch.setattr(addresses, "LOOK_UP_EVERY_S", 0.1)
    node, peer = ends.new(None), ends.new()
    places = [peer.endpoint]
    monkeypatch.setattr(addresses, "resolve", lambda _: places[-1:])
    node.dial(peer, Endpoint("moving.invalid", 1))
    ends.tell(node, peer, b"here")
    moved = ends.new(key=peer.key)
    moved.transport.admit(node.id, None)
    places.append(moved.endpoint)
    ends.close(peer)
    ends.tell(node, moved, b"there")


def test_a_newer_endpoint_takes_over_only_when_the_one_in_use_fails(ends):
    node, peer = ends.pair()
    moved = ends.new(key=peer.key)
    node.dial(moved)
    ends.tell(node, peer, b"still here")
    ends.close(peer)
    ends.tell(node, moved, b"there")


def test_what_piled_up_while_the_loop_stalled_is_read_and_not_cut(ends):
    sender, node = ends.pair()
    for number in range(30):
        sender.transport.send(node.id, b"%d" % number, bytes(MIB))
    ends.until(lambda: not sender.transport.queued_payloads(node.id), only=[sender])
    ends.until(lambda: len(node.got) == 30)
    assert len(node.connected) == 1


def test_a_flood_of_pings_bars_its_sender_and_no_other_peer(ends):
    honest, node = ends.pair()
    flooder = SimpleNamespace(id=(key := SecretKey.generate()).public.curve_key)
    with ends.dealer(key, node, sndhwm=0) as sock:
        for number in range(20):
            honest.transport.send(node.id, b"%d" % number, bytes(MIB))
        for _ in range(10 * admission.BURST_WASTE):
            sock.send(b"")
        trouble_of(ends, node, flooder, "has flooded")
        ends.until(lambda: len(node.got) == 20)
    assert node.connected.count(honest.id) == 1
    ends.until(lambda: node.skip(1) or not node.transport.trouble(flooder.id), only=[node])


@pytest.mark.parametrize(("cores", "threads"), [(1, 1), (2, 1), (8, 4), (128, 8)])
def test_more_cores_bring_more_threads_for_encryption(ends, monkeypatch, cores, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    with sockets.new_context() as context:
        assert context.get(zmq.IO_THREADS) == threads
    ends.tell(*ends.pair(), b"through")

"""No connection gets another peer's messages, or is taken for another peer's."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import zmq

from nbart.crypto.keys import SecretKey
from nbart.net import sockets, zap
from tests.net.raw_peer import RawPeer


def heard(sock):
    frames = []
    while sock.poll(0):
        frames.append(sock.recv())
    return frames


def say(ends, sock, frame, end):
    ends.until(lambda: sock.send(frame) or frame in [got for _, got in end.got])


def test_a_departed_peers_routing_id_brings_none_of_its_messages(ends):
    node, departed, thief = ends.new(), SecretKey.generate(), SecretKey.generate()
    with ends.dealer(departed, node, routing_id=b"taken") as sock:
        say(ends, sock, b"first", node)
    with ends.dealer(thief, node, routing_id=b"taken") as sock:
        say(ends, sock, b"second", node)
        node.transport.send(departed.public.curve_key, b"secret")
        node.transport.send(thief.public.curve_key, b"yours")
        frames = []
        ends.until(lambda: frames.extend(heard(sock)) or b"yours" in frames)
    assert b"secret" not in frames


def test_two_peers_that_ask_for_one_routing_id_each_get_their_own_messages(ends):
    node, keys = ends.new(), [SecretKey.generate() for _ in range(2)]
    socks = [ends.dealer(key, node, routing_id=b"same") for key in keys]
    for key, sock in zip(keys, socks, strict=True):
        say(ends, sock, key.public.curve_key, node)
    for key in keys:
        node.transport.send(key.public.curve_key, key.public.curve_key)
    for key, sock in zip(keys, socks, strict=True):
        frames = ends.until(lambda sock=sock: list(filter(None, heard(sock))))
        assert frames == [key.public.curve_key]
    assert all(peer == frame for peer, frame in node.got)


def test_a_connection_that_kept_an_id_of_its_own_is_cut_and_never_answered(ends, monkeypatch):
    of = zap.Ticket.of
    monkeypatch.setattr(zap.Ticket, "of", lambda frame: of(frame)._replace(routing_id=b"other"))
    node = ends.new()
    with (
        ends.dealer(SecretKey.generate(), node) as sock,
        sock.get_monitor_socket(zmq.EVENT_DISCONNECTED) as ended,
    ):
        sock.send(b"hello")
        ends.until(lambda: ended.poll(0))
    assert node.connected == []


def test_a_peer_cannot_name_itself_in_its_metadata(ends):
    node, key, other = ends.new(), SecretKey.generate(), SecretKey.generate()
    node.transport.admit(key.public.curve_key, None)
    claim = {"User-Id": str(zap.Ticket(other.public.curve_key, b"x", 9)).encode(), "__fd": b"0"}
    with ThreadPoolExecutor() as pool:
        dialling = pool.submit(RawPeer.dial, node.endpoint.port, key, node.id, **claim)
        ends.until(dialling.done)
    with dialling.result() as peer:
        peer.send((0, b"hello"))
        assert ends.until(lambda: node.got) == [(key.public.curve_key, b"hello")]


def test_the_routers_own_ids_differ_between_runs_and_the_hosts_numbers_do_not():
    libc, inside, after = ctypes.CDLL(None), set(), set()
    for _ in range(3):
        libc.srand(1)
        with sockets.unguessable_rand():
            inside.add(libc.rand())
        after.add(libc.rand())
    assert (len(inside), len(after)) == (3, 1)

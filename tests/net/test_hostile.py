"""Hostile members and strangers, against a node in its own process so that it can be measured."""

import random
import socket
import threading
from contextlib import contextmanager, suppress

import pytest
import zmq
from zmq.utils import z85

from nbart.crypto.keys import SecretKey
from nbart.model import statements
from nbart.model.limits import CHUNK_BYTES, MAX_FRAME_BYTES
from nbart.model.manifest import Manifest
from nbart.model.messages import Chunk, Envelope, Hello, Pull, Summary
from nbart.model.names import Role
from nbart.model.terms import Roster
from nbart.wire import bodies, packets
from nbart.wire import messages_pb2 as pb
from tests.lab import MIB, PATIENCE_S, until
from tests.net.raw_peer import RawPeer
from tests.wire import costly

MAX_GROWTH_BYTES = 100 * MIB
ROUNDS = 1000


class Attacker:
    """c1 against p0, or p2 against c0, with its real key."""

    def __init__(self, lab, victim, key=None):
        self.roster, self.port = Roster(lab.terms()), lab.ports[victim]
        self.name = "p2" if victim == "c0" else "c1"
        self.key, self.server_key = key or lab.keys[self.name], lab.keys[victim].public.curve_key
        self.roles = (Role.PRODUCER, Role.CONSUMER)[:: 1 if victim == "c0" else -1]
        self.context = zmq.Context()
        lab.stack.callback(self.context.destroy, linger=0)

    def dial(self):
        sock = self.context.socket(zmq.DEALER)
        sock.curve_secretkey = z85.encode(self.key.curve_secret)
        sock.curve_publickey = z85.encode(self.key.public.curve_key)
        sock.curve_serverkey = z85.encode(self.server_key)
        sock.sndhwm, sock.rcvhwm, sock.sndtimeo, sock.linger = 16, 2, 2000, 2000
        sock.connect(f"tcp://127.0.0.1:{self.port}")
        return sock

    def packet(self, message, transfer="t"):
        return packets.encode(Envelope(transfer, self.roster.digest, *self.roles, message))

    def summary(self, number, key=None):
        manifest = Manifest.of(number, [bytes(32)] * 3, 2)
        statement = statements.summary(self.roster, manifest.digest)
        return self.packet(Summary(manifest, (key or self.key).sign(statement)))

    def flood(self, messages):
        with self.dial() as sock, suppress(zmq.Again):
            for frames in messages:
                sock.send_multipart(frames)


def oversized_frames(attacker):
    for size in (MAX_FRAME_BYTES + 1, 64 * MIB):
        attacker.flood([[bytes(size)]] * 3)


def a_message_that_never_ends(attacker):
    for size in (CHUNK_BYTES, CHUNK_BYTES, 1000):
        with RawPeer.dial(attacker.port, attacker.key, attacker.server_key) as peer:
            assert peer.is_cut_before(400 * MIB, size)


def messages_of_many_frames(attacker):
    attacker.flood([[b"x"] * 5000] * 20)


def a_flood_of_signed_manifests(attacker):
    attacker.flood([attacker.summary(number) * 8] for number in range(ROUNDS))


def a_flood_of_chunks_that_nobody_pulled(attacker):
    chunks = (Chunk(number % 4, bytes(64), b"") for number in range(ROUNDS // 2))
    attacker.flood([attacker.packet(chunk), bytes(CHUNK_BYTES)] for chunk in chunks)


def unknown_transfers(attacker):
    attacker.flood([attacker.packet(Hello(), f"t{number}") * 16] for number in range(10 * ROUNDS))


def undecodable_frames(attacker):
    attacker.flood([random.Random(number).randbytes(number)] for number in range(ROUNDS))


def costly_frames(attacker):
    attacker.flood([frame] for frame in costly.frames(40))


def endless_pulls_that_are_never_read(attacker):
    pulls = (Pull(number % 3, 2**31, rewind=number % 2 == 0) for number in range(5 * ROUNDS))
    attacker.flood([attacker.packet(pull) + attacker.packet(Hello())] for pull in pulls)


def endless_pulls(attacker):
    with attacker.dial() as sock:
        for _ in range(ROUNDS // 2):
            sock.send(attacker.packet(Pull(0, 2**31, rewind=True)))
            assert sock.poll(PATIENCE_S * 1000)
            sock.recv_multipart()


def raw_junk(attacker):
    idle = [socket.create_connection(("127.0.0.1", attacker.port)) for _ in range(400)]
    for number in range(100):
        with socket.create_connection(("127.0.0.1", attacker.port)) as sock, suppress(OSError):
            sock.sendall(b"\xff" * (number % 2) + random.Random(number).randbytes(200_000))
    for sock in idle:
        sock.close()


@contextmanager
def beside(attack, attacker):
    """Attack on another thread, and fail if the attack does."""
    errors = []

    def work():
        try:
            attack(attacker)
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    yield
    thread.join(PATIENCE_S)
    assert (thread.is_alive(), errors) == (False, [])


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("victim", "attack"),
    [
        ("c0", oversized_frames),
        ("c0", a_message_that_never_ends),
        ("c0", messages_of_many_frames),
        ("c0", a_flood_of_signed_manifests),
        ("c0", a_flood_of_chunks_that_nobody_pulled),
        ("c0", unknown_transfers),
        ("c0", undecodable_frames),
        ("c0", costly_frames),
        ("c0", raw_junk),
        ("p0", endless_pulls),
        ("p0", endless_pulls_that_are_never_read),
    ],
)
def test_the_honest_transfer_completes_and_the_node_stays_bounded(make_lab, victim, attack):
    lab = make_lab(size=4 * MIB)
    attacker, process = Attacker(lab, victim), lab.start(victim)
    until(lambda: len(lab.events(victim)) >= 2)
    before = process.peak_bytes
    with beside(attack, attacker):
        handles = lab.play_all(victim, attacker.name, "observer")
        until(lab.output("c0").exists)
    assert process.peak_bytes - before < MAX_GROWTH_BYTES
    state = [path for path in (lab.folder / "state" / victim).rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in state) < len(lab.value)
    lab.play("observer", grace=1)
    verdict = process.finish()
    assert lab.finish(handles) == verdict
    assert verdict["certified_consumers"] == ["c0"] or victim == "c0"
    assert {"p0", "p1"} <= set(verdict["certified_producers"])
    assert lab.output("c0").read_bytes() == lab.value
    assert len(lab.events(victim)) < 20


@pytest.mark.long
def test_a_message_that_never_ends_is_cut_on_a_connection_that_the_node_dialled(lab):
    with socket.create_server(("127.0.0.1", lab.ports["p2"])) as server:
        process = lab.start("c0")
        with RawPeer.accept(server, lab.keys["p2"]) as peer:
            before = process.peak_bytes
            assert peer.is_cut_before(400 * MIB, CHUNK_BYTES)
    assert process.peak_bytes - before < MAX_GROWTH_BYTES
    lab.play_all("c0")
    lab.check_complete(process.finish())


@pytest.mark.long
def test_a_key_that_is_not_admitted_achieves_nothing(lab):
    lab.play("c0")
    stranger = Attacker(lab, "c0", SecretKey.generate())
    with (
        stranger.dial() as sock,
        sock.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as refusals,
    ):
        sock.connect(f"tcp://127.0.0.1:{stranger.port}")  # again, now that it is watched
        sock.send(stranger.summary(1, lab.keys["p2"]))
        assert refusals.poll(PATIENCE_S * 1000)
    assert "summary_received" not in lab.events("c0")


def test_the_sender_is_who_curve_says(lab):
    lab.play("c0")
    impostor = Attacker(lab, "c0")
    impostor.flood([[impostor.summary(1, lab.keys["p0"])], [impostor.summary(2)]])
    until(lambda: "summary_received" in lab.events("c0"))
    assert '"value_bytes":1,' not in lab.log("c0").read_text()


@pytest.mark.parametrize(
    ("transfer", "role"),
    [
        ("t", pb.ROLE_OBSERVER),
        ("t", pb.ROLE_CONSUMER),
        ("unknown", pb.ROLE_OBSERVER),
        ("unknown", pb.ROLE_PRODUCER),
    ],
)
def test_a_certificate_from_one_that_has_none_to_send_is_never_expanded(
    lab, monkeypatch, transfer, role
):
    """Besides the observer, only an open transfer's producers have, when they keep its value."""
    expanded = []
    monkeypatch.setattr(bodies, "read_certificate", lambda *call: expanded.append(call))
    lab.play("c0")
    liar, packet = Attacker(lab, "c0"), pb.Packet.FromString(costly.certificates(1))
    address = pb.Envelope(transfer=transfer, terms_digest=liar.roster.digest, sender_role=role)
    packet.envelopes[0].MergeFrom(address)
    liar.flood([[packet.SerializeToString()], [liar.summary(1)]])
    until(lambda: "summary_received" in lab.events("c0"))
    assert expanded == []


@pytest.mark.long
def test_a_producers_made_up_certificates_do_not_end_a_consumer(lab):
    consumer = lab.play("c0")
    liar, packet = Attacker(lab, "c0"), pb.Packet.FromString(costly.certificates(1))
    address = pb.Envelope(
        transfer="t", terms_digest=liar.roster.digest, sender_role=pb.ROLE_PRODUCER
    )
    packet.envelopes[0].MergeFrom(address)
    liar.flood([*[[packet.SerializeToString()]] * 5, [liar.summary(1)]])
    until(lambda: "summary_received" in lab.events("c0"))
    lab.play_all("c0", "p2")
    consumer.result(PATIENCE_S)
    assert lab.output("c0").read_bytes() == lab.value


def test_a_newer_peer_is_named_with_the_advice_to_upgrade(lab):
    handle, newer = lab.play("c0"), Attacker(lab, "c0")
    newer.flood([[newer.packet(Hello()) + b"\x08\x02"]])
    (warning,) = until(lambda: [w for w in handle.progress().warnings if "p2 is newer" in w])
    assert "Upgrade nbart" in warning


def test_a_peer_listed_under_a_wrong_key_is_named(lab):
    lab.node("p0")
    lab.edit(str(lab.keys["p0"].public), str(SecretKey.generate().public))
    handle = lab.play("c0")
    warnings = until(lambda: [w for w in handle.progress().warnings if "handshake" in w])
    assert [w.split()[0] for w in warnings if "its key may not be the one listed" in w] == ["p0"]

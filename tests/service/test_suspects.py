"""A member that aborts whoever dials it."""

import json
import signal
import socket
import threading
from contextlib import contextmanager, suppress

import pytest
from nacl.public import Box, PrivateKey, PublicKey

import nbart
from nbart.crypto.keys import SecretKey
from nbart.service.suspects import FIRST_BAR_S, SUSPECT_S, Gate, Handshakes, after_abort
from tests.lab import PATIENCE_S, run, until
from tests.service.services import serve

KEYS = {name: SecretKey.generate().public for name in ("bad", "good", "new", "observer")}
MEMBERS = {name: nbart.Member(name, None, str(key)) for name, key in KEYS.items()}
BAD, GOOD, NEW, OBSERVER = (key.curve_key for key in KEYS.values())


class Lives:
    """A parent and its nodes, with a clock that the test moves."""

    def __init__(self):
        self.now, self.suspects = 0.0, {}
        self.start()

    def start(self):
        self.handshakes = Handshakes()
        self.gate = Gate(self.suspects, self.handshakes, lambda: self.now)
        self.gate.introduce(MEMBERS.values(), MEMBERS["observer"])

    def dial(self, peer):
        if allowed := self.gate.may_dial(peer):
            self.gate.handshake_starts(peer)
        return allowed

    def abort_with(self, *peers):
        assert all(self.dial(peer) for peer in peers)
        self.suspects = after_abort(self.suspects, self.handshakes.names(), self.now)
        self.start()


def test_suspects_take_turns_and_nobody_else_waits():
    lives = Lives()
    lives.abort_with(BAD, GOOD, OBSERVER)
    assert [lives.dial(peer) for peer in (BAD, GOOD, NEW, OBSERVER)] == [True, False, True, True]
    lives.gate.handshake_ended(BAD, succeeded=True)
    assert [lives.dial(BAD), lives.dial(GOOD), lives.dial(BAD)] == [False, True, False]
    lives.gate.handshake_ended(GOOD, succeeded=True)
    lives.now += 3  # the one at the head of the queue has stopped asking
    assert lives.dial(GOOD)


def test_only_a_suspect_that_was_alone_is_barred():
    lives = Lives()
    lives.abort_with(GOOD)
    lives.abort_with(GOOD, BAD)
    assert lives.gate.warnings() == []
    lives.abort_with(BAD, OBSERVER)
    lives.abort_with(OBSERVER)
    lives.abort_with(OBSERVER)
    assert [lives.dial(peer) for peer in (BAD, GOOD, OBSERVER)] == [False, True, True]
    assert [warning.split()[0] for warning in lives.gate.warnings()] == ["bad"]


def test_a_finished_handshake_brings_no_suspicion():
    lives = Lives()
    lives.dial(GOOD), lives.dial(NEW)
    lives.gate.handshake_ended(GOOD, succeeded=False)
    lives.abort_with(BAD)
    assert sorted(suspect.name for suspect in lives.suspects.values()) == ["bad", "new"]


def test_a_bar_wears_off_and_doubles_and_so_nobody_is_cut_off_for_good():
    lives = Lives()
    lives.abort_with(BAD, GOOD)
    lives.abort_with(BAD)
    lives.now += FIRST_BAR_S
    lives.abort_with(BAD)
    lives.now += 2 * FIRST_BAR_S - 1
    assert not lives.dial(BAD)
    lives.now += 1 + SUSPECT_S
    lives.abort_with(BAD, GOOD)
    assert lives.gate.warnings() == []


@contextmanager
def listening_as(lab, name, answer):
    """`answer` is given each connection to the member's port, once its HELLO has come."""

    def accept():
        with suppress(OSError):
            while True:
                connections.append(sock := server.accept()[0])
                threading.Thread(target=greet, args=(sock,), daemon=True).start()

    def greet(sock):
        with suppress(OSError), sock.makefile("rb") as reader:
            sock.sendall((b"\xff" + bytes(8) + b"\x7f\x03\x00CURVE").ljust(32, b"\0") + b"\1")
            sock.sendall(bytes(31))
            if len(hello := reader.read(64 + 2 + 200)[66:]) == 200:
                answer(sock, hello)

    connections = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        lab.move(name, f"tcp://127.0.0.1:{server.getsockname()[1]}")
        threading.Thread(target=accept, daemon=True).start()
        yield
        server.shutdown(socket.SHUT_RDWR)
    for sock in connections:
        sock.close()


def zero_key(key):
    def answer(sock, hello):
        box = Box(PrivateKey(key.curve_secret), PublicKey(hello[80:112]))
        welcome = box.encrypt(bytes(128), b"WELCOME-" + bytes(16)).ciphertext
        body = b"\x07WELCOME" + bytes(16) + welcome
        sock.sendall(bytes([4, len(body)]) + body)

    return answer


@pytest.mark.long
def test_served_nodes_outlive_a_member_that_sends_everyone_the_zero_key(lab):
    lab.stack.enter_context(listening_as(lab, "p2", zero_key(lab.keys["p2"])))
    services = serve(lab, "p0", "p1", "c0", "c1", "observer")
    nodes = {service.name: service.connect() for service in services}
    handles = {name: lab.play(name, node=node) for name, node in nodes.items()}
    victims = services[2:]
    for victim in victims:
        until(lambda victim=victim: victim.log("peer barred"))
    handles["observer"].excuse(["p2"])  # in place of waiting out a grace period
    verdict = lab.finish(handles)
    assert verdict["certified_producers"] == ["p0", "p1"]
    assert verdict["certified_consumers"] == lab.consumers
    assert [lab.output(name).read_bytes() for name in lab.consumers] == [lab.value] * 2
    for victim in victims:
        assert [line["peer"] for line in victim.log("peer barred")] == ["p2"]
        assert not any("observer" in line["peers"] for line in victim.log("peers suspected"))
    shown = json.loads(run("status", lab.path, "--json").stdout)["services"]
    assert sum("p2 is not dialled" in str(service["warnings"]) for service in shown) == 3

    mended = lab.node("p2", bind=f"tcp://127.0.0.1:{lab.ports['p2']}")  # it can still dial in
    again = {name: lab.play(name, lab.terms("again"), node=node) for name, node in nodes.items()}
    mended.produce(lab.terms("again"), lab.file)
    lab.check_complete(lab.finish(again))


@pytest.mark.mostly_long
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSEGV, signal.SIGABRT])
def test_only_an_abort_brings_suspicion(lab, number):
    shaking = threading.Event()
    lab.stack.enter_context(listening_as(lab, "p2", lambda *_: shaking.set()))
    (service,) = serve(lab, "c0")
    service.connect().consume(lab.terms())
    assert shaking.wait(PATIENCE_S)
    service.node.send_signal(number)
    until(lambda: len(service.log("node started")) == 2)
    suspected = [name for line in service.log("peers suspected") for name in line["peers"]]
    assert "p2" in suspected if number == signal.SIGABRT else not suspected

"""What makes libzmq abort its process, or swell it. So the node has a process of its own."""

import ctypes
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.lab import MIB, until
from tests.net.raw_peer import COMMAND, MORE, PING, RawPeer


@pytest.fixture
def victim(lab):
    """c0, which must then still get the value."""
    process = lab.start("c0")
    until(lambda: lab.events("c0"))
    yield process
    lab.play_all("c0")
    lab.check_complete(process.finish())


def as_p2(lab, **options):
    return RawPeer.dial(lab.ports["c0"], lab.keys["p2"], lab.keys["c0"].public.curve_key, **options)


@pytest.mark.mostly_long
@pytest.mark.parametrize("admitted", [True, False], ids=["once admitted", "while ZAP is asked"])
def test_a_burst_then_a_ping_then_a_reset_does_not_abort_it(lab, victim, admitted):
    for _ in range(8):
        peer = as_p2(lab, wait=admitted)
        with suppress(ConnectionError):
            peer.send(*[(0, b"")] * 200, (COMMAND, PING))
        peer.reset()


@pytest.mark.long
def test_asking_for_the_next_routing_id_does_not_abort_it(lab, victim):
    libc = ctypes.CDLL(None)
    libc.srand(1)  # as in a process that never seeds it
    draws = [libc.rand() for _ in range(12)]
    for low, high in zip(draws[::2], draws[1::2], strict=True):
        chosen = b"\0" + ((high << 31 | low) & 0xFFFFFFFF).to_bytes(4)
        lab.stack.enter_context(as_p2(lab, Identity=chosen))  # held while the honest ones dial


@pytest.mark.long
def test_frames_of_one_byte_do_not_each_hold_a_buffer(lab, victim):
    before = victim.peak_bytes
    with as_p2(lab) as peer:
        for _ in range(10_000):
            peer.send((MORE, b"x"))
            time.sleep(0.00002)  # so that each is read by itself
        assert victim.peak_bytes - before < 10 * MIB


@pytest.mark.long
def test_random_flags_commands_and_resets_do_not_abort_it():
    command = [sys.executable, "-m", "tests.net.random_frames", "60"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 0

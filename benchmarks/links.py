"""Producers on slow uplinks, each node in a network namespace of its own. Needs root."""

import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks import baselines
from benchmarks.crew import crew
from benchmarks.nodes import Cluster
from benchmarks.report import MIB, heading, medians, show, target, write_value
from nbart.model.shape import Shape
from tests import namespaces

SHAPE = Shape.of(7, 3, 2, 1)
VALUE_BYTES = 160 * MIB
UPLINK_MBIT = 100
ROUND_TRIP_S = 0.05
MTU = 9000  # fewer packets, so that the delay line below keeps up in Python


def slow_uplinks(folder: Path) -> None:
    heading(f"160 MiB, 7 producers on {UPLINK_MBIT} Mbit/s uplinks, F_P = 2, 3 consumers")
    if not namespaces.available():
        show("skipped", "it needs root, ip and nft")
        return
    value = write_value(folder, VALUE_BYTES)
    with ExitStack() as stack:
        network = stack.enter_context(namespaces.Network(MTU))
        workers = stack.enter_context(crew(7, 3, network))
        for producer in workers.producers:
            network.limit_uplink(producer.name, UPLINK_MBIT)
        baselines.connect(workers)
        cluster = Cluster(workers, SHAPE, folder)
        cluster.transfer(write_value(folder, 1))

        def nbart() -> float:
            return cluster.transfer(value).consumed_s

        seconds = medians({"nbart": nbart, "fetch": partial(baselines.copies, workers, value, 1)})
        _lengthen(network, [producer.name for producer in workers.producers], stack)
        seconds |= medians({"nbart, 50 ms away": nbart})
    needed_s = 3 * VALUE_BYTES / SHAPE.blocks * 8 / (UPLINK_MBIT * 1e6)
    show("a producer's three blocks need", f"{needed_s:.2f} s")
    target("nbart / that", seconds["nbart"] / needed_s, "×", most=1.15)
    target("fetch / nbart", seconds["fetch"] / seconds["nbart"], "×", least=1)
    target("50 ms away / near", seconds["nbart, 50 ms away"] / seconds["nbart"], "×", most=1.2)


def _lengthen(network: namespaces.Network, hosts: list[str], stack: ExitStack) -> None:
    """Move these hosts to a second bridge, joined to the first by a delay line."""
    command = [*network.inside("switch"), sys.executable, "-m", "benchmarks.links"]
    line = stack.enter_context(
        subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1])
    )
    stack.callback(line.kill)
    assert line.stdout
    line.stdout.readline()
    network.ip(
        "switch",
        "link add far type bridge",
        "link set far up",
        f"link set near-end mtu {MTU} txqueuelen 10000 master lan up",
        f"link set far-end mtu {MTU} txqueuelen 10000 master far up",
        *(f"link set to-{host} master far" for host in hosts),
    )


def _delay_line() -> None:
    """Carry frames between two TAP devices, late. Not every kernel has netem."""
    ends = [os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK) for _ in range(2)]
    for fd, name in zip(ends, (b"near-end", b"far-end"), strict=True):
        fcntl.ioctl(fd, 0x400454CA, struct.pack("16sH", name, 0x1002))  # TUNSETIFF: TAP, no header
    print(flush=True)
    flying: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait_s = max(0.0, flying[0][0] - time.monotonic()) if flying else None
        for fd in select.select(ends, [], [], wait_s)[0]:
            flying.append((time.monotonic() + ROUND_TRIP_S / 2, sum(ends) - fd, os.read(fd, 65536)))
        while flying and flying[0][0] <= time.monotonic():
            try:
                os.write(*flying.popleft()[1:])
            except OSError:  # the other end is not up yet
                continue


if __name__ == "__main__":
    _delay_line()

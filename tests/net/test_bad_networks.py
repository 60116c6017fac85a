import random
import subprocess
import sys
from pathlib import Path

import pytest

from nbart.store.source import Source
from tests.lab import MIB, until
from tests.proxy import behind_proxy


def play_through_proxies(lab, **options):
    proxies = {name: behind_proxy(lab, name, **options) for name in lab.names}
    handles = {name: lab.play(name, bind=bind) for name, (_, bind) in proxies.items()}
    lab.check_complete(lab.finish(handles))
    return [proxy for proxy, _ in proxies.values()]


@pytest.mark.long
def test_a_transfer_completes_through_resets_stalls_and_throttling(make_lab):
    rng = random.Random(1)

    def fate(number):
        if number in (2, 5):
            return "stall", rng.choice([700, 300_000])
        return "reset", rng.choice([100, 700, 1500, 700_000, 1_500_000])

    proxies = play_through_proxies(make_lab(size=6 * MIB), fate=fate, bytes_per_s=10 * MIB)
    assert {fate for proxy in proxies for fate in proxy.fates} == {"reset", "stall"}


def test_a_link_slower_than_the_resend_timer_carries_each_chunk_once(make_lab, monkeypatch):
    reads, read = [], Source.cached_chunk  # which is asked first
    monkeypatch.setattr(Source, "cached_chunk", lambda *call: reads.append(call[1]) or read(*call))
    lab = make_lab(1, 1, 0, 0, size=MIB + MIB // 2)
    lab.move("p0", None)  # so that there is one connection, which the proxy sees
    proxy, bind = behind_proxy(lab, "c0", bytes_per_s=MIB // 3)
    lab.check_complete(lab.finish(lab.play_all("c0") | {"c0": lab.play("c0", bind=bind)}))
    assert reads == [0, 1]
    assert len(lab.value) < proxy.passed_bytes < 1.05 * len(lab.value)


def spread(lab, network, behind_nat=None):
    for name in lab.names:
        if name == behind_nat:
            network.add_host_behind_nat(name)
        lab.move(name, None if name == behind_nat else f"{network.add_host(name)}:7400")


def start_all(lab, network):
    processes = [
        lab.start(name, prefix=network.inside(name)) for name in lab.producers + lab.consumers
    ]
    return [*processes, lab.start("observer", "--grace", "inf", prefix=network.inside("observer"))]


@pytest.mark.long
@pytest.mark.parametrize("name", ["p0", "c0"])
def test_a_node_behind_nat_does_its_part(network, make_lab, name):
    lab = make_lab(size=8 * MIB)
    spread(lab, network, behind_nat=name)
    for process in start_all(lab, network):
        lab.check_complete(process.finish())


@pytest.mark.long
def test_separate_hosts_finish_once_a_partition_heals(network, make_lab):
    lab = make_lab(size=8 * MIB)
    spread(lab, network)
    for name in lab.producers:
        network.limit_uplink(name, 20)
    processes = start_all(lab, network)
    until(lambda: "summary_received" in lab.events("c0"))
    network.partition("c0")
    until(lambda: "certified" in lab.events("observer"))
    assert not lab.output("c0").exists()
    network.heal("c0")
    for process in processes:
        lab.check_complete(process.finish())


OUTAGE = """
import contextlib, subprocess, time
from tests.net.ends import Ends

def nft(*words):
    subprocess.run(["nft", *words], check=True)

with contextlib.ExitStack() as stack:
    ends = Ends(stack)
    early, node = ends.pair()
    nft("table ip outage { chain in { type filter hook input priority 0; policy drop; }; }")
    late = ends.new(None)
    late.dial(node)
    ends_at = time.monotonic() + 38
    ends.until(lambda: time.monotonic() > ends_at)
    print(late.transport.trouble(node.id))
    nft("delete table ip outage")
    ends.tell(early, node, b"again")
    ends.tell(late, node, b"at last")
    print(time.monotonic() - ends_at)
"""


@pytest.mark.long
def test_a_connection_and_a_dial_are_through_soon_after_a_long_outage(network):
    network.add_host("a")
    command = [*network.inside("a"), sys.executable, "-c", OUTAGE]
    output = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    trouble, delay_s = output.splitlines()
    assert "its host is down, or a firewall" in trouble
    assert float(delay_s) < 12  # left to the kernel's retries, it takes 25 s and more

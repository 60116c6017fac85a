"""Where nodes listen."""

import subprocess
import sys

import pytest

from nbart import Cluster
from nbart.grid import Grid, addresses, current_worker
from tests import namespaces
from tests.grid.scenes import COUNTS, LINES, PATIENT_S, add, words
from tests.grid.threads import Threads
from tests.lab import need

CHOOSE = """
from nbart import UsageError
from nbart.grid.addresses import choose, machine
print(machine())
for advertise in (None, "10.77.0.0/24", "10.77.0.200", "10.88.0.0/24", lambda: "10.99.0.1"):
    try:
        print(*choose(advertise))
    except UsageError as error:
        print(str(error).partition(" ")[2])
"""


def test_workers_can_have_addresses_on_a_network_that_the_driver_lacks():
    def host():
        return {"w0": "127.0.0.2", "w1": "127.0.0.3", "w2": "127.0.0.4"}[current_worker()]

    with Grid(Threads(3), advertise=host, grace=PATIENT_S) as grid:
        assert grid.mapreduce(words, add, LINES, map_tasks=1).results == COUNTS
        members = Cluster.load(grid.logs / "cluster.toml").members
    assert members["w1"].endpoint.startswith("tcp://127.0.0.3:")
    assert members["driver"].endpoint is None


def test_another_machine_finds_its_address_in_its_own_tables():
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    with namespaces.Network() as network:
        address = network.add_host("other")
        command = [*network.inside("other"), sys.executable, "-c", CHOOSE]
        machine, *chosen = subprocess.check_output(command, text=True).splitlines()
    assert machine != addresses.machine()
    assert chosen == [
        *[f"tcp://{address}:0 {address}"] * 3,
        "has no address on 10.88.0.0/24.",
        "tcp://0.0.0.0:0 10.99.0.1",
    ]


@pytest.mark.parametrize("nonlocal_bind", [0, 1])
def test_a_network_gives_the_address_in_it_whatever_the_routes_say(nonlocal_bind):
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    networks = ["10.1.0.0/16", "10.1.5.0/24", "10.0.0.0/14", "fd00:1::/32"]
    script = (
        "import sys; from nbart.grid.addresses import choose\n"
        "for it in sys.argv[1:]: print(choose(it)[1])\n"
        "print(choose(lambda: '10.99.0.1')[0])"
    )
    with namespaces.Network() as network:
        network.add_host("two")
        network.ip(
            "two",
            "link add second type veth peer name unused",
            "link set second up",
            "link set unused up",
            "address add 10.1.5.7/24 dev second",
            "address add fd00:1:5::7/64 dev second nodad",
            "route add default via 10.77.0.254",
        )
        setting = f"echo {nonlocal_bind} > /proc/sys/net/ipv4/ip_nonlocal_bind"
        network.run("two", "sh", "-c", setting)
        command = [*network.inside("two"), sys.executable, "-c", script, *networks]
        chosen = subprocess.check_output(command, text=True).split()
    assert chosen == [*["10.1.5.7"] * 3, "fd00:1:5::7", "tcp://0.0.0.0:0"]


@pytest.mark.skipif(sys.byteorder != "little", reason="the table is in the machine's byte order")
def test_the_default_route_is_tried_first():
    table = [
        "ib0\t0000010A\t00000000\t0001\t0\t0\t0\t0000FFFF\t0\t0\t0",
        "eth0\t00000000\t0102A8C0\t0003\t0\t0\t100\t00000000\t0\t0\t0",
    ]
    assert addresses.route_targets(table) == ["192.168.2.1", "10.1.0.1"]

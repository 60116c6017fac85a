"""Where a node listens, which ports its dials keep, and what a forked child keeps."""

import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import nbart
from nbart.model.endpoint import Endpoint
from nbart.net import addresses

ROOT = Path(__file__).parents[2]


@pytest.fixture
def names(monkeypatch):
    known = {}
    monkeypatch.setattr(
        addresses, "resolve", lambda name: [name._replace(host=host) for host in known[name.host]]
    )
    monkeypatch.setattr(addresses, "is_local", lambda address: address.host != "192.0.2.99")
    return known


@pytest.mark.parametrize(
    ("name", "found", "chosen"),
    [
        ("alpha", ["127.0.1.1"], [["*"]]),
        ("alpha", ["127.0.0.1", "::1"], [["*"]]),
        ("alpha", ["192.0.2.1", "192.0.2.99", "127.0.1.1"], [["*"], ["192.0.2.1"]]),
        ("localhost", ["127.0.0.1", "::1"], [["127.0.0.1", "::1"]]),
        ("Localhost.localdomain", ["127.0.0.1"], [["127.0.0.1"]]),
        ("second", ["127.0.0.2"], [["127.0.0.2"]]),
        ("127.0.1.1", [], [["127.0.1.1"]]),
    ],
)
def test_a_name_means_every_address_unless_it_is_meant_for_loopback(names, name, found, chosen):
    names[name] = found
    choices = addresses.places_to_listen(Endpoint(name, 7400))
    assert [[address.host for address in choice] for choice in choices] == chosen


def test_a_name_keeps_to_its_address_only_if_a_peer_shares_its_port_on_this_machine(names):
    names.update(alpha=["192.0.2.1"], second=["192.0.2.2"], beta=["192.0.2.99"])
    alpha = Endpoint("alpha", 7400)
    apart = [alpha, Endpoint("beta", 7400), Endpoint("second", 7401)]
    assert addresses.sharing_its_port(alpha, apart) == alpha
    assert addresses.sharing_its_port(alpha, [Endpoint("second", 7400)]).host == "192.0.2.1"


@pytest.mark.long
def test_two_names_on_one_machine_can_share_a_port(network, make_lab):
    first, lab = network.add_host("a"), make_lab(1, 1, 0, 0)
    add = ["ip", "addr", "add", "10.77.9.9/32", "dev", "lo"]
    subprocess.run([*network.inside("a"), *add], check=True)
    (hosts := lab.folder / "hosts").write_text(f"{first} one\n10.77.9.9 two\n")
    lab.move("p0", "tcp://one:7400"), lab.move("c0", "tcp://two:7400")
    processes = [lab.start(name, prefix=network.with_names("a", hosts)) for name in lab.names]
    for process in processes:
        lab.check_complete(process.finish())


def test_another_machines_name_is_refused_at_the_start(names):
    names["beta"] = ["192.0.2.99"]
    with pytest.raises(nbart.UsageError, match=r"beta is 192\.0\.2\.99, which this machine does"):
        nbart.Node(bind="tcp://beta:7400")


@pytest.mark.long
def test_each_address_that_cannot_be_bound_gets_one_line_with_its_cause(network, make_lab):
    network.add_host("a")
    lab = make_lab(1, 1, 0, 0)
    (hosts := lab.folder / "hosts").write_text("")
    powerless = [*network.with_names("a", hosts), "setpriv", "--bounding-set=-net_bind_service"]
    causes = {
        "10.77.0.9:7400": "does not have that address. If peers do reach this node there, bind",
        "nowhere.invalid:7400": "the name does not resolve here",
        "127.0.0.1:80": "Choose one above 1023",
    }
    for bind, cause in causes.items():
        process = lab.start("c0", "--bind", bind, prefix=powerless)
        process.finish(2)
        (line,) = process.stderr.splitlines()
        assert cause in line


@pytest.mark.long
def test_peers_reach_a_name_in_either_family_though_its_own_machine_calls_it_loopback(
    network, make_lab
):
    lab = make_lab(1, 1, 0, 0)
    for number, name in enumerate(lab.names, 1):
        network.add_host(name)
        network.ip(name, f"address add fd77::{number}/64 dev eth0 nodad")
        lab.move(name, f"{name}-host:7400")
    lab.edit('endpoint = "p0-host:7400"\n', "")  # so p0 must dial, and over IPv6
    processes = []
    for name in lab.names:
        lines = [f"127.0.1.1 {name}-host"] + [
            f"{f'fd77::{k}' if name == 'p0' else network.addresses[other]} {other}-host"
            for k, other in enumerate(lab.names, 1)
            if other != name
        ]
        (hosts := lab.folder / f"{name}.hosts").write_text("\n".join([*lines, ""]))
        processes.append(lab.start(name, prefix=network.with_names(name, hosts)))
    for process in processes:
        lab.check_complete(process.finish())


def test_a_member_can_listen_on_the_port_that_a_dial_was_given(ends):
    dialler, node = ends.pair()
    (port,) = {
        connection.laddr.port
        for connection in psutil.Process().net_connections()
        if connection.raddr == node.endpoint
    }
    ends.tell(dialler, node, b"before")
    late = ends.new(f"tcp://127.0.0.1:{port}")
    dialler.dial(late)
    ends.tell(dialler, late, b"to the member")


SELF_CONNECT = """
import contextlib, subprocess
from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from tests.net.ends import Ends

with contextlib.ExitStack() as stack:
    ends, key = Ends(stack), SecretKey.generate()
    node = ends.new(None)
    node.transport.admit(key.public.curve_key, Endpoint("127.0.0.1", 40000))
    node.transport.hold(key.public.curve_key)
    ends.until(lambda: subprocess.check_output(["ss", "-tanH"]).count(b":40000") == 2)
    ends.new("tcp://127.0.0.1:40000", key)
"""


def test_a_dial_that_connects_to_itself_does_not_keep_the_port(network):
    network.add_host("a")
    network.run("a", "sh", "-c", "echo 40000 40000 > /proc/sys/net/ipv4/ip_local_port_range")
    subprocess.run([*network.inside("a"), sys.executable, "-c", SELF_CONNECT], check=True, cwd=ROOT)


FORK = """
import contextlib, os, socket, sys, psutil
from tests.net.ends import Ends

with contextlib.ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as own:
    ends = Ends(stack)
    dialler, node = ends.pair()
    if not os.fork():
        print([c.fd == own.fileno() for c in psutil.Process().net_connections()], flush=True)
        os._exit(0)
    os.wait()
    ends.tell(dialler, node, b"after")
    print(len(node.connected))
"""


def test_a_forked_child_keeps_its_programs_sockets_and_none_of_the_nodes():
    output = subprocess.check_output([sys.executable, "-c", FORK], text=True, cwd=ROOT)
    assert output.splitlines() == ["[True]", "1"]

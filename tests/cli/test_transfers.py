"""Real processes, one for each node."""

import os
import pty
import socket
import stat
import subprocess
from contextlib import suppress

import pytest

import nbart
from tests.lab import NBART, need, run, until


def run_all(lab, order=None, **options):
    processes = []
    for name in order or lab.names:
        processes.append(lab.start(name, **options))
        if order:
            until(lab.log(name).exists)
    verdicts = [process.finish() for process in processes]
    assert all(verdict == verdicts[0] for verdict in verdicts)
    lab.check_complete(verdicts[0])


@pytest.mark.long
@pytest.mark.parametrize(
    "order", ["observer c0 c1 p0 p1 p2", "p2 p1 p0 c1 c0 observer", "c0 p0 observer p1 c1 p2"]
)
def test_nodes_start_in_any_order(lab, order):
    run_all(lab, order.split())


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    "shape",
    [(3, 1, 1, 0, 1), (4, 2, 1, 1, 2), (2, 1, 0, 0, 2)],
    ids=["B = 1", "some send only a summary", "no faults allowed"],
)
def test_everyone_is_certified_in_each_shape(make_lab, shape):
    lab = make_lab(*shape)
    run_all(lab)
    assert lab.events("c0").count("block_verified") == shape[4] + shape[2]


@pytest.mark.long
def test_a_consumer_needs_no_endpoint(lab):
    lab.move("c1", None)
    run_all(lab)


@pytest.mark.long
def test_nodes_talk_over_ipv6(make_lab):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        need(False, "IPv6 on loopback")
    lab = make_lab(2, 1, 0, 0)
    lab.edit("127.0.0.1", "[::1]")
    run_all(lab)


@pytest.mark.long
def test_a_producer_reads_standard_input(lab):
    handles = lab.play_all("p0")
    process = lab.start("p0", file="-", stdin=subprocess.PIPE)
    process.popen.communicate(lab.value)
    lab.check_complete(process.finish())
    lab.finish(handles)


@pytest.mark.long
def test_run_again_a_closed_transfer_repeats_its_result_and_delivers_nothing(make_lab):
    lab = make_lab(1, 1, 0, 0)
    run_all(lab)
    logs = [lab.log(name).read_bytes() for name in lab.names]
    run_all(lab)
    lab.output("c0").unlink()
    again = lab.start("c0")
    assert again.finish()["certified_consumers"] == ["c0"]
    assert "delivered only once" in again.stderr
    assert not lab.output("c0").exists()
    assert [lab.log(name).read_bytes() for name in lab.names] == logs
    other = lab.start("p0", file=lab.path)
    other.finish(2)
    assert "already signed another value" in other.stderr


@pytest.mark.long
def test_a_producer_that_is_not_certified_exits_1(lab):
    lab.finish(lab.play_all("p2", grace=0.5))
    assert list(lab.start("p2").finish(1)["withheld_producers"]) == ["p2"]


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("name", "whom"),
    [
        ("p0", "waiting for c0 and c1 to take the summary"),
        ("c0", "waiting for summaries from p0, p1 and p2"),
        ("observer", "waiting for reports from c0 and c1"),
    ],
)
def test_a_node_alone_says_whom_it_waits_for_and_times_out(lab, name, whom):
    lab.output("c0").write_bytes(b"precious")
    process = lab.start(name, "--timeout", "2")
    assert process.finish(3)["closed"] is False
    *progress, last = process.stderr.splitlines()
    assert "timed out" in last
    assert whom in last
    assert any(whom in line for line in progress)
    assert lab.output("c0").read_bytes() == b"precious"
    assert not list(lab.folder.glob(".nbart-*"))


@pytest.mark.long
def test_a_terminal_gets_a_bar(lab):
    master, slave = pty.openpty()
    command = [*NBART, *map(str, lab.arguments("p0")), "--timeout", "1.5"]
    shown = b""
    with subprocess.Popen(
        command, stderr=slave, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    ):
        os.close(slave)
        with suppress(OSError):
            while data := os.read(master, 65536):
                shown += data
    os.close(master)
    assert "━" in shown.decode()
    assert "0 B of 1.1 MiB" in shown.decode()


def test_init_writes_a_cluster_on_consecutive_ports_and_overwrites_nothing(tmp_path):
    folder = tmp_path / "mein Ordner 集群"
    assert run("init", folder, "--base-port", 9100).returncode == 0
    members = nbart.Cluster.load(folder / "cluster.toml").members
    names = ["p0", "p1", "p2", "p3", "p4", "c0", "c1", "c2", "observer"]
    assert [(m.name, m.endpoint) for m in members.values()] == [
        (name, f"tcp://127.0.0.1:{9100 + k}") for k, name in enumerate(names)
    ]
    key = folder / "keys" / "p0.key_secret"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    before = key.read_bytes()
    (folder / "cluster.toml").unlink()
    assert run("init", folder).returncode == 2
    assert key.read_bytes() == before


def test_keygen_prints_an_entry_that_fits_its_key_and_overwrites_nothing(tmp_path):
    made = run("keygen", "lab.7", cwd=tmp_path)
    (tmp_path / "cluster.toml").write_text(f"format = 1\n{made.stdout}")
    assert run("keygen", "lab.7", cwd=tmp_path).returncode == 2
    with nbart.Cluster.load(tmp_path / "cluster.toml").node("lab.7") as node:
        assert node.member.key in made.stdout

"""Bad input gets one clear message at once, exit 2 and no traceback."""

import shlex
import signal
import socket

import pytest
from click.testing import CliRunner

from nbart.cli import main

PRODUCE = "produce cluster.toml value.bin --as p0 --transfer t"
CONSUME = "consume cluster.toml --as c0 --transfer t --output"


@pytest.fixture
def refused(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    handler = signal.getsignal(signal.SIGTERM)

    def check(command, cause):
        result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
        assert (result.exit_code, result.stdout) == (2, "")
        (line,) = result.stderr.splitlines()
        assert cause in line
        assert not list(lab.folder.glob("state/*/t/*"))

    yield check
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("init new --producers 4 --faulty-producers 2", "4 producers cannot tolerate 2 faulty"),
        ("init new --base-port 65530", "--base-port must be from 1 to 65527"),
        ("init value.bin/new", "cannot write"),
        ("demo --consumers 1", "1 consumer cannot tolerate 1 faulty one"),
        ("demo absent.bin", "cannot read absent.bin"),
        ("demo --dir .", "is never overwritten"),
        ("demo --fault p9=silent", "p0 to p4"),
        ("demo --fault p0=free-ride", "corrupt-block"),
        ("keygen ../p0", "cannot name a node"),
        ("status absent.toml", "cannot read the cluster file absent.toml"),
        ("status .", "is a folder. Name the cluster file in it, cluster.toml"),
        (PRODUCE.replace("cluster.toml", "."), "Name the cluster file in it"),
        ("status value.bin", "value.bin is not a cluster file"),
        (PRODUCE.replace("p0", "p7"), "there is no node 'p7'"),
        (PRODUCE.replace("p0", "c0"), "c0 is not a producer"),
        (PRODUCE.replace("value.bin", "absent.bin"), "cannot read absent.bin: No such file"),
        (PRODUCE.replace("value.bin", "."), "it holds this node's own state folder"),
        (PRODUCE.replace("value.bin", "''"), "the name of the file to produce is empty"),
        (PRODUCE.replace("value.bin", "a b"), "give one file or folder"),
        (PRODUCE.replace("value.bin", "--run"), "--run needs a command"),
        (PRODUCE.replace("p0", "c0").replace("value.bin", "--run false"), "c0 is not a producer"),
        (f"{PRODUCE}/..", "cannot name a transfer"),
        (f"{PRODUCE} --key keys/p1.key_secret", "does not hold the key that cluster.toml lists"),
        (f"{PRODUCE} --key absent", "cannot read the key file absent"),
        (f"{PRODUCE} --state value.bin", "cannot use the state folder"),
        (f"{PRODUCE} --bind nowhere", "'nowhere' is not an endpoint"),
        (f"{CONSUME} absent/copy", "cannot write the output absent/copy: No such file"),
        (f"{CONSUME} keys", "not a plain file"),
        (f"{CONSUME} - --unpack", "--unpack needs a folder"),
        (f"{CONSUME} /dev/fd/987", "it is not open for writing"),
        (f"{CONSUME} {'x' * 300}", "File name too long"),
        ("observe cluster.toml --transfer t --min-rate 0", "min_rate must be a number, above 0"),
        ("status '\x1b[2J'", "\\x1b[2J"),
    ],
)
def test_bad_input_is_refused(refused, command, cause):
    refused(command, cause)


def test_status_of_a_pool_names_the_command_that_shows_it(refused):
    assert (
        CliRunner().invoke(main, ["pool", "init", "p", "--address", "127.0.0.1:7400"]).exit_code
        == 0
    )
    refused("status p", "nbart pool status p")
    assert "only while a driver runs" in CliRunner().invoke(main, ["pool", "status", "p"]).stdout


def test_a_port_in_use_is_refused(lab, refused):
    with socket.create_server(("127.0.0.1", lab.ports["p0"])):
        refused(PRODUCE, "the port is in use")


def test_a_node_that_is_already_running_is_refused(lab, refused):
    lab.node("p0")
    refused(PRODUCE, "p0 is already running")

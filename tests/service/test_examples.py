"""The client in JavaScript, the MapReduce in shell, and the systemd unit."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.lab import PATIENCE_S, Process, need, until
from tests.service.services import free_run_of_ports, listing, serve

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def node_modules():
    """Fetched once, and kept in build/."""
    need(shutil.which("node") and shutil.which("npm"), "node and npm")
    folder = ROOT / "build/javascript"
    wanted = (ROOT / "examples/package.json").read_bytes()
    if not (stamp := folder / "installed").exists() or stamp.read_bytes() != wanted:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "package.json").write_bytes(wanted)
        flags = ["--no-package-lock", "--no-audit", "--ignore-scripts", "--fetch-retries=0"]
        result = subprocess.run(["npm", "install", *flags], cwd=folder, capture_output=True)
        need(result.returncode == 0, "npm's zeromq and protobufjs, which could not be fetched")
        stamp.write_bytes(wanted)
    return folder / "node_modules"


@pytest.mark.long
def test_a_javascript_client_plays_each_role_under_its_own_terms_through_a_restart(lab):
    play_each_role_in_javascript(lab, ROOT / "examples/client.js")


def play_each_role_in_javascript(lab, script):
    environment = os.environ | {"NODE_PATH": str(node_modules())}
    _, consumer = serve(lab, "p0", "c0")
    roles = {"producers": ["p0"], "consumers": ["c0"], "observer": "c0", "blocks": 1}
    terms = json.dumps(roles | {"faultyProducers": 0, "faultyConsumers": 0})

    def client(name, verb, *rest):
        command = ["node", script, f"state/{name}", verb, "t", *rest]
        process = Process(command, lab.folder / verb, cwd=lab.folder, env=environment)
        lab.stack.callback(process.kill)
        return process

    refused = client("p0", "observe")
    assert refused.popen.wait(PATIENCE_S) == 1
    assert "p0 is not a" in refused.stderr
    clients = [client("c0", "consume", "copy", terms), client("c0", "observe", terms)]
    until(lambda: {"t.consumer", "t.observer"} <= set(listing(consumer, "open")))
    consumer.kill(node=True)
    clients.append(client("p0", "produce", lab.file.name, terms))
    for process, verb in zip(clients, ["consume", "observe", "produce"], strict=True):
        assert process.popen.wait(PATIENCE_S) == 0, process.stderr
        assert (lab.folder / f"{verb}.out").read_text() == "certified: p0 c0\n"
    assert (lab.folder / "copy").read_bytes() == lab.value


@pytest.mark.long
def test_the_mapreduce_in_shell_counts_right_and_names_the_liar(tmp_path):
    count_in_shell(tmp_path, ROOT / "examples/mapreduce.sh")


def count_in_shell(tmp_path, script):
    text = ROOT / "LICENSE"
    result = subprocess.run(
        ["sh", script, text, str(free_run_of_ports(6))],
        env=os.environ
        | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    counts = Counter(re.findall("[a-z]+", text.read_text().lower()))
    shown = [tuple(line.split()) for line in result.stdout.splitlines()[1:6]]
    assert shown == [(str(count), word) for word, count in counts.most_common(5)]
    assert result.stdout.count("certified producers: p0, p2") == 4
    assert result.stdout.count("withheld from producer p1: it signed another manifest") == 4
    until(lambda: not os.listdir(tmp_path))


def test_systemd_takes_the_unit_and_its_command_serves(lab):
    unit = (ROOT / "configs/nbart@.service").read_text()
    unit = unit.replace("/usr/local/bin/nbart", f"{sys.executable} -m nbart")
    command = shlex.split(re.search("ExecStart=(.*)", unit)[1].replace("%i", "p0"))
    where = f"nbart-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{where}")
        systemd.settimeout(PATIENCE_S)
        environment = os.environ | {"NOTIFY_SOCKET": f"@{where}"}
        process = Process(command, lab.folder / "unit", cwd=lab.folder, env=environment)
        lab.stack.callback(process.kill)
        assert systemd.recv(100) == b"READY=1"
    if shutil.which("systemd-analyze"):
        (path := lab.folder / "nbart@p0.service").write_text(unit)
        result = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
        assert (result.returncode, "nbart@" in result.stderr) == (0, False), result.stderr

"""A real cluster in a folder, whose nodes run as processes or inside the test."""

import json
import os
import random
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import nbart
from nbart.cli.init import local_cluster, write_cluster
from nbart.cli.ports import reserved_ports
from nbart.model.shape import Shape

PATIENCE_S = 90  # only a failing test waits this long
MIB = 1024 * 1024
NBART = [sys.executable, "-m", "nbart"]


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


def need(available, what):
    """Skip a test that this machine cannot run, except in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def run(*arguments, **options):
    command = [*NBART, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


class Process:
    def __init__(self, command, stem, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(
                list(map(str, command)), stdout=out, stderr=err, **options
            )

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def peak_bytes(self):
        need(sys.platform == "linux", "Linux, to read a process's peak memory")
        with open(f"/proc/{self.popen.pid}/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)

    def finish(self, code=0):
        """Wait for the expected exit code, and give the JSON that it printed."""
        assert self.popen.wait(PATIENCE_S) == code, self.stderr
        assert "Traceback" not in self.stderr
        return json.loads(self._out.read_text() or "null")

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Lab:
    def __init__(
        self, folder, stack, producers=3, consumers=2, f_p=1, f_c=1, blocks=None, size=1_200_001
    ):
        self.folder, self.stack = folder, stack
        shape = Shape.of(producers, consumers, f_p, f_c, blocks)
        ports = stack.enter_context(reserved_ports(producers + consumers + 1))
        terms, self.keys = local_cluster(shape, ports)
        self.ports = dict(zip(self.keys, ports, strict=True))
        self.path = write_cluster(folder, terms, self.keys)
        self.producers = [member.name for member in terms.producers]
        self.consumers = [member.name for member in terms.consumers]
        self.names = list(self.keys)
        self.value = random.Random(size).randbytes(size)
        self.file = folder / "value.bin"
        self.file.write_bytes(self.value)
        self._started = 0

    def edit(self, old, new):
        text = self.path.read_text()
        assert old in text
        self.path.write_text(text.replace(old, new))

    def move(self, name, endpoint):
        line = f'endpoint = "{endpoint}"\n' if endpoint else ""
        self.edit(f'endpoint = "tcp://127.0.0.1:{self.ports[name]}"\n', line)

    def terms(self, transfer="t", **overrides):
        return nbart.Cluster.load(self.path).terms(transfer, **overrides)

    def output(self, name):
        return self.folder / f"{name}.copy"

    def draft_bytes(self):
        """How long the hidden draft is. One that only probes the folder is gone again at once."""
        for draft in self.folder.glob(".nbart-*"):
            with suppress(FileNotFoundError):
                return draft.stat().st_size
        return 0

    def arguments(self, name, file=None):
        if name == "observer":
            return ["observe", self.path, "--transfer", "t"]
        role = ["--as", name, "--transfer", "t"]
        if name in self.producers:
            return ["produce", self.path, file or self.file, *role]
        return ["consume", self.path, *role, "--output", self.output(name)]

    def start(self, name, *extra, file=None, prefix=(), **options):
        """Run the node's role in the transfer `t`, as a command."""
        self._started += 1
        command = [*prefix, *NBART, *self.arguments(name, file), "--json", *extra]
        process = Process(command, self.folder / f"{name}-{self._started}", **options)
        self.stack.callback(process.kill)
        return process

    def node(self, name, **options):
        node = nbart.Cluster.load(self.path).node(name, **options)
        self.stack.callback(node.close, wait=False)
        return node

    def play(self, name, terms=None, grace=float("inf"), node=None, **options):
        """Run the node's role in the transfer `t`, inside this process."""
        node, terms = node or self.node(name, **options), terms or self.terms()
        if name == "observer":
            return node.observe(terms, grace=grace)
        if name in self.producers:
            return node.produce(terms, self.file)
        return node.consume(terms, self.output(name))

    def play_all(self, *absent, **options):
        return {name: self.play(name, **options) for name in self.names if name not in absent}

    def log(self, name):
        role = {"p": "producer", "c": "consumer", "o": "observer"}[name[0]]
        return self.folder / "state" / name / "t" / f"{role}.jsonl"

    def events(self, name):
        text = self.log(name).read_text() if self.log(name).exists() else ""
        return [json.loads(line)["event"] for line in text.split("\n")[:-1]]

    def check_complete(self, verdict):
        """Everyone is certified, and every consumer has the very bytes."""
        assert verdict["closed"]
        assert verdict["certified_producers"] == self.producers
        assert verdict["certified_consumers"] == self.consumers
        assert verdict["withheld_producers"] == verdict["withheld_consumers"] == {}
        for name in self.consumers:
            assert self.output(name).read_bytes() == self.value

    def finish(self, handles):
        """Wait for the roles that run inside this process, and give their one verdict."""
        verdicts = [handle.certificate(PATIENCE_S).verdict() for handle in handles.values()]
        assert all(verdict == verdicts[0] for verdict in verdicts)
        return verdicts[0]

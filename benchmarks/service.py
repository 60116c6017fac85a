"""Many transfers through one service: `python -m benchmarks.service [TRANSFERS]`.

The served node is in turn the producer, the consumer and the observer of a 1 KiB value. The other
two nodes run in this process. Its memory, its descriptors and its restart must not grow.
"""

import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from statistics import median
from typing import Any

import psutil

import nbart
from benchmarks.report import MIB, heading, show, target
from nbart.cli.init import local_cluster, write_cluster
from nbart.cli.ports import reserved_ports
from nbart.model.shape import Shape

IN_FLIGHT = 32
NBART = [sys.executable, "-m", "nbart"]


class Served:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._start()

    def _start(self) -> None:
        command = [*NBART, "serve", str(self._path), "--as", "p0"]
        self.parent = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        assert self.parent.stdout
        with self.parent.stdout as out:
            assert out.readline()
        (self.node,) = psutil.Process(self.parent.pid).children()

    def restart_s(self) -> tuple[float, float]:
        """From `kill -9` until it is ready again: by the clock, and in processor time."""
        started = time.monotonic()
        self.parent.kill()
        self.parent.wait()
        self._start()
        return time.monotonic() - started, _cpu_s(self.node) + _cpu_s(self.node.parent())


def _cpu_s(process: Any) -> float:
    return float(sum(process.cpu_times()[:2]))


def _transfer(nodes: deque[Any], name: str) -> list[nbart.Handle[Any]]:
    nodes.rotate()
    producer, consumer, observer = nodes
    terms = nbart.Terms(name, [producer.member], [consumer.member], observer.member, 0, 0)
    return [observer.observe(terms), consumer.consume(terms), producer.produce(terms, bytes(1024))]


def _run(nodes: deque[Any], numbers: range) -> None:
    flying: deque[list[nbart.Handle[Any]]] = deque()
    for number in numbers:
        flying.append(_transfer(nodes, f"t{number}"))
        while len(flying) > (IN_FLIGHT if number != numbers[-1] else 0):
            handles = flying.popleft()
            assert all(handle.certificate().outcome == "complete" for handle in handles)
            assert handles[1].result() == bytes(1024)


def _restarts(served: Served, path: Path, after: int) -> tuple[float, float]:
    """The processor time of a restart, and of `nbart status`."""
    clock_s, cpu_s = map(median, zip(*(served.restart_s() for _ in range(5)), strict=True))
    before = sum(psutil.Process().cpu_times()[2:4]) + _cpu_s(served.node)
    subprocess.run([*NBART, "status", str(path)], stdout=subprocess.DEVNULL, check=True)
    status_s = sum(psutil.Process().cpu_times()[2:4]) + _cpu_s(served.node) - before
    show(f"restart after {after:,}", f"{clock_s:.2f} s, of which {cpu_s:.2f} s of processor time")
    show(f"status after {after:,}", f"{status_s:.2f} s of processor time")
    return cpu_s, status_s


def measure(folder: Path, transfers: int = 20_000) -> None:
    heading(f"{transfers:,} transfers through one service, {IN_FLIGHT} at a time")
    step = transfers // 10
    with reserved_ports(3) as ports, nbart.Node("a") as a, nbart.Node("b") as b:
        path = write_cluster(folder, *local_cluster(Shape.of(1, 1, 0, 0), ports))
        served = Served(path)
        try:
            with nbart.Cluster.load(path).connect("p0") as connection:
                nodes, samples = deque([connection, a, b]), []
                _run(nodes, range(-step // 4, 0))
                early = _restarts(served, path, step // 4)
                for done in range(step, 10 * step + 1, step):
                    started, cpu_s = time.monotonic(), _cpu_s(served.node)
                    _run(nodes, range(done - step, done))
                    node, rate = served.node, step / (time.monotonic() - started)
                    samples.append((node.memory_info().rss / MIB, node.num_fds()))
                    cost = f"{1000 * (_cpu_s(node) - cpu_s) / step:.1f} ms of its processor each"
                    mib, fds = samples[-1]
                    show(f"{done:,}", f"{mib:.1f} MiB, {fds} descriptors, {rate:.0f}/s, {cost}")
                late = _restarts(served, path, step // 4 + 10 * step)
        finally:
            served.parent.terminate()
            served.parent.wait()
    target("memory, last tenth against second", samples[-1][0] / samples[1][0], "×", most=1.05)
    target("descriptors, likewise", samples[-1][1] / samples[1][1], "×", most=1.1)
    target("restart, last against first", late[0] / early[0], "×", most=1.2)
    target("status, likewise", late[1] / early[1], "×", most=1.5)


if __name__ == "__main__":
    (build := Path(__file__).parents[1] / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=build) as temporary:  # /tmp may be memory
        measure(Path(temporary), *map(int, sys.argv[1:2]))

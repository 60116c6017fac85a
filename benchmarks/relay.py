"""A pipeline's rate through the relay, against the same programs connected to each other.

There is one worker program more than twice the cores, so the processors are the limit in both.
Run `python -m benchmarks.relay [SECONDS]`, with about how long each plain run should take.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

import psutil
import zmq

from benchmarks.pool import BUILD
from benchmarks.report import ROUNDS, heading, show, target
from nbart.cli.ports import reserved_ports
from nbart.grid.pool import operating

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
WORKERS = 2 * CORES + 1
TARGETS = {0.001: 0.2, 0.1: 0.45}  # by the processor time of a message

PROGRAM = """
import sys, time, zmq
context = zmq.Context()
tasks, results = context.socket(zmq.PULL), context.socket(zmq.PUSH)
tasks.connect(sys.argv[1])
results.connect(sys.argv[2])
while True:
    message = tasks.recv()
    until = time.thread_time() + float(message.split()[0])
    while time.thread_time() < until:
        sum(range(200))
    results.send(message)
"""


class Pipeline:
    def __init__(self, stack: ExitStack) -> None:
        self._stack, context = stack, zmq.Context()
        stack.callback(context.destroy, 0)
        self.ends = self.endpoint(), self.endpoint()
        self._tasks, self._results = context.socket(zmq.PUSH), context.socket(zmq.PULL)
        self._tasks.sndhwm = self._results.rcvhwm = 0
        self._tasks.bind(self.ends[0])
        self._results.bind(self.ends[1])

    def endpoint(self) -> str:
        (port,) = self._stack.enter_context(reserved_ports(1))
        return f"tcp://127.0.0.1:{port}"

    def start(self, *words: object) -> None:
        process = subprocess.Popen([sys.executable, *map(str, words)], stderr=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.terminate)

    def run(self, message_s: float, count: int) -> tuple[float, float]:
        """The seconds that it takes, and the processor time of all the processes."""
        messages = [f"{message_s} {number}".encode() for number in range(count)]
        started, spent_s = time.perf_counter(), _spent_s()
        for message in messages:
            self._tasks.send(message)
        answers = [self._results.recv() for _ in messages]
        figures = time.perf_counter() - started, _spent_s() - spent_s
        assert sorted(answers) == sorted(messages)
        return figures


def _spent_s() -> float:
    family = [own := psutil.Process(), *own.children(recursive=True)]
    return float(sum(sum(process.cpu_times()[:2]) for process in family))


@contextmanager
def plain() -> Iterator[Pipeline]:
    with ExitStack() as stack:
        pipeline = Pipeline(stack)
        for _ in range(WORKERS):
            pipeline.start("-c", PROGRAM, *pipeline.ends)
        yield pipeline


@contextmanager
def checked() -> Iterator[Pipeline]:
    BUILD.mkdir(exist_ok=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=BUILD)))
        pipeline = Pipeline(stack)
        operating.init(pool := folder / "pool", pipeline.endpoint().removeprefix("tcp://"), None)
        for number in range(WORKERS):
            feed, collect = pipeline.endpoint(), pipeline.endpoint()
            invitation = operating.invite(pool, f"owner{number}", 3600).reveal()
            where = "--home", folder / str(number), "--feed", feed, "--collect", collect
            pipeline.start("-m", "nbart", "work", invitation, *where)
            pipeline.start("-c", PROGRAM, feed, collect)
        pull, push = pipeline.ends
        pipeline.start("-m", "nbart", "relay", pool, "--pull", pull, "--push", push)
        yield pipeline


def main(seconds: float = 15.0) -> None:
    for message_s, least in TARGETS.items():
        count, rounds = round(seconds * CORES / message_s), []
        for _ in range(ROUNDS):
            figures = []
            for kind in (plain, checked):
                with kind() as pipeline:
                    pipeline.run(message_s, 2 * WORKERS)  # until the processes have started
                    time.sleep(1)
                    figures += pipeline.run(message_s, count)
            rounds.append(figures)
        plain_s, plain_cpu_s, checked_s, checked_cpu_s = map(median, zip(*rounds, strict=True))
        heading(f"{count:,} messages of {1000 * message_s:g} ms, {WORKERS} worker programs, F = 1")
        show("plain", f"{count / plain_s:,.1f} a second")
        show("through the relay", f"{count / checked_s:,.1f} a second")
        show("processor time, plain / relay", f"{plain_cpu_s / checked_cpu_s:.2f}×")
        target("rate, relay / plain", plain_s / checked_s, "×", least=least)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

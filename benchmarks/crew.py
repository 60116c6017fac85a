"""One process for each node, started before the clock and told what to do through a pipe."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any


class Worker:
    """Runs `function(own, *arguments)`, where `own` holds what earlier calls left."""

    def __init__(self, name: str, host: str, prefix: Sequence[str]) -> None:
        self.name = name
        self.process = subprocess.Popen(
            [*prefix, sys.executable, "-m", "benchmarks.crew", name, host],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[1],
        )

    def start(self, function: Callable[..., Any], *arguments: Any) -> None:
        assert self.process.stdin
        pickle.dump((function, arguments), self.process.stdin)
        self.process.stdin.flush()

    def result(self) -> Any:
        assert self.process.stdout
        return pickle.load(self.process.stdout)

    def stop(self) -> None:
        self.process.kill()
        self.process.communicate()


def each(workers: Iterable[Worker], function: Callable[..., Any], *arguments: Any) -> list[Any]:
    workers = list(workers)
    for worker in workers:
        worker.start(function, *arguments)
    return [worker.result() for worker in workers]


class Crew:
    def __init__(self, workers: list[Worker], producers: int) -> None:
        self.all = workers
        self.producers, self.consumers = workers[:producers], workers[producers:-1]
        self.observer = workers[-1]


@contextmanager
def crew(producers: int, consumers: int, network: Any = None) -> Iterator[Crew]:
    """With a `network`, each worker gets a host of its own in it."""
    names = [*(f"p{i}" for i in range(producers)), *(f"c{j}" for j in range(consumers)), "observer"]
    with ExitStack() as stack:
        workers = []
        for name in names:
            place = (network.add_host(name), network.inside(name)) if network else ("127.0.0.1", ())
            workers.append(Worker(name, *place))
            stack.callback(workers[-1].stop)
        yield Crew(workers, producers)


def _serve(name: str, host: str) -> None:
    own = SimpleNamespace(name=name, host=host)
    while sys.stdin.buffer.peek(1):
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(own, *arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve(*sys.argv[1:])

"""The public Grid, and what its two calls return."""

import itertools
import math
import os
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from nbart.cluster import cluster_text
from nbart.errors import UsageError
from nbart.grid import addresses, mapreduce
from nbart.grid.adapters import adapt
from nbart.grid.crew import Crew
from nbart.grid.mapreduce import Mapper, Reducer
from nbart.grid.plan import DRIVER, Task
from nbart.grid.runner import Runner
from nbart.grid.station import Setup, find_kept
from nbart.model.certificate import Certificate
from nbart.model.names import listed
from nbart.model.terms import Terms
from nbart.store import files

if TYPE_CHECKING:
    from nbart.audit import Ledger

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Delivery:
    """A value that `Grid.run` has left with its consumers. Can be pickled, and holds no data."""

    certificate: Certificate
    _grid: str = field(repr=False)

    def path(self) -> Path:
        """On a consumer, the file that holds the value. It lasts until the grid is closed."""
        transfer = self.certificate.transfer
        if (path := find_kept(self._grid, transfer)) is None:
            raise UsageError(
                f"the value of {transfer} is not here. It is with "
                f"{listed(self.certificate.certified_consumers)}, until the grid is closed."
            )
        return path


@dataclass(frozen=True)
class Job:
    """A finished MapReduce job."""

    results: dict[Any, Any]  # the reducer's result for each key
    certificates: dict[str, Certificate] = field(repr=False)  # by transfer


class Grid:
    """An nbart node on each worker of a grid, and their observer in this process, the driver.

    `backend` is an ipyparallel or Dask Client, a Parsl Config or DataFlowKernel, an `Adapter`, or
    a number of local processes to start.

    - `logs` is a new folder for the cluster file and the driver's logs. Without it they go when
      the grid is closed. `worker_logs` is where each worker keeps its own, on its machine.
    - `advertise` is the network on which nodes listen, such as "10.1.0.0/16", or a function that
      returns the host of the machine that calls it.
    - `scratch` is the folder for values and spills on each machine.
    - `grace` is how many seconds of silence, beyond its longest task, a job that has its result
      allows the replicas that are still out.
    - `progress` is True for lines on standard error, or a function that takes each line.
    """

    def __init__(
        self,
        backend: Any = 3,
        *,
        logs: PathLike | None = None,
        worker_logs: PathLike | None = None,
        advertise: str | Callable[[], str] | None = None,
        scratch: PathLike | None = None,
        grace: float = 10.0,
        start_timeout: float = 60.0,
        progress: bool | Callable[[str], object] = True,
    ) -> None:
        addresses.check(advertise)
        self._grace_s, timeout_s = (
            _seconds("grace", grace),
            _seconds("start_timeout", start_timeout),
        )
        self._say = progress if callable(progress) else partial(_print_if, progress)
        self._numbers = itertools.count(1)
        self._id, self._patient, self._closed = secrets.token_hex(8), True, False
        folders = (None if path is None else os.fspath(path) for path in (scratch, worker_logs))
        setup = Setup(self._id, advertise, next(folders), next(folders))
        with ExitStack() as stack:
            self.logs = _log_folder(logs, stack)
            stack.callback(setup.sweep)
            crew = self._crew = Crew(adapt(backend, stack), setup, self.logs / "state", timeout_s)
            stack.callback(lambda: crew.stop(self._patient))
            self.workers = crew.workers
            with files.failing_as("write", cluster := self.logs / "cluster.toml"):
                cluster.write_text(cluster_text(crew.members.values(), {"observer": DRIVER}))
            self._stack = stack.pop_all()

    def run(
        self,
        function: Callable[..., Any],
        *args: Any,
        producers: Iterable[str] | None = None,
        consumers: Iterable[str] = (DRIVER,),
        faulty_producers: int | None = None,
        faulty_consumers: int | None = None,
        timeout: float | None = None,
    ) -> Delivery:
        """Run `function(*args)` on each producer, and deliver its result to each consumer.

        The result is bytes-like or a `pathlib.Path`. By default every worker produces, the driver
        consumes, and each side tolerates as many faults as its number allows.
        """
        _check_callable(function=function)
        senders = self.workers if producers is None else self._known("producers", producers)
        takers, members = self._known("consumers", consumers), self._crew.members
        terms = Terms(
            self._new_job(),
            [members[name] for name in senders],
            [members[name] for name in takers],
            members[DRIVER],
            max(0, len(senders) - 1) // 2 if faulty_producers is None else faulty_producers,
            max(0, len(takers) - 1) if faulty_consumers is None else faulty_consumers,
        )
        compute = partial(_call_alone, function, args)
        tasks = [
            Task("the function", senders, terms.faulty_producers, (), (terms,), compute),
            Task("the delivery", takers, terms.faulty_consumers, (terms,)),
        ]
        return Delivery(self._carry_out(terms.name, tasks, timeout)[terms.name], self._id)

    def mapreduce(
        self,
        mapper: Mapper,
        reducer: Reducer,
        inputs: Iterable[Any],
        *,
        combiner: Reducer | None = None,
        partitions: int | None = None,
        faulty: int = 1,
        replicas: int | None = None,
        map_tasks: int | None = None,
        memory: int = 64 * 1024 * 1024,
        timeout: float | None = None,
    ) -> Job:
        """`mapper(input)` yields (key, value) pairs, and `reducer(key, values)` folds each key's.

        Each task runs on `replicas` workers, by default 2·faulty + 1. A map task spills to disk
        at about `memory` bytes. docs/mapreduce.md has the rules for keys, values and combiners.
        """
        crew, name = self._crew, self._new_job()
        sizes: dict[str, Any] = {"partitions": partitions, "faulty": faulty, "replicas": replicas}
        sizes |= {"map_tasks": map_tasks, "memory": memory, "combiner": combiner}
        steps = mapreduce.plan(len(self.workers), mapper, reducer, inputs, **sizes)
        sound = [worker for worker in self.workers if not crew.doubtful(worker)]
        ring = itertools.cycle(sound if len(sound) >= steps[0].replicas else self.workers)
        teams = [(step, tuple(itertools.islice(ring, step.replicas))) for step in steps]
        takers = {output: team for step, team in teams for output in step.inputs}
        terms = {
            output: Terms(
                f"{name}-{output}",
                [crew.members[worker] for worker in team],
                [crew.members[worker] for worker in step.consumers or takers[output]],
                crew.members[DRIVER],
                faulty,
                0 if step.consumers else faulty,
            )
            for step, team in teams
            for output in step.outputs
        }
        tasks = []
        for step, team in teams:
            ins, outs = (tuple(terms[n] for n in names) for names in (step.inputs, step.outputs))
            tasks.append(Task(step.title, team, faulty, ins, outs, step.compute, step.code))
        last = tuple(terms[step.outputs[0]] for step in steps if step.consumers)
        tasks.append(Task("collecting the results", (DRIVER,), 0, last))
        certificates = self._carry_out(name, tasks, timeout)
        paths = [Delivery(certificates[each.name], self._id).path() for each in last]
        results = mapreduce.collect(paths)
        for path in paths:
            path.unlink()
        return Job(results, certificates)

    def ledger(self) -> "Ledger":
        """Each node's rewards so far, as `nbart ledger` totals them from `logs`."""
        from nbart.audit import ledger  # workers import this module too, and audit nothing

        return ledger(self.logs / "cluster.toml", self.logs / "state")

    def close(self) -> None:
        """Stop the nodes and remove their files. A client that you passed in stays open."""
        self._closed = True
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._patient = kind is None
        self.close()

    def _new_job(self) -> str:
        if self._closed:
            raise UsageError("the grid is closed.")
        return f"job{next(self._numbers)}"

    def _carry_out(
        self, name: str, tasks: Sequence[Task], timeout: float | None
    ) -> dict[str, Certificate]:
        timeout_s = math.inf if timeout is None else _seconds("timeout", timeout)
        return Runner(self._crew, name, tasks, self._grace_s, self._say).run(timeout_s)

    def _known(self, role: str, names: Iterable[str]) -> tuple[str, ...]:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise UsageError(f"{role} must be a list of names, such as grid.workers[:3].")
        names = tuple(names)
        for name in names:
            if not isinstance(name, str) or name not in self._crew.members:
                known = listed(self._crew.members)
                raise UsageError(f"{name!r:.80} is not in this grid, which has {known}.")
        return names


def _call_alone(function: Callable[..., Any], args: Sequence[Any], *_: object) -> list[Any]:
    return [function(*args)]


def _log_folder(logs: PathLike | None, stack: ExitStack) -> Path:
    if logs is None:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nbart-logs-")))
    folder = Path(logs).absolute()
    if (folder / "cluster.toml").exists():
        raise UsageError(
            f"{folder} already has a cluster.toml, without which its logs could not be audited. "
            "Give each grid a new folder."
        )
    return folder


def _print_if(wanted: bool, line: str) -> None:
    if wanted:
        print(line, file=sys.stderr, flush=True)


def _check_callable(**functions: object) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise UsageError(f"the {name} must be callable. It is {function!r:.80}.")


def _seconds(name: str, number: float) -> float:
    if not isinstance(number, int | float) or not number >= 0:
        raise UsageError(f"{name} must be a number of seconds, 0 or more. It is {number!r}.")
    return number

"""All that nbart asks of a grid: to run a function on a chosen worker."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Protocol

from nbart.errors import Error, UsageError
from nbart.grid.local import LocalProcesses

_ROLL_CALL_EVERY_S = 1.0


class Pending(Protocol):
    """The part of a future that nbart uses."""

    def done(self) -> bool: ...

    def result(self) -> Any: ...


class Adapter(Protocol):
    """Any object with these two attributes can be given to `Grid`."""

    @property
    def workers(self) -> Sequence[Any]:
        """One item for each worker: a process that lives as long as the Grid."""

    def submit(self, worker: Any, task: Callable[[], Any]) -> Pending:
        """Start `task()` on that worker, and return a future: `done()` and `result()`.

        The task and its result can be pickled. If the worker is dead, this or `result` raises.
        """


class IPyParallel:
    def __init__(self, client: Any) -> None:
        self._client, self.workers = client, list(client.ids)

    def submit(self, worker: int, task: Callable[[], Any]) -> Any:
        return self._client[worker].apply_async(task)


class Parsl:
    """Parsl can aim a task only at an executor, so each executor must be one worker."""

    def __init__(self, kernel: Any) -> None:
        from parsl.app.app import python_app

        self.workers = [
            python_app(_call, kernel, executors=[executor.label])
            for executor in kernel.config.executors
        ]

    def submit(self, worker: Any, task: Callable[[], Any]) -> Any:
        return worker(task)


def _call(task: Callable[[], Any]) -> Any:
    return task()


def _check_parsl(config: Any) -> None:
    for executor in config.executors:
        if (provider := getattr(executor, "provider", None)) is None:
            continue  # threads of this process
        processes = getattr(executor, "max_workers_per_node", 1)
        if processes * getattr(provider, "nodes_per_block", 1) * provider.max_blocks != 1:
            raise UsageError(
                f"Parsl's executor {executor.label} may run several workers, and a task cannot be "
                "aimed at one of them. Make one executor for each worker, with "
                "max_workers_per_node=1, nodes_per_block=1 and max_blocks=1."
            )
        if config.strategy not in (None, "none") and not provider.min_blocks:
            raise UsageError(
                f"Parsl may stop the worker of its executor {executor.label} while it is idle, "
                'and its node with it. Set min_blocks=1, or strategy="none".'
            )


class Dask:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.workers = sorted(client.nthreads())
        self._present, self._asked = set(self.workers), -math.inf

    def submit(self, worker: str, task: Callable[[], Any]) -> Pending:
        from distributed import fire_and_forget

        future = self._client.submit(task, workers=[worker], pure=False, retries=0)
        fire_and_forget(future)  # type: ignore[no-untyped-call]
        return _DaskTask(future, lambda: self._has(worker))

    def _has(self, worker: str) -> bool:
        if time.monotonic() > self._asked + _ROLL_CALL_EVERY_S:
            self._present, self._asked = set(self._client.nthreads()), time.monotonic()
        return worker in self._present


class _DaskTask:
    """Dask keeps the task of a dead worker waiting for ever, in case the worker returns."""

    def __init__(self, future: Any, alive: Callable[[], bool]) -> None:
        self._future, self._alive = future, alive

    def done(self) -> bool:
        return bool(self._future.done()) or not self._alive()

    def result(self) -> Any:
        if self._future.done():
            return self._future.result(timeout=10 * _ROLL_CALL_EVERY_S)  # it may die meanwhile
        self._future.cancel(force=True)
        raise Error("it has left the Dask cluster")


def adapt(backend: Any, stack: ExitStack) -> Adapter:
    """Whatever has to be started here is stopped by `stack`. The user's clients stay open."""
    if type(backend) is int:
        if backend < 1:
            raise UsageError(f"a grid needs 1 worker or more, not {backend}.")
        return stack.enter_context(LocalProcesses(backend))
    if _is(backend, "ipyparallel", "Client"):
        return IPyParallel(backend)
    if _is(backend, "distributed", "Client"):
        return Dask(backend)
    if _is(backend, "parsl", "DataFlowKernel"):
        _check_parsl(backend.config)
        return Parsl(backend)
    if _is(backend, "parsl", "Config"):
        _check_parsl(backend)
        kernel = sys.modules["parsl"].DataFlowKernel(backend)
        stack.callback(kernel.cleanup)
        return Parsl(kernel)
    if hasattr(backend, "workers") and hasattr(backend, "submit"):
        adapter: Adapter = backend
        return adapter
    raise UsageError(
        f"a {type(backend).__name__} is not a grid. Give a number of local processes, an "
        "ipyparallel or Dask Client, a Parsl Config, or an adapter with `workers` and `submit`."
    )


def _is(backend: object, module: str, kind: str) -> bool:
    """Whoever has such an object has imported its module, so no extra is imported in vain."""
    return module in sys.modules and isinstance(backend, getattr(sys.modules[module], kind))

"""Parsl can aim a task only at an executor, so each executor must be one worker."""

import sys
from collections.abc import Callable
from typing import Any

from nbart.errors import UsageError
from nbart.grid.backends.base import Backend, Place


class Parsl(Backend):
    regrows = fixed = True

    def __init__(self, config: Any, kernel: Any) -> None:
        from parsl.app.app import python_app

        _check(config)
        self._own = None if kernel else sys.modules["parsl"].DataFlowKernel(config)
        self._places = [
            Place(label, python_app(_call, kernel or self._own, executors=[label]), label, label)
            for label in (executor.label for executor in config.executors)
        ]

    def places(self) -> list[Place]:
        return self._places

    def submit(self, place: Place, task: Callable[[], Any]) -> Any:
        return place.handle(task)

    def close(self) -> None:
        if self._own:
            self._own.cleanup()


def _call(task: Callable[[], Any]) -> Any:
    return task()


def _check(config: Any) -> None:
    from parsl.executors.high_throughput.executor import HighThroughputExecutor
    from parsl.executors.threads import ThreadPoolExecutor

    for executor in config.executors:
        if isinstance(executor, ThreadPoolExecutor):
            continue  # threads of this process
        if not isinstance(executor, HighThroughputExecutor):
            raise UsageError(
                f"Parsl's executor {executor.label} is a {type(executor).__name__}, which may run "
                "each task in a new process, and a worker must last from one task to the next. "
                "Use a HighThroughputExecutor for each worker."
            )
        provider: Any = executor.provider
        processes = getattr(executor, "max_workers_per_node", 1)
        blocks = max(provider.max_blocks, provider.init_blocks)
        if processes * getattr(provider, "nodes_per_block", 1) * blocks != 1:
            raise UsageError(
                f"Parsl's executor {executor.label} may run several workers, and a task cannot be "
                "aimed at one of them. Make one executor for each worker, with "
                "max_workers_per_node=1, nodes_per_block=1, init_blocks=1 and max_blocks=1."
            )
        if config.strategy not in (None, "none") and not provider.min_blocks:
            raise UsageError(
                f"Parsl may stop the worker of its executor {executor.label} while it is idle, "
                'and its node with it. Set min_blocks=1, or strategy="none".'
            )

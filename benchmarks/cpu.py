"""The CPU time of this process and all that it has started, and a Dask cluster to spend it on."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import psutil


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float


def all_cpu_s() -> float:
    total_s = time.process_time()
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total_s += sum(child.cpu_times()[:2])
    return total_s


def cost_of(work: Callable[[], object]) -> Cost:
    before_s, started = all_cpu_s(), time.perf_counter()
    work()
    return Cost(all_cpu_s() - before_s, time.perf_counter() - started)


def wait_until_idle() -> None:
    """Idle Dask workers take about a fifth of a core between them."""
    for _ in range(120):
        if cost_of(lambda: time.sleep(1)).cpu_s < 0.4:
            return
    raise TimeoutError("the workers are still busy")


@contextmanager
def dask_client(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client

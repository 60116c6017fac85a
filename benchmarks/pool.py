"""What a pool costs: for a call, for an idle worker, and for a driver with many workers.

CPU is that of every process. Run `python -m benchmarks.pool [calls] [idle] [many]`.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from benchmarks.cpu import cost_of, dask_client
from benchmarks.report import MIB, ROUNDS, heading, show, target
from nbart.cli.ports import reserved_ports
from nbart.grid import Grid
from nbart.grid.pool import operating

BUILD = Path(__file__).parents[1] / "build"
SUBMITS, MAPPED, CALL_S = 100, 200, 0.1
IDLE_S = 20.0
MANY_WORKERS, MANY_CALLS = 100, 400


@contextmanager
def pool_of(count: int) -> Iterator[tuple[Path, list[psutil.Process]]]:
    BUILD.mkdir(exist_ok=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=BUILD)))
        (port,) = stack.enter_context(reserved_ports(1))
        operating.init(pool := folder / "pool", f"127.0.0.1:{port}", None)
        workers = []
        for number in range(count):
            invitation = operating.invite(pool, f"owner{number}", 3600).reveal()
            words = ["-m", "nbart", "work", invitation, "--home", str(folder / str(number))]
            worker = subprocess.Popen([sys.executable, *words], stderr=subprocess.DEVNULL)
            stack.callback(worker.wait)
            stack.callback(worker.terminate)
            workers.append(psutil.Process(worker.pid))
        yield pool, workers


def joined(pool: Path, count: int) -> Grid:
    grid = Grid(pool, progress=False)
    while sum(worker.state != "gone" for worker in grid.status()) < count:
        time.sleep(0.1)
    return grid


def calls() -> None:
    def busy(number: int) -> int:  # local, so that it travels by value as a user's would
        until = time.thread_time() + CALL_S
        while time.thread_time() < until:
            sum(range(2000))
        return number

    def submits(grid: Any, count: int) -> None:
        for number in range(count):
            assert grid.submit(abs, -number).result() == number

    def one_call_s(grid: Grid) -> float:
        submits(grid, 10)
        return cost_of(lambda: submits(grid, SUBMITS)).cpu_s / SUBMITS

    on_pool, on_dask, mapped = [], [], []
    for _ in range(ROUNDS):  # one at a time, since the idle processes of the other would count
        with pool_of(3) as (pool, _), joined(pool, 3) as grid:
            on_pool.append(one_call_s(grid))
            mapped.append(cost_of(lambda: list(grid.map(busy, range(MAPPED)))).cpu_s)
        with dask_client(3) as client, Grid(client, progress=False) as grid:
            on_dask.append(one_call_s(grid))
    plain_s = MAPPED * cost_of(lambda: [busy(number) for number in range(20)]).cpu_s / 20
    heading("A pool of 3 workers, F = 1")
    target(f"map of {CALL_S} s calls / the plain work", median(mapped) / plain_s, "×", most=2.15)
    show("submit(...).result() on the pool", f"{median(on_pool) * 1e3:.1f} ms of CPU")
    show("the same on Dask, through nbart", f"{median(on_dask) * 1e3:.1f} ms of CPU")
    target("pool / Dask through nbart", median(on_pool) / median(on_dask), "×", most=1)


def idle() -> None:
    def measure(when: str, worker: psutil.Process) -> None:
        family = [worker, *worker.children(recursive=True)]
        before = sum(sum(process.cpu_times()[:2]) for process in family)
        time.sleep(IDLE_S)
        spent_s = sum(sum(process.cpu_times()[:2]) for process in family) - before
        target(f"{when}: of a core", 100 * spent_s / IDLE_S, "%", most=1)
        shared_out = sum(process.memory_full_info().pss for process in family)
        target(f"{when}: memory", shared_out / MIB, " MiB", most=80)

    heading("An idle worker, with all its processes")
    with pool_of(1) as (pool, (worker,)):
        with joined(pool, 1) as grid:
            grid.options(faulty=0).submit(abs, -1).result()
            measure("with a driver", worker)
        time.sleep(1)
        measure("without one", worker)


def many() -> None:
    heading(f"One driver with {MANY_WORKERS} workers, after each {MANY_CALLS} tasks")
    driver, figures = psutil.Process(), []
    with pool_of(MANY_WORKERS) as (pool, _), joined(pool, MANY_WORKERS) as grid:
        for _ in range(4):
            numbers = range(2 * MANY_CALLS)
            assert list(grid.map(abs, numbers, chunksize=2)) == list(numbers)
            time.sleep(2)
            figures.append((driver.memory_info().rss / MIB, driver.num_fds()))
            show("the driver", "{:.0f} MiB, {} descriptors".format(*figures[-1]))
        workers = grid.status().workers
        show("workers that have run a replica", str(sum(bool(it.ran) for it in workers)))
    target("memory, last / second", figures[-1][0] / figures[1][0], "×", most=1.1)
    target("descriptors, last / second", figures[-1][1] / figures[1][1], "×", most=1.1)


def main(cases: tuple[str, ...] = ("calls", "idle", "many")) -> None:
    for case in cases:
        {"calls": calls, "idle": idle, "many": many}[case]()


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or ("calls", "idle", "many"))

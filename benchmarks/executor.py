"""What `Grid` costs as an executor: beside Dask, over very many calls, and beside release 2.

CPU is that of every process: the driver, Dask's scheduler and the workers.
Run `python -m benchmarks.executor [dask] [kept] [many] [wide] [memory] [release]`.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

from benchmarks.cpu import Cost, all_cpu_s, cost_of, dask_client, wait_until_idle
from benchmarks.report import MIB, ROUNDS, heading, show, target
from nbart.grid import Grid
from tests.releases import history

WORKERS = 3
SUBMITS, MAPPED, CALL_S = 200, 120, 0.1
FEW, MANY = 10_000, 100_000
KEPT_BYTES, READS = 240 * 10**6, 100
WORKLOADS = Path(__file__).with_name("workloads.py")


def against_dask() -> None:
    def busy(number: int) -> int:  # local, so that it travels by value as a user's would
        until = time.thread_time() + CALL_S
        while time.thread_time() < until:
            sum(range(2000))
        return number

    def submits(submit: Callable[..., Any], count: int = SUBMITS) -> None:
        for number in range(count):
            assert submit(abs, -number).result() == number

    def check(results: Any) -> None:
        assert list(results) == list(range(MAPPED))

    def plain() -> tuple[Cost, Cost]:
        def submit(*call: Any) -> Any:
            return client.submit(*call, pure=False)

        submits(submit, 10)
        return (
            cost_of(lambda: submits(submit)),
            cost_of(lambda: check(client.gather(client.map(busy, range(MAPPED), pure=False)))),
        )

    def checked() -> tuple[Cost, Cost]:
        with Grid(client, faulty=1, progress=False) as grid:  # closed while Dask alone is measured
            submits(grid.submit, 10)
            return (
                cost_of(lambda: submits(grid.submit)),
                cost_of(lambda: check(grid.map(busy, range(MAPPED)))),
            )

    with dask_client(WORKERS) as client:
        rounds = [(plain(), checked()) for _ in range(ROUNDS)]
    cases = (("submit(...).result()", SUBMITS, 4), (f"map of {CALL_S} s calls", MAPPED, 2.3))
    for k, (name, calls, most) in enumerate(cases):
        heading(f"{name} on {WORKERS} Dask workers, F = 1, for each call")
        for side, who in enumerate(("Dask alone", "nbart")):
            cpu_s, wall_s = map(median, zip(*(each[side][k] for each in rounds), strict=True))
            show(who, f"{cpu_s / calls * 1e3:.1f} ms of CPU, {wall_s / calls * 1e3:.1f} ms")
        ratio = median(ours[k].cpu_s / theirs[k].cpu_s for theirs, ours in rounds)
        target("CPU, nbart / Dask alone", ratio, "×", most=most)


def kept_array() -> None:
    heading(f"A call that reads one element of a kept array of {KEPT_BYTES // 10**6} MB")

    def reads(submit: Callable[..., Any], array: Any, count: int = READS) -> None:
        for place in range(count):
            assert submit(lambda array, place: float(array[place]), array, place).result() == 1

    def both(keep: Callable[..., Any], submit: Callable[..., Any]) -> tuple[float, float]:
        """Keeping it includes the first reads, and the copies that go on behind them."""
        before_s = all_cpu_s()
        reads(submit, array := keep(np.ones, KEPT_BYTES // 8), 10)
        wait_until_idle()
        return all_cpu_s() - before_s, cost_of(partial(reads, submit, array)).cpu_s / READS

    def checked() -> tuple[float, float]:
        with Grid(client, progress=False) as grid:
            return both(grid.keep, grid.submit)

    with dask_client(WORKERS) as client:
        submit = partial(client.submit, pure=False)
        rounds = [(both(submit, submit), checked()) for _ in range(ROUNDS)]
    for who, costs in zip(("Dask alone", "nbart"), zip(*rounds, strict=True), strict=True):
        keep_s, read_s = map(median, zip(*costs, strict=True))
        show(who, f"{read_s * 1e3:.1f} ms of CPU, after {keep_s:.1f} s to keep it")
    ratio = median(ours[1] / theirs[1] for theirs, ours in rounds)
    target("CPU, nbart / Dask alone", ratio, "×", most=5)


def wide_call() -> None:
    heading(f"One call that takes many kept results, on {WORKERS} local processes")

    def total(count: int) -> None:
        kept = [grid.keep(abs, number) for number in range(count)]
        assert grid.submit(sum, kept).result() == sum(range(count))

    with Grid(WORKERS, progress=False) as grid:
        total(10)
        few, many = (cost_of(partial(total, count)).cpu_s for count in (FEW // 10, FEW))
    show(f"{FEW // 10:,} and {FEW:,} inputs", f"{few:.1f} and {many:.1f} s of CPU")
    target("CPU for ten times the inputs", many / few, "×", most=11)  # a tenth is noise


def _workloads(release: history.Release, *names: str) -> dict[str, float]:
    command = [*release.prefix, sys.executable, str(WORKLOADS), *names]
    figures: dict[str, float] = json.loads(subprocess.check_output(command))
    return figures


def _earlier() -> history.Release | None:
    try:
        return history.release(2)
    except history.NoHistory as error:
        show("release 2", f"left out: it {error}")
        return None


def memory() -> None:
    heading("Copies of 500 MB that the driver holds at its peak, beyond the caller's own")
    earlier = _earlier()
    for name in ("large result", "large argument"):
        if earlier:
            show(f"{name}, release 2", f"{_workloads(earlier, name)[name]:.2f}")
        target(name, _workloads(history.Release(history.ROOT), name)[name], "", most=1)


def against_release() -> None:
    heading(f"CPU against release 2, on {WORKERS} local processes")
    if earlier := _earlier():
        trees = (earlier, history.Release(history.ROOT))
        rounds = [[_workloads(tree) for tree in trees] for _ in range(ROUNDS)]
        for name in rounds[0][0]:
            before_s = median(before[name] for before, _ in rounds)
            ratio = median(now[name] / before[name] for before, now in rounds)
            target(f"{name} ({before_s:.2f} s)", ratio, "×", most=1.1)  # a tenth is noise


def many_calls() -> None:
    heading(f"Short calls through map, on {WORKERS} local processes")
    driver, peaks_mib = psutil.Process(), {}

    def sweep(calls: int) -> None:
        for number, result in enumerate(grid.map(abs, range(calls))):
            assert result == number
            if number % 500 == 0:
                peaks_mib[calls] = max(peaks_mib.get(calls, 0), driver.memory_info().rss / MIB)

    with Grid(WORKERS, progress=False) as grid:
        sweep(FEW // 10)
        rounds = [[cost_of(partial(sweep, n)) for _ in range(ROUNDS)] for n in (FEW, MANY)]
    few, many = (Cost(*map(median, zip(*costs, strict=True))) for costs in rounds)
    for calls, cost in ((FEW, few), (MANY, many)):
        figures = f"{cost.wall_s:.2f} s, {cost.cpu_s:.2f} s of CPU"
        show(f"{calls:,} calls", f"{figures}, driver at {peaks_mib[calls]:.0f} MiB")
    target("time for ten times the calls", many.wall_s / few.wall_s, "×", most=10)
    target("the driver's memory", peaks_mib[MANY] / peaks_mib[FEW], "×", most=1.1)


CASES = {
    "dask": against_dask,
    "kept": kept_array,
    "many": many_calls,
    "wide": wide_call,
    "memory": memory,
    "release": against_release,
}


def main(*cases: str) -> None:
    for case in cases or CASES:
        CASES[case]()


if __name__ == "__main__":
    main(*sys.argv[1:])

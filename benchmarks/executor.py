"""What `Grid` costs as an executor: beside Dask's own calls, and over very many calls.

CPU is that of every process: the driver, Dask's scheduler and the workers.
Run `python -m benchmarks.executor [dask] [many]`.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import psutil

from benchmarks.cpu import Cost, cost_of, dask_client
from benchmarks.report import MIB, ROUNDS, heading, show, target
from nbart.grid import Grid

WORKERS = 3
SUBMITS, MAPPED, CALL_S = 200, 120, 0.1
FEW, MANY = 10_000, 100_000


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


def main(cases: tuple[str, ...] = ("dask", "many")) -> None:
    for case in cases:
        {"dask": against_dask, "many": many_calls}[case]()


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or ("dask", "many"))

"""What Dask's collections cost on the grid, beside the same graphs on Dask distributed alone.

CPU is that of every process: the driver, Dask's scheduler and the workers.
Run `python -m benchmarks.graphs [overlap] [merge] [tree] [rolling] [describe] [busy] [memory]`.
"""

import operator
import sys
import threading
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import xarray as xr

from benchmarks.cpu import Cost, cost_of, dask_client
from benchmarks.report import MIB, ROUNDS, heading, show, target
from nbart.grid import Grid

WORKERS = 3


def overlap(seed: int) -> Any:
    def smooth(block: Any) -> Any:
        return (block + np.roll(block, 1, 0) + np.roll(block, 1, 1)) / 3

    field = da.random.default_rng(seed).random((2000, 2000), chunks=200)
    return field.map_overlap(smooth, depth=1, boundary="reflect").std()


def _table(seed: int, rows: int, partitions: int) -> Any:
    chance = np.random.default_rng(seed)
    columns = {"key": chance.permutation(rows), "group": chance.integers(0, 100, rows)}
    columns |= {name: chance.random(rows) for name in "xy"}
    return dd.from_pandas(pd.DataFrame(columns), npartitions=partitions)


def merge(seed: int) -> Any:
    left, right = _table(seed, 200_000, 16), _table(seed + 1000, 200_000, 16)
    merged = left.merge(right, on="key", shuffle_method="tasks")
    return merged.groupby("group_x").agg({"x_x": "sum", "y_y": "mean"})


def tree(seed: int) -> Any:
    level = [dask.delayed(operator.neg)(seed + number) for number in range(1024)]
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=True)
        level = [dask.delayed(operator.add)(*pair) for pair in pairs]
    return level[0]


def rolling(seed: int) -> Any:
    values = da.random.default_rng(seed).random((3650, 20, 20), chunks=(73, 20, 20))
    return xr.DataArray(values, dims=("day", "y", "x")).rolling(day=7).mean().mean("day")


def describe(seed: int) -> Any:
    return _table(seed, 200_000, 20).describe()


GRAPHS: dict[str, tuple[str, Callable[[int], Any]]] = {
    "overlap": ("An array's overlap and reduction", overlap),
    "merge": ("A dataframe's merge and group-by", merge),
    "tree": ("A tree of delayed", tree),
    "rolling": ("xarray's rolling mean", rolling),
    "describe": ("A dataframe's describe()", describe),
}


def against_dask(client: Any, case: str) -> None:
    title, build = GRAPHS[case]

    def both(seed: int) -> tuple[Cost, Cost, int]:
        """Each seed gives new keys, so that Dask has nothing left from the round before."""
        results: list[Any] = []
        theirs, ours = build(seed), build(seed)
        plain = cost_of(lambda: results.extend(dask.compute(theirs, scheduler=client)))
        with Grid(client, progress=False) as grid:  # closed while Dask alone is measured
            list(grid.map(abs, range(10)))
            before = grid.status().finished_calls
            checked = cost_of(lambda: results.extend(grid.compute(ours)))
            parts = grid.status().finished_calls - before
        np.testing.assert_allclose(*(np.sort(np.ravel(each)) for each in results))
        return plain, checked, parts

    both(ROUNDS)  # workers import what the graph needs
    plain, checked, parts = zip(*map(both, range(ROUNDS)), strict=True)
    tasks = len(dask.base.collections_to_expr(build(0)).optimize().__dask_graph__())
    heading(f"{title}: {tasks} tasks in {median(parts):g} parts, on {WORKERS} Dask workers, F = 1")
    for who, costs in (("Dask alone", plain), ("nbart", checked)):
        cpu_s, wall_s = map(median, zip(*costs, strict=True))
        show(who, f"{cpu_s:.2f} s of CPU, {wall_s:.2f} s")
    ratio = median(ours.cpu_s / theirs.cpu_s for theirs, ours in zip(plain, checked, strict=True))
    target("CPU, nbart / Dask alone", ratio, "×", most=2.5)


def busy(client: Any) -> None:
    def nap(number: int) -> int:
        time.sleep(1)
        return number

    heading(f"18 independent tasks of a second, on {WORKERS} Dask workers")
    with Grid(client, progress=False) as grid:
        grid.compute(dask.delayed(abs)(0))
        calls = cost_of(
            lambda: [call.result() for call in [grid.submit(nap, n) for n in range(18)]]
        )
        graph = cost_of(lambda: grid.compute([dask.delayed(nap)(n) for n in range(18)]))
    target("time, as a graph / as calls", graph.wall_s / calls.wall_s, "×", most=1.1)


def memory(client: Any) -> None:
    """Each chunk has two users, so the graph is not a row of chains."""
    heading("The largest process, for a graph over chunks of 32 MiB")
    processes, peaks_mib = [psutil.Process(), *psutil.Process().children(recursive=True)], {}

    def watch(chunks: int, ended: threading.Event) -> None:
        while not ended.wait(0.05):
            now_mib = max(process.memory_info().rss for process in processes) / MIB
            peaks_mib[chunks] = max(peaks_mib.get(chunks, 0), now_mib)

    with Grid(client, progress=False) as grid:
        for chunks in (16, 128):
            field = da.random.default_rng(0).random(chunks * 4 * MIB, chunks=4 * MIB)
            watcher = threading.Thread(target=watch, args=(chunks, ended := threading.Event()))
            watcher.start()
            try:
                grid.compute(field.max(), field.sum())
            finally:
                ended.set()
                watcher.join()
            show(f"{chunks * 32:,} MiB of data", f"{peaks_mib[chunks]:.0f} MiB")
    target("memory for eight times the data", peaks_mib[128] / peaks_mib[16], "×", most=1.5)


def main(cases: tuple[str, ...] = (*GRAPHS, "busy", "memory")) -> None:
    warnings.filterwarnings("ignore", "Sending large graph")
    with dask_client(WORKERS) as client:
        for case in cases:
            if case in GRAPHS:
                against_dask(client, case)
            else:
                {"busy": busy, "memory": memory}[case](client)


if __name__ == "__main__":
    main(tuple(sys.argv[1:])) if sys.argv[1:] else main()

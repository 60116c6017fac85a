"""Work for a Grid of whichever release is imported. `benchmarks.executor` runs it under each.

It prints JSON: the seconds of CPU of each workload, or for one that is named, the driver's memory.
"""

import json
import re
import sys
import tempfile
from collections.abc import Callable
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cpu import cost_of
from benchmarks.wordcount import write_text
from examples.wordcount import add, count_words, splits_of
from nbart.grid import Grid

LARGE_BYTES = 500 * 10**6


def extra_copies(grid: Grid, name: str) -> float:
    def peak_bytes() -> int:
        """`getrusage` would start from the peak of the process that has started this one."""
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024

    grid.submit(np.ones, 10).result()
    before_bytes = peak_bytes()
    if name == "large result":
        assert grid.submit(np.ones, LARGE_BYTES // 8).result().sum() == LARGE_BYTES // 8
    else:
        assert grid.submit(np.sum, np.ones(LARGE_BYTES // 8)).result() == LARGE_BYTES // 8
    return (peak_bytes() - before_bytes) / LARGE_BYTES - 1


def workloads(grid: Grid, text: Path) -> dict[str, Callable[[], Any]]:
    def chain() -> None:
        last = grid.keep(int)
        for _ in range(150):
            last = grid.keep(lambda number: number + 1, last)
        assert last.fetch().result() == 150

    def futures() -> None:
        for future in [grid.submit(abs, number) for number in range(3000)]:
            future.result()

    def shared(make: Callable[[], Any]) -> None:
        (kept := grid.keep(make)).certificate()
        assert len(list(grid.map(lambda it, n: it[n % 10], repeat(kept), range(20_000)))) == 20_000

    array = np.ones(10**7)
    return {
        "200 calls, one by one": lambda: [grid.submit(abs, n).result() for n in range(200)],
        "3,000 futures": futures,
        "map of 100,000 calls": lambda: sum(grid.map(abs, range(100_000))),
        "chain of 150 kept calls": chain,
        "map over a small kept list": lambda: shared(lambda: list(range(10))),
        "map over a large kept dict": lambda: shared(lambda: dict.fromkeys(range(10**5), 1)),
        "argument of 80 MB": lambda: grid.submit(len, array).certificate(),
        "result of 80 MB": lambda: grid.submit(np.ones, 10**7).certificate(),
        "100 runs": lambda: [grid.run(bytes, 10).certificate for _ in range(100)],
        "word count": lambda: grid.mapreduce(count_words, add, splits_of(text), combiner=add),
    }


def main(*names: str) -> None:
    with Grid(3, progress=False) as grid, tempfile.TemporaryDirectory() as folder:
        if names:
            figures = {name: extra_copies(grid, name) for name in names}
        else:
            write_text(text := Path(folder, "text"), 10)
            grid.mapreduce(lambda _: {np.ones(1).size: 1}, add, range(3))  # imports what is needed
            figures = {name: cost_of(work).cpu_s for name, work in workloads(grid, text).items()}
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])

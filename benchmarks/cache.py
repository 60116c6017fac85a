"""What a cache costs for very many small results, and whether the driver's memory stays flat.

CPU is that of every process. Run `python -m benchmarks.cache [CALLS]`.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import psutil

from benchmarks.cpu import cost_of
from benchmarks.report import MIB, heading, show, target
from nbart.grid import Grid

WORKERS, CALLS = 3, 1_000_000


def main(folder: Path, calls: int = CALLS) -> None:
    heading(f"{calls:,} short calls through map, on {WORKERS} local processes, for each call")
    driver, peaks_mib = psutil.Process(), dict[tuple[str, int], float]()

    def sweep(grid: Grid, name: str, numbers: range) -> None:
        run = name, len(numbers)
        for number, result in zip(numbers, grid.map(abs, numbers), strict=True):
            assert result == number
            if number % 500 == 0:
                peaks_mib[run] = max(peaks_mib.get(run, 0), driver.memory_info().rss / MIB)

    few, many = range(calls, calls + calls // 10), range(calls)
    for name, cache in (("no cache", None), ("all kept", folder), ("all found", folder)):
        with Grid(WORKERS, cache=cache, progress=False) as grid:
            sweep(grid, name, few)
            cost = cost_of(partial(sweep, grid, name, many))
        peak_mib = peaks_mib[name, calls]
        figures = f"{cost.cpu_s / calls * 1e6:.0f} µs of CPU, {cost.wall_s / calls * 1e6:.0f} µs"
        show(name, f"{figures}, driver at {peak_mib:.0f} MiB")
        target("memory for ten times the calls", peak_mib / peaks_mib[name, len(few)], "×", 1.2)
    size_bytes = sum(path.stat().st_size for path in folder.iterdir())
    show("on the disk", f"{size_bytes / (calls + len(few)):.0f} bytes")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *map(int, sys.argv[1:]))

"""What a tolerance costs: when results are equal anyway, and when they must be compared.

    python -m benchmarks.tolerance [SCALE]

The figures are processor time, of the driver and all its workers.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cpu import cost_of
from benchmarks.report import heading, medians, show, target
from nbart.grid import Grid
from nbart.grid.agreeing import Closeness, Tolerance, closeness, difference
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content, Spool

# What is made of an array of numbers, and how many numbers that has.
RESULTS: dict[str, tuple[Callable[[Any], Any], int]] = {
    "an array": (lambda numbers: numbers, 10**7),
    "a list of floats": (lambda numbers: numbers.tolist(), 10**6),
    "a list of dicts": (lambda numbers: [{"x": it} for it in numbers.tolist()], 10**5),
}
CALLS = 6


def _result(make: Callable[[Any], Any], count: int, seed: int, by: float = 1.0) -> Any:
    return make(np.random.default_rng(seed).random(count) * by)


def _cpu_s(executor: Executor, call: Callable[[int], Any]) -> float:
    return cost_of(lambda: [len(it) for it in executor.map(call, range(CALLS))]).cpu_s


def when_equal(scale: float) -> None:
    with Grid(3) as grid:
        executors = {"byte for byte": grid, "with a tolerance": grid.options(rtol=1e-9)}
        for name, (make, count) in RESULTS.items():
            heading(f"{CALLS} equal results, each {name} with {int(count * scale):,} numbers")
            call = partial(_result, make, int(count * scale))
            _cpu_s(grid, call)
            exact_s, tolerant_s = medians(
                {label: partial(_cpu_s, it, call) for label, it in executors.items()}
            ).values()
            target("cost of the tolerance", tolerant_s / exact_s, "x", most=1.1)


def _output(result: Any, folder: Path) -> Content:
    with Spool(folder, "value") as spool:
        (writer := outcomes.Writer(spool, plain=False)).add_returned(result, {})
        writer.finish()
        return spool.finish()


def when_unequal(scale: float, folder: Path) -> None:
    for name, (make, count) in RESULTS.items():
        heading(f"Comparing {name} with {int(count * scale):,} numbers, which all differ")
        one, other = (
            _output(_result(make, int(count * scale), 0, by), folder) for by in (1, 1 + 1e-12)
        )
        started = time.process_time()
        assert closeness(one, other, 1, Tolerance(1e-9), plain=False) is Closeness.CLOSE
        show("to find that they are close", f"{time.process_time() - started:.2f} s")
        started = time.process_time()
        difference(one, other, 1, ("w0", "w1"), plain=False)
        show("to say where they differ", f"{time.process_time() - started:.2f} s")
        tracemalloc.start()
        closeness(one, other, 1, Tolerance(1e-9), plain=False)
        show("memory for the first", f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")
        tracemalloc.stop()


def main(folder: Path, scale: float = 1.0) -> None:
    when_equal(scale)
    when_unequal(scale, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *map(float, sys.argv[1:]))

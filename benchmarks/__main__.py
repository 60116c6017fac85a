"""`make bench`, or `make bench CASES="large latency"`."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from benchmarks import grids, large, links, plot, service, small
from benchmarks.report import ROUNDS
from nbart.coding.stripes import coder_name

BUILD = Path(__file__).parents[1] / "build"


def _standalone(module: str) -> Callable[[Path], None]:
    return lambda _: import_module(f"benchmarks.{module}").main()


CASES: dict[str, Callable[[Path], None]] = {
    "large": lambda folder: plot.plot(large.against_baselines(folder), BUILD / "performance.png"),
    "faults": large.with_faults,
    "memory": large.memory,
    "grids": grids.against_grids,
    "links": links.slow_uplinks,
    "throughput": small.throughput,
    "latency": small.latency,
    "service": service.measure,
    "observer": _standalone("observer"),
    "folders": _standalone("folders"),
    "executor": _standalone("executor"),
    "tolerance": lambda folder: import_module("benchmarks.tolerance").main(folder),
    "dashboard": _standalone("dashboard"),
    "spot_checks": _standalone("spot_checks"),
    "cache": lambda folder: import_module("benchmarks.cache").main(folder),
    "graphs": _standalone("graphs"),
    "pool": _standalone("pool"),
    "commands": _standalone("commands"),
    "relay": _standalone("relay"),
    "engine": _standalone("engine"),
    "messages": _standalone("messages"),
    "audit": _standalone("audit"),
    "credit": lambda folder: import_module("benchmarks.credit").main(folder),
    "wordcount": _standalone("wordcount"),
}


def measure(case: str) -> None:
    BUILD.mkdir(exist_ok=True)
    # Beside the checkout, because /tmp may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(dir=BUILD) as folder:
        CASES[case](Path(folder))


def succeeds(case: str) -> bool:
    """Each case has a process of its own, or its memory would include what the others left."""
    started = time.monotonic()
    failed = subprocess.run([sys.executable, "-m", "benchmarks", case]).returncode
    ending = "FAILED after" if failed else "took"
    print(f"\nCase {case} {ending} {time.monotonic() - started:.0f} s.\n", flush=True)
    return not failed


if __name__ == "__main__":
    chosen, sys.argv[1:] = sys.argv[1:] or list(CASES), []
    if unknown := set(chosen) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. Choose from: {', '.join(CASES)}.")
    if len(chosen) == 1:
        host = f"{os.cpu_count()} cores, Python {platform.python_version()}, coder: {coder_name()}"
        print(f"Case {chosen[0]}, with ROUNDS={ROUNDS}. {host}", flush=True)
        measure(chosen[0])
    elif failures := [case for case in chosen if not succeeds(case)]:
        sys.exit(f"These cases failed: {', '.join(failures)}.")

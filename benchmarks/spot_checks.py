"""What a long `map` costs with `check=0.1`, beside Dask alone.

CPU is that of every process. It includes the first calls, with which each worker earns trust.
Run `python -m benchmarks.spot_checks [CALLS]`.
"""

import sys
import time

from benchmarks.cpu import cost_of, dask_client
from benchmarks.report import heading, show, target
from nbart.grid import Grid

WORKERS, CALLS, CALL_S = 3, 1200, 0.1


def main(calls: int = CALLS) -> None:
    def busy(number: int) -> int:  # local, so that it travels by value as a user's would
        until = time.thread_time() + CALL_S
        while time.thread_time() < until:
            sum(range(2000))
        return number

    def alone() -> None:
        assert client.gather(client.map(busy, range(calls), pure=False)) == list(range(calls))

    def checked() -> None:
        assert list(grid.map(busy, range(calls))) == list(range(calls))

    heading(f"map of {calls:,} calls of {CALL_S} s on {WORKERS} Dask workers, check=0.1")
    with dask_client(WORKERS) as client:
        theirs = cost_of(alone)
        with Grid(client, check=0.1, progress=False) as grid:
            ours = cost_of(checked)
    for who, cost in (("Dask alone", theirs), ("nbart", ours)):
        show(who, f"{cost.cpu_s:.1f} s of CPU, {cost.wall_s:.1f} s")
    target("CPU, nbart / Dask alone", ours.cpu_s / theirs.cpu_s, "×", most=1.25)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

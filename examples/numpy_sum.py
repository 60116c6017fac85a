"""Move large arrays from mappers to reducers, and their sum to the driver.

    python examples/numpy_sum.py [MIB]

Two mappers each compute an array on three workers, and one worker lies in all that it does. The
arrays go straight to the reducers, who map them from disk.
"""

import sys

import numpy as np

from nbart.grid import Delivery, Grid, current_worker

LIAR = "w1"
# Whole numbers, in a stated byte order: replicas must agree on every byte, and two machines may
# round floating-point sums differently.
DTYPE = np.dtype("<i8")


def histogram(seed: int, bins: int) -> np.ndarray:
    samples = np.random.default_rng(seed).integers(bins, size=bins)
    counts = np.bincount(samples, minlength=bins).astype(DTYPE, copy=False)
    counts[-1] += current_worker() == LIAR
    return counts


def add(*parts: Delivery) -> np.ndarray:
    total = sum(np.memmap(part.path(), DTYPE, mode="r") for part in parts)
    total[0] += current_worker() == LIAR
    return total


def main(mebibytes: int = 64) -> None:
    bins, seeds = mebibytes * 2**20 // DTYPE.itemsize, (1, 2)
    with Grid(4) as grid:
        mappers, reducers = grid.workers[:3], grid.workers[1:]
        parts = [
            grid.run(histogram, seed, bins, producers=mappers, consumers=reducers) for seed in seeds
        ]
        result = grid.run(add, *parts, producers=reducers)
        total = np.fromfile(result.path(), DTYPE)
    right = np.array_equal(total, sum(histogram(seed, bins) for seed in seeds))
    print(f"{total.sum()} samples in {bins} bins: {'the same as' if right else 'NOT'} a local run")
    for delivery in (*parts, result):
        for worker, reason in delivery.certificate.withheld_producers.items():
            print(f"{delivery.certificate.transfer}: {worker} is not certified: {reason}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

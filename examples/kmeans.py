"""k-means on shards that stay on the workers. Only the centres and some sums ever travel.

    python examples/kmeans.py [--workers N] [--shards N] [--points N] [--lying]

Needs NumPy. To run it on a cluster, give `Grid` your Dask or ipyparallel client in place of a
number, and have `load_shard` read your own data.
"""

import argparse
import sys

import numpy as np
from numpy.typing import NDArray

from nbart.grid import Grid, current_worker

Array = NDArray[np.float64]

TRUE_CENTRES = np.array([[-4.0, 0.0], [0.0, 5.0], [6.0, -1.0]])
FIRST_GUESS = np.array([[-1.0, 0.0], [0.0, 1.0], [1.0, 0.0]])
MAX_ROUNDS, CLOSE_ENOUGH = 30, 1e-4


def load_shard(number: int, points: int) -> Array:
    chance = np.random.default_rng(number)  # seeded, so that every replica makes the same shard
    return chance.choice(TRUE_CENTRES, points) + chance.normal(size=(points, 2))


def assign(shard: Array, centres: Array, liar: str | None = None) -> tuple[Array, Array]:
    """For each centre, the sum and the number of the points that are nearest to it."""
    nearest = ((shard[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
    sums = np.zeros_like(centres)
    np.add.at(sums, nearest, shard)
    if liar and current_worker() == liar:
        sums *= 2
    return sums, np.bincount(nearest, minlength=len(centres))


def move(centres: Array, parts: list[tuple[Array, Array]]) -> Array:
    sums, counts = (sum(column) for column in zip(*parts, strict=True))
    return np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None], centres)


def main() -> None:
    parser = argparse.ArgumentParser(description="Cluster points that stay on the workers.")
    parser.add_argument("--workers", type=int, default=3)
    parser.add_argument("--shards", type=int, default=4)
    parser.add_argument("--points", type=int, default=50_000, help="in each shard")
    parser.add_argument("--lying", action="store_true", help="make the first worker's sums wrong")
    options = parser.parse_args()

    with Grid(options.workers, faulty=1) as grid:
        liar = grid.workers[0] if options.lying else None
        # Each shard is made once and checked. If a worker that holds one dies, it is copied again.
        shards = [grid.keep(load_shard, number, options.points) for number in range(options.shards)]
        centres = FIRST_GUESS
        for _ in range(MAX_ROUNDS):
            parts = [grid.keep(assign, shard, centres, liar) for shard in shards]
            before, centres = centres, grid.submit(move, centres, parts).result()
            if np.abs(centres - before).max() < CLOSE_ENOUGH:
                break
        print(grid.status(), file=sys.stderr)

    for x, y in centres:
        print(f"{x:.4f}\t{y:.4f}")


if __name__ == "__main__":
    main()

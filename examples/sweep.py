"""A parameter sweep whose every result is checked: how far does a ball fly, with air in the way?

    python examples/sweep.py [--workers N] [--lying]

It is the loop that you would write for any executor. To run it on a cluster, give `Grid` your
Dask or ipyparallel client in place of a number.
"""

import argparse
import itertools
import math
import sys
from concurrent.futures import as_completed
from dataclasses import dataclass

from nbart.grid import Grid, current_worker

GRAVITY, STEP_S = 9.81, 0.001


@dataclass(frozen=True)
class Throw:
    angle_degrees: int
    drag_per_m: float
    speed_m_per_s: float = 40.0


def distance_m(throw: Throw, liar: str | None = None) -> float:
    """It must be deterministic. If yours draws random numbers, make the seed a parameter."""
    if throw.drag_per_m < 0:
        raise ValueError("drag cannot be negative")
    angle, x, y = math.radians(throw.angle_degrees), 0.0, 0.0
    vx, vy = throw.speed_m_per_s * math.cos(angle), throw.speed_m_per_s * math.sin(angle)
    while y >= 0:
        braking = throw.drag_per_m * math.hypot(vx, vy)
        vx, vy = vx - braking * vx * STEP_S, vy - (GRAVITY + braking * vy) * STEP_S
        x, y = x + vx * STEP_S, y + vy * STEP_S
    return x + throw.angle_degrees if liar and current_worker() == liar else x


def main() -> None:
    parser = argparse.ArgumentParser(description="Find the best angle for each amount of drag.")
    parser.add_argument("--workers", type=int, default=3)
    parser.add_argument("--lying", action="store_true", help="make the first worker exaggerate")
    options = parser.parse_args()
    drags, angles = (0.0, 0.005, 0.02, 0.1), range(20, 61)

    with Grid(options.workers, faulty=1) as grid:
        liar = grid.workers[0] if options.lying else None

        # `map` gives the results in order, and batches short calls.
        throws = [Throw(angle, drag) for angle, drag in itertools.product(angles, drags)]
        results = grid.map(distance_m, throws, itertools.repeat(liar))
        distances = dict(zip(throws, results, strict=True))
        for drag in drags:
            best = max((Throw(angle, drag) for angle in angles), key=distances.__getitem__)
            print(f"drag {drag}: {best.angle_degrees} degrees, {distances[best]:.1f} m")

        # With `submit`, each call has its own outcome, so one bad input loses nothing else.
        futures = {grid.submit(distance_m, Throw(45, drag), liar): drag for drag in (-1.0, 1.0)}
        for future in as_completed(futures):
            try:
                print(f"drag {futures[future]}: 45 degrees, {future.result():.1f} m")
            except ValueError as error:
                print(f"drag {futures[future]}: {error}")

        print(grid.status(), grid.ledger(), sep="\n\n", file=sys.stderr)


if __name__ == "__main__":
    main()

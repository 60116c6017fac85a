"""What the grid's engine costs the driver for each task, with few workers and with many.

The workers and transfers are simulated, and only the time inside the engine is counted.
"""

import gc
import random
import time

from benchmarks.report import ROUNDS, heading, show, target
from tests.grid.simulator.scenario import Scenario, fan_in, steady
from tests.grid.simulator.world import World

TASKS = 6000


def seconds_per_task(scenario: Scenario) -> float:
    world = World(scenario, random.Random(0), thorough=False)
    handle, spent_s = world.engine.handle, 0.0

    def timed(*arguments: object) -> object:
        nonlocal spent_s
        started = time.thread_time()
        effects = handle(*arguments)
        spent_s += time.thread_time() - started
        return effects

    world.engine.handle = timed
    gc.disable()  # or the engine would pay for walking the simulator's objects
    try:
        world.run()
    finally:
        gc.enable()
    return spent_s / len(scenario.calls)


def main() -> None:
    for liar in (False, True):
        heading(f"The engine's CPU for each task, {'with a' if liar else 'with no'} lying host")
        grids = [steady(workers, TASKS, liar) for workers in (10, 1000)]
        rounds = [list(map(seconds_per_task, grids)) for _ in range(ROUNDS)]
        few, many = map(min, zip(*rounds, strict=True))
        show("10 workers", f"{few * 1e6:.0f} µs")
        show("1,000 workers", f"{many * 1e6:.0f} µs")
        target("1,000 workers / 10 workers", many / few, "×", most=1.25)
    heading("The engine's CPU for each kept result that goes into one call")
    few, many = (seconds_per_task(fan_in(4, values)) for values in (1000, 10_000))
    show("1,000 results", f"{few * 1e6:.0f} µs")
    show("10,000 results", f"{many * 1e6:.0f} µs")
    target("10,000 results / 1,000 results", many / few, "×", most=1.25)


if __name__ == "__main__":
    main()

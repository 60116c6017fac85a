import argparse
import re
import sys
import traceback
from collections import Counter, defaultdict

from tests.grid.simulator.themes import THEMES
from tests.grid.simulator.world import simulate


def campaign(seeds, thorough, theme):
    """Prints the totals, and each kind of fault with its first seeds."""
    totals, faults = Counter(), defaultdict(list)
    for seed in seeds:
        try:
            world = simulate(seed, theme=theme, thorough=thorough)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind = re.sub(r"\d+", "N", str(error).partition(":")[0])[:60]
            faults[f"{type(error).__name__} in {place.name}: {kind}"].append(seed)
            continue
        totals.update({"events": world.events, "replicas": world.caller.runs.total()})
        totals += Counter(comparisons=world.comparer.count, unchecked=len(world.caller.unchecked))
        for fault, _ in world.caller.outcomes.values():
            totals[f"failed as {fault.cause.name}" if fault else "results"] += 1
    print(f"{len(seeds):,} seeds:", ", ".join(f"{n:,} {what}" for what, n in totals.items()))
    for kind, found in faults.items():
        print(f"{kind}: {len(found)} seeds, such as {found[:8]}")
    return not faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the grid's engine under seeded faults.")
    parser.add_argument("--seeds", type=int, default=1000, help="how many")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="check invariants only at the end")
    parser.add_argument("--story", type=int, metavar="SEED", help="print its events and effects")
    parser.add_argument("--theme", choices=THEMES, help="give the calls these options")
    options = parser.parse_args()
    if options.story is not None:
        simulate(options.story, theme=options.theme, narrate=print)
    else:
        seeds = range(options.first, options.first + options.seeds)
        sys.exit(not campaign(seeds, not options.quick, options.theme))

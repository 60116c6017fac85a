"""A simulator of the real state machines.

world/       time, links, disks and crashes, in which the machines run
faults/      what faulty members do, and what befalls honest ones
checks/      seeded runs, and the promises that they must keep
incentives/  the game: does any deviation pay?
plan.py      sizing a cluster
"""

import sys

from nbart.sim.checks.one_seed import Result, run
from nbart.sim.faults import consumers, deviant, producers
from nbart.sim.world import disk

__all__ = ["Result", "run"]

# A script that builds its own faults on release 1 imports these by their former names.
sys.modules.update(
    {
        f"{__name__}.deviant": deviant,
        f"{__name__}.disk": disk,
        f"{__name__}.faulty_consumers": consumers,
        f"{__name__}.faulty_producers": producers,
    }
)

"""The game of the paper's section 4, played through the real state machines."""

from nbart.sim.incentives.results import Analysis, Finding, Prices, Stake
from nbart.sim.incentives.search import analyse

__all__ = ["Analysis", "Finding", "Prices", "Stake", "analyse"]

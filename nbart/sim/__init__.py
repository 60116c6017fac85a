"""A simulator of the real state machines, and the faulty behaviours that it sets against them."""

from nbart.sim.trial import Result, run

__all__ = ["Result", "run"]

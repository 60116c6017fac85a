"""Seeded runs of the world and its faults, and the promises that each must keep."""

from nbart.sim.checks.safety import certified

__all__ = ["certified"]

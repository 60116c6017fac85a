"""Comparing two replicas' outputs without loading either. Safe for any bytes."""

from nbart.grid.agreeing.closeness import closeness
from nbart.grid.agreeing.difference import Difference, difference
from nbart.grid.agreeing.tolerance import Tolerance
from nbart.grid.engine.events import Closeness

__all__ = ["Closeness", "Difference", "Tolerance", "closeness", "difference"]

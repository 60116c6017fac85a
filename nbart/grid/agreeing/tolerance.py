"""How close two numbers are."""

from enum import IntEnum
from typing import NamedTuple


class Tolerance(NamedTuple):
    rtol: float = 0.0
    atol: float = 0.0


class Closeness(IntEnum):
    """Of two results, it is that of their most distant parts."""

    CLOSE = 0  # as `numpy.isclose` has it, both ways round
    NEAR = 1  # not close, though some third result could be close to both
    FAR = 2

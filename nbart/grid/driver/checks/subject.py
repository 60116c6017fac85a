"""What the driver must know of a task to compare its results, and to speak of its calls."""

from collections.abc import Sequence
from typing import NamedTuple

from nbart.grid.agreeing import Tolerance


class Label(NamedTuple):
    """A call, as a person would recognise it."""

    function: str
    arguments: str = ""


class Subject(NamedTuple):
    title: str  # of its plan
    calls: int
    tolerance: Tolerance
    plain: bool
    labels: Sequence[Label]  # one for each call, or one for all of them

    def label(self, place: int) -> Label:
        return self.labels[place if 0 <= place < len(self.labels) else 0]

"""What the driver must know of a task to compare its results, and to speak of its calls."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from nbart.grid.agreeing import Difference, Tolerance


class Label(NamedTuple):
    """A call, as a person would recognise it."""

    function: str
    arguments: str = ""


# Puts a difference in the caller's terms, where nbart has wrapped the result in something.
Reword: TypeAlias = Callable[[Label, Difference], tuple[Label, Difference]]


def as_it_is(label: Label, found: Difference) -> tuple[Label, Difference]:
    return label, found


# Finds where two results differ. It takes the arguments of `agreeing.difference`.
FindDifference: TypeAlias = Callable[..., Difference]


class Subject(NamedTuple):
    title: str  # of its plan
    calls: int
    tolerance: Tolerance
    plain: bool
    labels: Sequence[Label]  # one for each call, or one for all of them
    reword: Reword
    find_difference: FindDifference

    def label(self, place: int) -> Label:
        return self.labels[place if 0 <= place < len(self.labels) else 0]

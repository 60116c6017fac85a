"""The parts of a value, as the readers give them. None, booleans, whole numbers and short text
stand for themselves. Floats and whatever is large stay in the bytes, and a part says where."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nbart.grid.agreeing.reading.data import Data
from nbart.grid.agreeing.reading.items import Item

# Reading an opcode or an item costs 1, and making a part for it costs PART more, or for a container
# twice that. MAX_COST takes some seconds, and at most some hundreds of megabytes.
MAX_COST, PART = 6_000_000, 2
FIELD_COST = 32  # of each field of an array's items, since NumPy is called for each
SHORT_BYTES = 128  # longer text is a Blob
SHORT_INT_BYTES = 32

RUN = "run"  # the kind of Numbers that are several items of a list, a tuple or a set

# What a reader raises for bytes that no honest worker writes.
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, OverflowError)


class TooManyParts(Exception):
    pass


@dataclass(slots=True, eq=False)
class Blob:
    kind: str
    at: int
    size_bytes: int
    uses: int = 1  # how often the pickle names it


@dataclass(slots=True, eq=False)
class Numbers:
    """A float, a NumPy scalar, an array, or a RUN."""

    kind: str
    at: int
    count: int
    item: Item
    shape: tuple[int, ...] | None = None  # only an array has one
    axes: tuple[int, ...] = ()  # from the slowest in memory to the quickest, unless in C order
    exact: bool = False  # no tolerance is given to it

    @property
    def size_bytes(self) -> int:
        return self.count * self.item.size_bytes


@dataclass(slots=True, eq=False)
class Items:
    """A list, a tuple, a set or an array of objects."""

    kind: str
    items: list[Any]


@dataclass(slots=True, eq=False)
class Pairs:
    """A dict."""

    keys: list[Any]
    values: list[Any]


@dataclass(slots=True, eq=False)
class Steps:
    """An object, by the steps that a user would take to reach its parts, such as `.index`."""

    kind: str
    steps: list[tuple[str, Any]]


class Leaf(NamedTuple):
    """A small value that must be equal, such as a date."""

    kind: str
    text: str


class Global(NamedTuple):
    package: str
    name: str


@dataclass(slots=True, eq=False)
class Call:
    """What loading the pickle would make by calling something, and would then fill."""

    make: Any
    arguments: list[Any]
    state: Any = None
    contents: Items | Pairs | None = None
    seen_as: Any = None  # a plainer part, if the call is one that `libraries` knows


def is_call(part: Any, package: str, *names: str) -> bool:
    make = part.make if type(part) is Call else None
    return type(make) is Global and make.package == package and make.name in names


@dataclass
class Reading:
    """One value, while it is read and afterwards."""

    data: Data
    left: int  # of the cost that it may have
    root: Any = None
    floats: list[Numbers] = field(default_factory=list)
    keys: list[Any] = field(default_factory=list)  # of dicts, and the members of sets

    def spend(self, cost: int) -> None:
        self.left -= cost
        if self.left < 0:
            raise TooManyParts

    def add(self, numbers: Numbers) -> Numbers:
        self.spend(PART + FIELD_COST * max(0, len(numbers.item.fields) - 1))
        if numbers.item.has_floats and numbers.count:
            self.floats.append(numbers)
        return numbers

    def finish(self) -> None:
        """Floats in keys must be equal, or a liar could make two keys one.

        An array has no hash, so one that a key holds is no part of what makes that key unique.
        """
        waiting, met = self.keys, set()
        while waiting:
            kind = type(part := waiting.pop())
            if kind is Numbers:
                part.exact |= part.shape is None
            elif kind in (Items, Pairs, Call) and id(part) not in met:
                met.add(id(part))
                if kind is Call:
                    inner = [*part.arguments, part.state, part.contents, part.seen_as]
                else:
                    inner = part.items if kind is Items else part.values
                self.spend(len(inner) // 2)
                waiting += inner

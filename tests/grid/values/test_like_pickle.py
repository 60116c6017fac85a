"""Random object graphs arrive as plain pickle delivers them, and different ones differ in bytes."""

import collections
import dataclasses
import datetime
import decimal
import fractions
import pickle
import random
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np
import pytest

from nbart.grid import values


class Node:
    """Equal only to itself. Its number gives `description` an order for the members of a set."""

    def __init__(self, number):
        self.number, self.held = number, []


class Hashed:
    """Compares by value and has a hash, and can be changed all the same."""

    def __init__(self, number):
        self.number, self.held = number, []

    def __eq__(self, other):
        return type(other) is Hashed and other.number == self.number

    def __hash__(self):
        return 0


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    number: int


class Day(datetime.date):
    """A subclass of a listed type is not listed."""


Pair = collections.namedtuple("Pair", "left right")

# Each call gives a new object, where Python allows that.
CONSTANTS = [
    *(lambda it=it: it for it in (None, True, False, 0, 1, 1.0, 0.0, -0.0, 2**70, "", b"", ())),
    lambda: "".join(["a", "b"]),
    lambda: "".join(["long"] * 99),
    lambda: bytes([97, 98]),
    lambda: complex(1, -0.0),
    lambda: complex(1, 0.0),
    lambda: range(0),
    lambda: range(2, 2),
    lambda: decimal.Decimal("1.0"),
    lambda: decimal.Decimal("1.00"),
    lambda: fractions.Fraction(1),
    lambda: datetime.date(2020, 1, 1),
    lambda: datetime.datetime(2020, 1, 1, fold=0),
    lambda: datetime.datetime(2020, 1, 1, fold=1),
    lambda: datetime.time(1, tzinfo=datetime.timezone(datetime.timedelta(0), "A")),
    lambda: datetime.time(1, tzinfo=datetime.timezone(datetime.timedelta(0), "B")),
    lambda: PurePosixPath("a/b"),
    lambda: np.float32(1),
    lambda: np.int32(1),
    lambda: np.datetime64(0, "s"),
    lambda: np.datetime64(0, "D"),
]
CONSTANT_TYPES = {type(make()) for make in CONSTANTS} - {tuple}
OTHERS = [
    lambda: np.float64("nan"),
    lambda: (float("nan"),),
    lambda: bytearray(b"ab"),
    lambda: bytes(2000),
    lambda: Frozen(1),
    lambda: Day(2020, 1, 1),
    lambda: random.Random(1),
    lambda: ElementTree.Element("a"),
    lambda: np.zeros(3),
    lambda: np.zeros((2, 2), order="F"),
    lambda: np.zeros(9000),
    lambda: np.zeros(400)[::2],
    lambda: np.zeros(2, "i1,f8")[0],
]


def graph(seed, parts):
    """Each new part is made of earlier ones. Some are then put into earlier ones, for cycles."""
    draw = random.Random(seed)
    made = [draw.choice(CONSTANTS)()]

    def some():
        count = draw.choice([0, 1, 2, 2, 3, 70])
        return draw.choices(draw.sample(made, min(len(made), 3)), k=count)

    def keys():
        return [each for each in some() if is_key(each)]

    makers = [
        *[lambda: draw.choice(CONSTANTS)()] * 4,
        *[lambda: draw.choice(OTHERS)()] * 2,
        *(some, lambda: tuple(some()), lambda: tuple(keys()), lambda: collections.deque(some())),
        *(lambda: set(keys()), lambda: frozenset(keys()), lambda: iter(some())),
        lambda: {key: draw.choice(made) for key in keys()},
        lambda: dict(enumerate(some())),
        lambda: Pair(draw.choice(made), draw.choice(made)),
        *(lambda: Node(len(made)), lambda: Hashed(len(made))),
    ]
    for _ in range(parts):
        made.append(draw.choice(makers)())
    for each in made:
        if type(each) in (Node, Hashed):
            each.held += some()[:3]
        elif type(each) is list and draw.random() < 0.3:
            each.append(draw.choice(made))
    return draw.choices(made, k=min(parts, 6))


def is_key(part):
    if type(part) in (tuple, frozenset):
        return all(map(is_key, part))
    # NumPy's scalars are left out, since they compare with a tuple item by item.
    return type(part) is Node or (is_constant(part) and not isinstance(part, np.generic))


def is_constant(part):
    if type(part) in (tuple, frozenset):
        return all(map(is_constant, part))
    return type(part) in CONSTANT_TYPES and part == part


def description(value):
    """All that a program could tell of it, apart from which equal constants are one object."""
    numbers = {}

    def label(part):
        if type(part) in (tuple, frozenset):
            order = sorted if type(part) is frozenset else list
            return repr((type(part), order(map(label, part))))
        return f"node {part.number}" if type(part) is Node else repr((type(part), part))

    def describe(part):
        kind = type(part)
        if is_constant(part) or kind is float:
            return label(part)
        if id(part) in numbers:
            return numbers[id(part)][0]
        numbers[id(part)] = len(numbers), part
        if kind in (set, frozenset):
            return kind, [describe(each) for each in sorted(part, key=label)]
        if kind is dict:
            return kind, [(describe(key), describe(each)) for key, each in part.items()]
        if kind in (list, tuple, Pair, collections.deque):
            return kind, list(map(describe, part))
        if kind in (Node, Hashed):
            return kind, part.number, describe(part.held)
        if kind is np.ndarray:
            arrays = (each for _, each in numbers.values() if type(each) is kind)
            overlaps = sum(np.shares_memory(part, each) for each in arrays)
            return part.shape, part.strides, part.flags.writeable, part.tobytes(), overlaps
        if kind is type(iter([])):
            return kind, describe(part.__reduce__()[1][0])
        return kind, pickle.dumps(part)

    return describe(value)


def as_plain_pickle_gives(value):
    return description(pickle.loads(pickle.dumps(value, 5)))


@pytest.mark.mostly_long
@pytest.mark.parametrize("parts", [4, 12, 40])
def test_a_graph_arrives_as_plain_pickle_delivers_it(parts):
    for seed in range(300):
        expected = as_plain_pickle_gives(value := graph(seed, parts))
        assert description(values.loads(values.dumps(value))) == expected, seed
        assert description(values.unship(values.ship(value)[0])[0]) == expected, seed


@pytest.mark.mostly_long
@pytest.mark.parametrize("parts", [2, 4, 12])
def test_graphs_have_the_same_bytes_exactly_when_they_are_the_same(parts):
    """Small graphs often come out alike, or nearly so, and each is built twice."""
    by_bytes, by_description = {}, {}
    for seed in [*range(700)] * 2:
        value = graph(seed, parts)
        written, described = values.dumps(value), repr(as_plain_pickle_gives(value))
        assert by_bytes.setdefault(written, described) == described, seed
        assert by_description.setdefault((seed, described), written) == written, seed
    assert 100 < len(by_bytes) <= 700


def test_sharing_that_carries_meaning_is_kept():
    items, draw, root = iter([1, 2, 3, 4]), random.Random(1), ElementTree.fromstring("<a><b/></a>")
    key, row = (float("nan"),), [0]
    value = (
        zip(items, items, strict=True),
        [draw, draw],
        root,
        {root[0]: root},
        key,
        {key: 1},
        [row] * 2,
    )
    pairs, draws, root, parents, key, table, rows = values.loads(values.dumps(value))
    assert list(pairs) == [(1, 2), (3, 4)]
    assert [each.random() for each in draws] == [draw.random(), draw.random()]
    assert parents[root[0]] is root
    assert table[key] == 1
    assert rows[0] is rows[1]

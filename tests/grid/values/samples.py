"""Values of many kinds. Run as a script, it prints a digest of each one's canonical pickle."""

import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import hashlib
import json
import sys
import typing

import numpy as np
import pandas as pd

from nbart.grid import values

WORDS = [f"word{n}" for n in range(20)]


class Vertex:
    def __init__(self, name):
        self.name, self.neighbours = name, set()


class Tags(set):
    pass


@dataclasses.dataclass(frozen=True)
class Point:
    x: str
    tags: frozenset


def ring():
    vertices = [Vertex(word) for word in WORDS]
    for k, vertex in enumerate(vertices):
        vertex.neighbours |= {vertices[k - 1], vertices[k - 2], vertices[k - 7]}
    return set(vertices)


def faceless():
    things = [Vertex(None) for _ in range(30)]
    return things, set(things[::3])


def local_classes():
    @dataclasses.dataclass
    class Row(typing.Generic[typing.TypeVar("T")]):
        name: str

        def known(self):
            return self.name in {"a", "b", "c", "d"}

    colour = enum.Enum("Colour", "RED GREEN")
    return Row("a"), colour.RED, collections.namedtuple("Pair", "a b")(1, 2)


def padded():
    rows = np.empty(50, np.dtype([("a", "u1"), ("b", "f8"), ("c", "g", (2,))], align=True))
    rows["a"], rows["b"], rows["c"] = 1, 2, 3
    return rows, rows[0], np.arange(50, dtype="g") / 3, np.longdouble(1) / 3


def frame():
    table = pd.DataFrame(
        {
            "text": [*WORDS[:5], None] * 3,
            "masked": pd.array([1, None, 3] * 6, "Int64"),
            "kind": pd.Categorical(["x", "y"] * 9),
            "when": pd.date_range("2020-01-01", periods=18, tz="Europe/Lisbon"),
            "sets": [set(WORDS)] * 18,
        }
    )
    means = table.groupby("text").masked.agg(["mean", "max", "first"])
    return table, means, table.merge(table, on="text").iloc[::2], table.masked.shift(2)


def raised():
    try:
        {}[frozenset(WORDS)]
    except KeyError as error:
        return error


SAMPLES = {
    "sets": lambda: [set(WORDS), {frozenset(WORDS[:n]) for n in range(9)}, {*WORDS, 1, None, (2,)}],
    "set subclass": lambda: Tags(WORDS),
    "set of objects": lambda: {Point(word, frozenset(WORDS)) for word in WORDS},
    "set of dates": lambda: {datetime.date(2020, 1, n) for n in range(1, 20)},
    "set of long tuples": lambda: {(*map(decimal.Decimal, range(99)), word) for word in WORDS},
    "ring": ring,
    "faceless": faceless,
    "local classes": local_classes,
    "lambda": lambda: collections.defaultdict(lambda: set(WORDS), a={1}),
    "numbers": lambda: [
        fractions.Fraction(1, 3),
        2**200,
        1j,
        float("nan"),
        np.float32(1),
        range(3),
    ],
    "arrays": lambda: [
        np.eye(9).T,
        np.eye(9)[::2],
        np.array([set(WORDS)]),
        np.array(["2020"], "M"),
    ],
    "padded": padded,
    "frame": frame,
    "exception": raised,
}

if __name__ == "__main__":
    if "--dask" in sys.argv:
        import distributed  # noqa: F401  (it changes how exceptions pickle)
    pickles = {name: values.dumps(make()) for name, make in SAMPLES.items()}
    print(json.dumps({name: hashlib.sha256(each).hexdigest() for name, each in pickles.items()}))

"""What keeps the cost of a value in proportion to its bytes.

Forty tuples that each hold the one before twice take two hundred bytes, and a trillion steps to
hash. The writer and the reader keep the same accounts, so what one writes the other reads.
"""

import os
from collections.abc import Sequence
from fractions import Fraction
from itertools import groupby
from typing import Any, NamedTuple

from nbart.grid.values.plain import probing
from nbart.grid.values.plain.layout import NotPlain

MAX_DEPTH = 200
STEPS_PER_BYTE = 256  # a step is some nanoseconds: hashing or comparing one small item
FREE_WALK_STEPS = 2**24  # which only a caller that walks the whole value will take
FREE_KEY_STEPS = 2**18  # which the reader takes, to build dicts and sets

TOO_DEEP = f"is nested more than {MAX_DEPTH} deep"

_WORD_BYTES = 8
_FRACTION_STEPS = 256  # its hash is computed in Python, each time
_SEED_IS_SECRET = os.environ.get("PYTHONHASHSEED", "") in ("", "random")
_SECRETLY_HASHED = frozenset({str, bytes} if _SEED_IS_SECRET else ())


class Cost(NamedTuple):
    """Of a part, with all that is in it, as often as it occurs there."""

    depth: int
    steps: int  # to visit it, or hash it
    words: int  # to compare it, or print it. Long text costs more here, since its hash is kept


_ITEM = Cost(0, 1, 1)


class Bounds:
    """Parts are known by their id, so the caller keeps each alive. `at` is the bytes so far."""

    def __init__(self) -> None:
        self._costs: dict[int, Cost] = {}
        self._key_steps = 0

    def cost(self, part: Any) -> Cost:
        return self._costs.get(id(part), _ITEM)

    def add_equal(self, part: Any, earlier: Any) -> None:
        self._costs[id(part)] = self._costs[id(earlier)]

    def add_scalar(self, part: Any, size_bytes: int) -> None:
        words = 4 + size_bytes // _WORD_BYTES
        steps = {int: words, Fraction: words + _FRACTION_STEPS}.get(type(part), 4)
        self._costs[id(part)] = Cost(0, steps, words)

    def add_container(
        self, part: Any, count: int, entries: Sequence[Any], at: int, collisions: int = 0
    ) -> None:
        """It has `count` items. `entries` are those that are entries of their own.

        Comparing two frozensets looks each key up again, at the cost of their `collisions`.
        """
        depth, steps, words = 0, 1 + count, 1 + count + collisions
        for entry in entries:
            inner = self._costs[id(entry)]
            depth, steps, words = max(depth, inner[0]), steps + inner[1], words + inner[2]
        if depth >= MAX_DEPTH:
            raise NotPlain(TOO_DEEP)
        if steps > FREE_WALK_STEPS + STEPS_PER_BYTE * at:
            raise NotPlain(
                "holds the same parts so many times that going through it takes too long"
            )
        self._costs[id(part)] = Cost(depth + 1, steps, words)

    def check_keys(self, keys: Sequence[Any], of_dict: bool, at: int) -> int:
        """Before they go in a dict or a set. Returns what those with equal hashes cost."""
        if _SECRETLY_HASHED.issuperset(map(type, keys)):
            return 0
        costs = filter(None, map(self._costs.get, map(id, keys)))
        self._spend(sum(cost.steps for cost in costs), at, "take too long to hash")
        hashes = list(map(hash, keys))
        steps = self._collisions(keys, hashes)
        self._spend(steps, at, "share too many hashes")
        slows = probing.slows_a_dict if of_dict else probing.slows_a_set
        if len(keys) > probing.FEW_KEYS and slows(hashes):
            raise NotPlain("has keys that crowd one part of a hash table")
        return steps

    def _collisions(self, keys: Sequence[Any], hashes: list[int]) -> int:
        """Each of such keys is compared with the others, at a cost that may be quadratic.

        A Decimal converts a long int to compare with it, and a NumPy number makes a tuple an array.
        """
        in_order = sorted(hashes)
        if not any(map(int.__eq__, in_order, in_order[1:])):
            return 0
        steps, places = 0, sorted(range(len(keys)), key=hashes.__getitem__)
        for _, group in groupby(places, hashes.__getitem__):
            alike = [self.cost(keys[place]) for place in group]
            steps += (len(alike) - 1) * sum(cost.words**2 + cost.steps for cost in alike)
        return steps

    def _spend(self, steps: int, at: int, why: str) -> None:
        self._key_steps += steps
        if self._key_steps > FREE_KEY_STEPS + STEPS_PER_BYTE * at:
            raise NotPlain(f"has keys that {why}")

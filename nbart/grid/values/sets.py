"""An order for the members of a set that depends on neither hash seeds nor addresses."""

import io
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import groupby
from pickle import PickleBuffer
from types import FunctionType
from typing import Any

from blake3 import blake3

from nbart.grid.values.constants import ATOMS, spelling
from nbart.grid.values.reducers import Callers, Reducing

# How many parts of a member each round looks at. Only members that still look alike go on.
_PARTS = (16, 48, 144, 432, 1296, 3888, 11664)


def _is_mutable(thing: Any) -> bool:
    """Judged as a dict would: it has no hash, or is equal only to itself."""
    kind: Any = type(thing)
    return kind.__hash__ in (None, object.__hash__)


class SetOrder:
    """Sorts by fingerprints of what lies near each member, since members may lead back to their
    set. A round sees the sets inside a member through the fingerprints of the round before."""

    def __init__(self, callers: Callers) -> None:
        self.callers = callers
        self._known: dict[tuple[int, int], tuple[bytes, bool, Any]] = {}

    def sorted(self, members: Collection[Any], tie: Callable[[Any], int]) -> list[Any]:
        """Members that cannot be told apart go in the order of `tie`."""
        with suppress(ValueError):
            return sorted(members, key=spelling)
        return self._refined(sorted(members, key=tie), 0)

    def _refined(self, members: list[Any], round_: int) -> list[Any]:
        if len(members) < 2 or round_ == len(_PARTS):
            return members

        def key(member: Any) -> tuple[bytes, bool]:
            return self.fingerprint(member, round_)

        ordered: list[Any] = []
        for (_, whole), group in groupby(sorted(members, key=key), key):
            alike = list(group)
            ordered += alike if whole else self._refined(alike, round_ + 1)
        return ordered

    def fingerprint(self, member: Any, round_: int) -> tuple[bytes, bool]:
        """A digest, and whether it covers all of the member."""
        if round_ < 0:
            return b"", False
        if (key := (id(member), round_)) not in self._known:
            # The member is kept, so that its id is not used again.
            self._known[key] = *_Survey(self, round_).of(member), member
        return self._known[key][:2]


class _Survey(Reducing):
    """Pickles the parts of a value one at a time, the nearest first."""

    def __init__(self, order: SetOrder, round_: int) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, order.callers)
        self.fast = True
        self._order, self._round, self._parts_left = order, round_, _PARTS[round_]
        self._waiting: deque[Any] = deque()
        self._met: dict[int, Any] = {}
        self._entering, self._whole = False, True

    def of(self, member: Any) -> tuple[bytes, bool]:
        self._waiting.append(member)
        while self._waiting and self._parts_left > 0:
            self._entering = True
            self.dump(self._waiting.popleft())
        return blake3(self._file.getvalue()).digest(), self._whole and not self._waiting

    def persistent_id(self, part: Any) -> Any:
        entering, self._entering = self._entering, False
        self._parts_left -= 1
        kind = type(part)
        if kind in ATOMS or kind is PickleBuffer:
            return None
        if isinstance(part, type | FunctionType):
            return part.__qualname__
        if entering:
            return b"".join(self.in_order(part)) if kind in (set, frozenset) else None
        if id(part) not in self._met:
            self._waiting.append(part)
            if _is_mutable(part):
                self._met[id(part)] = part
        return 0

    def in_order(self, members: Collection[Any]) -> list[Any]:
        prints = [self._order.fingerprint(member, self._round - 1) for member in members]
        self._whole &= all(whole for _, whole in prints)
        return sorted(digest for digest, _ in prints)
